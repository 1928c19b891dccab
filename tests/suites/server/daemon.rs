//! Runs `blkring serve` as a child process, on a file-backed pool that has the volume `v`.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use blkring_tests::programs::{self, Process};
use rustix::process::{Pid, Signal, kill_process};

use crate::*;

/// Creates the pool in a new temporary directory.
pub(crate) fn create_pool() -> TempDir {
    let (directory, mut options) = (tempfile::tempdir().unwrap(), FormatOptions::default());
    options.size_bytes = Some(256 * MIB);
    volume::format(directory.path().join("pool"), options).unwrap();
    volume::open(directory.path().join("pool")).unwrap().create("v", 64 * MIB).unwrap();
    directory
}

/// Adds the arguments that serve the pool in `directory`, with all sockets there too.
pub(crate) fn serve_command(mut program: Command, directory: &Path) -> Command {
    program.args(["serve", "--pool", "pool", "--vhost-user", ".", "--socket"]);
    program.arg(directory.join("s")).current_dir(directory);
    program
}

pub(crate) struct Daemon {
    process: Process,
    /// The pool's URI.
    pub(crate) uri: String,
}

impl Daemon {
    pub(crate) fn start(directory: &Path) -> Self {
        Self::spawn(&mut serve_command(Command::new(programs::blkring()), directory))
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let uri = BufReader::new(process.0.stdout.take().unwrap()).lines().next();
        Self { process, uri: uri.expect("the server did not start").unwrap() }
    }

    pub(crate) fn pool(&self, keys: &str) -> Arc<dyn Pool> {
        volume::open(format!("{}?{keys}", self.uri)).unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }

    pub(crate) fn freeze(&self) {
        programs::freeze(Pid::from_child(&self.process.0));
    }

    pub(crate) fn terminate(self) -> ExitStatus {
        self.stop_with(Signal::TERM)
    }

    pub(crate) fn stop_with(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.process.0.wait().unwrap()
    }

    fn proc_file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.process.0.id())).unwrap()
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        let pages = self.proc_file("statm").split(' ').nth(1).unwrap().parse::<u64>().unwrap();
        pages * rustix::param::page_size() as u64
    }

    pub(crate) fn cpu_time(&self) -> Duration {
        let fields = self.proc_file("stat");
        let ticks: u64 =
            fields.split(' ').skip(13).take(2).map(|it| it.parse::<u64>().unwrap()).sum();
        Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second())
    }
}
