//! The space allocator. Data is allocated in clusters, and metadata in 4 KiB blocks within clusters
//! that are set aside for it.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use blkring_core::{Error, ErrorKind};

use super::layout::Geometry;
use super::refcounts::RefCounts;
use super::retired::Retired;

/// An upper bound on the metadata blocks that one change allocates: five to add levels to a map,
/// six for a path through it, and three for the catalog.
const BLOCKS_PER_CHANGE: u64 = 16;
/// The last part of the reserve, which only [`AllocClass::Temporary`] may use.
const EMERGENCY_BLOCKS: u64 = 32;

pub(crate) const FULL: Error = Error::new(ErrorKind::NoSpace, &"no space left in the pool");

/// How much of the metadata reserve a change may use. The reserve lets a full pool be emptied.
#[derive(Clone, Copy)]
pub(crate) enum AllocClass {
    /// New data or a new record. It may not use the reserve.
    Normal,
    /// New map blocks, for a discard or for data that is already written. It may use all of the
    /// reserve except [`EMERGENCY_BLOCKS`].
    Mapping,
    /// A change that frees as many blocks as it allocates, once it is committed. It may use the
    /// whole reserve.
    Temporary,
}

pub(crate) struct SpaceMap {
    pub(crate) geometry: Geometry,
    pub(crate) refcounts: Arc<RefCounts>,
    /// The references dropped since the last commit began. They are still counted as in use.
    pub(crate) retired: Retired,
    /// The number of blocks allocated since the last commit began, which the next commit writes.
    pub(crate) unwritten_blocks: usize,
    /// A bitmap of the clusters in use. It grows on demand, and clusters beyond its end are free.
    used: Vec<u64>,
    /// No word of `used` before this one has a free cluster.
    search_from: usize,
    free_clusters: u32,
    /// The clusters that hold metadata, and how many of their blocks are in use.
    metadata_clusters: BTreeMap<u32, u32>,
    /// The free blocks of those clusters.
    free_blocks: BTreeSet<u64>,
}

impl SpaceMap {
    pub(crate) fn new(geometry: Geometry) -> Self {
        let mut space = Self {
            geometry,
            refcounts: Arc::new(RefCounts::new(geometry.clusters)),
            retired: Retired::default(),
            unwritten_blocks: 0,
            used: Vec::new(),
            search_from: 0,
            free_clusters: geometry.clusters,
            metadata_clusters: BTreeMap::new(),
            free_blocks: BTreeSet::new(),
        };
        (0..geometry.header_clusters()).for_each(|cluster| space.mark_used(cluster));
        space
    }

    /// Fails with `NoSpace` unless one change of this class can allocate all the blocks it may
    /// need.
    pub(crate) fn check_available(&self, class: AllocClass) -> Result<(), Error> {
        if self.available_blocks(class) == 0 { Err(FULL) } else { Ok(()) }
    }

    /// How many clusters are available for new data.
    pub(crate) fn available_clusters(&self) -> u32 {
        let above_reserve = self.available_blocks(AllocClass::Normal) / self.geometry.blocks_in(1);
        above_reserve.min(self.free_clusters.into()) as u32
    }

    pub(crate) fn data_clusters(&self) -> u32 {
        self.geometry.clusters
            - self.geometry.header_clusters()
            - self.free_clusters
            - self.metadata_clusters.len() as u32
    }

    pub(crate) fn metadata_blocks(&self) -> u64 {
        self.geometry.blocks_in(self.metadata_clusters.len() as u32) - self.free_blocks.len() as u64
    }

    fn available_blocks(&self, class: AllocClass) -> u64 {
        let floor = match class {
            AllocClass::Normal => {
                EMERGENCY_BLOCKS
                    + (self.geometry.blocks_in(self.geometry.clusters) / 256).clamp(32, 4096)
            }
            AllocClass::Mapping => EMERGENCY_BLOCKS,
            AllocClass::Temporary => 0,
        };
        let free = self.geometry.blocks_in(self.free_clusters) + self.free_blocks.len() as u64;
        free.saturating_sub(floor + BLOCKS_PER_CHANGE)
    }

    /// Allocates from one to `max_count` contiguous clusters for data, each with one reference.
    pub(crate) fn alloc_clusters(&mut self, max_count: u32) -> Result<Range<u32>, Error> {
        let max_count = max_count.min(self.available_clusters());
        if max_count == 0 {
            return Err(FULL);
        }
        let first = self.lowest_free();
        let limit = first.saturating_add(max_count).min(self.geometry.clusters);
        let end = (first..limit).find(|&cluster| self.is_used(cluster)).unwrap_or(limit);
        for cluster in first..end {
            self.mark_used(cluster);
            self.refcounts.set(cluster, 1);
        }
        Ok(first..end)
    }

    pub(crate) fn add_reference(&mut self, cluster: u32) {
        self.refcounts.set(cluster, self.refcounts.get(cluster) + 1);
    }

    /// Returns whether that was the last reference. If so, the caller must [`free`](Self::free) it.
    #[must_use]
    pub(crate) fn drop_reference(&mut self, cluster: u32) -> bool {
        let count = self.refcounts.get(cluster) - 1;
        self.refcounts.set(cluster, count);
        count == 0
    }

    /// Drops a reference that was never in a map, and frees the cluster if that was the last. No
    /// commit refers to it through that reference, so it need not be retired.
    pub(crate) fn release_unmapped(&mut self, cluster: u32) {
        if self.drop_reference(cluster) {
            self.free(cluster);
        }
    }

    pub(crate) fn free(&mut self, cluster: u32) {
        let word = cluster as usize / 64;
        self.used[word] &= !(1 << (cluster % 64));
        self.search_from = self.search_from.min(word);
        self.free_clusters += 1;
    }

    /// Allocates a metadata block. The caller has called
    /// [`check_available`](Self::check_available).
    pub(super) fn alloc_block(&mut self) -> u64 {
        if self.free_blocks.is_empty() {
            assert!(self.free_clusters > 0, "a change allocated more blocks than it checked for");
            let cluster = self.lowest_free();
            self.add_metadata_cluster(cluster);
        }
        let block = *self.free_blocks.first().expect("a metadata cluster was just added");
        self.take_free_block(block);
        self.unwritten_blocks += 1;
        block
    }

    pub(super) fn free_block(&mut self, block: u64) {
        let cluster = self.geometry.cluster_of(block) as u32;
        let in_use = self.metadata_clusters.get_mut(&cluster).expect("the block is allocated");
        *in_use -= 1;
        self.free_blocks.insert(block);
        if *in_use == 0 {
            self.metadata_clusters.remove(&cluster);
            for block in self.blocks_of(cluster) {
                self.free_blocks.remove(&block);
            }
            self.free(cluster);
        }
    }

    /// While loading, counts a map's reference to a data cluster. The error names the violated
    /// invariant.
    pub(super) fn claim_cluster(&mut self, cluster: u32) -> Result<(), &'static str> {
        if !self.geometry.is_allocatable(cluster.into()) {
            return Err("it maps a cluster outside the pool");
        }
        if !self.is_used(cluster) {
            self.mark_used(cluster);
        } else if self.refcounts.get(cluster) == 0 {
            return Err("it maps a cluster that holds metadata");
        }
        self.add_reference(cluster);
        Ok(())
    }

    /// While loading, marks a metadata block as in use. The error names the violated invariant.
    pub(super) fn claim_block(&mut self, block: u64) -> Result<(), &'static str> {
        let cluster = self.geometry.cluster_of(block);
        if !self.geometry.is_allocatable(cluster) {
            return Err("the block is outside the pool");
        }
        if !self.is_used(cluster as u32) {
            self.add_metadata_cluster(cluster as u32);
        }
        if self.take_free_block(block) {
            Ok(())
        } else {
            Err("the block is also used for something else")
        }
    }

    fn take_free_block(&mut self, block: u64) -> bool {
        let was_free = self.free_blocks.remove(&block);
        if was_free {
            *self.metadata_clusters.entry(self.geometry.cluster_of(block) as u32).or_default() += 1;
        }
        was_free
    }

    fn add_metadata_cluster(&mut self, cluster: u32) {
        self.mark_used(cluster);
        self.free_blocks.extend(self.blocks_of(cluster));
    }

    fn blocks_of(&self, cluster: u32) -> Range<u64> {
        self.geometry.blocks_in(cluster)..self.geometry.blocks_in(cluster + 1)
    }

    fn lowest_free(&mut self) -> u32 {
        self.search_from +=
            self.used[self.search_from..].iter().take_while(|&&word| word == u64::MAX).count();
        self.search_from as u32 * 64
            + self.used.get(self.search_from).map_or(0, |word| word.trailing_ones())
    }

    fn is_used(&self, cluster: u32) -> bool {
        self.used.get(cluster as usize / 64).is_some_and(|word| word >> (cluster % 64) & 1 == 1)
    }

    fn mark_used(&mut self, cluster: u32) {
        let word = cluster as usize / 64;
        if word >= self.used.len() {
            self.used.resize(word + 1, 0);
        }
        self.used[word] |= 1 << (cluster % 64);
        self.free_clusters -= 1;
    }
}
