//! Damaged metadata is reported, and never used. The corrupted pools are built from
//! `docs/volume-format.md` alone, without any of the driver's code.

use std::collections::BTreeSet;

use blkring::ErrorKind::{Corrupt, Unsupported};
use blkring::devices::Random;
use blkring::volume::{self, Access};

use crate::fixture::{FORMAT_1, disk_with};
use crate::*;

const BLOCK_BYTES: usize = 4096;
const SUPERBLOCK_OFFSETS: [usize; 2] = [0, 65536];
const CATALOG_POINTER: usize = 56;

fn crc32(bytes: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
}

/// An editable copy of the fixture pool, with the byte offsets of its pointers and records.
#[derive(Clone)]
struct PoolImage {
    image: Vec<u8>,
    /// The offset of each pointer and of its target, children before their parents.
    pointers: Vec<(usize, usize)>,
    records: Vec<usize>,
    changed: BTreeSet<usize>,
}

impl PoolImage {
    fn new() -> Self {
        let mut this = Self {
            image: FORMAT_1.into(),
            pointers: vec![],
            records: vec![],
            changed: BTreeSet::new(),
        };
        this.walk(CATALOG_POINTER, true);
        this
    }

    fn read_u64(&self, at: usize) -> usize {
        u64::from_le_bytes(self.image[at..at + 8].try_into().unwrap()) as usize
    }

    fn target(&self, pointer: usize) -> usize {
        self.read_u64(pointer) * BLOCK_BYTES
    }

    fn walk(&mut self, pointer: usize, is_catalog: bool) {
        let (block, level) = (self.target(pointer), self.image[pointer + 12]);
        if block == 0 {
            return;
        }
        assert_eq!(
            self.image[pointer + 8..][..4],
            crc32(&self.image[block..][..BLOCK_BYTES]).to_le_bytes()
        );
        if level > 0 {
            (block..block + BLOCK_BYTES).step_by(16).for_each(|child| self.walk(child, is_catalog));
        } else if is_catalog {
            for record in (block..block + BLOCK_BYTES).step_by(512) {
                self.records.extend((self.read_u64(record) != 0).then_some(record));
                self.walk(record + 40, false);
            }
        }
        self.pointers.push((pointer, block));
    }

    fn record(&self, name: &str) -> usize {
        let is_named = |&record: &usize| {
            self.image[record + 256..][..self.image[record + 56].into()] == *name.as_bytes()
        };
        self.records.iter().copied().find(is_named).unwrap()
    }

    /// Returns a copy with `bytes` stored at `at`, and with all checksums up to the superblock
    /// recomputed.
    fn with(&self, at: usize, bytes: &[u8]) -> Self {
        let mut edited = self.clone();
        edited.put(at, bytes);
        for &(pointer, block) in &self.pointers {
            if edited.changed.contains(&(block / BLOCK_BYTES)) {
                edited
                    .put(pointer + 8, &crc32(&edited.image[block..][..BLOCK_BYTES]).to_le_bytes());
            }
        }
        edited.put(12, &[0; 4]);
        edited.put(12, &crc32(&edited.image[..BLOCK_BYTES]).to_le_bytes());
        edited.image.copy_within(..BLOCK_BYTES, SUPERBLOCK_OFFSETS[1]);
        edited
    }

    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.image[at..][..bytes.len()].copy_from_slice(bytes);
        self.changed.insert(at / BLOCK_BYTES);
    }

    fn with_u64(&self, at: usize, value: usize) -> Self {
        self.with(at, &(value as u64).to_le_bytes())
    }
}

#[track_caller]
fn assert_damage(image: &[u8], expected: &str) {
    let disk = disk_with(image);
    assert_refused(volume::open_device(disk.clone()), Corrupt, expected);
    let damage = volume::check_device(&disk).unwrap().damage;
    assert!(damage[0].to_string().contains(expected), "{damage:?}");
    assert!(get(&disk, 0, MIB) == image, "a damaged pool was written to");
}

#[test]
fn a_flipped_bit_in_any_block_is_reported() {
    let fixture = PoolImage::new();
    let blocks: BTreeSet<_> = fixture.pointers.iter().map(|(_, block)| *block).collect();
    let info = volume::check_device(&disk_with(FORMAT_1)).unwrap().info;
    assert_eq!(info.metadata_bytes as usize, blocks.len() * BLOCK_BYTES);
    for block in blocks {
        let mut image = FORMAT_1.to_vec();
        image[block + 4000] ^= 1;
        assert_damage(&image, &format!("is damaged at offset {block:#x}: the checksum is wrong"));
    }
    let mut image = FORMAT_1.to_vec();
    image[fixture.target(fixture.record("monday") + 40)] ^= 1;
    assert_damage(&image, "the map of \"disk@monday\" is damaged");
}

#[test]
fn each_invariant_is_checked_when_checksums_are_valid() {
    let pool = PoolImage::new();
    let [disk, copy, monday, friday] =
        ["disk", "copy", "monday", "friday"].map(|name| pool.record(name));
    let (leaf, index) = (pool.target(copy + 40), pool.target(disk + 40));
    let (catalog, data) = (pool.read_u64(CATALOG_POINTER), pool.read_u64(leaf) as u32 as usize);
    let cases = [
        (pool.with(leaf, &256u32.to_le_bytes()), "maps a cluster outside the pool"),
        (pool.with(leaf, &16u32.to_le_bytes()), "maps a cluster outside the pool"),
        (pool.with(leaf, &(catalog as u32).to_le_bytes()), "a cluster that holds metadata"),
        (pool.with(leaf + 4 * 256, &(data as u32).to_le_bytes()), "beyond the volume's size"),
        (pool.with(leaf, &[0; 16]), "maps nothing"),
        (pool.with_u64(copy + 40, usize::MAX), "the block is outside the pool"),
        (pool.with_u64(copy + 40, catalog), "also used for something else"),
        (pool.with_u64(copy + 40, data), "also used for something else"),
        (
            pool.with_u64(copy + 40, pool.read_u64(monday + 40)),
            "two pointers to the block disagree",
        ),
        (pool.with_u64(index, index / BLOCK_BYTES), "two pointers to the block disagree"),
        (pool.with(copy + 52, &[6]), "wrong level"),
        (pool.with(CATALOG_POINTER + 12, &[1]), "wrong level"),
        (pool.with_u64(copy, pool.read_u64(monday)), "its id is not unique"),
        (pool.with_u64(48, pool.read_u64(friday)), "its id is not unique"),
        (pool.with_u64(friday + 8, pool.read_u64(monday)), "snapshot of no volume"),
        (pool.with_u64(copy + 16, pool.read_u64(disk)), "origin is not an earlier snapshot"),
        (pool.with(copy + 256, b"disk"), "its name is not unique"),
        (pool.with(copy + 256, b"\xff"), "not UTF-8"),
        (pool.with(copy + 256, b"/"), "reserved character"),
        (pool.with(copy + 56, &[0]), "the name is empty"),
        (pool.with_u64(copy + 24, 1000), "not a multiple of 512"),
    ];
    cases.iter().for_each(|(edited, expected)| assert_damage(&edited.image, expected));
}

#[test]
fn random_corruption_causes_no_panic() {
    let (pool, mut random) = (PoolImage::new(), Random::new(1));
    let mut offsets: Vec<_> =
        pool.pointers.iter().flat_map(|&(pointer, block)| [pointer, block]).collect();
    offsets
        .extend(pool.records.iter().flat_map(|record| [*record, record + 16]).chain([16, 32, 40]));
    let (disk, mut opened) = (ram(MIB), 0);
    for _ in 0..400 {
        let at = offsets[random.below(offsets.len() as u64) as usize]
            + [0, 0, 1, 4, 7, 8, 12][random.below(7) as usize];
        let bound = [8, 80, 256][random.below(3) as usize];
        disk.write_at(0, &pool.with(at, &[random.below(bound) as u8]).image).unwrap();
        let Ok(corrupted) = volume::open_device(disk.clone()) else { continue };
        opened += 1;
        for info in corrupted.volumes().unwrap() {
            drop(open(&*corrupted, &info.name).write_at(0, &[1; 512]));
            corrupted.remove(&info.name).unwrap();
        }
        assert_eq!(corrupted.info().unwrap().data_bytes, 0);
    }
    assert!((40..360).contains(&opened), "{opened} of 400 opened");
}

#[test]
fn one_bad_superblock_loses_nothing_and_is_repaired() {
    for copy in SUPERBLOCK_OFFSETS {
        let disk = disk_with(FORMAT_1);
        put(&disk, copy as u64, 512, 0xff);
        let report = volume::check_device(&disk).unwrap();
        assert!(report.damage.is_empty() && report.info.volumes == 3);
        assert_eq!(report.warnings[0].offset_bytes, copy as u64);
        volume::open_device(disk.clone()).unwrap().create("new", MIB).unwrap();
        assert_consistent(&disk);
    }
}

#[test]
fn unusable_superblocks_are_refused() {
    let pool = PoolImage::new();
    let refuses = |image: &[u8], kind, expected| {
        assert_refused(volume::open_device(disk_with(image)), kind, expected);
        assert_refused(volume::check_device(&disk_with(image)), kind, expected);
    };
    let mut image = FORMAT_1.to_vec();
    SUPERBLOCK_OFFSETS.iter().for_each(|copy| image[copy + 32] ^= 1);
    refuses(&image, Corrupt, "the superblock is damaged at offset 0x0");
    refuses(&pool.with(8, &[2]).image, Unsupported, "newer format version 2");
    refuses(
        &[&pool.with(8, &[2]).image[..BLOCK_BYTES], &FORMAT_1[BLOCK_BYTES..]].concat(),
        Unsupported,
        "newer format",
    );
    refuses(&pool.with(16, &[4]).image, Unsupported, "features of a newer format (0x4)");
    refuses(&pool.with(40, &[1]).image, Corrupt, "out of range");
    refuses(&pool.with_u64(32, usize::MAX).image, Corrupt, "out of range");
    for len in [4096, 100 << 10, (1 << 20) - 512] {
        refuses(&FORMAT_1[..len], Corrupt, "truncated");
    }
}

#[test]
fn an_unknown_feature_for_writing_allows_reading() {
    let disk = disk_with(&PoolImage::new().with(24, &[1]).image);
    assert_refused(volume::open_device(disk.clone()), Unsupported, "features of a newer format");
    let pool =
        volume::open_device(Device::from_backend(disk.backend().clone(), true).unwrap()).unwrap();
    assert_holds(&pool.open("copy", None, Access::ReadWrite).unwrap(), 0, 8192, 1);
    assert_refused(pool.remove("copy"), ErrorKind::ReadOnly, "read-only");
}
