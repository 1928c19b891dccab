//! Starts nbdkit, qemu-nbd and nbd-server, and kills them when the test ends.

#![allow(unsafe_code, reason = "sets up the child process with `pre_exec`")]

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::process::{Pid, Signal, kill_process_group, set_parent_process_death_signal};
use tempfile::TempDir;

use super::Certificates;

/// The descriptor on which socket activation passes the listening socket.
const ACTIVATION_FD: i32 = 3;

/// Where a server listens.
#[derive(Clone, Copy, Debug)]
pub enum Listen {
    /// On a Unix socket in a temporary directory.
    Unix,
    /// On a free port of 127.0.0.1.
    Tcp,
    /// On a free port of ::1.
    Tcp6,
}

/// A server process that accepts connections as soon as it is constructed. Dropping it kills the
/// process, and prints its log if the test has failed.
#[derive(Debug)]
pub struct Server {
    child: Child,
    /// The daemon's process group, if `child` daemonised.
    daemon: Option<Pid>,
    directory: TempDir,
    address: Option<SocketAddr>,
    /// Kept open so that clients wait in the backlog while the server restarts.
    listener: Option<OwnedFd>,
}

impl Server {
    /// Runs nbdkit on a Unix socket, as in `Server::nbdkit(&["--filter=delay", "memory", "1G"])`.
    pub fn nbdkit(arguments: &[&str]) -> Self {
        Self::activate(Listen::Unix, "nbdkit", arguments)
    }

    /// Runs qemu-nbd on a Unix socket, for any number of clients, with a raw `image`.
    pub fn qemu_nbd(image: &Path, options: &[&str]) -> Self {
        let fixed = ["--format=raw", "--persistent", "--shared=0", image.to_str().unwrap()];
        Self::activate(Listen::Unix, "qemu-nbd", &[options, &fixed].concat())
    }

    /// Whether the installed qemu-nbd is 8.2 or later.
    pub fn qemu_nbd_has_extended_headers() -> bool {
        let text = crate::c_library::output_of(Command::new("qemu-nbd").arg("--version"));
        let version = text.split([' ', '.']).skip(1).take(2).map(|it| it.parse::<u32>().unwrap());
        version.ge([8, 2])
    }

    /// Runs `program`, which takes its socket by socket activation as nbdkit and qemu-nbd do.
    pub fn activate(listen: Listen, program: &str, arguments: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let tcp = |address| {
            let listener = TcpListener::bind(address).unwrap();
            (Some(listener.local_addr().unwrap()), OwnedFd::from(listener))
        };
        let (address, listener) = match listen {
            Listen::Unix => (None, UnixListener::bind(socket_in(&directory)).unwrap().into()),
            Listen::Tcp => tcp("127.0.0.1:0"),
            Listen::Tcp6 => tcp("[::1]:0"),
        };
        let child = spawn(&mut activated(&listener, program, arguments), &directory);
        Self { child, daemon: None, directory, address, listener: Some(listener) }
    }

    /// Runs nbd-server on a Unix socket, with `image` as the export `disk`, and TLS required if
    /// there are `certificates`.
    pub fn nbd_server(image: &Path, certificates: Option<&Certificates>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (socket, file) = (socket_in(&directory), directory.path().join("config"));
        let mut config = format!("[generic]\nallowlist = true\nunixsock = {}\n", socket.display());
        if let Some(path) = certificates.map(|certificates| certificates.path().display()) {
            config += &format!("certfile = {path}/server-cert.pem\nforce_tls = true\n");
            config +=
                &format!("keyfile = {path}/server-key.pem\ncacertfile = {path}/ca-cert.pem\n");
        }
        config += &format!("[disk]\nexportname = {}\n", image.display());
        fs::write(&file, config + "flush = true\nfua = true\ntrim = true\n").unwrap();

        // Version 3.24 serves more than one connection only as a daemon.
        let (mut command, pid_file) = (Command::new("nbd-server"), directory.path().join("pid"));
        let child = spawn(command.arg("-C").arg(file).arg("-p").arg(&pid_file), &directory);
        let mut server = Self { child, daemon: None, directory, address: None, listener: None };
        let deadline = Instant::now() + Duration::from_secs(60);
        while server.daemon.is_none() || UnixStream::connect(&socket).is_err() {
            assert!(Instant::now() < deadline, "nbd-server did not start");
            thread::sleep(Duration::from_millis(10));
            let pid = fs::read_to_string(&pid_file).unwrap_or_default();
            server.daemon = pid.strip_suffix('\n').and_then(|pid| Pid::from_raw(pid.parse().ok()?));
        }
        server
    }

    /// The URI of the default export.
    pub fn uri(&self) -> String {
        self.uri_with("nbd", "", &[])
    }

    /// The URI of `export`, where `scheme` is `nbd` or `nbds` and `options` are like `key=value`.
    pub fn uri_with(&self, scheme: &str, export: &str, options: &[&str]) -> String {
        match self.address {
            Some(address) if options.is_empty() => format!("{scheme}://{address}/{export}"),
            Some(address) => format!("{scheme}://{address}/{export}?{}", options.join("&")),
            None => {
                let socket = format!("socket={}", self.socket().display());
                format!("{scheme}+unix:///{export}?{}", [&[&*socket], options].concat().join("&"))
            }
        }
    }

    /// The URI of `export` over TLS.
    pub fn tls_uri(&self, export: &str, certificates: &Certificates) -> String {
        let option = format!("tls-certificates={}", certificates.path().display());
        self.uri_with("nbds", export, &[&option])
    }

    /// The path of the Unix socket.
    pub fn socket(&self) -> PathBuf {
        socket_in(&self.directory)
    }

    /// The TCP address. Panics for a Unix socket.
    pub fn address(&self) -> SocketAddr {
        self.address.expect("the server listens on TCP")
    }

    /// Kills the server, so that connections break and new ones are refused.
    pub fn kill(&mut self) {
        self.listener = None;
        self.kill_processes();
    }

    /// Kills the server, and runs `program` on its socket as [`activate`](Self::activate) does.
    pub fn restart(&mut self, program: &str, arguments: &[&str]) {
        self.kill_processes();
        let listener = self.listener.as_ref().expect("the server was activated");
        self.child = spawn(&mut activated(listener, program, arguments), &self.directory);
    }

    fn kill_processes(&mut self) {
        if let Some(daemon) = self.daemon.take() {
            let _ = kill_process_group(daemon, Signal::KILL);
        }
        // Once the child has been reaped its id may be reused, so it must not be signalled.
        if self.child.try_wait().unwrap().is_none() {
            kill_process_group(Pid::from_child(&self.child), Signal::KILL).unwrap();
            self.child.wait().unwrap();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill_processes();
        if thread::panicking() {
            let log = fs::read_to_string(self.directory.path().join("log"));
            eprintln!("the NBD server's log: {}", log.unwrap_or_default());
        }
    }
}

fn socket_in(directory: &TempDir) -> PathBuf {
    directory.path().join("nbd.sock")
}

fn activated(listener: &OwnedFd, program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", r#"LISTEN_FDS=1 LISTEN_PID=$$ exec "$@""#, "sh", program]).args(arguments);
    let fd = listener.as_raw_fd();
    let inherit = move || {
        // SAFETY: neither call accesses memory. They run in the child between fork and exec, where
        // nothing uses whatever `ACTIVATION_FD` referred to before.
        let done = unsafe {
            libc::dup2(fd, ACTIVATION_FD) >= 0 && libc::fcntl(ACTIVATION_FD, libc::F_SETFD, 0) >= 0
        };
        if done { Ok(()) } else { Err(io::Error::last_os_error()) }
    };
    // SAFETY: the closure calls only `dup2` and `fcntl`, which are async-signal-safe.
    unsafe { command.pre_exec(inherit) };
    command
}

/// Starts `command` in its own process group. The kernel kills it if the test's thread exits.
fn spawn(command: &mut Command, directory: &TempDir) -> Child {
    let log = File::options().create(true).append(true).open(directory.path().join("log")).unwrap();
    command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).process_group(0);
    // SAFETY: the closure makes one `prctl` call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
    command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"))
}
