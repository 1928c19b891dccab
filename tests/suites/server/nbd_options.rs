//! The time allowed for an NBD handshake, and the work that a block status request causes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use blkring::nbd::Framing;
use blkring::volume::{PoolInfo, SnapshotInfo, VolumeInfo};
use blkring::{Extent, Request, Result};
use blkring_tests::conformance::outcome;
use blkring_tests::nbd::script::{Offer, Script};

use crate::bad_nbd::RawClient;
use crate::*;

const LIST: u32 = 3;
const INFO: u32 = 6;
const ACK: u32 = 1;
const BEYOND_HANDSHAKE_TIMEOUT: Duration = Duration::from_millis(10_500);

/// A pool that takes longer to list its volumes than a client may take for its handshake.
struct SlowPool {
    inner: Arc<dyn Pool>,
    is_slow: AtomicBool,
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> Result<$output> {
            self.inner.$name($($argument),*)
        }
    )*};
}

impl Pool for SlowPool {
    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        if self.is_slow.load(Relaxed) {
            thread::sleep(BEYOND_HANDSHAKE_TIMEOUT);
        }
        self.inner.volumes()
    }

    forward! {
        info() -> PoolInfo;
        volume(name: &str) -> VolumeInfo;
        open(volume: &str, snapshot: Option<&str>, access: Access) -> Device;
        create(name: &str, size_bytes: u64) -> ();
        resize(name: &str, size_bytes: u64) -> ();
        remove(name: &str) -> ();
        snapshots(volume: &str) -> Vec<SnapshotInfo>;
        create_snapshot(volume: &str, name: &str) -> ();
        remove_snapshot(volume: &str, name: &str) -> ();
        roll_back(volume: &str, snapshot: &str) -> ();
        create_clone(volume: &str, snapshot: &str, name: &str) -> ();
    }
}

/// Lists the exports, and then asks about `v` after each of `pauses`.
fn list_and_query(fixture: &TestServer, pauses: &[Duration]) {
    let mut client = RawClient::after_greeting(&fixture.path("s"));
    client.option(LIST, b"");
    assert_eq!(client.reply_type(), ACK);
    for &pause in pauses {
        thread::sleep(pause);
        client.option(INFO, b"\0\0\0\x01v\0\0");
        assert_eq!(client.reply_type(), ACK);
    }
}

#[test]
fn a_slow_or_long_listing_is_not_cut_off() {
    let directory = daemon::create_pool();
    let inner = volume::open(directory.path().join("pool")).unwrap();
    let pool = Arc::new(SlowPool { inner, is_slow: false.into() });
    let slow = TestServer::start(|config| Server::pool(pool.clone(), config), |_| {});
    let remote = volume::open(slow.unix_uri() + "?timeout=90s").unwrap();
    pool.is_slow.store(true, Relaxed);

    let long = TestServer::new();
    let volumes = volume::open(long.unix_uri()).unwrap();
    (0..40).for_each(|index| volumes.create_snapshot("v", &format!("s{index}")).unwrap());

    thread::scope(|scope| {
        scope.spawn(|| list_and_query(&slow, &[Duration::ZERO]));
        scope.spawn(|| assert_eq!(remote.volumes().unwrap().len(), 1));
        // A distant client needs a round trip for each export.
        list_and_query(&long, &[BEYOND_HANDSHAKE_TIMEOUT / 40; 40]);
    });
    pool.is_slow.store(false, Relaxed);
}

#[test]
fn a_request_for_one_extent_asks_the_device_for_one() {
    const REQ_ONE: u16 = 1 << 3;
    let offer = Offer { size: 64 * MIB, flags: 1, ..Offer::new(Framing::Structured) };
    let script = Script::serve(offer, |peer| {
        for flags in [REQ_ONE, 0] {
            let request = peer.request();
            peer.send(&request.extents(&[(4096, 0), (4096, 3)]));
            assert_eq!(request.flags, flags);
        }
    });
    let fixture = TestServer::device(blkring::open(script.uri()).unwrap());
    let device = blkring::open(fixture.nbd_uri("")).unwrap();
    let mut queue = device.queue(1).unwrap();
    for count in [1, 2] {
        let buffer = device.buffer(count * Extent::RECORD_BYTES).unwrap();
        assert_eq!(outcome(&mut queue, Request::extents(0, 8192, buffer)), Ok(count as u64));
    }
}
