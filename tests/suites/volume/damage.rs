//! Damaged metadata is named, never followed. The forgeries here know only docs/volume-format.md.

use std::collections::BTreeSet;

use blkring::ErrorKind::{Corrupt, Unsupported};
use blkring::devices::Random;
use blkring::volume::{self, Access};

use crate::fixture::{FORMAT_1, disk_with};
use crate::*;

const BLOCK: usize = 4096;
const COPIES: [usize; 2] = [0, 65536];
const CATALOG_POINTER: usize = 56;

fn crc32(bytes: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
}

/// The fixture, and where its pointers and records are.
#[derive(Clone)]
struct Forgery {
    image: Vec<u8>,
    /// Each pointer's offset and its target's, with those in a block before those to it.
    pointers: Vec<(usize, usize)>,
    records: Vec<usize>,
    changed: BTreeSet<usize>,
}

impl Forgery {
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

    fn number(&self, at: usize) -> usize {
        u64::from_le_bytes(self.image[at..at + 8].try_into().unwrap()) as usize
    }

    fn target(&self, pointer: usize) -> usize {
        self.number(pointer) * BLOCK
    }

    fn walk(&mut self, pointer: usize, is_catalog: bool) {
        let (block, level) = (self.target(pointer), self.image[pointer + 12]);
        if block == 0 {
            return;
        }
        assert_eq!(
            self.image[pointer + 8..][..4],
            crc32(&self.image[block..][..BLOCK]).to_le_bytes()
        );
        if level > 0 {
            (block..block + BLOCK).step_by(16).for_each(|child| self.walk(child, is_catalog));
        } else if is_catalog {
            for record in (block..block + BLOCK).step_by(512) {
                self.records.extend((self.number(record) != 0).then_some(record));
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

    /// Changes bytes, and makes every checksum above them right again.
    fn with(&self, at: usize, bytes: &[u8]) -> Self {
        let mut forged = self.clone();
        forged.put(at, bytes);
        for &(pointer, block) in &self.pointers {
            if forged.changed.contains(&(block / BLOCK)) {
                forged.put(pointer + 8, &crc32(&forged.image[block..][..BLOCK]).to_le_bytes());
            }
        }
        forged.put(12, &[0; 4]);
        forged.put(12, &crc32(&forged.image[..BLOCK]).to_le_bytes());
        forged.image.copy_within(..BLOCK, COPIES[1]);
        forged
    }

    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.image[at..][..bytes.len()].copy_from_slice(bytes);
        self.changed.insert(at / BLOCK);
    }

    fn with_number(&self, at: usize, number: usize) -> Self {
        self.with(at, &(number as u64).to_le_bytes())
    }
}

#[track_caller]
fn assert_damage(image: &[u8], words: &str) {
    let disk = disk_with(image);
    assert_refused(volume::open_device(disk.clone()), Corrupt, words);
    let damage = volume::check_device(&disk).unwrap().damage;
    assert!(damage[0].to_string().contains(words), "{damage:?}");
    assert!(get(&disk, 0, MIB) == image, "a damaged pool was written to");
}

#[test]
fn a_flipped_bit_in_any_block_is_named() {
    let forgery = Forgery::new();
    let blocks: BTreeSet<_> = forgery.pointers.iter().map(|(_, block)| *block).collect();
    let info = volume::check_device(&disk_with(FORMAT_1)).unwrap().info;
    assert_eq!(info.metadata_bytes as usize, blocks.len() * BLOCK);
    for block in blocks {
        let mut image = FORMAT_1.to_vec();
        image[block + 4000] ^= 1;
        assert_damage(&image, &format!("is damaged at offset {block:#x}: the checksum is wrong"));
    }
    let mut image = FORMAT_1.to_vec();
    image[forgery.target(forgery.record("monday") + 40)] ^= 1;
    assert_damage(&image, "the map of \"disk@monday\" is damaged");
}

#[test]
fn each_invariant_is_checked_behind_right_checksums() {
    let pool = Forgery::new();
    let [disk, copy, monday, friday] =
        ["disk", "copy", "monday", "friday"].map(|name| pool.record(name));
    let (leaf, index) = (pool.target(copy + 40), pool.target(disk + 40));
    let (catalog, data) = (pool.number(CATALOG_POINTER), pool.number(leaf) as u32 as usize);
    let cases = [
        (pool.with(leaf, &256u32.to_le_bytes()), "maps a cluster outside the pool"),
        (pool.with(leaf, &16u32.to_le_bytes()), "maps a cluster outside the pool"),
        (pool.with(leaf, &(catalog as u32).to_le_bytes()), "a cluster that holds metadata"),
        (pool.with(leaf + 4 * 256, &(data as u32).to_le_bytes()), "beyond the volume's size"),
        (pool.with(leaf, &[0; 16]), "maps nothing"),
        (pool.with_number(copy + 40, usize::MAX), "the block is outside the pool"),
        (pool.with_number(copy + 40, catalog), "also used for something else"),
        (pool.with_number(copy + 40, data), "also used for something else"),
        (
            pool.with_number(copy + 40, pool.number(monday + 40)),
            "two pointers to the block disagree",
        ),
        (pool.with_number(index, index / BLOCK), "two pointers to the block disagree"),
        (pool.with(copy + 52, &[6]), "wrong level"),
        (pool.with(CATALOG_POINTER + 12, &[1]), "wrong level"),
        (pool.with_number(copy, pool.number(monday)), "its id is not unique"),
        (pool.with_number(48, pool.number(friday)), "its id is not unique"),
        (pool.with_number(friday + 8, pool.number(monday)), "snapshot of no volume"),
        (pool.with_number(copy + 16, pool.number(disk)), "origin is not an earlier snapshot"),
        (pool.with(copy + 256, b"disk"), "its name is not unique"),
        (pool.with(copy + 256, b"\xff"), "not UTF-8"),
        (pool.with(copy + 256, b"/"), "reserved character"),
        (pool.with(copy + 56, &[0]), "the name is empty"),
        (pool.with_number(copy + 24, 1000), "not a multiple of 512"),
    ];
    cases.iter().for_each(|(forgery, words)| assert_damage(&forgery.image, words));
}

#[test]
fn random_forgeries_cause_no_panic() {
    let (pool, mut random) = (Forgery::new(), Random::new(1));
    let mut places: Vec<_> =
        pool.pointers.iter().flat_map(|&(pointer, block)| [pointer, block]).collect();
    places
        .extend(pool.records.iter().flat_map(|record| [*record, record + 16]).chain([16, 32, 40]));
    let (disk, mut opened) = (ram(MIB), 0);
    for _ in 0..400 {
        let at = places[random.below(places.len() as u64) as usize]
            + [0, 0, 1, 4, 7, 8, 12][random.below(7) as usize];
        let most = [8, 80, 256][random.below(3) as usize];
        disk.write_at(0, &pool.with(at, &[random.below(most) as u8]).image).unwrap();
        let Ok(forged) = volume::open_device(disk.clone()) else { continue };
        opened += 1;
        for info in forged.volumes().unwrap() {
            drop(open(&*forged, &info.name).write_at(0, &[1; 512]));
            forged.remove(&info.name).unwrap();
        }
        assert_eq!(forged.info().unwrap().data_bytes, 0);
    }
    assert!((40..360).contains(&opened), "{opened} of 400 opened");
}

#[test]
fn one_bad_superblock_loses_nothing_and_is_mended() {
    for copy in COPIES {
        let disk = disk_with(FORMAT_1);
        put(&disk, copy as u64, 512, 0xff);
        let report = volume::check_device(&disk).unwrap();
        assert!(report.damage.is_empty() && report.info.volumes == 3);
        assert_eq!(report.warnings[0].offset_bytes, copy as u64);
        volume::open_device(disk.clone()).unwrap().create("new", MIB).unwrap();
        assert_sound(&disk);
    }
}

#[test]
fn unusable_superblocks() {
    let pool = Forgery::new();
    let refuses = |image: &[u8], kind, words| {
        assert_refused(volume::open_device(disk_with(image)), kind, words);
        assert_refused(volume::check_device(&disk_with(image)), kind, words);
    };
    let mut image = FORMAT_1.to_vec();
    COPIES.iter().for_each(|copy| image[copy + 32] ^= 1);
    refuses(&image, Corrupt, "the superblock is damaged at offset 0x0");
    refuses(&pool.with(8, &[2]).image, Unsupported, "newer format version 2");
    refuses(
        &[&pool.with(8, &[2]).image[..BLOCK], &FORMAT_1[BLOCK..]].concat(),
        Unsupported,
        "newer format",
    );
    refuses(&pool.with(16, &[4]).image, Unsupported, "features of a newer format (0x4)");
    refuses(&pool.with(40, &[1]).image, Corrupt, "out of range");
    refuses(&pool.with_number(32, usize::MAX).image, Corrupt, "out of range");
    for len in [4096, 100 << 10, (1 << 20) - 512] {
        refuses(&FORMAT_1[..len], Corrupt, "truncated");
    }
}

#[test]
fn an_unknown_feature_for_writing_allows_reading() {
    let disk = disk_with(&Forgery::new().with(24, &[1]).image);
    assert_refused(volume::open_device(disk.clone()), Unsupported, "features of a newer format");
    let pool =
        volume::open_device(Device::from_backend(disk.backend().clone(), true).unwrap()).unwrap();
    assert_holds(&pool.open("copy", None, Access::ReadWrite).unwrap(), 0, 8192, 1);
    assert_refused(pool.remove("copy"), ErrorKind::ReadOnly, "read-only");
}
