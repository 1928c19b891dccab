//! Volumes, snapshots and clones, from creation to removal.

use std::time::UNIX_EPOCH;

use blkring::volume::Pool;
use blkring::{ErrorKind, Request};

use super::{MIB, assert_holds, assert_refused, get, new_volume, open, put};

fn snapshot_names(pool: &dyn Pool, volume: &str) -> Vec<String> {
    pool.snapshots(volume).unwrap().into_iter().map(|snapshot| snapshot.name).collect()
}

pub(super) fn listings(pool: &dyn Pool) {
    let device = new_volume(pool, "v", 16 * MIB);
    pool.create_snapshot("v", "z").unwrap();
    put(&device, 4 * MIB, 4 * MIB, 1);
    ["gone", "a"].iter().for_each(|name| pool.create_snapshot("v", name).unwrap());
    pool.create_clone("v", "gone", "orphan").unwrap();
    pool.create_clone("v", "a", "child").unwrap();
    pool.remove_snapshot("v", "gone").unwrap();
    pool.resize("v", 32 * MIB).unwrap();
    pool.create_snapshot("v", "gone").unwrap();

    let (volumes, snapshots) = (pool.volumes().unwrap(), pool.snapshots("v").unwrap());
    let listed = volumes.iter().map(|it| {
        let origin = it.origin.as_ref().map(ToString::to_string);
        (&*it.name, it.size_bytes / MIB, it.allocated_bytes / MIB, origin)
    });
    let expected =
        [("child", 16, 4, Some("v@a".into())), ("orphan", 16, 4, None), ("v", 32, 4, None)];
    assert_eq!(listed.collect::<Vec<_>>(), expected);
    assert_eq!(pool.volume("child").unwrap(), volumes[0]);
    let listed =
        snapshots.iter().map(|it| (&*it.name, it.size_bytes / MIB, it.allocated_bytes / MIB));
    assert_eq!(listed.collect::<Vec<_>>(), [("z", 16, 0), ("a", 16, 4), ("gone", 32, 4)]);
    for created in [volumes[0].created, snapshots[0].created] {
        assert!(UNIX_EPOCH.elapsed().unwrap().abs_diff(created).as_secs() < 3600);
    }
    let info = pool.info().unwrap();
    assert_eq!((info.volumes, info.snapshots), (3, 3));
}

pub(super) fn snapshots_and_clones_are_independent(pool: &dyn Pool) {
    let device = new_volume(pool, "a b&%", MIB);
    put(&device, 0, MIB, 1);
    pool.create_snapshot("a b&%", "s").unwrap();
    pool.create_clone("a b&%", "s", "clone").unwrap();
    let clone = open(pool, "clone");
    put(&clone, 4096, 512, 2);
    put(&device, 0, MIB, 3);
    assert_holds(&open(pool, "a b&%@s"), 0, MIB, 1);
    assert_eq!(get(&clone, 4095, 514), [&[1], &[2; 512][..], &[1]].concat());
    assert_holds(&device, 0, MIB, 3);
}

pub(super) fn open_queues_see_growth_and_rollback(pool: &dyn Pool) {
    let device = new_volume(pool, "v", MIB);
    put(&device, 0, 512, 1);
    pool.create_snapshot("v", "small").unwrap();
    assert_refused(device.write_at(MIB, &[2]), ErrorKind::OutOfRange, "beyond the end");
    let mut queue = device.queue(1).unwrap();
    let mut write_across_the_end = || {
        let write = Request::write(MIB - 512, device.buffer(1024).unwrap());
        queue.execute(write).unwrap().result.map_err(|error| error.kind())
    };

    pool.resize("v", 2 * MIB).unwrap();
    assert_eq!((write_across_the_end(), device.capacity()), (Ok(0), 2 * MIB));
    put(&device, 0, 2 * MIB, 2);
    pool.create_snapshot("v", "large").unwrap();

    pool.roll_back("v", "small").unwrap();
    let refusal = write_across_the_end().unwrap_err();
    // A server may refuse the write before its client has learnt the new size, and the protocol
    // cannot convey the reason.
    let is_served = ["virtio-blk-vhost-user", "nbd"].contains(&device.driver());
    assert!(refusal == ErrorKind::OutOfRange || is_served, "{refusal:?}");
    assert_eq!(device.capacity(), MIB);
    assert_holds(&device, 0, 512, 1);
    pool.resize("v", 2 * MIB).unwrap();
    assert_holds(&device, 512, 2 * MIB - 512, 0);

    assert_eq!(snapshot_names(pool, "v"), ["small", "large"]);
    pool.roll_back("v", "large").unwrap();
    assert_holds(&device, 0, 2 * MIB, 2);
}

/// The extents are checked too, because a copy trusts them and would skip data that they report as
/// zero.
pub(super) fn rollback_of_a_clone_restores_its_origins_data(pool: &dyn Pool) {
    put(&new_volume(pool, "v", MIB), 0, MIB, 1);
    pool.create_snapshot("v", "s").unwrap();
    pool.create_clone("v", "s", "clone").unwrap();
    pool.create_snapshot("clone", "untouched").unwrap();
    let clone = open(pool, "clone");
    put(&clone, 0, MIB, 2);
    pool.create_snapshot("clone", "overwritten").unwrap();
    pool.roll_back("clone", "untouched").unwrap();
    assert_holds(&clone, 0, MIB, 1);
    assert!(clone.extents(0, MIB).all(|extent| !extent.unwrap().zero));
}

pub(super) fn removal_deletes_snapshots_and_keeps_clones(pool: &dyn Pool) {
    let device = new_volume(pool, "v", MIB);
    put(&device, 0, MIB, 1);
    pool.create_snapshot("v", "s").unwrap();
    pool.create_clone("v", "s", "clone").unwrap();
    assert_refused(pool.remove("v"), ErrorKind::Busy, "is open");
    let snapshot = open(pool, "v@s");
    drop(device);
    assert_refused(pool.remove("v"), ErrorKind::Busy, "is open");
    assert_refused(pool.remove_snapshot("v", "s"), ErrorKind::Busy, "is open");
    assert_refused(pool.check_snapshot_removal("v", "s"), ErrorKind::Busy, "is open");
    drop(snapshot);
    pool.check_snapshot_removal("v", "s").unwrap();
    assert_eq!(snapshot_names(pool, "v"), ["s"]);

    pool.remove("v").unwrap();
    assert_holds(&new_volume(pool, "v", MIB), 0, MIB, 0);
    assert_holds(&open(pool, "clone"), 0, MIB, 1);
    assert_eq!(pool.volume("clone").unwrap().origin, None);
}
