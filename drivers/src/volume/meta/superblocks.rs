//! Creating the initial superblock, and choosing the current one of the two copies.

use alloc::boxed::Box;

use blkring_core::{Error, ErrorKind};

use super::layout::{
    BLOCK_BYTES, Block, BlockPointer, Geometry, MAGIC, SUPERBLOCK_BLOCKS, Superblock, VERSION,
};
use crate::volume::{Damage, OpenError};

const MAX_COUNTER: u64 = (1 << 63) - 1;

/// Encodes the superblock of an empty pool.
pub(crate) fn initial(size_bytes: u64, cluster_bytes: u64) -> Result<Box<Block>, Error> {
    let invalid = |detail| Error::new(ErrorKind::InvalidInput, detail);
    let cluster_shift = Geometry::cluster_shift(cluster_bytes)
        .ok_or(invalid(&"the cluster size must be a power of two from 4 KiB to 4 MiB"))?;
    let clusters = u32::try_from(size_bytes >> cluster_shift).map_err(|_| {
        invalid(&"a pool has fewer than 2^32 clusters; choose a larger cluster size")
    })?;
    let geometry = Geometry { cluster_shift, clusters };
    if size_bytes < 1 << 20 || clusters < 8 {
        return Err(invalid(&"too small for a pool, which needs at least 1 MiB and 8 clusters"));
    }
    Ok(Superblock::encode(geometry, 1, 1, BlockPointer::default()))
}

/// The newest intact copy of the superblock, which defines the pool's state.
pub(crate) struct CurrentSuperblock {
    pub(crate) superblock: Superblock,
    pub(crate) geometry: Geometry,
    /// The block numbers of the two copies, in the order in which a commit writes them. The current
    /// copy is last, so that it stays intact until the other one is durable.
    pub(crate) write_order: [u64; 2],
    /// What is wrong with the other copy, if it is not intact.
    pub(crate) other_copy_damage: Option<Damage>,
}

pub(crate) fn choose(
    copies: [&Block; 2],
    device_bytes: u64,
) -> Result<CurrentSuperblock, OpenError> {
    let copies: [&Superblock; 2] = copies.map(|copy| zerocopy::transmute_ref!(copy));
    let intact = || (0..2).filter(|&copy| copies[copy].is_intact());
    let current =
        intact().max_by_key(|&copy| (copies[copy].version.get(), copies[copy].generation.get()));
    let Some(current) = current else { return Err(no_superblock_error(copies)) };
    let (superblock, other) = (copies[current].clone(), 1 - current);
    if superblock.version > VERSION {
        return Err(OpenError::NewerVersion(superblock.version.get()));
    }
    if superblock.read_features != 0 {
        return Err(OpenError::UnknownFeatures(superblock.read_features.get()));
    }
    let geometry = geometry(&superblock)
        .ok_or(OpenError::Damaged(damage(current, "a field is out of range")))?;
    let pool_bytes = geometry.bytes(geometry.clusters);
    if pool_bytes > device_bytes {
        return Err(OpenError::Truncated { pool_bytes, device_bytes });
    }
    let other_copy_damage =
        (!copies[other].is_intact()).then(|| damage(other, "the checksum is wrong"));
    let write_order = [other, current].map(|copy| SUPERBLOCK_BLOCKS[copy]);
    Ok(CurrentSuperblock { superblock, geometry, write_order, other_copy_damage })
}

fn geometry(superblock: &Superblock) -> Option<Geometry> {
    let cluster_shift = Geometry::cluster_shift(superblock.cluster_bytes.get().into())?;
    let geometry = Geometry { cluster_shift, clusters: superblock.clusters.get() };
    let counters = [superblock.generation.get(), superblock.next_id.get()];
    let valid = superblock.version == VERSION
        && geometry.clusters > geometry.header_clusters()
        && counters.iter().all(|counter| (1..=MAX_COUNTER).contains(counter));
    valid.then_some(geometry)
}

fn no_superblock_error(copies: [&Superblock; 2]) -> OpenError {
    match copies.iter().position(|copy| copy.magic == MAGIC) {
        None => OpenError::NotAPool,
        Some(copy)
            if copies
                .iter()
                .all(|other| other.version > VERSION && other.version == copies[copy].version) =>
        {
            OpenError::NewerVersion(copies[copy].version.get())
        }
        Some(copy) => OpenError::Damaged(damage(copy, "the checksum is wrong in both copies")),
    }
}

fn damage(copy: usize, fault: &'static str) -> Damage {
    Damage {
        part: "the superblock".into(),
        offset_bytes: SUPERBLOCK_BLOCKS[copy] * BLOCK_BYTES as u64,
        fault,
    }
}
