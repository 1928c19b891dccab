//! The map from a volume's clusters to the pool's: a radix tree that copies what it shares before
//! changing it. An `index` counts clusters of the volume, a `cluster` those of the pool.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering;

use super::counts::Counts;
use super::layout::{BlockWrite, INDEX_ENTRIES, LEAF_ENTRIES, Pointer};
use super::node::{Entries, Link, Node};
use super::retired::Retired;
use super::space::Space;

/// How many clusters a node of `level` spans.
#[inline]
const fn span(level: u8) -> u64 {
    1 << span_bits(level)
}

#[inline]
const fn span_bits(level: u8) -> u32 {
    LEAF_ENTRIES.ilog2() + INDEX_ENTRIES.ilog2() * level as u32
}

/// The entry for `index` in an index node of `level`.
#[inline]
const fn child(level: u8, index: u64) -> usize {
    (index >> span_bits(level - 1)) as usize % INDEX_ENTRIES
}

/// What a map has at an index.
#[derive(Clone, Copy)]
pub(crate) enum Mapping {
    Cluster(u32),
    /// Nothing is mapped from there to the index `end`, at least.
    Hole {
        end: u64,
    },
}

/// The largest subtree, or the single cluster, that starts a range to be unmapped.
pub(crate) struct Cut {
    /// The indexes it spans.
    pub(crate) range: Range<u64>,
    pub(crate) is_hole: bool,
    /// Whether cutting it off means copying a shared node above it.
    pub(crate) copies: bool,
}

/// Reading needs a lane's lock or the pool's. Changing needs the pool's, which `&mut Space` proves.
#[derive(Default)]
pub(crate) struct Map {
    pub(super) root: Link,
}

impl Map {
    #[inline]
    pub(crate) fn get(&self, index: u64) -> Mapping {
        let Some(mut node) = self.root.get().filter(|root| index < span(root.level)) else {
            return Mapping::Hole { end: u64::MAX };
        };
        loop {
            match &node.entries {
                Entries::Index(links) => match links[child(node.level, index)].get() {
                    Some(below) => node = below,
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

    /// The cluster at `index`, if no other path leads to it and it may be overwritten.
    #[inline]
    pub(crate) fn unshared_cluster(&self, index: u64, counts: &Counts) -> Option<u32> {
        let (mut node, mut shared) =
            self.root.get_with_sharing().filter(|(root, _)| index < span(root.level))?;
        while !shared {
            match &node.entries {
                Entries::Index(links) => {
                    (node, shared) = links[child(node.level, index)].get_with_sharing()?
                }
                Entries::Leaf(clusters) => {
                    let cluster = clusters[index as usize % LEAF_ENTRIES].load(Ordering::Acquire);
                    return (cluster != 0 && counts.get(cluster) == 1).then_some(cluster);
                }
            }
        }
        None
    }

    pub(crate) fn mapped_clusters(&self) -> u64 {
        self.root.get().map_or(0, |root| root.status().mapped)
    }

    /// The highest index that is mapped.
    pub(super) fn last_index(&self) -> Option<u64> {
        let (mut node, mut index) = (self.root.get()?, 0);
        loop {
            match &node.entries {
                Entries::Index(links) => {
                    let entry = links.iter().rposition(|link| link.get().is_some())?;
                    index += entry as u64 * span(node.level - 1);
                    node = links[entry].get()?;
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

    /// A second map of the same clusters.
    pub(super) fn share(&self) -> Self {
        Self { root: Link::new(self.root.share()) }
    }

    /// Makes this map the same as `other`.
    pub(super) fn assign(&self, other: &Self, retired: &mut Retired) {
        self.root.replace(other.root.share(), retired);
    }

    /// Maps `index` to `cluster`, taking over the caller's reference to it.
    pub(super) fn set(&self, index: u64, cluster: u32, space: &mut Space) {
        while self.root.get().is_some_and(|root| index >= span(root.level)) {
            self.root.add_level(space);
        }
        let lowest_level = || (0..).take_while(|&level| index >= span(level)).count() as u8;
        let level = self.root.get().map_or_else(lowest_level, |root| root.level);
        set_below(&self.root, level, index, cluster, space);
    }

    /// The first step of unmapping `range`.
    pub(crate) fn first_cut(&self, range: &Range<u64>) -> Cut {
        let start = range.start;
        let (mut link, mut copies) = (&self.root, false);
        let spanned = self.root.get().is_some_and(|root| start < span(root.level));
        while let Some((node, shared)) = link.get_with_sharing().filter(|_| spanned) {
            let span = span(node.level);
            if start.is_multiple_of(span) && range.end - start >= span {
                return Cut { range: start..start + span, is_hole: false, copies };
            }
            copies |= shared;
            match &node.entries {
                Entries::Index(links) => link = &links[child(node.level, start)],
                Entries::Leaf(_) => break,
            }
        }
        match self.get(start) {
            Mapping::Cluster(_) => Cut { range: start..start + 1, is_hole: false, copies },
            Mapping::Hole { end } => Cut { range: start..end, is_hole: true, copies: false },
        }
    }

    pub(super) fn unmap(&self, cut: &Cut, space: &mut Space) {
        unmap_below(&self.root, &cut.range, space);
    }

    pub(super) fn seal(&self, writes: &mut Vec<BlockWrite>) -> Pointer {
        self.root.get().map(|root| root.seal(writes)).unwrap_or_default()
    }
}

/// The node behind `link`, made, copied or moved so that it may change.
fn own<'a>(link: &'a Link, level: u8, space: &mut Space) -> &'a Node {
    let new = match link.get_with_sharing() {
        None => Node::empty(level, space),
        Some((node, true)) => node.copy(space),
        Some((node, false)) => {
            node.make_dirty(space);
            return node;
        }
    };
    link.replace(Some(new), &mut space.retired);
    link.get().expect("it was just linked")
}

/// Returns how many more clusters are mapped.
fn set_below(link: &Link, level: u8, index: u64, cluster: u32, space: &mut Space) -> u64 {
    let node = own(link, level, space);
    let added = match &node.entries {
        Entries::Index(links) => {
            set_below(&links[child(level, index)], level - 1, index, cluster, space)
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
    node.status().mapped += added;
    added
}

/// Returns how many fewer clusters are mapped. `range` is that of a [`Cut`] that is no hole.
fn unmap_below(link: &Link, range: &Range<u64>, space: &mut Space) -> u64 {
    let node = link.get().expect("a cut leads to something mapped");
    let before = node.status().mapped;
    if range.end - range.start == span(node.level) {
        link.replace(None, &mut space.retired);
        return before;
    }
    let node = own(link, node.level, space);
    let removed = match &node.entries {
        Entries::Index(links) => unmap_below(&links[child(node.level, range.start)], range, space),
        Entries::Leaf(clusters) => {
            space
                .retired
                .clusters
                .push(clusters[range.start as usize % LEAF_ENTRIES].swap(0, Ordering::AcqRel));
            1
        }
    };
    node.status().mapped -= removed;
    if removed == before {
        link.replace(None, &mut space.retired);
    }
    removed
}
