//! Fuzzes a pool whose metadata is corrupted but has valid checksums. The pool is checked, opened,
//! used and checked again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use blkring::volume::{self, Access, Pool};
use blkring::{Buffer, Device, ErrorKind, Result};

use super::{Input, MessageKind, Mutator, traffic};
use crate::conformance::assert_holds;

const BLOCK_BYTES: usize = 4096;
const FIXTURE: &[u8] = include_bytes!("../../suites/volume/fixtures/format-1.pool");

type Block = [u8; BLOCK_BYTES];

/// The blocks that are not all zeros, by number.
static BLOCKS: LazyLock<BTreeMap<u64, Block>> = LazyLock::new(|| {
    let blocks = (0..).zip(FIXTURE.as_chunks().0.iter().copied());
    blocks.filter(|(_, block)| *block != [0; BLOCK_BYTES]).collect()
});

/// Mutates the fixture's metadata, following the layout in `docs/volume-format.md`.
struct Corrupter {
    blocks: BTreeMap<u64, Block>,
    visited: BTreeSet<u64>,
    mutator: Mutator,
}

impl Corrupter {
    fn build_disk(mutator: Mutator) -> Device {
        let mut corrupter = Self { blocks: BLOCKS.clone(), visited: BTreeSet::new(), mutator };
        let mut superblock = BLOCKS[&0];
        corrupter.mutator.edit(MessageKind::Setup, &mut superblock[..72]);
        corrupter.mutate_tree(&mut superblock[56..72], true);
        superblock[12..16].fill(0);
        let checksum = crc32fast::hash(&superblock);
        superblock[12..16].copy_from_slice(&checksum.to_le_bytes());
        corrupter.blocks.extend([(0, superblock), (16, superblock)]);

        let disk = blkring::open(format!("mem:?size={}", FIXTURE.len())).unwrap();
        for (number, block) in &corrupter.blocks {
            disk.write_at(number * BLOCK_BYTES as u64, block).unwrap();
        }
        disk
    }

    /// Mutates the block that `pointer` refers to and its subtree, and then recomputes the checksum
    /// in the pointer.
    fn mutate_tree(&mut self, pointer: &mut [u8], is_catalog: bool) {
        let number = u64::from_le_bytes(*pointer.first_chunk().unwrap());
        if number == 0 {
            return;
        }
        let mut block = self.blocks.get(&number).copied().unwrap_or([0; BLOCK_BYTES]);
        if self.blocks.contains_key(&number) && self.visited.insert(number) {
            if pointer[12] > 0 {
                self.mutator.edit(MessageKind::Traffic, &mut block);
                block.chunks_mut(16).for_each(|child| self.mutate_tree(child, is_catalog));
            } else if is_catalog {
                for record in block.chunks_mut(512) {
                    self.mutator.edit(MessageKind::Description, &mut record[..272]);
                    self.mutate_tree(&mut record[40..56], false);
                }
            } else {
                self.mutator.edit(MessageKind::Report, &mut block);
            }
            self.blocks.insert(number, block);
        }
        pointer[8..12].copy_from_slice(&crc32fast::hash(&block).to_le_bytes());
    }
}

pub(super) fn run(bytes: &[u8]) -> usize {
    let input = &mut Input(bytes);
    let kinds =
        [MessageKind::Setup, MessageKind::Description, MessageKind::Traffic, MessageKind::Report];
    let disk = Corrupter::build_disk(Mutator::little_endian(input, &kinds));
    let damage = volume::check_device(&disk).map(|report| report.damage);
    let is_consistent = damage.as_ref().is_ok_and(Vec::is_empty);
    let pool = match volume::open_device(disk.clone()) {
        Ok(pool) => pool,
        Err(error) => {
            assert!(
                !is_consistent || error.kind() == ErrorKind::Unsupported,
                "the check passed, but opening failed: {error}"
            );
            damage.iter().flatten().for_each(|damage| assert_ne!(damage.to_string(), ""));
            return 0;
        }
    };
    assert!(is_consistent, "the pool opened in spite of {damage:?}");
    let successes = (0..4).map(|_| step(&*pool, input).unwrap_or(0)).sum();
    drop(pool);
    let damage = volume::check_device(&disk).unwrap().damage;
    assert!(damage.is_empty(), "using a consistent pool caused {damage:?}");
    successes
}

fn step(pool: &dyn Pool, input: &mut Input<'_>) -> Result<usize> {
    pool.info()?;
    let volumes = pool.volumes()?;
    let Some(volume) = volumes.get(input.below(8) as usize % volumes.len().max(1)) else {
        return pool.create("first", 1 << 20).map(|()| 1);
    };
    let (name, snapshots) = (&volume.name, pool.snapshots(&volume.name)?);
    let snapshot = snapshots.get(input.below(2) as usize).map_or("none", |info| &info.name);
    let size_bytes = 1 << input.pick(&[20, 25, 40, 60]);
    match input.below(12) {
        0 | 1 => return use_volume(&pool.open(name, None, Access::ReadWrite)?, input),
        2 => return use_volume(&pool.open(name, Some(snapshot), Access::ReadOnly)?, input),
        3 | 4 => overwrite(pool, name, input),
        5 => pool.create("new", size_bytes),
        6 => pool.resize(name, size_bytes),
        7 => pool.remove(name),
        8 => pool.create_snapshot(name, "new"),
        9 => pool.remove_snapshot(name, snapshot),
        10 => pool.roll_back(name, snapshot),
        _ => pool.create_clone(name, snapshot, "clone"),
    }?;
    Ok(1)
}

fn use_volume(device: &Device, input: &mut Input<'_>) -> Result<usize> {
    let mut queue = device.queue(4)?;
    Ok(traffic::run(queue.core(), device, &mut Input(input.bytes(80))))
}

/// Checks that a write changes only its own volume, however the corrupted maps share clusters.
fn overwrite(pool: &dyn Pool, name: &str, input: &mut Input<'_>) -> Result<()> {
    const WATCHED_BYTES: u64 = 4 * BLOCK_BYTES as u64;
    let mut watched = Vec::new();
    for volume in pool.volumes()? {
        let snapshots = pool.snapshots(&volume.name)?;
        for snapshot in snapshots.iter().map(|info| Some(&*info.name)).chain([None]) {
            let device = pool.open(&volume.name, snapshot, Access::ReadOnly)?;
            let mut bytes = vec![0; device.capacity().min(WATCHED_BYTES) as usize];
            device.read_at(0, &mut bytes)?;
            watched.push((device, bytes, snapshot.is_none() && volume.name == name));
        }
    }
    let offset = input.below(WATCHED_BYTES / 512) as usize * 512;
    pool.open(name, None, Access::ReadWrite)?.write_at(offset as u64, &[0x5a; 512])?;
    for (device, mut bytes, is_written) in watched {
        if is_written {
            bytes[offset..][..512].fill(0x5a);
        }
        assert_holds(&device, 0, &bytes);
    }
    Ok(())
}

impl traffic::Device for Device {
    fn buffer(&self, len: usize) -> Buffer {
        Device::buffer(self, len).unwrap()
    }
}
