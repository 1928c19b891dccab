//! The volume server, with its own clients, outside ones and broken ones.

mod access;
mod bad_nbd;
mod bad_vhost;
mod copies;
mod daemon;
mod endings;
mod guest;
mod load;
mod outside;
mod pools;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use blkring::server::{Config, Server};
use blkring::volume::{self, Access, FormatOptions, Pool};
use blkring::{Device, ErrorKind};
use blkring_tests::conformance::{assert_holds, eventually, pattern};
use blkring_tests::management::{assert_refused, open};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(90);

/// A server in this process, on a pool in memory that has the volume `v`.
struct Rig {
    server: Server,
    directory: TempDir,
}

impl Rig {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let disk = blkring::open("mem:?size=256M").unwrap();
        volume::format_device(&disk, FormatOptions::default()).unwrap();
        let pool = volume::open_device(disk).unwrap();
        pool.create("v", 64 * MIB).unwrap();
        Self::start(|config| Server::pool(pool, config), adjust)
    }

    fn device(device: Device) -> Self {
        Self::start(|config| Server::device(device, config), |_| {})
    }

    fn start(
        start: impl FnOnce(&Config) -> blkring::Result<Server>,
        adjust: impl FnOnce(&mut Config),
    ) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut config = Config::default();
        config.socket = Some(directory.path().join("s"));
        config.listen = Some("127.0.0.1:0".into());
        config.vhost_user = Some(directory.path().into());
        adjust(&mut config);
        Self { server: start(&config).unwrap(), directory }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn local(&self) -> String {
        format!("server:{}", self.path("s").display())
    }

    fn remote(&self) -> String {
        format!("server://{}", self.server.address().unwrap())
    }

    /// The pool over vhost-user, NBD on the Unix socket, and NBD over TCP.
    fn pools(&self) -> [Arc<dyn Pool>; 3] {
        [self.local(), self.local() + "?transport=nbd", self.remote()]
            .map(|uri| volume::open(uri).unwrap())
    }

    fn nbd(&self, export: &str) -> String {
        format!("nbd+unix:///{export}?socket={}", self.path("s").display())
    }

    fn vhost_user(&self, volume: &str) -> String {
        format!("vhost-user:{}.sock", self.path(volume).display())
    }

    #[track_caller]
    fn assert_serves(&self) {
        self.pools().iter().zip(1..).for_each(|(pool, seed)| round_trip(&open(&**pool, "v"), seed));
    }
}

#[track_caller]
fn round_trip(device: &Device, seed: u64) {
    device.write_at(4096, &pattern(seed, 8192)).unwrap();
    assert_holds(device, 4096, &pattern(seed, 8192));
}
