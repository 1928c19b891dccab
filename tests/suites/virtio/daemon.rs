//! Tests `vhost-user:` against qemu-storage-daemon.

use std::time::{Duration, Instant};

use blkring::{ErrorKind, Request, Value};
use blkring_tests::conformance::{self, TEST_TIMEOUT, Waiting, next_completion, outcome, pattern};
use blkring_tests::virtio_model::Daemon;
use rustix::process::Signal;

use crate::workloads::{map_under_load, open_and_check_options, run_past_index_wrap};

const DISK_BYTES: u64 = 8 << 20;
/// A block device on which every request takes a day.
const STALLED: &str = "null-co,size=8388608,latency-ns=86400000000000";

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn conforms_at_every_queue_size() {
    let daemons = [512, 4096].map(|block| {
        Daemon::with_image(DISK_BYTES, &format!("logical-block-size={block},num-queues=2"))
    });
    let others = ["", "&indirect=off", "&event-idx=off", "&mem-slots=off"];
    for exponent in 2..=10 {
        let keys = format!("queue-size={}{}", 1 << exponent, others[exponent / 2 % 4]);
        let device = open_and_check_options(&daemons[exponent % 2].uri(&keys));
        assert_eq!(device.limits().request_alignment, [512, 4096][exponent % 2]);
        conformance::run(&device);
    }
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn data_and_holes_reach_the_image() {
    use std::os::unix::fs::MetadataExt;
    let daemon = Daemon::with_image(DISK_BYTES, "logical-block-size=4096");
    let (device, data) = (blkring::open(daemon.uri("")).unwrap(), pattern(1, 2 << 20));
    device.write_at(3 * 4096, &data).and_then(|()| device.flush()).unwrap();
    assert!(std::fs::read(daemon.image()).unwrap()[3 * 4096..][..data.len()] == data);
    device.discard(0, DISK_BYTES).unwrap();
    assert!(daemon.image().metadata().unwrap().blocks() < 64);
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn properties_agree_with_libblkio() {
    let daemon = Daemon::with_image(DISK_BYTES, "logical-block-size=4096,num-queues=3");
    let device = blkring::open(daemon.uri("write-cache=on")).unwrap();
    let ours = device.properties();
    assert_eq!(device.property("serial"), Some("vhost_user_blk".into()));
    assert_eq!(device.property("write-cache"), Some(true.into()));
    drop(device);
    let mut theirs = blkio::Blkio::new("virtio-blk-vhost-user").unwrap();
    theirs.set_str("path", daemon.socket().to_str().unwrap()).unwrap();
    theirs.connect().unwrap();
    let names = "driver capacity request-alignment optimal-io-alignment optimal-io-size max-segments \
        max-queues queue-size max-queue-size max-discard-len max-write-zeroes-len discard-alignment \
        flush-needed needs-mem-regions needs-mem-region-fd may-pin-mem-regions supports-poll-queues";
    for name in names.split_whitespace() {
        let value: &Value = &ours.iter().find(|(key, _)| *key == name).unwrap().1;
        assert_eq!(value.to_string(), theirs.get_str(name).unwrap(), "{name}");
    }
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn a_read_only_export_conforms() {
    let daemon = Daemon::with_image(DISK_BYTES, "writable=off");
    conformance::read_only(&blkring::open(daemon.uri("")).unwrap());
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn a_split_ring_survives_index_wraparound() {
    let daemon = Daemon::with_image(DISK_BYTES, "");
    run_past_index_wrap(&open_and_check_options(&daemon.uri("event-idx=on")));
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn regions_are_mapped_and_unmapped_under_load() {
    let daemon = Daemon::with_image(DISK_BYTES, "num-queues=2");
    for keys in ["mem-slots=on", "mem-slots=off"] {
        map_under_load(&blkring::open(daemon.uri(keys)).unwrap(), 60);
    }
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn the_capacity_follows_a_resize() {
    let daemon = Daemon::with_image(DISK_BYTES, "");
    let device = blkring::open(daemon.uri("")).unwrap();
    let mut queue = device.queue(1).unwrap();
    daemon.resize(2 * DISK_BYTES);
    assert_eq!(device.capacity(), 2 * DISK_BYTES);
    assert_eq!(outcome(&mut queue, Request::read(DISK_BYTES, device.buffer(512).unwrap())), Ok(0));
}

/// The time-out is an hour, so the requests can fail only because the driver notices that the
/// backend has died.
#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn a_killed_backend_fails_requests_in_flight_in_every_wait_mode() {
    let daemon = Daemon::with_blockdev(STALLED, "num-queues=3");
    let device = blkring::open(daemon.uri("timeout=3600s")).unwrap();
    let (all_sent, device) = (&std::sync::Barrier::new(4), &device);
    let killed_at = &std::sync::OnceLock::<Instant>::new();
    std::thread::scope(|scope| {
        for waiting in Waiting::ALL {
            let (mut queue, buffers) =
                (device.queue(32).unwrap(), device.buffers(32, 4096).unwrap());
            scope.spawn(move || {
                buffers
                    .into_iter()
                    .for_each(|buffer| queue.submit(Request::read(0, buffer)).unwrap());
                queue.poll();
                all_sent.wait();
                for _ in 0..32 {
                    let read = waiting.next(&mut queue);
                    assert_eq!(read.result.unwrap_err().kind(), ErrorKind::Gone);
                    assert!(read.bytes().is_some());
                }
                println!("{waiting:?}: after {:?}", killed_at.get().unwrap().elapsed());
                assert_eq!(
                    outcome(&mut queue, Request::flush()).unwrap_err().kind(),
                    ErrorKind::Gone
                );
                assert!(queue.close());
            });
        }
        all_sent.wait();
        std::thread::sleep(Duration::from_millis(50));
        killed_at.set(Instant::now()).unwrap();
        daemon.signal(Signal::KILL);
    });
    assert!(killed_at.get().unwrap().elapsed() < TEST_TIMEOUT);
    assert_eq!(device.region(4096).unwrap_err().kind(), ErrorKind::Gone);
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn the_buffer_is_leaked_if_the_backend_never_completes() {
    let daemon = Daemon::with_blockdev(STALLED, "");
    let device = blkring::open(daemon.uri("timeout=2s")).unwrap();
    let mut queue = device.queue(1).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    let read = next_completion(&mut queue);
    assert_eq!((read.result.unwrap_err().kind(), read.bytes()), (ErrorKind::TimedOut, None));
    assert!(!queue.close());
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn a_second_client_gets_a_hint_about_the_first() {
    let daemon = Daemon::with_image(DISK_BYTES, "");
    let first = blkring::open(daemon.uri("")).unwrap();
    let error = blkring::open(daemon.uri("timeout=200ms")).unwrap_err();
    assert!(error.to_string().contains("another client"), "{error}");
    first.flush().unwrap();
}
