//! An operation with several destructive steps is refused before the first of them.

use blkring::ErrorKind::{Busy, PermissionDenied, ReadOnly};

use crate::*;

/// Gives a volume a snapshot `s` that holds ones, and then fills the volume with twos.
fn fill(pool: &dyn Pool, name: &str) {
    put(&open(pool, name), 0, MIB, 1);
    pool.create_snapshot(name, "s").unwrap();
    pool.resize(name, 2 * MIB).unwrap();
    put(&open(pool, name), 0, 2 * MIB, 2);
}

fn pool_with_volume(name: &str) -> Arc<dyn Pool> {
    let pool = volume::open(private_pool(name)).unwrap();
    pool.create("v", MIB).unwrap();
    fill(&*pool, "v");
    pool
}

#[track_caller]
fn assert_intact(pool: &dyn Pool, name: &str) {
    assert_holds(&pool.open(name, Some("s"), Access::ReadOnly).unwrap(), 0, MIB, 1);
    assert_holds(&pool.open(name, None, Access::ReadOnly).unwrap(), 0, 2 * MIB, 2);
}

#[test]
#[ignore = "needs Ceph"]
fn a_member_of_a_group_keeps_its_snapshots() {
    let pool = pool_with_volume("grouped");
    rbd("group create grouped/team");
    rbd("group image add grouped/team grouped/v");
    let outcome = pool.remove("v");
    assert_intact(&*pool, "v");
    assert_refused(outcome, Busy, "group \"team\"");
    rbd("group image remove grouped/team grouped/v");
    pool.remove("v").unwrap();
}

#[test]
#[ignore = "needs Ceph"]
fn a_migrating_image_keeps_its_snapshots_and_data() {
    let pool = pool_with_volume("migrating");
    rbd("migration prepare migrating/v migrating/w");
    let outcomes = [pool.roll_back("w", "s"), pool.remove("w")];
    assert_intact(&*pool, "w");
    outcomes.into_iter().for_each(|outcome| assert_refused(outcome, Busy, "being migrated"));
}

#[test]
#[ignore = "needs Ceph"]
fn only_the_primary_of_a_mirrored_image_can_be_changed() {
    let pool = pool_with_volume("mirrored");
    rbd("mirror pool enable mirrored image");
    rbd("mirror image enable mirrored/v snapshot");
    rbd("mirror image demote mirrored/v");
    let outcomes = [pool.roll_back("v", "s"), pool.remove("v")];
    assert_intact(&*pool, "v");
    outcomes.into_iter().for_each(|outcome| assert_refused(outcome, ReadOnly, "not the primary"));
    rbd("mirror image promote mirrored/v");
    pool.remove("v").unwrap();
}

#[test]
#[ignore = "needs Ceph"]
fn a_parent_that_may_not_wait_in_the_trash_keeps_its_snapshots() {
    let pool = pool_with_volume("parental");
    pool.create_clone("v", "s", "child").unwrap();
    rbd("config pool set parental rbd_move_parent_to_trash_on_remove false");
    let outcome = pool.remove("v");
    assert_intact(&*pool, "v");
    assert_refused(outcome, Busy, "has clones");
    ["child", "v"].iter().for_each(|name| pool.remove(name).unwrap());
}

#[test]
#[ignore = "needs Ceph"]
fn an_image_with_an_advisory_lock_keeps_its_snapshots_and_data() {
    let pool = common_pool();
    rbd("create test/advised --size=1M --image-feature=layering,exclusive-lock");
    fill(&*pool, "advised");
    rbd("lock add test/advised mine");
    let outcomes = [pool.remove("advised"), pool.roll_back("advised", "s")];
    assert_intact(&*pool, "advised");
    outcomes.into_iter().for_each(|outcome| assert_refused(outcome, Busy, "lock \"mine\""));
}

#[test]
#[ignore = "needs Ceph"]
fn a_user_who_may_not_finish_does_not_start() {
    let pool = volume::open(private_pool("headers")).unwrap();
    Ceph::shared().create_pool("contents");
    rbd("create headers/v --size=1M --data-pool=contents");
    fill(&*pool, "v");
    let image_objects = ["header", "object_map", "id", "data"]
        .map(|kind| format!("allow rwx object_prefix rbd_{kind}"))
        .join(", ");
    for (user, caps) in [
        ("no-data", "profile rbd pool=headers, profile rbd-read-only pool=contents".to_owned()),
        ("no-directory", format!("allow rx, allow rwx pool=contents, {image_objects}")),
        ("no-snapshots", "allow rx, allow rwx object_prefix rbd_".to_owned()),
    ] {
        let (_conf, keys) = new_user(user, ["allow r", &caps]);
        let restricted = volume::open(format!("rbd:headers?{keys}")).unwrap();
        let mut outcomes = vec![restricted.remove("v")];
        outcomes.extend((user != "no-directory").then(|| restricted.remove_snapshot("v", "s")));
        outcomes.extend((user == "no-data").then(|| restricted.roll_back("v", "s")));
        assert_intact(&*pool, "v");
        outcomes.into_iter().for_each(|it| assert_refused(it, PermissionDenied, "may not"));
    }
    pool.remove("v").unwrap();
}
