//! The on-disk structures. `docs/volume-format.md` is their specification.

use alloc::boxed::Box;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub(crate) const VERSION: u32 = 1;
pub(crate) const MAGIC: [u8; 8] = *b"BLKRPOOL";
pub(crate) const BLOCK_BYTES: usize = 4096;
/// The block numbers of the superblock's two copies. They are far enough apart that no device
/// writes both as one physical unit, so a torn write cannot damage both.
pub(crate) const SUPERBLOCK_BLOCKS: [u64; 2] = [0, 16];
pub(crate) const HEADER_BYTES: u64 = 128 << 10;
pub(crate) const LEAF_ENTRIES: usize = 1024;
pub(crate) const INDEX_ENTRIES: usize = 256;
pub(crate) const PAGE_RECORDS: usize = 8;
pub(crate) const CATALOG_LEVEL: u8 = 2;
pub(crate) const MAX_MAP_LEVEL: u8 = 5;
pub(crate) const SECTOR_BYTES: u64 = 512;
pub(crate) const MAX_VOLUME_BYTES: u64 = 1 << 60;

pub(crate) type Block = [u8; BLOCK_BYTES];
pub(crate) type Leaf = [U32; LEAF_ENTRIES];
pub(crate) type Index = [BlockPointer; INDEX_ENTRIES];
pub(crate) type CatalogPage = [RawRecord; PAGE_RECORDS];

/// A metadata block and the block number it is to be written at.
pub(crate) type BlockWrite = (u64, Box<Block>);

/// An on-disk reference to a metadata block, with that block's checksum and tree level.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub(crate) struct BlockPointer {
    pub(crate) block: U64,
    pub(crate) checksum: U32,
    pub(crate) level: u8,
    reserved: [u8; 3],
}

impl BlockPointer {
    pub(crate) fn new(block: u64, level: u8, contents: &Block) -> Self {
        let checksum = crc32fast::hash(contents).into();
        Self { block: block.into(), checksum, level, reserved: [0; 3] }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.block == 0
    }

    pub(crate) fn matches(&self, contents: &Block) -> bool {
        self.checksum == crc32fast::hash(contents)
    }
}

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Superblock {
    pub(crate) magic: [u8; 8],
    pub(crate) version: U32,
    checksum: U32,
    pub(crate) read_features: U64,
    pub(crate) write_features: U64,
    pub(crate) generation: U64,
    pub(crate) cluster_bytes: U32,
    pub(crate) clusters: U32,
    pub(crate) next_id: U64,
    pub(crate) catalog: BlockPointer,
    reserved: [u8; 4024],
}

impl Superblock {
    pub(crate) fn encode(
        geometry: Geometry,
        generation: u64,
        next_id: u64,
        catalog: BlockPointer,
    ) -> Box<Block> {
        let mut superblock = Self {
            magic: MAGIC,
            version: VERSION.into(),
            generation: generation.into(),
            cluster_bytes: (geometry.cluster_bytes() as u32).into(),
            clusters: geometry.clusters.into(),
            next_id: next_id.into(),
            catalog,
            ..Self::new_zeroed()
        };
        superblock.checksum = crc32fast::hash(superblock.as_bytes()).into();
        Box::new(zerocopy::transmute!(superblock))
    }

    /// Whether the magic number and the checksum are correct.
    pub(crate) fn is_intact(&self) -> bool {
        let blank = Self { checksum: U32::ZERO, ..self.clone() };
        self.magic == MAGIC && self.checksum == crc32fast::hash(blank.as_bytes())
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct RawRecord {
    pub(crate) id: U64,
    pub(crate) volume_id: U64,
    pub(crate) origin_id: U64,
    pub(crate) size_bytes: U64,
    pub(crate) created_seconds: U64,
    pub(crate) map: BlockPointer,
    pub(crate) name_len: u8,
    reserved: [u8; 199],
    pub(crate) name: [u8; 256],
}

const _: () = {
    assert!(size_of::<Superblock>() == BLOCK_BYTES);
    assert!(size_of::<Leaf>() == BLOCK_BYTES);
    assert!(size_of::<Index>() == BLOCK_BYTES);
    assert!(size_of::<CatalogPage>() == BLOCK_BYTES);
};

/// How a pool is divided into clusters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Geometry {
    pub(crate) cluster_shift: u32,
    pub(crate) clusters: u32,
}

impl Geometry {
    /// The base-2 logarithm of a cluster size, or `None` if the format does not allow that size.
    pub(crate) fn cluster_shift(cluster_bytes: u64) -> Option<u32> {
        let allowed =
            cluster_bytes.is_power_of_two() && (4 << 10..=4 << 20).contains(&cluster_bytes);
        allowed.then_some(cluster_bytes.trailing_zeros())
    }

    #[inline]
    pub(crate) fn cluster_bytes(self) -> u64 {
        1 << self.cluster_shift
    }

    #[inline]
    pub(crate) fn bytes(self, clusters: u32) -> u64 {
        u64::from(clusters) << self.cluster_shift
    }

    pub(crate) fn header_clusters(self) -> u32 {
        HEADER_BYTES.div_ceil(self.cluster_bytes()) as u32
    }

    pub(crate) fn blocks_in(self, clusters: u32) -> u64 {
        self.bytes(clusters) / BLOCK_BYTES as u64
    }

    pub(crate) fn cluster_of(self, block: u64) -> u64 {
        block / self.blocks_in(1)
    }

    /// Whether a cluster is inside the pool and outside its header.
    pub(crate) fn is_allocatable(self, cluster: u64) -> bool {
        (u64::from(self.header_clusters())..u64::from(self.clusters)).contains(&cluster)
    }
}
