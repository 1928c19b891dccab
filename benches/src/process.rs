//! Starts the programs under test, pins them to cores, and measures their CPU time.

#![allow(unsafe_code, reason = "calls wait4 and getrusage, which std and rustix do not wrap")]

use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Result;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// Which of the benchmark's two cores a program is pinned to.
#[derive(Clone, Copy, Debug)]
pub enum Core {
    /// The core of the client, which submits the I/O.
    Client,
    /// The core of the server that provides the device.
    Server,
    /// Both cores.
    Both,
}

impl Core {
    /// The numbers of the cores, separated by commas.
    pub fn list(self) -> String {
        let allowed = sched_getaffinity(None).unwrap_or_default();
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let (first, last) = (cores.first().unwrap_or(&0), cores.last().unwrap_or(&0));
        match self {
            Self::Client => format!("{first}"),
            Self::Server => format!("{last}"),
            Self::Both => format!("{first},{last}"),
        }
    }
}

/// A command that runs `program` on `core`.
pub fn pinned(core: Core, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.list()]).arg(program).stdin(Stdio::null());
    command
}

/// Runs `work` pinned to `core`. Processes that it starts inherit that affinity.
pub fn on_core<T>(core: Core, work: impl FnOnce() -> T) -> Result<T> {
    let (before, mut chosen) = (sched_getaffinity(None)?, CpuSet::new());
    core.list().split(',').flat_map(str::parse).for_each(|cpu| chosen.set(cpu));
    sched_setaffinity(None, &chosen)?;
    let outcome = work();
    sched_setaffinity(None, &before)?;
    Ok(outcome)
}

/// The path of the program `name` in the same build directory as this one.
pub fn built_program(name: &str) -> PathBuf {
    std::env::current_exe().unwrap_or_default().with_file_name(name)
}

/// Whether `program` is on the search path.
pub fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(program).exists())
}

/// The output and the resource usage of a program that has exited.
#[derive(Debug)]
pub struct ProcessOutput {
    /// Its standard output.
    pub output: String,
    /// The wall-clock time from start to exit.
    pub elapsed: Duration,
    /// User and system time.
    pub cpu: Duration,
}

/// Runs `command` until it exits. A non-zero exit status is an error.
#[allow(clippy::zombie_processes, reason = "wait4 reaps it, and returns its resource usage")]
pub fn run_to_exit(command: &mut Command) -> Result<ProcessOutput> {
    let mut errors = tempfile::tempfile()?;
    let start = Instant::now();
    let mut child = command.stdout(Stdio::piped()).stderr(errors.try_clone()?).spawn()?;
    let output = std::io::read_to_string(child.stdout.take().ok_or("no pipe")?)?;
    // SAFETY: all zeros is a valid `rusage`, and both pointers are valid for the call.
    let (status, usage) = unsafe {
        let (mut status, mut usage) = (-1, std::mem::zeroed::<libc::rusage>());
        libc::wait4(child.id() as i32, &mut status, 0, &mut usage);
        (status, usage)
    };
    let elapsed = start.elapsed();
    if status != 0 {
        let mut message = String::new();
        errors.rewind().and_then(|()| errors.read_to_string(&mut message))?;
        return Err(format!("{command:?} failed:\n{output}{message}").into());
    }
    Ok(ProcessOutput { output, elapsed, cpu: cpu(&usage) })
}

fn cpu(usage: &libc::rusage) -> Duration {
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    time(usage.ru_utime) + time(usage.ru_stime)
}

/// Runs `work`, and also returns the CPU time of the child processes that it waited for.
pub fn cpu_of_children<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    // SAFETY: all zeros is a valid `rusage`, and the pointer is valid for the call.
    let so_far = || unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        cpu(&usage)
    };
    let before = so_far();
    Ok((work()?, so_far() - before))
}

/// A server process that is killed on drop.
#[derive(Debug)]
pub struct Server(Child);

impl Server {
    /// Starts `command`, and waits until it has created `socket`.
    pub fn start(command: &mut Command, socket: &Path) -> Result<Self> {
        let _ = std::fs::remove_file(socket);
        let mut server = Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
        let start = Instant::now();
        while !socket.exists() {
            if let Some(status) = server.0.try_wait()? {
                return Err(format!("{command:?} ended during start-up ({status})").into());
            }
            if start.elapsed() > START_TIMEOUT {
                let (seconds, socket) = (START_TIMEOUT.as_secs(), socket.display());
                let what = format!("{command:?} to create {socket}");
                return Err(format!("timed out after {seconds} s waiting for {what}").into());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        // The socket file appears at bind(2), shortly before the server calls listen(2).
        std::thread::sleep(Duration::from_millis(200));
        Ok(server)
    }

    /// The CPU time that the server has used.
    pub fn cpu(&self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let statistics = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            total +=
                Duration::from_nanos(statistics.split(' ').next().unwrap_or_default().parse()?);
        }
        Ok(total)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
