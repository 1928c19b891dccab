//! Reading all metadata from the device, and verifying every invariant on the way.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::array;
use core::sync::atomic::AtomicU32;

use blkring_core::Error;

use super::Metadata;
use super::catalog::{Catalog, Label, NO_VOLUME};
use super::layout::{
    BLOCK_BYTES, Block, CATALOG_LEVEL, INDEX_ENTRIES, Index, Leaf, MAX_MAP_LEVEL, PAGE_RECORDS,
    Page, Pointer, RawRecord,
};
use super::map::Map;
use super::node::{Entries, Link, Node};
use super::space::Space;
use super::superblocks::Current;
use crate::volume::Damage;

/// After this much damage, nothing more is read.
const MAX_DAMAGE: usize = 100;

/// Reads blocks by number, several at once.
pub(crate) type ReadBlocks<'a> = &'a mut dyn FnMut(&[u64]) -> Result<Vec<Box<Block>>, Error>;

/// The metadata without its damaged parts, and those. Only undamaged metadata may be used.
pub(crate) fn load(
    current: &Current,
    read: ReadBlocks<'_>,
) -> Result<(Metadata, Vec<Damage>), Error> {
    let mut loader = Loader {
        read,
        space: Space::new(current.geometry),
        catalog: Catalog::default(),
        nodes: BTreeMap::new(),
        records: Vec::new(),
        part: "the catalog".into(),
        damage: Vec::new(),
    };
    let (generation, next_id) =
        (current.superblock.generation.get() + 1, current.superblock.next_id.get());
    loader.load_catalog(&[current.superblock.catalog], CATALOG_LEVEL, 0)?;
    loader.load_records(next_id)?;
    let Loader { space, catalog, damage, .. } = loader;
    Ok((Metadata { space, catalog, generation, next_id }, damage))
}

/// A record whose map is not read yet.
struct Found {
    slot: usize,
    page_block: u64,
    label: Label,
    map: Pointer,
}

struct Loader<'a> {
    read: ReadBlocks<'a>,
    space: Space,
    catalog: Catalog,
    /// The map blocks met so far, so that a shared one is read once. `None` if it is damaged.
    nodes: BTreeMap<u64, Option<Arc<Node>>>,
    records: Vec<Found>,
    /// What is being read, for naming damage.
    part: String,
    damage: Vec<Damage>,
}

impl Loader<'_> {
    fn report(&mut self, block: u64, fault: &'static str) {
        if self.damage.len() < MAX_DAMAGE {
            let offset_bytes = block.saturating_mul(BLOCK_BYTES as u64);
            self.damage.push(Damage { part: self.part.clone(), offset_bytes, fault });
        }
    }

    /// Reads what `pointers` lead to, and gives each sound block with its pointer's position.
    fn fetch(
        &mut self,
        pointers: &[Pointer],
        level: u8,
    ) -> Result<Vec<(usize, Box<Block>)>, Error> {
        let mut wanted = Vec::new();
        for (entry, pointer) in pointers.iter().enumerate() {
            if pointer.is_empty() || self.damage.len() >= MAX_DAMAGE {
                continue;
            }
            let in_place = pointer.level == level && level <= MAX_MAP_LEVEL;
            let block = pointer.block.get();
            match if in_place {
                self.space.claim_block(block)
            } else {
                Err("the block has the wrong level")
            } {
                Ok(()) => wanted.push(entry),
                Err(fault) => self.report(block, fault),
            }
        }
        let contents = (self.read)(
            &wanted.iter().map(|&entry| pointers[entry].block.get()).collect::<Vec<_>>(),
        )?;
        let (sound, unsound): (Vec<_>, Vec<_>) = wanted
            .into_iter()
            .zip(contents)
            .partition(|(entry, contents)| pointers[*entry].matches(contents));
        for (entry, _) in unsound {
            self.report(pointers[entry].block.get(), "the checksum is wrong");
        }
        Ok(sound)
    }

    fn load_catalog(
        &mut self,
        pointers: &[Pointer],
        level: u8,
        first_position: usize,
    ) -> Result<(), Error> {
        for (entry, contents) in self.fetch(pointers, level)? {
            let position = first_position + entry;
            self.catalog.blocks.insert((level, position), pointers[entry]);
            if level == 0 {
                let page: &Page = zerocopy::transmute_ref!(&*contents);
                self.note_records(page, position * PAGE_RECORDS, pointers[entry].block.get());
            } else {
                let index: &Index = zerocopy::transmute_ref!(&*contents);
                self.load_catalog(index, level - 1, position * INDEX_ENTRIES)?;
            }
        }
        Ok(())
    }

    fn note_records(&mut self, page: &[RawRecord], first_slot: usize, page_block: u64) {
        for (slot, raw) in (first_slot..).zip(page).filter(|(_, raw)| raw.id != 0) {
            match Label::decode(raw) {
                Ok(label) => self.records.push(Found { slot, page_block, label, map: raw.map }),
                Err(fault) => self.report(page_block, fault),
            }
        }
    }

    /// Goes in the order of creation, so that what a record refers to is known before it.
    fn load_records(&mut self, next_id: u64) -> Result<(), Error> {
        let mut records = core::mem::take(&mut self.records);
        records.sort_unstable_by_key(|found| found.label.id);
        for Found { slot, page_block, label, map } in records {
            let name = match self.catalog.with_id(label.volume_id) {
                Some(volume) => format!("{}@{}", volume.label.name, label.name),
                None => label.name.clone(),
            };
            self.part = format!("the record of {name:?}");
            if let Some(fault) = self.conflict(&label, next_id) {
                self.report(page_block, fault);
                continue;
            }
            self.part = format!("the map of {name:?}");
            let root = self.load_nodes(&[map], map.level)?.pop().flatten();
            let loaded = Map { root: Link::new(root) };
            let clusters = label.size_bytes.div_ceil(self.space.geometry.cluster_bytes());
            if loaded.last_index().is_some_and(|last| last >= clusters) {
                self.report(map.block.get(), "it maps a cluster beyond the volume's size");
            }
            self.catalog.insert(slot, label, loaded);
        }
        Ok(())
    }

    fn conflict(&self, label: &Label, next_id: u64) -> Option<&'static str> {
        let is_volume =
            |id| self.catalog.with_id(id).is_some_and(|record| record.label.volume_id == NO_VOLUME);
        if label.id >= next_id || self.catalog.with_id(label.id).is_some() {
            Some("its id is not unique")
        } else if label.volume_id != NO_VOLUME && !is_volume(label.volume_id) {
            Some("it is a snapshot of no volume")
        } else if label.origin_id >= label.id || is_volume(label.origin_id) {
            Some("its origin is not an earlier snapshot")
        } else if self.catalog.named(label.volume_id, &label.name).is_some() {
            Some("its name is not unique")
        } else {
            None
        }
    }

    /// The node that each pointer leads to.
    fn load_nodes(
        &mut self,
        pointers: &[Pointer],
        level: u8,
    ) -> Result<Vec<Option<Arc<Node>>>, Error> {
        let mut unread = Vec::new();
        for pointer in pointers.iter().filter(|pointer| !pointer.is_empty()) {
            self.nodes.entry(pointer.block.get()).or_insert_with(|| {
                unread.push(*pointer);
                None
            });
        }
        for (entry, contents) in self.fetch(&unread, level)? {
            let node = self.decode_node(unread[entry], &contents)?;
            self.nodes.insert(unread[entry].block.get(), node);
        }
        let mut nodes = vec![None; pointers.len()];
        for (pointer, found) in
            pointers.iter().zip(&mut nodes).filter(|(pointer, _)| !pointer.is_empty())
        {
            *found = self.nodes[&pointer.block.get()].clone();
            let agrees = |node: &mut Arc<Node>| {
                [node.level, pointer.level] == [level; 2]
                    && node.status().pointer.checksum == pointer.checksum
            };
            // A block that is absent with no damage reported is still being read: it is above us.
            if found.take_if(|node| !agrees(node)).is_some()
                || (found.is_none() && self.damage.is_empty())
            {
                self.report(pointer.block.get(), "two pointers to the block disagree");
            }
        }
        Ok(nodes)
    }

    fn decode_node(
        &mut self,
        pointer: Pointer,
        contents: &Block,
    ) -> Result<Option<Arc<Node>>, Error> {
        let node = if pointer.level == 0 {
            let leaf: &Leaf = zerocopy::transmute_ref!(contents);
            let mut clusters =
                leaf.iter().map(|cluster| cluster.get()).filter(|&cluster| cluster != 0);
            if let Err(fault) = clusters.try_for_each(|cluster| self.space.claim_cluster(cluster)) {
                self.report(pointer.block.get(), fault);
                return Ok(None);
            }
            leaf_node(pointer, leaf)
        } else {
            let index: &Index = zerocopy::transmute_ref!(contents);
            index_node(pointer, self.load_nodes(index, pointer.level - 1)?)
        };
        if node.status().mapped == 0 && self.damage.is_empty() {
            self.report(pointer.block.get(), "the block maps nothing");
        }
        Ok(Some(node))
    }
}

// These two keep their 4 KiB values out of the frames of the recursion above.
#[inline(never)]
fn leaf_node(pointer: Pointer, leaf: &Leaf) -> Arc<Node> {
    Node::stored(pointer, Entries::Leaf(array::from_fn(|i| AtomicU32::new(leaf[i].get()))))
}

#[inline(never)]
fn index_node(pointer: Pointer, mut children: Vec<Option<Arc<Node>>>) -> Arc<Node> {
    Node::stored(pointer, Entries::Index(array::from_fn(|i| Link::new(children[i].take()))))
}
