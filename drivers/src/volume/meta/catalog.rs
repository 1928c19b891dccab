//! The records of volumes and snapshots, and the blocks that store them.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU32};
use core::{mem, str};

use blkring_core::{Error, ErrorKind};

use super::layout::{
    Block, BlockWrite, CATALOG_LEVEL, INDEX_ENTRIES, Index, PAGE_RECORDS, Page, Pointer, RawRecord,
};
use super::map::Map;
use super::space::Space;
use crate::volume::name::{check_name, check_size};

const MAX_RECORDS: usize = PAGE_RECORDS * INDEX_ENTRIES.pow(CATALOG_LEVEL as u32);

/// The `volume_id` of a record that is itself a volume.
pub(crate) const NO_VOLUME: u64 = 0;

/// The part of a record that queues use without the pool's lock. Whoever else holds it has the
/// record open.
pub(crate) struct Image {
    /// The record's place in the catalog.
    pub(crate) slot: usize,
    pub(crate) map: Map,
    /// Set while a snapshot waits for overwrites in flight to end. No new one may start.
    pub(crate) frozen: AtomicBool,
    /// Changes whenever the size does.
    pub(crate) resizes: AtomicU32,
}

/// What a record says, apart from its map.
#[derive(Clone, Default)]
pub(crate) struct Label {
    pub(crate) id: u64,
    pub(crate) volume_id: u64,
    pub(crate) origin_id: u64,
    pub(crate) size_bytes: u64,
    pub(crate) created_seconds: u64,
    pub(crate) name: String,
}

impl Label {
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

    fn encode(&self, map: Pointer, raw: &mut RawRecord) {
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
    pub(crate) label: Label,
    pub(crate) image: Arc<Image>,
    /// The commit that has, or will have, the last change to it.
    pub(crate) generation: u64,
}

/// A catalog block's level, and its position among the blocks of that level.
type Position = (u8, usize);

#[derive(Default)]
pub(crate) struct Catalog {
    records: BTreeMap<usize, Record>,
    /// No slot before this one is free.
    search_from: usize,
    by_name: BTreeMap<(u64, String), usize>,
    by_id: BTreeMap<u64, usize>,
    pub(super) blocks: BTreeMap<Position, Pointer>,
    /// The blocks that have changed, and where each will be written.
    dirty: BTreeMap<Position, u64>,
}

impl Catalog {
    pub(crate) fn get(&self, slot: usize) -> &Record {
        &self.records[&slot]
    }

    pub(crate) fn with_id(&self, id: u64) -> Option<&Record> {
        self.by_id.get(&id).map(|&slot| self.get(slot))
    }

    /// A snapshot of the volume `volume_id`, or a volume if that is [`NO_VOLUME`].
    pub(crate) fn named(&self, volume_id: u64, name: &str) -> Option<&Record> {
        self.by_name.get(&(volume_id, name.into())).map(|&slot| self.get(slot))
    }

    /// The snapshots of the volume `volume_id`, or all volumes if that is [`NO_VOLUME`], by name.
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

    pub(super) fn insert(&mut self, slot: usize, label: Label, map: Map) {
        self.by_name.insert((label.volume_id, label.name.clone()), slot);
        self.by_id.insert(label.id, slot);
        let image = Arc::new(Image { slot, map, frozen: false.into(), resizes: 0.into() });
        self.records.insert(slot, Record { label, image, generation: 0 });
    }

    /// Forgets a record that has been [changed](Self::change) to have an empty map.
    pub(super) fn remove(&mut self, slot: usize) {
        let Record { label, .. } = self.records.remove(&slot).expect("the slot is in use");
        self.by_id.remove(&label.id);
        self.by_name.remove(&(label.volume_id, label.name));
        self.search_from = self.search_from.min(slot);
    }

    /// A record that the commit `generation` is to write again.
    pub(super) fn change(
        &mut self,
        slot: usize,
        generation: u64,
        space: &mut Space,
    ) -> &mut Record {
        let record = self.records.get_mut(&slot).expect("the slot is in use");
        if mem::replace(&mut record.generation, generation) != generation {
            for level in 0..=CATALOG_LEVEL {
                let position = (level, slot / PAGE_RECORDS / INDEX_ENTRIES.pow(level.into()));
                self.dirty.entry(position).or_insert_with(|| space.take_block());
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

    /// Adds all that has changed to `writes`, and returns the pointer to the catalog.
    pub(super) fn seal(&mut self, space: &mut Space, writes: &mut Vec<BlockWrite>) -> Pointer {
        // Lower levels sort first, so each block's children are sealed before it is.
        for ((level, position), block) in mem::take(&mut self.dirty) {
            let contents = match level {
                0 => self.encode_page(position, writes),
                _ => self.encode_index(level, position),
            };
            if *contents == [0; _] {
                space.free_block(block);
            } else {
                self.blocks.insert((level, position), Pointer::new(block, level, &contents));
                writes.push((block, contents));
            }
        }
        self.blocks.get(&(CATALOG_LEVEL, 0)).copied().unwrap_or_default()
    }

    fn encode_page(&self, position: usize, writes: &mut Vec<BlockWrite>) -> Box<Block> {
        let mut contents: Box<Block> = Box::new([0; _]);
        let page: &mut Page = zerocopy::transmute_mut!(&mut *contents);
        for (slot, record) in
            self.records.range(position * PAGE_RECORDS..(position + 1) * PAGE_RECORDS)
        {
            record.label.encode(record.image.map.seal(writes), &mut page[slot % PAGE_RECORDS]);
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
