//! A pool with no space left.

use blkring::volume::{self, Pool};
use blkring::{Device, ErrorKind, Flags};

use crate::*;

/// Writes one cluster after another until the pool is full, and returns how many bytes fitted.
fn fill(device: &Device, byte: u8) -> u64 {
    let cluster = u64::from(device.limits().discard_alignment);
    let write = |index: u64| device.write_at(index * cluster, &vec![byte; cluster as usize]);
    let (index, error) = (0..).find_map(|index| Some((index, write(index).err()?))).unwrap();
    assert_eq!((error.kind(), error.errno()), (ErrorKind::NoSpace, libc::ENOSPC), "{error}");
    index * cluster
}

fn assert_full(pool: &dyn Pool) {
    assert_eq!(pool.info().unwrap().free_bytes, 0);
}

#[test]
fn loses_nothing_and_can_be_emptied_in_every_way() {
    for (size_bytes, cluster) in
        [(MIB, 4096), (MIB, 128 * KIB), (8 * MIB, CLUSTER), (32 * MIB, 4 * MIB)]
    {
        let disk = ram(size_bytes);
        let pool = new_pool(&disk, cluster);
        let device = new_volume(&*pool, "v", 1 << 30);
        put(&device, 0, cluster, 1);
        pool.create_snapshot("v", "s").unwrap();
        let filled = fill(&device, 2);
        assert_full(&*pool);
        device.flush().unwrap();
        assert_holds(&device, 0, filled, 2);
        assert_holds(&device, filled, cluster, 0);
        put(&device, 0, filled, 3);

        // There is no flush between these two, so the write itself must reclaim the discarded
        // space.
        device.discard(0, cluster).unwrap();
        put(&device, filled, cluster, 4);
        assert_full(&*pool);
        pool.resize("v", 2 << 30).unwrap();
        pool.roll_back("v", "s").unwrap();
        assert_holds(&device, 0, cluster, 1);

        assert_eq!(fill(&device, 5), filled);
        pool.remove_snapshot("v", "s").unwrap();
        assert!(fill(&device, 6) > filled);
        drop(device);
        pool.remove("v").unwrap();
        assert_eq!(pool.info().unwrap().data_bytes, 0);
        drop(pool);
        assert_consistent(&disk);
    }
}

#[test]
fn a_volume_with_many_snapshots_can_be_removed() {
    let pool = &*new_pool(&ram(2 * MIB), 4096);
    pool.create("v", MIB).unwrap();
    let error = (0..).find_map(|number| pool.create_snapshot("v", &format!("{number}")).err());
    assert_refused::<()>(Err(error.unwrap()), ErrorKind::NoSpace, "no space left in the pool");
    assert!(pool.snapshots("v").unwrap().len() > 2000);
    pool.remove("v").unwrap();
    assert_eq!(pool.info().unwrap().metadata_bytes, 0);
}

/// Each of these discards copies a shared map leaf, until the reserve for that is used up too.
#[test]
fn discards_under_a_snapshot_leave_space_to_remove_it() {
    let disk = ram(4 * MIB);
    let pool = new_pool(&disk, 4096);
    let device = new_volume(&*pool, "v", 1 << 30);
    let leaves = || (0..100).map(|leaf| leaf * 4 * MIB);
    leaves().for_each(|offset| put(&device, offset, 8192, 1));
    pool.create_snapshot("v", "s").unwrap();
    fill(&new_volume(&*pool, "filler", 1 << 30), 2);

    leaves().for_each(|offset| device.discard(offset, 4096).unwrap());
    assert_holds(&device, 0, 4096, 0);
    assert_refused(
        device.write_zeroes(396 * MIB, 4096, Flags::empty()),
        ErrorKind::NoSpace,
        "no space",
    );
    device.flush().unwrap();
    leaves().for_each(|offset| assert_holds(&device, offset + 4096, 4096, 1));
    pool.remove_snapshot("v", "s").unwrap();
    device.write_zeroes(396 * MIB, 4096, Flags::empty()).unwrap();
    drop((device, pool));
    assert!(volume::check_device(&disk).unwrap().info.free_bytes > 0);
}
