//! Extents, where librbd has faults or side effects.

use std::{env, fs};

use crate::*;

#[test]
#[ignore = "needs Ceph"]
fn an_image_of_size_zero_is_listed_opened_and_grown() {
    let pool_uri = private_pool("empty");
    rbd("create empty/v --size=0");
    // A separate process comes first, so that an abort in librbd fails only this test.
    assert!(output_of(blkring().args(["volume", "list", &pool_uri])).contains('v'));
    let pool = volume::open(pool_uri).unwrap();
    assert_eq!(allocated_extents(&open(&*pool, "v")), []);
    pool.create_snapshot("v", "s").unwrap();
    assert_refused(pool.create_clone("v", "s", "clone"), ErrorKind::InvalidInput, "size 0");
    pool.resize("v", MIB).unwrap();
    assert_eq!(pool.snapshots("v").unwrap()[0].allocated_bytes, 0);
    let sizes = pool.volumes().unwrap().into_iter().map(|it| (it.size_bytes, it.allocated_bytes));
    assert_eq!(Vec::from_iter(sizes), [(MIB, 0)]);
}

#[test]
#[ignore = "needs Ceph"]
fn a_read_only_device_never_takes_the_exclusive_lock() {
    let pool = common_pool();
    put(&new_volume(&*pool, "unlocked", 2 * OBJECT_BYTES), 0, 512, 1);
    let reader = pool.open("unlocked", None, Access::ReadOnly).unwrap();
    assert_eq!(allocated_extents(&reader), [(0, OBJECT_BYTES)]);
    assert_eq!(rbd("lock ls test/unlocked"), "");
    reader.flush().unwrap();
    assert_eq!(rbd("lock ls test/unlocked"), "");

    // The reader still sees later changes, and does not depend on the image's name.
    rbd("rename test/unlocked test/still-unlocked");
    pool.resize("still-unlocked", 3 * OBJECT_BYTES).unwrap();
    let writer = open(&*pool, "still-unlocked");
    put(&writer, 2 * OBJECT_BYTES, 512, 1);
    assert_eq!(allocated_extents(&reader), [(0, OBJECT_BYTES), (2 * OBJECT_BYTES, OBJECT_BYTES)]);
    put(&writer, OBJECT_BYTES, 512, 1);
    assert_eq!(allocated_extents(&reader), [(0, 3 * OBJECT_BYTES)]);
}

#[test]
#[ignore = "needs Ceph"]
fn a_query_that_waits_for_its_turn_is_cancelled_at_once() {
    let device = new_volume(&*common_pool(), "cancelled-queries", OBJECT_BYTES);
    let mut queue = device.queue(32).unwrap();
    // On a busy machine, the queries may all be answered before they are cancelled.
    eventually(|| {
        for records in device.buffers(32, 512).unwrap() {
            queue.submit(Request::extents(0, OBJECT_BYTES, records)).unwrap();
        }
        queue.poll();
        queue.cancel(0);
        let is_withdrawn = queue.counters().errors != 0;
        while let Some(done) = queue.next_completion(conformance::TEST_TIMEOUT).unwrap() {
            assert!(done.result.err().is_none_or(|error| error.kind() == ErrorKind::Aborted));
        }
        is_withdrawn
    });
    assert_eq!(allocated_extents(&device), []);
    assert!(queue.close());
}

/// Builds the model in `shifted_extents.c` as `librbd.so.1` in a new directory.
fn early_librbd() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let cc = |arguments: &[&str]| {
        output_of(Command::new("cc").args(arguments).current_dir(&directory)).trim().to_owned()
    };
    // Linking against the real library would record its soname, which is the model's own name.
    cc(&["-shared", "-xc", "/dev/null", "-o", "librbd-real.so"]);
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/suites/rbd/shifted_extents.c");
    cc(&["-shared", "-fPIC", source, "-Wl,--no-as-needed", "-L.", "-lrbd-real", "-olibrbd.so.1"]);
    let link = directory.path().join("librbd-real.so");
    fs::remove_file(&link).unwrap();
    std::os::unix::fs::symlink(cc(&["-print-file-name=librbd.so.1"]), link).unwrap();
    directory
}

#[test]
#[ignore = "needs Ceph and a C compiler"]
fn early_ceph_16_reports_no_data_as_a_hole() {
    const DATA: u64 = OBJECT_BYTES + 3 * MIB / 2;
    let Some(pool) = env::var_os("POOL_FOR_EARLY_LIBRBD") else {
        rbd("create test/early-plain --size=16M");
        rbd("create test/early-striped --size=16M --object-size=1M --stripe-unit=64K \
             --stripe-count=4");
        let (library, mut again) = (early_librbd(), Command::new(env::current_exe().unwrap()));
        again.args(["--ignored", "--exact", "extents::early_ceph_16_reports_no_data_as_a_hole"]);
        again.env("POOL_FOR_EARLY_LIBRBD", uri(Ceph::shared(), "test"));
        return assert!(
            output_of(again.env("LD_LIBRARY_PATH", library.path())).contains("1 passed")
        );
    };
    let pool = volume::open(pool).unwrap();
    for name in ["early-plain", "early-striped"] {
        let device = open(&*pool, name);
        put(&device, DATA, 512, 1);
        let extents = |offset| device.extents(offset, 8 * MIB).map(Result::unwrap);
        assert!(extents(DATA).next().unwrap().allocated, "{name}");
        let runs: Vec<_> = extents(1).map(|extent| (extent.len, extent.allocated)).collect();
        assert_eq!(runs, [(OBJECT_BYTES - 1, false), (OBJECT_BYTES, true), (1, false)], "{name}");
    }
}
