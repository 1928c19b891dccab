//! Tests the server with blkring's clients, third-party clients and misbehaving clients.

mod access;
mod bad_nbd;
mod bad_vhost;
mod daemon;
mod flushes;
mod guest;
mod load;
mod nbd_kernel;
mod nbd_options;
mod nbd_tls;
mod padding;
mod pools;
mod reconnecting;
mod shutdown;
mod signals;
mod third_party;
mod zero_copy;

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
const TIMEOUT: Duration = Duration::from_secs(90);

/// A server that runs in this process, by default on an in-memory pool with the volume `v`. Its
/// directory holds the Unix socket `s` and the vhost-user sockets.
struct TestServer {
    server: Server,
    directory: TempDir,
}

impl TestServer {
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

    fn unix_uri(&self) -> String {
        format!("server:{}", self.path("s").display())
    }

    fn tcp_uri(&self) -> String {
        format!("server://{}", self.server.address().unwrap())
    }

    /// Opens the pool three ways: over vhost-user, over NBD on the Unix socket, and over NBD on
    /// TCP.
    fn pools(&self) -> [Arc<dyn Pool>; 3] {
        [self.unix_uri(), self.unix_uri() + "?transport=nbd", self.tcp_uri()]
            .map(|uri| volume::open(uri).unwrap())
    }

    fn nbd_uri(&self, export: &str) -> String {
        format!("nbd+unix:///{export}?socket={}", self.path("s").display())
    }

    fn vhost_user_uri(&self, volume: &str) -> String {
        format!("vhost-user:{}.sock", self.path(volume).display())
    }

    /// Asserts that `v` can be written and read over every transport.
    #[track_caller]
    fn assert_serves(&self) {
        self.pools().iter().zip(1..).for_each(|(pool, seed)| round_trip(&open(&**pool, "v"), seed));
    }
}

/// Writes a pattern and asserts that it reads back.
#[track_caller]
fn round_trip(device: &Device, seed: u64) {
    device.write_at(4096, &pattern(seed, 8192)).unwrap();
    assert_holds(device, 4096, &pattern(seed, 8192));
}
