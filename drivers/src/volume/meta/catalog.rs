//! The catalog: one record for each volume and snapshot, and the tree of blocks that stores them.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::{mem, str};

use blkring_core::{Error, ErrorKind};

use super::layout::{
    Block, BlockPointer, BlockWrite, CATALOG_LEVEL, CatalogPage, INDEX_ENTRIES, Index,
    PAGE_RECORDS, RawRecord,
};
use super::map::Map;
use super::space::SpaceMap;
use crate::volume::name::{check_name, check_size};

const MAX_RECORDS: usize = PAGE_RECORDS * INDEX_ENTRIES.pow(CATALOG_LEVEL as u32);

/// The `volume_id` of a record that is itself a volume.
pub(crate) const NO_VOLUME: u64 = 0;

/// The part of a record that queues use without the pool's lock. Any `Arc` reference to it besides
/// the catalog's means that the volume or snapshot is open.
pub(crate) struct Image {
    /// The record's position in the catalog.
    pub(crate) slot: usize,
    pub(crate) map: Map,
    /// Set while a snapshot waits for in-place overwrites to drain. No new write may start.
    pub(crate) is_frozen: AtomicBool,
    /// Incremented on every resize or rollback, so that queues know to read the size again.
    pub(crate) resize_count: AtomicU32,
}

/// The fields of a record, apart from its map.
#[derive(Clone, Default)]
pub(crate) struct Attributes {
    pub(crate) id: u64,
    pub(crate) volume_id: u64,
    pub(crate) origin_id: u64,
    pub(crate) size_bytes: u64,
    pub(crate) created_seconds: u64,
    pub(crate) name: String,
}

impl Attributes {
    pub(super) fn decode(raw: &RawRecord) -> Result<Self, &'static str> {
        let name =
            str::from_utf8(&raw.name[..raw.name_len.into()]).map_err(|_| "a name is not UTF-8")?;
        check_name(name).and(check_size(raw.size_bytes.get())).map_err(|error| error.message())?;
        Ok(Self {
            id: raw.id.get(),
            volume_id: raw.volume_id.get(),
            origin_id: raw.origin_id.get(),
            size_bytes: raw.size_bytes.get(),
            created_seconds: raw.created_seconds.get(),
            name: name.into(),
        })
    }

    fn encode(&self, map: BlockPointer, raw: &mut RawRecord) {
        raw.id.set(self.id);
        raw.volume_id.set(self.volume_id);
        raw.origin_id.set(self.origin_id);
        raw.size_bytes.set(self.size_bytes);
        raw.created_seconds.set(self.created_seconds);
        raw.map = map;
        raw.name_len = self.name.len() as u8;
        raw.name[..self.name.len()].copy_from_slice(self.name.as_bytes());
    }
}

pub(crate) struct Record {
    pub(crate) attrs: Attributes,
    pub(crate) image: Arc<Image>,
    /// The generation of the commit that contains, or will contain, the record's last change.
    pub(crate) generation: u64,
}

/// A catalog block's level, and its position among the blocks of that level.
type Position = (u8, usize);

#[derive(Default)]
pub(crate) struct Catalog {
    records: BTreeMap<usize, Record>,
    /// No slot below this one is free.
    search_from: usize,
    by_name: BTreeMap<(u64, String), usize>,
    by_id: BTreeMap<u64, usize>,
    /// The pointer to each clean catalog block.
    pub(super) blocks: BTreeMap<Position, BlockPointer>,
    /// The blocks that have changed, each with the block number that it will be written to.
    dirty: BTreeMap<Position, u64>,
}

impl Catalog {
    pub(crate) fn get(&self, slot: usize) -> &Record {
        &self.records[&slot]
    }

    pub(crate) fn by_id(&self, id: u64) -> Option<&Record> {
        self.by_id.get(&id).map(|&slot| self.get(slot))
    }

    /// Finds a snapshot of the volume `volume_id`, or a volume if that is [`NO_VOLUME`].
    pub(crate) fn by_name(&self, volume_id: u64, name: &str) -> Option<&Record> {
        self.by_name.get(&(volume_id, name.into())).map(|&slot| self.get(slot))
    }

    /// The snapshots of the volume `volume_id`, or all volumes if that is [`NO_VOLUME`], sorted by
    /// name.
    pub(crate) fn members(&self, volume_id: u64) -> impl Iterator<Item = &Record> {
        let members =
            self.by_name.range((volume_id, String::new())..(volume_id + 1, String::new()));
        members.map(|(_, &slot)| self.get(slot))
    }

    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn free_slot(&mut self) -> Result<usize, Error> {
        let free = (self.search_from..MAX_RECORDS).find(|slot| !self.records.contains_key(slot));
        self.search_from = free.unwrap_or(MAX_RECORDS);
        free.ok_or(Error::new(
            ErrorKind::NoSpace,
            &"a pool holds at most 524,288 volumes and snapshots",
        ))
    }

    pub(super) fn insert(&mut self, slot: usize, attrs: Attributes, map: Map) {
        self.by_name.insert((attrs.volume_id, attrs.name.clone()), slot);
        self.by_id.insert(attrs.id, slot);
        let image = Arc::new(Image { slot, map, is_frozen: false.into(), resize_count: 0.into() });
        self.records.insert(slot, Record { attrs, image, generation: 0 });
    }

    /// Removes a record. The caller has already [marked it dirty](Self::mark_dirty) and emptied its
    /// map.
    pub(super) fn remove(&mut self, slot: usize) {
        let Record { attrs, .. } = self.records.remove(&slot).expect("the slot is in use");
        self.by_id.remove(&attrs.id);
        self.by_name.remove(&(attrs.volume_id, attrs.name));
        self.search_from = self.search_from.min(slot);
    }

    /// Returns a record for modification. On its first change in the commit `generation`, the
    /// catalog blocks on the path to it get new locations, and their old ones are retired.
    pub(super) fn mark_dirty(
        &mut self,
        slot: usize,
        generation: u64,
        space: &mut SpaceMap,
    ) -> &mut Record {
        let record = self.records.get_mut(&slot).expect("the slot is in use");
        if mem::replace(&mut record.generation, generation) != generation {
            for level in 0..=CATALOG_LEVEL {
                let position = (level, slot / PAGE_RECORDS / INDEX_ENTRIES.pow(level.into()));
                self.dirty.entry(position).or_insert_with(|| space.alloc_block());
                space
                    .retired
                    .blocks
                    .extend(self.blocks.remove(&position).map(|old| old.block.get()));
            }
        }
        record
    }

    pub(super) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Encodes all dirty catalog and map blocks into `writes`, and returns the pointer to the
    /// catalog's root.
    pub(super) fn serialize(
        &mut self,
        space: &mut SpaceMap,
        writes: &mut Vec<BlockWrite>,
    ) -> BlockPointer {
        // Lower levels sort first, so each block's children have their checksums before it is
        // encoded.
        for ((level, position), block) in mem::take(&mut self.dirty) {
            let contents = match level {
                0 => self.encode_page(position, writes),
                _ => self.encode_index(level, position),
            };
            if *contents == [0; _] {
                space.free_block(block);
            } else {
                self.blocks.insert((level, position), BlockPointer::new(block, level, &contents));
                writes.push((block, contents));
            }
        }
        self.blocks.get(&(CATALOG_LEVEL, 0)).copied().unwrap_or_default()
    }

    fn encode_page(&self, position: usize, writes: &mut Vec<BlockWrite>) -> Box<Block> {
        let mut contents: Box<Block> = Box::new([0; _]);
        let page: &mut CatalogPage = zerocopy::transmute_mut!(&mut *contents);
        for (slot, record) in
            self.records.range(position * PAGE_RECORDS..(position + 1) * PAGE_RECORDS)
        {
            record.attrs.encode(record.image.map.serialize(writes), &mut page[slot % PAGE_RECORDS]);
        }
        contents
    }

    fn encode_index(&self, level: u8, position: usize) -> Box<Block> {
        let mut contents: Box<Block> = Box::new([0; _]);
        let index: &mut Index = zerocopy::transmute_mut!(&mut *contents);
        let children =
            (level - 1, position * INDEX_ENTRIES)..(level - 1, (position + 1) * INDEX_ENTRIES);
        for ((_, child), pointer) in self.blocks.range(children) {
            index[child % INDEX_ENTRIES] = *pointer;
        }
        contents
    }
}
