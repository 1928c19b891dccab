//! A checked-in pool of format version 1, which every later version must open. The file must never
//! be regenerated.

use blkring::volume::{self, Pool};

use crate::*;

pub(crate) const FORMAT_1: &[u8] = include_bytes!("fixtures/format-1.pool");

/// An offset large enough to need a map of the maximum depth.
const FAR_OFFSET: u64 = 1 << 59;

pub(crate) fn disk_with(image: &[u8]) -> Device {
    let disk = ram(image.len() as u64);
    disk.write_at(0, image).unwrap();
    disk
}

fn assert_contents(pool: &dyn Pool) {
    let describe = |name: &str| {
        let device = open(pool, name);
        (device.capacity(), [0, 4096, 8192, 12288].map(|offset| get(&device, offset, 1)[0]))
    };
    assert_eq!(describe("disk@monday"), (MIB, [1, 1, 1, 0]));
    assert_eq!(describe("disk@friday"), (16 * MIB, [2, 1, 1, 0]));
    assert_eq!(describe("disk"), (16 * MIB, [2, 0, 1, 3]));
    assert_eq!(describe("copy"), (MIB, [1, 1, 4, 0]));
    assert_eq!(describe("naïve"), (1 << 60, [0; 4]));
    assert_holds(&open(pool, "disk"), 8 * MIB, 4096, 5);
    assert_holds(&open(pool, "naïve"), FAR_OFFSET, 4096, 6);
    let snapshots: Vec<_> =
        pool.snapshots("disk").unwrap().into_iter().map(|info| info.name).collect();
    assert_eq!(snapshots, ["monday", "friday"]);
    assert_eq!(pool.volume("copy").unwrap().origin.unwrap().to_string(), "disk@monday");
}

#[test]
fn format_1_opens_and_can_be_changed() {
    let disk = disk_with(FORMAT_1);
    assert_consistent(&disk);
    let pool = volume::open_device(disk.clone()).unwrap();
    assert_contents(&*pool);
    let info = pool.info().unwrap();
    assert_eq!((info.format_version, info.cluster_bytes, info.data_bytes), (1, 4096, 8 * 4096));
    assert!(get(&disk, 0, MIB) == FORMAT_1, "reading the pool changed it");

    pool.create_clone("disk", "friday", "new").unwrap();
    put(&open(&*pool, "new"), 0, 16384, 9);
    drop(pool);
    assert_contents(&*volume::open_device(disk).unwrap());
}
