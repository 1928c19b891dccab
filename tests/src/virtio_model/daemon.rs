//! qemu-storage-daemon, as a vhost-user backend or behind VDUSE.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::conformance::TEST_TIMEOUT;

/// A running qemu-storage-daemon with one writable export of the node `disk`. Dropping it kills it.
///
/// ```no_run
/// let daemon = blkring_tests::virtio_model::Daemon::with_image(16 << 20, "num-queues=2");
/// let device = blkring::open(daemon.uri("queue-size=64"))?;
/// # Ok::<(), blkring::Error>(())
/// ```
pub struct Daemon {
    child: Child,
    directory: TempDir,
}

pub(super) fn uri(socket: &Path, keys: &str) -> String {
    format!("vhost-user:{}{}{keys}", socket.display(), if keys.is_empty() { "" } else { "?" })
}

impl Daemon {
    /// Serves a new [image](Self::image) of zeros. `options` are the export's, such as
    /// `logical-block-size=4096,num-queues=2` or `writable=off`.
    pub fn with_image(size_bytes: u64, options: &str) -> Self {
        Self::start(|image| file(image, size_bytes), vhost_user, options)
    }

    /// Serves what `blockdev` describes, such as `null-co,size=1073741824`.
    pub fn with_blockdev(blockdev: &str, options: &str) -> Self {
        Self::start(|_| blockdev.to_owned(), vhost_user, options)
    }

    /// Serves a new image as the VDUSE device `name`. Only for the guest, with `vduse` loaded.
    pub fn behind_vduse(name: &str, size_bytes: u64, options: &str) -> Self {
        Self::start(|image| file(image, size_bytes), |_| vduse(name), options)
    }

    /// Like [`behind_vduse`](Self::behind_vduse), for what `blockdev` describes.
    pub fn blockdev_behind_vduse(name: &str, blockdev: &str) -> Self {
        Self::start(|_| blockdev.to_owned(), |_| vduse(name), "")
    }

    fn start(
        blockdev: impl FnOnce(&Path) -> String,
        export: impl FnOnce(&Path) -> String,
        options: &str,
    ) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = |name| directory.path().join(name);
        let mut export = export(&path("socket")) + ",id=export,node-name=disk";
        export.extend((!options.contains("writable=")).then_some(",writable=on"));
        export.extend((!options.is_empty()).then(|| format!(",{options}")));
        let monitor = format!("socket,id=qmp,path={},server=on,wait=off", path("qmp").display());
        let child = Command::new("qemu-storage-daemon")
            .args([
                "--blockdev",
                &(blockdev(&path("image")) + ",node-name=disk"),
                "--export",
                &export,
            ])
            .args(["--chardev", &monitor, "--monitor", "qmp", "--pidfile"])
            .arg(path("pid"))
            .spawn()
            .expect("cannot start qemu-storage-daemon");
        let (mut daemon, start) = (Self { child, directory }, Instant::now());
        // It writes this file once its exports are ready.
        while !daemon.directory.path().join("pid").exists() {
            assert!(
                daemon.child.try_wait().unwrap().is_none(),
                "qemu-storage-daemon exited during start-up"
            );
            assert!(
                start.elapsed() < TEST_TIMEOUT,
                "timed out waiting for qemu-storage-daemon to start"
            );
            std::thread::sleep(Duration::from_millis(5));
        }
        daemon
    }

    /// The vhost-user socket. It serves one client at a time.
    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("socket")
    }

    /// The URI of the socket, with `keys` after the question mark.
    pub fn uri(&self, keys: &str) -> String {
        uri(&self.socket(), keys)
    }

    /// The path of the raw image.
    pub fn image(&self) -> PathBuf {
        self.directory.path().join("image")
    }

    /// Sends the daemon a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Resizes the exported disk through QMP.
    pub fn resize(&self, size_bytes: u64) {
        let mut monitor = UnixStream::connect(self.directory.path().join("qmp")).unwrap();
        monitor.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        let arguments = json!({ "node-name": "disk", "size": size_bytes });
        let resize = json!({ "execute": "block_resize", "arguments": arguments });
        writeln!(monitor, "{}{resize}", json!({ "execute": "qmp_capabilities" })).unwrap();
        let lines = BufReader::new(monitor).lines();
        let mut replies = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        let reply = replies.nth(2).unwrap();
        assert!(reply.get("return").is_some(), "{reply}");
    }
}

fn file(image: &Path, size_bytes: u64) -> String {
    std::fs::File::create(image).unwrap().set_len(size_bytes).unwrap();
    format!("file,filename={},discard=unmap", image.display())
}

fn vhost_user(socket: &Path) -> String {
    format!("vhost-user-blk,addr.type=unix,addr.path={}", socket.display())
}

fn vduse(name: &str) -> String {
    assert!(crate::guest::inside(), "VDUSE is meant for the guest, not the host");
    format!("vduse-blk,name={name}")
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
