//! A pool's metadata in memory, and every change that can be made to it. Nothing here does I/O.
//!
//! Each change is atomic: it first makes sure of the blocks it may need, and then cannot fail.

pub(crate) mod catalog;
pub(crate) mod counts;
pub(crate) mod layout;
pub(crate) mod load;
pub(crate) mod map;
mod node;
pub(crate) mod retired;
pub(crate) mod space;
pub(crate) mod superblocks;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::sync::atomic::Ordering;

use blkring_core::{Error, ErrorKind};

use catalog::{Catalog, Image, Label};
use layout::{Block, BlockWrite, Superblock};
use map::{Cut, Map};
use retired::Retired;
use space::{Need, Space};

pub(crate) const BEYOND_END: Error =
    Error::new(ErrorKind::OutOfRange, &"beyond the end of the volume");

pub(crate) struct Metadata {
    pub(crate) space: Space,
    pub(crate) catalog: Catalog,
    /// The commit that changes made now will be part of.
    pub(crate) generation: u64,
    next_id: u64,
}

/// One commit: the metadata as it was at one instant.
pub(crate) struct Sealed {
    pub(crate) generation: u64,
    /// In the order of their block numbers.
    pub(crate) writes: Vec<BlockWrite>,
    pub(crate) superblock: Box<Block>,
    pub(crate) retired: Retired,
}

impl Metadata {
    /// Adds a record, with a new id, that shares the map of the record in the slot `source`.
    pub(crate) fn create(&mut self, label: Label, source: Option<usize>) -> Result<(), Error> {
        self.space.ensure(Need::New)?;
        let slot = self.catalog.free_slot()?;
        let map =
            source.map(|source| self.catalog.get(source).image.map.share()).unwrap_or_default();
        self.catalog.insert(slot, Label { id: self.next_id, ..label }, map);
        self.next_id += 1;
        self.catalog.change(slot, self.generation, &mut self.space);
        Ok(())
    }

    pub(crate) fn remove(&mut self, slot: usize) -> Result<(), Error> {
        self.space.ensure(Need::Loan)?;
        let record = self.catalog.change(slot, self.generation, &mut self.space);
        record.image.map.assign(&Map::default(), &mut self.space.retired);
        self.catalog.remove(slot);
        Ok(())
    }

    pub(crate) fn resize(&mut self, slot: usize, size_bytes: u64) -> Result<(), Error> {
        self.space.ensure(Need::Loan)?;
        let record = self.catalog.change(slot, self.generation, &mut self.space);
        record.label.size_bytes = size_bytes;
        record.image.resizes.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Gives a volume the map and the size of a snapshot.
    pub(crate) fn roll_back(
        &mut self,
        volume_slot: usize,
        snapshot_slot: usize,
    ) -> Result<(), Error> {
        self.resize(volume_slot, self.catalog.get(snapshot_slot).label.size_bytes)?;
        let [volume, snapshot] =
            [volume_slot, snapshot_slot].map(|slot| &self.catalog.get(slot).image.map);
        volume.assign(snapshot, &mut self.space.retired);
        Ok(())
    }

    /// Maps a filled cluster. On success the map takes over the caller's reference to it.
    pub(crate) fn map(&mut self, image: &Image, index: u64, cluster: u32) -> Result<(), Error> {
        // A rollback may have made the volume smaller since the write began.
        if index << self.space.geometry.cluster_shift
            >= self.catalog.get(image.slot).label.size_bytes
        {
            return Err(BEYOND_END);
        }
        self.space.ensure(Need::Map)?;
        self.catalog.change(image.slot, self.generation, &mut self.space);
        image.map.set(index, cluster, &mut self.space);
        Ok(())
    }

    pub(crate) fn unmap(&mut self, image: &Image, cut: &Cut) -> Result<(), Error> {
        if !cut.is_hole {
            self.space.ensure(if cut.copies { Need::Map } else { Need::Loan })?;
            self.catalog.change(image.slot, self.generation, &mut self.space);
            image.map.unmap(cut, &mut self.space);
        }
        Ok(())
    }

    /// The commit that has, or will have, every change so far.
    pub(crate) fn latest_generation(&self) -> u64 {
        self.generation - u64::from(!self.catalog.is_dirty())
    }

    /// Whether so much has changed that it should be committed unasked, to keep commits short.
    pub(crate) fn is_commit_due(&self) -> bool {
        self.space.unwritten_blocks >= 1024 || self.space.retired.clusters.len() >= 16 << 10
    }

    /// Closes the current commit. Later changes go to the next.
    pub(crate) fn seal(&mut self) -> Sealed {
        let mut writes = Vec::new();
        let catalog = self.catalog.seal(&mut self.space, &mut writes);
        writes.sort_unstable_by_key(|(block, _)| *block);
        let generation = self.generation;
        let superblock = Superblock::encode(self.space.geometry, generation, self.next_id, catalog);
        self.generation += 1;
        self.space.unwritten_blocks = 0;
        Sealed { generation, writes, superblock, retired: mem::take(&mut self.space.retired) }
    }
}
