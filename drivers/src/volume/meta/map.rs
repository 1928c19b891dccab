//! The map from a volume's virtual clusters to the pool's physical ones. It is a copy-on-write
//! radix tree: a shared node is copied before it is changed.
//!
//! Throughout this driver, an `index` numbers a virtual cluster and a `cluster` a physical one.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering;

use super::layout::{BlockPointer, BlockWrite, INDEX_ENTRIES, LEAF_ENTRIES};
use super::node::{Entries, Node, NodePointer};
use super::refcounts::RefCounts;
use super::retired::Retired;
use super::space::SpaceMap;

/// How many clusters a node of `level` spans.
#[inline]
const fn span(level: u8) -> u64 {
    1 << span_bits(level)
}

#[inline]
const fn span_bits(level: u8) -> u32 {
    LEAF_ENTRIES.ilog2() + INDEX_ENTRIES.ilog2() * level as u32
}

/// The entry that leads to `index` in an index node of `level`.
#[inline]
const fn child_slot(level: u8, index: u64) -> usize {
    (index >> span_bits(level - 1)) as usize % INDEX_ENTRIES
}

/// The result of looking up an index.
#[derive(Clone, Copy)]
pub(crate) enum Mapping {
    Cluster(u32),
    /// Nothing is mapped from that index up to `end`, and possibly beyond.
    Hole {
        end: u64,
    },
}

/// One step of unmapping a range: the largest whole subtree, the single cluster or the hole at the
/// start of the range.
pub(crate) struct UnmapStep {
    /// The indexes that it spans.
    pub(crate) range: Range<u64>,
    pub(crate) is_hole: bool,
    /// Whether unmapping it requires copying a shared node above it.
    pub(crate) needs_copy: bool,
}

/// Lookups require either a backing queue's lock or the pool's lock. Changes require the pool's
/// lock, which their `&mut SpaceMap` or `&mut Retired` argument proves to be held.
#[derive(Default)]
pub(crate) struct Map {
    pub(super) root: NodePointer,
}

impl Map {
    #[inline]
    pub(crate) fn get(&self, index: u64) -> Mapping {
        let Some(mut node) = self.root.get().filter(|root| index < span(root.level)) else {
            return Mapping::Hole { end: u64::MAX };
        };
        loop {
            match &node.entries {
                Entries::Index(children) => match children[child_slot(node.level, index)].get() {
                    Some(child) => node = child,
                    None => return Mapping::Hole { end: (index | (span(node.level - 1) - 1)) + 1 },
                },
                Entries::Leaf(clusters) => {
                    return match clusters[index as usize % LEAF_ENTRIES].load(Ordering::Acquire) {
                        0 => Mapping::Hole { end: index + 1 },
                        cluster => Mapping::Cluster(cluster),
                    };
                }
            }
        }
    }

    #[inline]
    pub(crate) fn cluster(&self, index: u64) -> Option<u32> {
        match self.get(index) {
            Mapping::Cluster(cluster) => Some(cluster),
            Mapping::Hole { .. } => None,
        }
    }

    /// The cluster at `index`, if neither it nor any node on the path to it is shared. Only such a
    /// cluster may be overwritten in place.
    #[inline]
    pub(crate) fn unshared_cluster(&self, index: u64, refcounts: &RefCounts) -> Option<u32> {
        self.cluster_with_references(index, refcounts, 1)
    }

    /// The cluster at `index`, if it has exactly `count` references and no node on the path to it
    /// is shared.
    #[inline(always)]
    pub(crate) fn cluster_with_references(
        &self,
        index: u64,
        refcounts: &RefCounts,
        count: u32,
    ) -> Option<u32> {
        let (mut node, mut shared) =
            self.root.get_with_sharing().filter(|(root, _)| index < span(root.level))?;
        while !shared {
            match &node.entries {
                Entries::Index(children) => {
                    (node, shared) = children[child_slot(node.level, index)].get_with_sharing()?
                }
                Entries::Leaf(clusters) => {
                    let cluster = clusters[index as usize % LEAF_ENTRIES].load(Ordering::Acquire);
                    return (cluster != 0 && refcounts.get(cluster) == count).then_some(cluster);
                }
            }
        }
        None
    }

    pub(crate) fn mapped_clusters(&self) -> u64 {
        self.root.get().map_or(0, |root| root.state().mapped)
    }

    /// The highest index that is mapped.
    pub(super) fn last_index(&self) -> Option<u64> {
        let (mut node, mut index) = (self.root.get()?, 0);
        loop {
            match &node.entries {
                Entries::Index(children) => {
                    let entry = children.iter().rposition(|node_ptr| node_ptr.get().is_some())?;
                    index += entry as u64 * span(node.level - 1);
                    node = children[entry].get()?;
                }
                Entries::Leaf(clusters) => {
                    let entry = clusters
                        .iter()
                        .rposition(|cluster| cluster.load(Ordering::Relaxed) != 0)?;
                    return Some(index + entry as u64);
                }
            }
        }
    }

    /// Returns a new map that shares this map's whole tree.
    pub(super) fn share(&self) -> Self {
        Self { root: NodePointer::new(self.root.share()) }
    }

    /// Replaces this map's tree with a shared reference to that of `other`.
    pub(super) fn assign(&self, other: &Self, retired: &mut Retired) {
        self.root.replace(other.root.share(), retired);
    }

    /// Maps `index` to `cluster`, taking over the caller's reference to it.
    pub(super) fn set(&self, index: u64, cluster: u32, space: &mut SpaceMap) {
        while self.root.get().is_some_and(|root| index >= span(root.level)) {
            self.root.add_level(space);
        }
        let lowest_level = || (0..).take_while(|&level| index >= span(level)).count() as u8;
        let level = self.root.get().map_or_else(lowest_level, |root| root.level);
        set_in_subtree(&self.root, level, index, cluster, space);
    }

    /// Finds the first step of unmapping `range`, and changes nothing.
    pub(crate) fn first_unmap_step(&self, range: &Range<u64>) -> UnmapStep {
        let start = range.start;
        let (mut node_ptr, mut needs_copy) = (&self.root, false);
        let is_in_tree = self.root.get().is_some_and(|root| start < span(root.level));
        while let Some((node, shared)) = node_ptr.get_with_sharing().filter(|_| is_in_tree) {
            let span = span(node.level);
            if start.is_multiple_of(span) && range.end - start >= span {
                return UnmapStep { range: start..start + span, is_hole: false, needs_copy };
            }
            needs_copy |= shared;
            match &node.entries {
                Entries::Index(children) => node_ptr = &children[child_slot(node.level, start)],
                Entries::Leaf(_) => break,
            }
        }
        match self.get(start) {
            Mapping::Cluster(_) => {
                UnmapStep { range: start..start + 1, is_hole: false, needs_copy }
            }
            Mapping::Hole { end } => {
                UnmapStep { range: start..end, is_hole: true, needs_copy: false }
            }
        }
    }

    pub(super) fn unmap(&self, step: &UnmapStep, space: &mut SpaceMap) {
        unmap_in_subtree(&self.root, &step.range, space);
    }

    pub(super) fn serialize(&self, writes: &mut Vec<BlockWrite>) -> BlockPointer {
        self.root.get().map(|root| root.serialize(writes)).unwrap_or_default()
    }
}

/// Returns the node at `node_ptr`, ready to be modified. A missing node is created, a shared one is
/// copied, and a clean one is assigned a new block.
fn make_mutable<'a>(node_ptr: &'a NodePointer, level: u8, space: &mut SpaceMap) -> &'a Node {
    let new = match node_ptr.get_with_sharing() {
        None => Node::empty(level, space),
        Some((node, true)) => node.copy(space),
        Some((node, false)) => {
            node.make_dirty(space);
            return node;
        }
    };
    node_ptr.replace(Some(new), &mut space.retired);
    node_ptr.get().expect("the node was just stored")
}

/// Returns the increase in the number of mapped clusters: 0 or 1.
fn set_in_subtree(
    node_ptr: &NodePointer,
    level: u8,
    index: u64,
    cluster: u32,
    space: &mut SpaceMap,
) -> u64 {
    let node = make_mutable(node_ptr, level, space);
    let added = match &node.entries {
        Entries::Index(children) => {
            set_in_subtree(&children[child_slot(level, index)], level - 1, index, cluster, space)
        }
        Entries::Leaf(clusters) => {
            match clusters[index as usize % LEAF_ENTRIES].swap(cluster, Ordering::AcqRel) {
                0 => 1,
                old => {
                    space.retired.clusters.push(old);
                    0
                }
            }
        }
    };
    node.state().mapped += added;
    added
}

/// Returns the number of clusters unmapped. `range` comes from an [`UnmapStep`] that is not a hole.
fn unmap_in_subtree(node_ptr: &NodePointer, range: &Range<u64>, space: &mut SpaceMap) -> u64 {
    let node = node_ptr.get().expect("an unmap step covers mapped clusters");
    let before = node.state().mapped;
    if range.end - range.start == span(node.level) {
        node_ptr.replace(None, &mut space.retired);
        return before;
    }
    let node = make_mutable(node_ptr, node.level, space);
    let removed = match &node.entries {
        Entries::Index(children) => {
            unmap_in_subtree(&children[child_slot(node.level, range.start)], range, space)
        }
        Entries::Leaf(clusters) => {
            space
                .retired
                .clusters
                .push(clusters[range.start as usize % LEAF_ENTRIES].swap(0, Ordering::AcqRel));
            1
        }
    };
    node.state().mapped -= removed;
    if removed == before {
        node_ptr.replace(None, &mut space.retired);
    }
    removed
}
