//! Volume management on RBD, cross-checked with the `rbd` tool.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use blkring_tests::ceph::Daemons;
use serde_json::json;

use crate::*;

#[test]
#[ignore = "needs Ceph"]
fn the_management_suite_passes_and_leaves_nothing_behind() {
    management::run(&*volume::open(private_pool("managed")).unwrap());
    assert_eq!(
        [rbd_json("ls managed"), rbd_json("trash ls --all managed")],
        [json!([]), json!([])]
    );
}

#[test]
#[ignore = "needs Ceph"]
fn volume_management_interoperates_with_the_rbd_tool() {
    let pool = volume::open(private_pool("mixed")).unwrap();
    pool.create("ours", 8 * MIB).unwrap();
    pool.create_snapshot("ours", "s").unwrap();
    pool.create_clone("ours", "s", "clone").unwrap();
    let clone = rbd_json("info mixed/clone");
    let found = [&clone["size"], &clone["parent"]["image"], &clone["parent"]["snapshot"]];
    assert_eq!(found, [&json!(8 * MIB), &json!("ours"), &json!("s")]);

    rbd("create mixed/theirs --size=1M");
    rbd("create mixed/no?volume --size=1M");
    ["unprotected", "held"].iter().for_each(|name| pool.create_snapshot("theirs", name).unwrap());
    rbd("snap protect mixed/theirs@held");
    let names: Vec<_> = pool.volumes().unwrap().into_iter().map(|volume| volume.name).collect();
    assert_eq!(names, ["clone", "ours", "theirs"]);
    assert_eq!(blkring::open(uri(Ceph::shared(), "mixed/no%3Fvolume")).unwrap().capacity(), MIB);
    assert_refused(pool.remove("theirs"), ErrorKind::Busy, "\"held\" is protected");
    assert_refused(pool.remove_snapshot("theirs", "held"), ErrorKind::Busy, "protected");
    assert_eq!(rbd_json("snap ls mixed/theirs").as_array().unwrap().len(), 2);
}

#[test]
#[ignore = "needs Ceph"]
fn a_reused_name_opens_the_new_image() {
    let pool = common_pool();
    let old = new_volume(&*pool, "renamed", MIB);
    rbd("rename test/renamed test/elsewhere");
    put(&new_volume(&*pool, "renamed", MIB), 0, MIB, 1);
    assert_holds(&old, 0, MIB, 0);
}

#[test]
#[ignore = "needs Ceph"]
fn concurrent_writes_survive_snapshots_and_rollbacks() {
    let pool = common_pool();
    let device = new_volume(&*pool, "busy", 16 * OBJECT_BYTES);
    put(&device, 0, 4096, 1);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for object in (1..16).cycle().take_while(|_| !is_done.load(Relaxed)) {
                put(&device, object * OBJECT_BYTES, 4096, 3);
            }
        });
        let outcome = ["a", "b", "c"].iter().try_for_each(|name| {
            pool.create_snapshot("busy", name)?;
            device.write_at(0, &[2; 4096])?;
            pool.roll_back("busy", name)
        });
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });
    assert_holds(&device, 0, 4096, 1);
}

#[test]
#[ignore = "needs Ceph"]
fn usage_is_reported_and_a_full_pool_refuses_writes() {
    let ceph = Ceph::start(Daemons { manager: true, ..Daemons::default() });
    let pool = volume::open(uri(&ceph, "test")).unwrap();
    let device = new_volume(&*pool, "v", 4 * OBJECT_BYTES);
    put(&device, 0, 2 * OBJECT_BYTES, 1);
    tool(&ceph, "ceph osd pool set-quota test max_bytes 1M");
    eventually(|| pool.info().unwrap().data_bytes >= 2 * OBJECT_BYTES);
    let info = pool.info().unwrap();
    assert!(info.data_bytes < 3 * OBJECT_BYTES && (1..info.size_bytes).contains(&info.free_bytes));
    assert_eq!((info.cluster_bytes, info.volumes), (OBJECT_BYTES, 1));

    let mut offsets = 2 * OBJECT_BYTES..;
    let mut append = || device.write_at(offsets.next().unwrap(), &[2]);
    eventually(|| append().is_err());
    assert_eq!(append().unwrap_err().kind(), ErrorKind::NoSpace);
    put(&device, 0, OBJECT_BYTES, 3);
    assert_holds(&device, OBJECT_BYTES, OBJECT_BYTES, 1);
    drop(device);
    pool.remove("v").unwrap();
}

/// Each listing opens and immediately closes the image at every snapshot. With more than one
/// librados thread, that can abort librbd.
#[test]
#[ignore = "needs Ceph"]
fn images_can_be_closed_immediately_after_opening() {
    let pool = common_pool();
    pool.create("short-lived", MIB).unwrap();
    pool.create_snapshot("short-lived", "s").unwrap();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                (0..25).for_each(|_| assert_eq!(pool.snapshots("short-lived").unwrap().len(), 1));
            });
        }
    });
}

#[test]
#[ignore = "needs Ceph"]
fn the_writer_is_the_locks_owner_or_else_any_other_watcher() {
    let pool = common_pool();
    let own = new_volume(&*pool, "written", MIB);
    put(&own, 0, 512, 1);
    assert_eq!(pool.writers("written").unwrap(), [""; 0]);
    // Each time-out gives a connection of its own.
    let [_idle, writer] = [101, 102].map(|seconds| {
        blkring::open(format!("{}&timeout={seconds}", uri(Ceph::shared(), "test/written"))).unwrap()
    });
    assert_eq!(pool.writers("written").unwrap().len(), 2);
    put(&writer, 0, 512, 2);
    let lock = &rbd_json("lock ls test/written")[0];
    let [client, address] = ["locker", "address"].map(|key| lock[key].as_str().unwrap());
    assert_eq!(pool.writers("written").unwrap(), [format!("{client} at {address}")]);
}
