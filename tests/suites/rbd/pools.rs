//! Volume management on RBD, cross-checked with the `rbd` tool.

use blkring_tests::ceph::Daemons;
use serde_json::json;

use crate::*;

#[test]
#[ignore = "needs Ceph"]
fn the_management_suite_passes_and_leaves_nothing_behind() {
    management::run(&*volume::open(own_pool("managed")).unwrap());
    assert_eq!([rbd_json("ls managed"), rbd_json("trash ls --all managed")], [json!([]), json!([])]);
}

#[test]
#[ignore = "needs Ceph"]
fn the_tool_and_we_see_what_the_other_made() {
    let pool = volume::open(own_pool("mixed")).unwrap();
    pool.create("ours", 8 * MIB).unwrap();
    pool.create_snapshot("ours", "s").unwrap();
    pool.create_clone("ours", "s", "clone").unwrap();
    let clone = rbd_json("info mixed/clone");
    let found = [&clone["size"], &clone["parent"]["image"], &clone["parent"]["snapshot"]];
    assert_eq!(found, [&json!(8 * MIB), &json!("ours"), &json!("s")]);

    rbd("create mixed/theirs --size=1M");
    rbd("create mixed/no?volume --size=1M");
    ["loose", "held"].iter().for_each(|name| pool.create_snapshot("theirs", name).unwrap());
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
fn a_name_that_is_used_again_leads_to_the_new_image() {
    let pool = common_pool();
    let old = new_volume(&*pool, "renamed", MIB);
    rbd("rename test/renamed test/elsewhere");
    put(&new_volume(&*pool, "renamed", MIB), 0, MIB, 1);
    assert_holds(&old, 0, MIB, 0);
}

#[test]
#[ignore = "needs Ceph"]
fn snapshots_and_rollback_need_no_poll_of_a_busy_queue() {
    let pool = common_pool();
    let device = new_volume(&*pool, "busy", MIB);
    put(&device, 0, 4096, 1);
    let mut queue = device.queue(32).unwrap();
    for (buffer, block) in device.buffers(32, 4096).unwrap().into_iter().zip(1..) {
        queue.submit(Request::write(block * 4096, buffer)).unwrap();
    }
    queue.poll();
    pool.create_snapshot("busy", "s").unwrap();
    put(&device, 0, 4096, 2);
    pool.roll_back("busy", "s").unwrap();
    (0..32).for_each(|_| assert_eq!(conformance::next_completion(&mut queue).result, Ok(0)));
    assert_holds(&device, 0, 4096, 1);
}

#[test]
#[ignore = "needs Ceph"]
fn use_is_reported_and_a_full_pool_refuses_writes() {
    let ceph = Ceph::start(Daemons { manager: true, ..Daemons::default() });
    let pool = volume::open(uri(&ceph, "test")).unwrap();
    let device = new_volume(&*pool, "v", 4 * OBJECT);
    put(&device, 0, 2 * OBJECT, 1);
    tool(&ceph, "ceph osd pool set-quota test max_bytes 1M");
    eventually(|| pool.info().unwrap().data_bytes >= 2 * OBJECT);
    let info = pool.info().unwrap();
    assert!(info.data_bytes < 3 * OBJECT && (1..info.size_bytes).contains(&info.free_bytes));
    assert_eq!((info.cluster_bytes, info.volumes), (OBJECT, 1));

    let write = || device.write_at(2 * OBJECT, &[2; 512]);
    eventually(|| write().is_err());
    assert_eq!(write().unwrap_err().kind(), ErrorKind::NoSpace);
    assert_holds(&device, 0, 2 * OBJECT, 1);
    drop(device);
    pool.remove("v").unwrap();
}
