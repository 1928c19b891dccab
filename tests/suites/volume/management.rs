//! Management of volumes, snapshots and clones, and the space that they allocate and free.

use blkring::volume::{self, Pool};
use blkring::{Extent, Flags, Request};

use crate::*;

fn data_clusters(pool: &dyn Pool) -> u64 {
    pool.info().unwrap().data_bytes / CLUSTER
}

#[test]
fn the_management_suite_passes_and_leaks_no_space() {
    let pool = &*new_pool(&ram(16 * MIB), CLUSTER);
    let empty = pool.info().unwrap();
    blkring_tests::management::run(pool);
    assert_eq!((empty.size_bytes, pool.info().unwrap()), (16 * MIB, empty));
}

#[test]
fn listings_survive_reopening() {
    let disk = ram(16 * MIB);
    let pool = new_pool(&disk, CLUSTER);
    pool.create("v", MIB).unwrap();
    ["z", "gone", "a"].iter().for_each(|name| pool.create_snapshot("v", name).unwrap());
    pool.create_clone("v", "gone", "orphan").unwrap();
    pool.create_clone("v", "a", "child").unwrap();
    pool.remove_snapshot("v", "gone").unwrap();
    pool.create_snapshot("v", "gone").unwrap();
    let listings = |pool: Arc<dyn Pool>| {
        (pool.info().unwrap(), pool.volumes().unwrap(), pool.snapshots("v").unwrap())
    };
    assert_eq!(listings(pool), listings(volume::open_device(disk).unwrap()));
}

#[test]
fn snapshots_clones_and_rollback_copy_no_data() {
    let pool = &*new_pool(&ram(16 * MIB), CLUSTER);
    let base = new_volume(pool, "base", 1 << 50);
    put(&base, 0, MIB, 1);
    pool.create_snapshot("base", "one").unwrap();
    pool.create_clone("base", "one", "clone").unwrap();
    pool.roll_back("base", "one").unwrap();
    assert_eq!(data_clusters(pool), 16);

    let clone = open(pool, "clone");
    put(&clone, 4096, 512, 2);
    put(&base, (1 << 50) - 512, 512, 3);
    assert_eq!(data_clusters(pool), 18);
    assert_holds(&base, 0, MIB, 1);
    assert_holds(&open(pool, "base@one"), 0, MIB, 1);
    assert_eq!(get(&clone, 4095, 514), [&[1], &[2; 512][..], &[1]].concat());
    assert_holds(&clone, (1 << 50) - 512, 512, 0);
    assert_eq!(pool.volume("base").unwrap().allocated_bytes, 17 * CLUSTER);
}

#[test]
fn removing_snapshots_in_any_order_frees_their_space() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let pool = &*new_pool(&ram(4 * MIB), CLUSTER);
        let device = new_volume(pool, "v", MIB);
        put(&device, CLUSTER, CLUSTER, 9);
        for number in 0..3 {
            put(&device, 0, 512, number + 1);
            pool.create_snapshot("v", &number.to_string()).unwrap();
        }
        put(&device, 0, 512, 4);
        for removed in 1..=3 {
            pool.remove_snapshot("v", &order[removed - 1].to_string()).unwrap();
            assert_eq!(data_clusters(pool), 5 - removed as u64);
            for number in &order[removed..] {
                let snapshot = open(pool, &format!("v@{number}"));
                assert_holds(&snapshot, 0, 512, number + 1);
                assert_holds(&snapshot, CLUSTER, CLUSTER, 9);
            }
        }
    }
}

#[test]
fn discard_and_write_zeroes_free_space() {
    let pool = &*new_pool(&ram(16 * MIB), CLUSTER);
    let device = new_volume(pool, "v", MIB + 512);
    put(&device, 0, MIB + 512, 1);
    device.discard(512, 3 * CLUSTER).unwrap();
    assert_eq!(data_clusters(pool), 15);
    device.write_zeroes(4 * CLUSTER - 512, 2 * CLUSTER, Flags::NO_FALLBACK).unwrap();
    assert_eq!(data_clusters(pool), 14);
    assert_holds(&device, 4 * CLUSTER - 512, 2 * CLUSTER, 0);
    assert_holds(&device, 6 * CLUSTER - 512, 512, 1);

    let completion =
        device.execute(Request::extents(0, MIB + 512, device.buffer(4096).unwrap())).unwrap();
    let runs = [
        (CLUSTER, true),
        (2 * CLUSTER, false),
        (CLUSTER, true),
        (CLUSTER, false),
        (11 * CLUSTER + 512, true),
    ];
    let expected = runs.map(|(len, allocated)| Extent::new(len, allocated, !allocated));
    assert_eq!(completion.extents().collect::<Vec<_>>(), expected);

    device.write_zeroes(0, MIB, Flags::NO_UNMAP).unwrap();
    assert_eq!(data_clusters(pool), 17);
    assert_holds(&device, 0, MIB, 0);
    device.discard(0, MIB + 512).unwrap();
    assert_eq!(data_clusters(pool), 0);
}

#[test]
fn a_new_volume_never_shows_what_was_on_the_device() {
    let disk = ram(2 * MIB);
    let pool = new_pool(&disk, CLUSTER);
    put(&disk, 128 * KIB, 2 * MIB - 128 * KIB, 0x55);
    let device = new_volume(&*pool, "v", MIB);
    put(&device, CLUSTER + 512, 512, 1);
    assert_holds(&device, 0, CLUSTER + 512, 0);
    assert_holds(&device, CLUSTER + 1024, MIB - CLUSTER - 1024, 0);
}

#[test]
fn ten_thousand_volumes_and_a_thousand_snapshots() {
    let disk = ram(64 * MIB);
    let pool = new_pool(&disk, 4096);
    (0..10_000).for_each(|number| pool.create(&format!("{number:0255}"), 1 << 50).unwrap());
    let device = new_volume(&*pool, "v", 4 * MIB);
    for number in 0..1000 {
        put(&device, number * 4096, 4096, number as u8 | 1);
        pool.create_snapshot("v", &number.to_string()).unwrap();
    }
    drop((device, pool));

    let pool = volume::open_device(disk).unwrap();
    assert_eq!((pool.volumes().unwrap().len(), pool.snapshots("v").unwrap().len()), (10_001, 1000));
    assert_eq!(get(&open(&*pool, "v@500"), 501 * 4096 - 1, 2), [245, 0]);
}

/// Makes enough scattered changes to force commits without a flush, and a release that takes many
/// polls.
#[test]
fn large_changes() {
    let disk = ram(160 * MIB);
    let pool = new_pool(&disk, 4096);
    let device = new_volume(&*pool, "v", 1 << 60);
    put(&device, 0, 80 * MIB, 1);
    let offsets = || (1..=1500).map(|number| number * (1 << 49) + 512);
    offsets().for_each(|offset| put(&device, offset, 512, 2));
    drop((device, pool));
    assert_consistent(&disk);

    let pool = volume::open_device(disk).unwrap();
    let device = open(&*pool, "v");
    offsets().for_each(|offset| assert_eq!(get(&device, offset - 1, 2), [0, 2]));
    device.write_zeroes(4096, (1 << 60) - 4096, Flags::NO_FALLBACK).unwrap();
    assert_eq!(pool.info().unwrap().data_bytes, 4096);
    assert_eq!(get(&device, 4095, 2), [1, 0]);
}
