//! A Ceph cluster on loopback, with cephx and a pool named `test`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::OnceLock;

use blkring::ceph::{Cluster, Pool};

use crate::programs::output_of;

/// The daemons of a cluster, in addition to its monitor.
#[derive(Clone, Copy, Debug)]
pub struct Daemons {
    /// How many OSDs there are. Each has a replica of every object.
    pub osds: usize,
    /// Whether there is a manager, without which all statistics are zero.
    pub manager: bool,
    /// Whether the OSDs use BlueStore on files, which keeps their data when they are killed.
    /// Otherwise they use the in-memory store.
    pub bluestore: bool,
}

impl Default for Daemons {
    fn default() -> Self {
        Self { osds: 1, manager: false, bluestore: false }
    }
}

/// A running cluster. It is shut down when this is dropped, or when the process exits in any way.
#[derive(Debug)]
pub struct Ceph {
    script: Child,
    replies: BufReader<ChildStdout>,
    directory: PathBuf,
}

impl Ceph {
    /// The cluster of one OSD that the tests of this program share.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<Ceph> = OnceLock::new();
        SHARED.get_or_init(|| Self::start(Daemons::default()))
    }

    /// Starts a separate cluster for the caller.
    pub fn start(daemons: Daemons) -> Self {
        // Only a unique name is needed: the script creates and removes the directory.
        let directory = tempfile::tempdir().unwrap().path().with_extension("ceph");
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/testbed/ceph"))
            .arg(&directory)
            .arg(port.to_string())
            .env("OSDS", daemons.osds.to_string())
            .env("MANAGER", if daemons.manager { "1" } else { "0" })
            .env("STORE", if daemons.bluestore { "bluestore" } else { "memstore" })
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // A separate process group lets the script survive a signal to ours and clean up.
            .process_group(0)
            .spawn()
            .unwrap();
        let replies = BufReader::new(script.stdout.take().unwrap());
        let mut ceph = Self { script, replies, directory };
        ceph.wait_until_ready();
        ceph
    }

    /// The configuration file for clients. It names the keyring of the user `admin`.
    pub fn conf(&self) -> PathBuf {
        self.directory.join("ceph.conf")
    }

    /// A new connection as `admin`.
    pub fn connect(&self) -> Cluster {
        Cluster::connect(self.conf(), "admin").unwrap()
    }

    /// Creates a pool with one placement group, for a test that needs a pool to itself.
    pub fn create_pool(&self, name: &str) -> Pool {
        output_of(self.tool("ceph").args(["osd", "pool", "create", name, "1"]));
        self.connect().pool(name).unwrap()
    }

    /// A command that runs `program`, such as `rados` or `rbd`, on this cluster.
    pub fn tool(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env("CEPH_CONF", self.conf()).env_remove("CEPH_ARGS").stdin(Stdio::null());
        command
    }

    /// Kills the monitor with SIGKILL.
    pub fn kill_monitor(&mut self) {
        self.send_command("kill-monitor");
    }

    /// Kills an OSD with SIGKILL. IDs start at 0.
    pub fn kill_osd(&mut self, id: usize) {
        self.send_command(&format!("kill-osd {id}"));
    }

    /// Starts an OSD that was killed, and does not wait for it to join. Needs BlueStore.
    pub fn start_osd(&mut self, id: usize) {
        self.send_command(&format!("start-osd {id}"));
    }

    fn send_command(&mut self, line: &str) {
        writeln!(self.script.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.wait_until_ready();
    }

    fn wait_until_ready(&mut self) {
        let mut reply = String::new();
        self.replies.read_line(&mut reply).unwrap();
        assert_eq!(reply, "ready\n", "the Ceph cluster failed; its logs are on standard error");
    }
}

impl Drop for Ceph {
    fn drop(&mut self) {
        // `wait` first closes the script's standard input, which tells it to shut down.
        self.script.wait().unwrap();
    }
}
