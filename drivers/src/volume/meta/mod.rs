//! A pool's metadata in memory, and all operations that change it. Nothing here does I/O.
//!
//! Each change is atomic. It first checks that enough metadata blocks are free for its worst case,
//! and cannot fail after that.

pub(crate) mod catalog;
pub(crate) mod layout;
pub(crate) mod load;
pub(crate) mod map;
mod node;
pub(crate) mod refcounts;
pub(crate) mod retired;
pub(crate) mod space;
pub(crate) mod superblocks;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::sync::atomic::Ordering;

use blkring_core::{Error, ErrorKind};

use catalog::{Attributes, Catalog, Image};
use layout::{Block, BlockWrite, Superblock};
use map::{Map, UnmapStep};
use retired::Retired;
use space::{AllocClass, SpaceMap};

pub(crate) const BEYOND_END: Error =
    Error::new(ErrorKind::OutOfRange, &"beyond the end of the volume");

pub(crate) struct Metadata {
    pub(crate) space: SpaceMap,
    pub(crate) catalog: Catalog,
    /// The generation of the open commit, which new changes become part of.
    pub(crate) generation: u64,
    next_id: u64,
}

/// The blocks to write for one commit: an image of the metadata at one instant.
pub(crate) struct SerializedCommit {
    pub(crate) generation: u64,
    /// The dirty metadata blocks, sorted by block number.
    pub(crate) writes: Vec<BlockWrite>,
    pub(crate) superblock: Box<Block>,
    pub(crate) retired: Retired,
}

impl Metadata {
    /// Adds a record with a new id. It shares the map of the record in the slot `source`, or starts
    /// with an empty map.
    pub(crate) fn create(&mut self, attrs: Attributes, source: Option<usize>) -> Result<(), Error> {
        self.space.check_available(AllocClass::Normal)?;
        let slot = self.catalog.free_slot()?;
        let map =
            source.map(|source| self.catalog.get(source).image.map.share()).unwrap_or_default();
        self.catalog.insert(slot, Attributes { id: self.next_id, ..attrs }, map);
        self.next_id += 1;
        self.catalog.mark_dirty(slot, self.generation, &mut self.space);
        Ok(())
    }

    pub(crate) fn remove(&mut self, slot: usize) -> Result<(), Error> {
        self.space.check_available(AllocClass::Temporary)?;
        let record = self.catalog.mark_dirty(slot, self.generation, &mut self.space);
        record.image.map.assign(&Map::default(), &mut self.space.retired);
        self.catalog.remove(slot);
        Ok(())
    }

    pub(crate) fn resize(&mut self, slot: usize, size_bytes: u64) -> Result<(), Error> {
        self.space.check_available(AllocClass::Temporary)?;
        let record = self.catalog.mark_dirty(slot, self.generation, &mut self.space);
        record.attrs.size_bytes = size_bytes;
        record.image.resize_count.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Gives a volume the map and the size of a snapshot.
    pub(crate) fn roll_back(
        &mut self,
        volume_slot: usize,
        snapshot_slot: usize,
    ) -> Result<(), Error> {
        self.resize(volume_slot, self.catalog.get(snapshot_slot).attrs.size_bytes)?;
        let [volume, snapshot] =
            [volume_slot, snapshot_slot].map(|slot| &self.catalog.get(slot).image.map);
        volume.assign(snapshot, &mut self.space.retired);
        Ok(())
    }

    /// Maps `index` to a cluster whose data has been written. On success the map takes over the
    /// caller's reference to the cluster.
    pub(crate) fn map(&mut self, image: &Image, index: u64, cluster: u32) -> Result<(), Error> {
        // A rollback may have made the volume smaller since the write began.
        if index << self.space.geometry.cluster_shift
            >= self.catalog.get(image.slot).attrs.size_bytes
        {
            return Err(BEYOND_END);
        }
        self.space.check_available(AllocClass::Mapping)?;
        self.catalog.mark_dirty(image.slot, self.generation, &mut self.space);
        image.map.set(index, cluster, &mut self.space);
        Ok(())
    }

    pub(crate) fn unmap(&mut self, image: &Image, step: &UnmapStep) -> Result<(), Error> {
        if !step.is_hole {
            self.space.check_available(if step.needs_copy {
                AllocClass::Mapping
            } else {
                AllocClass::Temporary
            })?;
            self.catalog.mark_dirty(image.slot, self.generation, &mut self.space);
            image.map.unmap(step, &mut self.space);
        }
        Ok(())
    }

    /// The generation of the commit that contains, or will contain, every change made so far.
    pub(crate) fn latest_generation(&self) -> u64 {
        self.generation - u64::from(!self.catalog.is_dirty())
    }

    /// Whether so much has changed that it should be committed without waiting for a flush. This
    /// bounds the size of a commit.
    pub(crate) fn is_commit_due(&self) -> bool {
        self.space.unwritten_blocks >= 1024 || self.space.retired.clusters.len() >= 16 << 10
    }

    /// Closes the open commit and encodes its blocks. Later changes go to the next generation.
    pub(crate) fn serialize(&mut self) -> SerializedCommit {
        let mut writes = Vec::new();
        let catalog = self.catalog.serialize(&mut self.space, &mut writes);
        writes.sort_unstable_by_key(|(block, _)| *block);
        let generation = self.generation;
        let superblock = Superblock::encode(self.space.geometry, generation, self.next_id, catalog);
        self.generation += 1;
        self.space.unwritten_blocks = 0;
        SerializedCommit {
            generation,
            writes,
            superblock,
            retired: mem::take(&mut self.space.retired),
        }
    }
}
