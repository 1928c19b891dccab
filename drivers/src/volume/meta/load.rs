//! Loads all metadata from the device, and verifies every invariant of the format.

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
use super::catalog::{Attributes, Catalog, NO_VOLUME};
use super::layout::{
    BLOCK_BYTES, Block, BlockPointer, CATALOG_LEVEL, CatalogPage, INDEX_ENTRIES, Index, Leaf,
    MAX_MAP_LEVEL, PAGE_RECORDS, RawRecord,
};
use super::map::Map;
use super::node::{Entries, Node, NodePointer};
use super::space::SpaceMap;
use super::superblocks::CurrentSuperblock;
use crate::volume::Damage;

/// Loading stops after this many errors.
const MAX_DAMAGE: usize = 100;

/// Reads a batch of metadata blocks by block number.
pub(crate) type ReadBlocks<'a> = &'a mut dyn FnMut(&[u64]) -> Result<Vec<Box<Block>>, Error>;

/// Returns the metadata, without its damaged parts, and the list of damage. The metadata may be
/// used for I/O only if that list is empty.
pub(crate) fn load(
    current: &CurrentSuperblock,
    read: ReadBlocks<'_>,
) -> Result<(Metadata, Vec<Damage>), Error> {
    let mut loader = Loader {
        read,
        space: SpaceMap::new(current.geometry),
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

/// A catalog record whose map has not been loaded yet.
struct PendingRecord {
    slot: usize,
    page_block: u64,
    attrs: Attributes,
    map: BlockPointer,
}

struct Loader<'a> {
    read: ReadBlocks<'a>,
    space: SpaceMap,
    catalog: Catalog,
    /// The map nodes seen so far, by block number, so that a shared node is read only once. `None`
    /// if the node is damaged or is still being loaded.
    nodes: BTreeMap<u64, Option<Arc<Node>>>,
    records: Vec<PendingRecord>,
    /// The name of the structure being loaded, for [`Damage::part`].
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

    /// Reads the blocks that `pointers` refer to, and reports those that fail verification. Returns
    /// each of the others with the index of its pointer.
    fn read_verified(
        &mut self,
        pointers: &[BlockPointer],
        level: u8,
    ) -> Result<Vec<(usize, Box<Block>)>, Error> {
        let mut wanted = Vec::new();
        for (entry, pointer) in pointers.iter().enumerate() {
            if pointer.is_empty() || self.damage.len() >= MAX_DAMAGE {
                continue;
            }
            let block = pointer.block.get();
            let claimed = if pointer.level == level && level <= MAX_MAP_LEVEL {
                self.space.claim_block(block)
            } else {
                Err("the block has the wrong level")
            };
            match claimed {
                Ok(()) => wanted.push(entry),
                Err(fault) => self.report(block, fault),
            }
        }
        let contents = (self.read)(
            &wanted.iter().map(|&entry| pointers[entry].block.get()).collect::<Vec<_>>(),
        )?;
        let (intact, corrupt): (Vec<_>, Vec<_>) = wanted
            .into_iter()
            .zip(contents)
            .partition(|(entry, contents)| pointers[*entry].matches(contents));
        for (entry, _) in corrupt {
            self.report(pointers[entry].block.get(), "the checksum is wrong");
        }
        Ok(intact)
    }

    fn load_catalog(
        &mut self,
        pointers: &[BlockPointer],
        level: u8,
        first_position: usize,
    ) -> Result<(), Error> {
        for (entry, contents) in self.read_verified(pointers, level)? {
            let position = first_position + entry;
            self.catalog.blocks.insert((level, position), pointers[entry]);
            if level == 0 {
                let page: &CatalogPage = zerocopy::transmute_ref!(&*contents);
                self.collect_records(page, position * PAGE_RECORDS, pointers[entry].block.get());
            } else {
                let index: &Index = zerocopy::transmute_ref!(&*contents);
                self.load_catalog(index, level - 1, position * INDEX_ENTRIES)?;
            }
        }
        Ok(())
    }

    fn collect_records(&mut self, page: &[RawRecord], first_slot: usize, page_block: u64) {
        for (slot, raw) in (first_slot..).zip(page).filter(|(_, raw)| raw.id != 0) {
            match Attributes::decode(raw) {
                Ok(attrs) => {
                    self.records.push(PendingRecord { slot, page_block, attrs, map: raw.map })
                }
                Err(fault) => self.report(page_block, fault),
            }
        }
    }

    /// Loads the records in order of creation, so that a record's volume and origin are already in
    /// the catalog when it is verified.
    fn load_records(&mut self, next_id: u64) -> Result<(), Error> {
        let mut records = core::mem::take(&mut self.records);
        records.sort_unstable_by_key(|found| found.attrs.id);
        for PendingRecord { slot, page_block, attrs, map } in records {
            let name = match self.catalog.by_id(attrs.volume_id) {
                Some(volume) => format!("{}@{}", volume.attrs.name, attrs.name),
                None => attrs.name.clone(),
            };
            self.part = format!("the record of {name:?}");
            if let Some(fault) = self.conflict(&attrs, next_id) {
                self.report(page_block, fault);
                continue;
            }
            self.part = format!("the map of {name:?}");
            let root = self.load_nodes(&[map], map.level)?.pop().flatten();
            let loaded = Map { root: NodePointer::new(root) };
            let clusters = attrs.size_bytes.div_ceil(self.space.geometry.cluster_bytes());
            if loaded.last_index().is_some_and(|last| last >= clusters) {
                self.report(map.block.get(), "it maps a cluster beyond the volume's size");
            }
            self.catalog.insert(slot, attrs, loaded);
        }
        Ok(())
    }

    fn conflict(&self, attrs: &Attributes, next_id: u64) -> Option<&'static str> {
        let is_volume =
            |id| self.catalog.by_id(id).is_some_and(|record| record.attrs.volume_id == NO_VOLUME);
        if attrs.id >= next_id || self.catalog.by_id(attrs.id).is_some() {
            Some("its id is not unique")
        } else if attrs.volume_id != NO_VOLUME && !is_volume(attrs.volume_id) {
            Some("it is a snapshot of no volume")
        } else if attrs.origin_id >= attrs.id || is_volume(attrs.origin_id) {
            Some("its origin is not an earlier snapshot")
        } else if self.catalog.by_name(attrs.volume_id, &attrs.name).is_some() {
            Some("its name is not unique")
        } else {
            None
        }
    }

    /// Loads the map node that each pointer refers to, with its subtree.
    fn load_nodes(
        &mut self,
        pointers: &[BlockPointer],
        level: u8,
    ) -> Result<Vec<Option<Arc<Node>>>, Error> {
        let mut to_read = Vec::new();
        for pointer in pointers.iter().filter(|pointer| !pointer.is_empty()) {
            self.nodes.entry(pointer.block.get()).or_insert_with(|| {
                to_read.push(*pointer);
                None
            });
        }
        for (entry, contents) in self.read_verified(&to_read, level)? {
            let node = self.decode_node(to_read[entry], &contents)?;
            self.nodes.insert(to_read[entry].block.get(), node);
        }
        let mut nodes = vec![None; pointers.len()];
        for (pointer, found) in
            pointers.iter().zip(&mut nodes).filter(|(pointer, _)| !pointer.is_empty())
        {
            *found = self.nodes[&pointer.block.get()].clone();
            let agrees = |node: &mut Arc<Node>| {
                [node.level, pointer.level] == [level; 2]
                    && node.state().pointer.checksum == pointer.checksum
            };
            // A node that is missing although no damage has been reported is still being loaded. It
            // is an ancestor of this pointer, so the map has a cycle.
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
        pointer: BlockPointer,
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
        if node.state().mapped == 0 && self.damage.is_empty() {
            self.report(pointer.block.get(), "the block maps nothing");
        }
        Ok(Some(node))
    }
}

// These two functions are not inlined, so that their 4 KiB arrays stay out of the stack frames of
// the recursion above.
#[inline(never)]
fn leaf_node(pointer: BlockPointer, leaf: &Leaf) -> Arc<Node> {
    Node::from_disk(pointer, Entries::Leaf(array::from_fn(|i| AtomicU32::new(leaf[i].get()))))
}

#[inline(never)]
fn index_node(pointer: BlockPointer, mut children: Vec<Option<Arc<Node>>>) -> Arc<Node> {
    Node::from_disk(
        pointer,
        Entries::Index(array::from_fn(|i| NodePointer::new(children[i].take()))),
    )
}
