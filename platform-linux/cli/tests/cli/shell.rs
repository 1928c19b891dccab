//! Runs command lines in a temporary directory, with `blkring` on the path.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use blkring::devices::Random;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const MIB: usize = 1 << 20;

pub(crate) struct Shell(TempDir);

/// Seeded pseudo-random bytes.
pub(crate) fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Random::new(seed).fill(&mut bytes);
    bytes
}

/// Like `assert_eq!`, but prints only the lengths and the offset of the first difference.
#[track_caller]
pub(crate) fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!(
            "found {} bytes, expected {}; first difference: {at:?}",
            found.len(),
            expected.len()
        );
    }
}

impl Shell {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A shell in the build directory, because /tmp may not support O_DIRECT.
    pub(crate) fn with_direct_io() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn put(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn get(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Creates a file with random data at each offset and length, and holes elsewhere.
    pub(crate) fn sparse(&self, name: &str, len: usize, data: &[(usize, usize)]) {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(len as u64).unwrap();
        for &(offset, len) in data {
            file.write_all_at(&random_bytes(offset as u64, len), offset as u64).unwrap();
        }
    }

    pub(crate) fn allocated(&self, name: &str) -> usize {
        self.path(name).metadata().unwrap().blocks() as usize * 512
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().display().to_string()).collect();
        names.sort();
        names
    }

    pub(crate) fn run(&self, line: &str) -> Output {
        let programs = Path::new(env!("CARGO_BIN_EXE_blkring")).parent().unwrap().display();
        let root = if blkring_tests::guest::inside() { "/host" } else { "" };
        Command::new("sh")
            .args(["-ec", line])
            .env("PATH", format!("{root}{programs}:{}", std::env::var("PATH").unwrap()))
            .env("TMPDIR", self.0.path())
            .env_remove("BLKRING_LOG")
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .output()
            .unwrap()
    }

    /// Runs a command line that must succeed with nothing on standard error, and returns its
    /// output.
    #[track_caller]
    pub(crate) fn bytes(&self, line: &str) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.run(line);
        let stderr = String::from_utf8_lossy(&stderr);
        assert!(status.success() && stderr.is_empty(), "`{line}` gave {status}: {stderr}");
        stdout
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        String::from_utf8(self.bytes(line)).unwrap()
    }

    /// Runs a command line that must succeed and print one warning, which it returns.
    #[track_caller]
    pub(crate) fn warning(&self, line: &str) -> String {
        let output = self.run(line);
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "`{line}` gave {}: {stderr}", output.status);
        let is_one_warning =
            stderr.starts_with("blkring: warning: ") && stderr.lines().count() == 1;
        assert!(is_one_warning, "`{line}` did not print one warning: {stderr}");
        stderr
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Runs a command line that must exit with `status` and print one error line that contains
    /// `cause`. Returns its standard output.
    #[track_caller]
    pub(crate) fn exits_with(&self, status: i32, line: &str, cause: &str) -> String {
        let output = self.run(line);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "`{line}`: {stderr}");
        assert!(stderr.starts_with("blkring: ") && stderr.lines().count() == 1, "{stderr}");
        assert!(stderr.contains(cause), "`{line}` did not say {cause:?}: {stderr}");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    #[track_caller]
    pub(crate) fn fails(&self, line: &str, cause: &str) -> String {
        self.exits_with(1, line, cause)
    }
}
