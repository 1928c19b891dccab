//! Sets up the pool and the server for a C test program, and executes the program's commands, such
//! as stopping or killing the server.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use blkring::Device;
use blkring::volume::{self, Access, FormatOptions};
use blkring_tests::c_library::converse;
use blkring_tests::programs::{self, Process, freeze};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

const POOL_BYTES: u64 = 24 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Transport {
    Shm,
    Tcp,
    Pool,
    /// "pool" on a device that can be stopped and killed.
    PoolOnNbd,
    /// The same path as "shm", but selected through "pool", whose URI can set a short time-out.
    ShmShortTimeout,
}

pub(crate) struct Harness {
    server: Option<Process>,
    /// A volume that this process has open for writing.
    held: Option<Device>,
    transport: Transport,
    pub(crate) address: SocketAddrV4,
    pub(crate) server_options: Vec<String>,
    /// The path or the URI of the pool's file.
    device: String,
    file: NamedTempFile,
    directory: TempDir,
}

/// A loopback address that no other test uses, so that its port stays free while the server is
/// down.
fn own_address() -> Ipv4Addr {
    static TAKEN: AtomicU8 = AtomicU8::new(0);
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, 1 + TAKEN.fetch_add(1, Relaxed), high, low)
}

impl Harness {
    /// Creates an empty pool. Its server is started when a program is run.
    pub(crate) fn new(transport: Transport) -> Self {
        let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        file.as_file().set_len(POOL_BYTES).unwrap();
        volume::format(file.path(), FormatOptions::default()).unwrap();
        Self {
            server: None,
            held: None,
            transport,
            address: SocketAddrV4::new(own_address(), 0),
            server_options: Vec::new(),
            device: file.path().display().to_string(),
            file,
            directory: tempfile::tempdir().unwrap(),
        }
    }

    /// Opens the pool with `O_DIRECT`. It then accepts only aligned I/O, so the library must do the
    /// aligning.
    pub(crate) fn direct(self) -> Self {
        Self { device: format!("file:{}?direct=on", self.device), ..self }
    }

    /// Runs `program` to completion, and executes its commands.
    pub(crate) fn run(&mut self, mut program: Command) {
        converse(self.prepare(&mut program), |request| self.handle_request(request));
    }

    /// Starts the server, and gives `program` the arguments and environment that lead to it.
    pub(crate) fn prepare<'a>(&mut self, program: &'a mut Command) -> &'a mut Command {
        if self.transport != Transport::Pool && self.server.is_none() {
            self.start();
        }
        let (transport, host) = match self.transport {
            Transport::Shm => ("shm", self.address.ip().to_string()),
            Transport::Tcp => ("tcp", self.address.ip().to_string()),
            Transport::Pool | Transport::PoolOnNbd => ("pool", self.pool_uri()),
            Transport::ShmShortTimeout => ("pool", self.pool_uri() + "?timeout=1s"),
        };
        // Port 0 selects the default port.
        let port = Some(self.address.port()).filter(|port| *port != blkring::server::DEFAULT_PORT);
        program.args([transport, &host, &port.unwrap_or(0).to_string()]);
        program.env("BLKRING_SOCKET", self.socket()).current_dir(self.directory.path())
    }

    fn socket(&self) -> PathBuf {
        self.directory.path().join("s")
    }

    fn pool_uri(&self) -> String {
        match self.transport {
            Transport::Shm | Transport::ShmShortTimeout | Transport::Tcp => {
                format!("server:{}", self.socket().display())
            }
            Transport::Pool => self.device.clone(),
            Transport::PoolOnNbd => format!("nbd+unix:///?socket={}", self.socket().display()),
        }
    }

    fn start(&mut self) {
        let mut command = Command::new(programs::blkring());
        command.arg("serve").args((self.transport != Transport::PoolOnNbd).then_some("--pool"));
        command.arg(&self.device).arg("--socket").arg(self.socket());
        command.args(["--listen", &self.address.to_string()]).args(&self.server_options);
        let mut server = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let uris = BufReader::new(server.0.stdout.take().unwrap()).lines().take(2);
        let addresses = uris.filter_map(|uri| uri.ok()?.strip_prefix("server://")?.parse().ok());
        self.address = addresses.last().expect("the server did not start");
        self.server = Some(server);
    }

    fn handle_request(&mut self, request: &str) {
        let pool = || volume::open(self.pool_uri()).unwrap();
        let server = || Pid::from_child(&self.server.as_ref().unwrap().0);
        match request.split(' ').collect::<Vec<_>>()[..] {
            ["start"] => self.start(),
            ["stop"] => freeze(server()),
            ["resume"] => kill_process(server(), Signal::CONT).unwrap(),
            ["kill"] => self.server = None,
            ["check"] => assert_eq!(volume::check(self.file.path()).unwrap().damage, []),
            ["hold", name] => self.held = Some(pool().open(name, None, Access::ReadWrite).unwrap()),
            ["hold", name, snapshot] => {
                self.held = Some(pool().open(name, Some(snapshot), Access::ReadOnly).unwrap());
            }
            ["release"] => self.held = None,
            ["clone", name, snapshot, new] => pool().create_clone(name, snapshot, new).unwrap(),
            _ => panic!("unknown request from the program: {request:?}"),
        }
    }
}
