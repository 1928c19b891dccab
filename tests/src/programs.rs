//! Builds and runs the workspace's own programs, with the same profile as the running test.

use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::conformance::TEST_TIMEOUT;

/// With a test among the targets, cargo picks the features of `cargo test` and reuses its work.
pub(crate) const CARGO_FLAGS: &str = "--workspace --all-features --offline --test bare_metal";

/// Runs `command` and returns its standard output.
///
/// # Panics
/// It cannot start or does not succeed. The message has all that it printed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout
}

/// A child process that is killed when this is dropped.
#[derive(Debug)]
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Sends SIGSTOP, and waits until every thread of the process has stopped.
pub fn freeze(process: Pid) {
    let has_stopped = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", process.as_raw_pid())).unwrap();
        let states = threads.flat_map(|it| std::fs::read_to_string(it?.path().join("stat")));
        // A thread that exits waits in the kernel for its io_uring workers, which have stopped.
        let mut states = states.filter(|state| !state.contains(") D ")).peekable();
        states.peek().is_some() && states.all(|state| state.contains(") T "))
    };
    kill_process(process, Signal::STOP).unwrap();
    let deadline = Instant::now() + TEST_TIMEOUT;
    while !has_stopped() {
        assert!(Instant::now() < deadline, "the process does not stop");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The directory of the running test's profile, such as `target/debug`.
pub(crate) fn profile_directory() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

/// The name of that profile.
pub(crate) fn profile() -> String {
    profile_directory().file_name().unwrap().to_str().unwrap().replace("debug", "dev")
}

/// A command for `program`, which is or runs cargo, that builds into the running test's directory.
pub fn builder(program: &str) -> Command {
    let mut command = Command::new(program);
    // Build scripts watch some of the variables that cargo sets for a test.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    // With a target named, as `tests/sanitize` does, the profile is one level further down.
    let levels = if std::env::var_os("CARGO_BUILD_TARGET").is_some() { 2 } else { 1 };
    command.env("CARGO_TARGET_DIR", profile_directory().ancestors().nth(levels).unwrap());
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    command
}

fn build(kind: &str, name: &str) {
    let arguments = ["build", kind, name, "--profile", &profile()];
    output_of(builder(env!("CARGO")).args(arguments).args(CARGO_FLAGS.split(' ')));
}

/// A command that runs one of `examples/`.
pub fn example(name: &str) -> Command {
    build("--example", name);
    Command::new(profile_directory().join("examples").join(name))
}

/// The path of the `blkring` command.
pub fn blkring() -> PathBuf {
    static BUILT: std::sync::Once = std::sync::Once::new();
    if !crate::guest::inside() {
        BUILT.call_once(|| build("--bin", "blkring"));
    }
    profile_directory().join("blkring")
}
