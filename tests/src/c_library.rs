//! Installs a C library into a temporary prefix, and builds C programs as its users would.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

pub use crate::programs::output_of;
use crate::programs::{CARGO_FLAGS, Process, builder, profile, profile_directory};

const C_FLAGS: [&str; 5] = ["-std=gnu11", "-O1", "-Wall", "-Wextra", "-Werror"];

/// A temporary prefix with one of the libraries under `platform-linux/capi` installed.
#[derive(Debug)]
pub struct Prefix(TempDir);

impl Prefix {
    /// Runs `make install` for the library in `folder`, such as `"nbd"`.
    pub fn install(folder: &str) -> Self {
        // Tests run in parallel, and would otherwise link the same library at the same time.
        let lock = File::create(profile_directory().join("capi.lock")).unwrap();
        lock.lock().unwrap();
        let prefix = Self(tempfile::tempdir().unwrap());
        output_of(
            builder("make")
                .args(["-C", "platform-linux/capi", "install"])
                .arg(format!("LIBRARIES={folder}"))
                .arg(format!("PREFIX={}", prefix.path().display()))
                .arg(format!("PROFILE={}", profile()))
                .arg(format!("CARGO_FLAGS={CARGO_FLAGS} --lib")),
        );
        prefix
    }

    /// The prefix itself.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Where the libraries are.
    pub fn lib(&self) -> PathBuf {
        self.path().join("lib")
    }

    /// Builds `source`, a path under `tests/`, against the shared library that pkg-config knows as
    /// `package`: the one in this prefix or else the system's. Returns the program, ready to run.
    pub fn compile(&self, source: &str, package: &str) -> PathBuf {
        let mut flags = self.pkg_config(&["--cflags", "--libs", package]);
        flags.push(format!("-Wl,-rpath,{}", self.lib().display()));
        self.run_compiler(source, package, &flags)
    }

    /// As [`compile`](Self::compile), with the static library of `package`.
    pub fn compile_static(&self, source: &str, package: &str) -> PathBuf {
        let flags = self.pkg_config(&["--cflags", "--libs", "--static", package]).into_iter();
        let (shared, archive) = (format!("-l{package}"), format!("-l:lib{package}.a"));
        let flags = flags.map(|flag| if flag == shared { archive.clone() } else { flag });
        self.run_compiler(source, &format!("{package}-static"), &flags.collect::<Vec<_>>())
    }

    fn pkg_config(&self, arguments: &[&str]) -> Vec<String> {
        let mut command = Command::new("pkg-config");
        command.env("PKG_CONFIG_PATH", self.lib().join("pkgconfig")).args(arguments);
        output_of(&mut command).split_whitespace().map(String::from).collect()
    }

    fn run_compiler(&self, source: &str, variant: &str, flags: &[String]) -> PathBuf {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(source);
        let name = format!("{}-{variant}", source.file_stem().unwrap().display());
        let program = self.path().join(name);
        let mut cc = Command::new("cc");
        output_of(cc.args(C_FLAGS).arg("-pthread").arg(source).arg("-o").arg(&program).args(flags));
        program
    }
}

/// A command that runs `program`, and fails on a memory error or a leak.
pub fn under_valgrind(program: &Path) -> Command {
    let mut command = Command::new("valgrind");
    command.args(["--quiet", "--error-exitcode=9", "--fair-sched=yes", "--leak-check=full"]);
    command.arg("--errors-for-leak-kinds=definite,indirect,possible");
    command.arg(program);
    command
}

/// Runs `command`, which must succeed. For each line that it prints, calls `act` and then writes an
/// empty line to its standard input, so the program can wait for the test to do something.
pub fn converse(command: &mut Command, mut act: impl FnMut(&str)) {
    let Process(child) =
        &mut Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    for line in BufReader::new(child.stdout.take().unwrap()).lines() {
        act(&line.unwrap());
        writeln!(child.stdin.as_ref().unwrap()).unwrap();
    }
    let status = child.wait().unwrap();
    assert!(status.success(), "{command:?}: {status}");
}
