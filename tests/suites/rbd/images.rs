//! The `rbd:` backend, cross-checked with the `rbd` tool.

use blkring::Flags;
use blkring::volume::FormatOptions;

use crate::*;

fn open_image(name: &str) -> Device {
    blkring::open(uri(Ceph::shared(), &format!("test/{name}"))).unwrap()
}

#[test]
#[ignore = "needs Ceph"]
fn a_volume_a_clone_and_a_snapshot_conform() {
    management::conforms(&*common_pool());
}

#[test]
#[ignore = "needs Ceph"]
fn a_striped_image_with_no_object_map_conforms() {
    rbd("create test/striped --size=8M --image-feature=layering --object-size=1M \
         --stripe-unit=64K --stripe-count=4");
    let device = open_image("striped");
    assert_eq!(device.driver(), "rbd");
    conformance::run(&device);
}

#[test]
#[ignore = "needs Ceph"]
fn an_image_with_rbd_cache_enabled_does_not_retain_buffers() {
    rbd("create test/cached --size=4M");
    rbd("config image set test/cached rbd_cache true");
    let device = open_image("cached");
    // Until the first flush, librbd's cache is write-through.
    device.flush().unwrap();
    conformance::random_comparison(&device, 3, 300);
}

#[test]
#[ignore = "needs Ceph"]
fn image_data_interoperates_with_the_rbd_tool() {
    let directory = tempfile::tempdir().unwrap();
    let [theirs, ours] = ["theirs", "ours"].map(|name| directory.path().join(name));
    let mut bytes = pattern(1, OBJECT_BYTES as usize + 1001);
    std::fs::write(&theirs, &bytes).unwrap();
    rbd(&format!("import {} test/exchanged", theirs.display()));
    rbd("snap create test/exchanged@imported");

    let device = open_image("exchanged");
    assert_eq!(device.capacity(), bytes.len() as u64);
    device.write_at(OBJECT_BYTES - 3, b"across").unwrap();
    device.write_zeroes(7, 100_000, Flags::empty()).unwrap();
    device.write_zeroes(OBJECT_BYTES + 9, 992, Flags::NO_UNMAP).unwrap();
    conformance::assert_holds(&open_image("exchanged@imported"), 0, &bytes);

    bytes[OBJECT_BYTES as usize - 3..][..6].copy_from_slice(b"across");
    bytes[7..][..100_000].fill(0);
    bytes[OBJECT_BYTES as usize + 9..].fill(0);
    rbd(&format!("export test/exchanged {}", ours.display()));
    conformance::assert_same(&std::fs::read(ours).unwrap(), &bytes, "the export");
}

#[test]
#[ignore = "needs Ceph"]
fn allocation_matches_rbd_du() {
    let far = 100 << 30;
    let device = new_volume(&*common_pool(), "sparse", far + OBJECT_BYTES);
    put(&device, OBJECT_BYTES, 4 * OBJECT_BYTES, 1);
    put(&device, far + 5, 1, 2);
    device.discard(2 * OBJECT_BYTES, OBJECT_BYTES).unwrap();
    device.write_zeroes(3 * OBJECT_BYTES, OBJECT_BYTES, Flags::NO_FALLBACK).unwrap();
    device.write_zeroes(8 * OBJECT_BYTES, OBJECT_BYTES, Flags::NO_UNMAP).unwrap();
    let without_fallback =
        device.write_zeroes(OBJECT_BYTES, OBJECT_BYTES, Flags::NO_UNMAP | Flags::NO_FALLBACK);
    assert_refused(without_fallback, ErrorKind::Unsupported, "only by writing");

    let expected = [OBJECT_BYTES, 4 * OBJECT_BYTES, 8 * OBJECT_BYTES, far]
        .map(|offset| (offset, OBJECT_BYTES));
    assert_eq!(allocated_extents(&device), expected);
    assert_eq!(rbd_json("du test/sparse")["images"][0]["used_size"], 4 * OBJECT_BYTES);

    // The buffer holds only two records, and the range starts in the middle of an object.
    let request = Request::extents(OBJECT_BYTES - 1, 8 * OBJECT_BYTES, device.buffer(32).unwrap());
    let report = device.execute(request).unwrap();
    let runs: Vec<_> = report.extents().map(|extent| (extent.len, extent.zero)).collect();
    assert_eq!(runs, [(1, true), (OBJECT_BYTES, false)]);
}

#[test]
#[ignore = "needs Ceph"]
fn another_clients_resizing_reaches_open_queues() {
    let device = new_volume(&*common_pool(), "resized", OBJECT_BYTES);
    let reader = open_image_read_only("resized");
    let mut queue = device.queue(1).unwrap();
    let mut write_across = |offset: u64| {
        let write = Request::write(offset - 512, conformance::buffer_with(&device, &[1; 1024]));
        conformance::outcome(&mut queue, write).map_err(|error| error.kind())
    };
    assert_eq!(write_across(OBJECT_BYTES), Err(ErrorKind::OutOfRange));
    rbd("resize test/resized --size=8M");
    assert_eq!((write_across(OBJECT_BYTES), reader.capacity()), (Ok(0), 2 * OBJECT_BYTES));
    assert_holds(&reader, OBJECT_BYTES - 512, 1024, 1);
    rbd("resize test/resized --size=1M --allow-shrink");
    assert_eq!((write_across(MIB), reader.capacity()), (Err(ErrorKind::OutOfRange), MIB));
    assert_holds(&device, 0, MIB, 0);
}

/// Opens an image read-only on a separate connection, which the different URI keys force.
fn open_image_read_only(name: &str) -> Device {
    let uri = uri(Ceph::shared(), &format!("test/{name}"));
    blkring::open(uri + "&read-only=on&timeout=99").unwrap()
}

#[test]
#[ignore = "needs Ceph"]
fn closing_a_queue_with_requests_in_flight_releases_its_memory_and_image() {
    let pool = common_pool();
    let device = new_volume(&*pool, "dropped", 16 * MIB);
    let mut queue = device.queue(48).unwrap();
    for offset in (0..16).map(|index| index * MIB) {
        let buffer = || device.region(MIB as usize).unwrap().take(MIB as usize).unwrap();
        queue.submit(Request::write(offset, buffer())).unwrap();
        queue.submit(Request::read(offset, buffer())).unwrap();
        queue.submit(Request::extents(offset, MIB, device.buffer(64).unwrap())).unwrap();
    }
    queue.poll();
    drop(device);
    assert!(queue.close());
    pool.remove("dropped").unwrap();
}

#[test]
#[ignore = "needs Ceph"]
fn an_image_can_hold_a_blkring_pool() {
    common_pool().create("host", 64 * MIB).unwrap();
    let host = uri(Ceph::shared(), "test/host");
    volume::format(&host, FormatOptions::default()).unwrap();
    put(&new_volume(&*volume::open(&host).unwrap(), "inner", MIB), 0, MIB, 1);
    assert_holds(&blkring::open(format!("volume:inner?pool={host}")).unwrap(), 0, MIB, 1);
}
