//! Free space: clusters for data, and blocks cut from clusters for metadata.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use blkring_core::{Error, ErrorKind};

use super::counts::Counts;
use super::layout::Geometry;
use super::retired::Retired;

/// The most that one change takes: five new roots, a path of six, and three of the catalog.
const BLOCKS_PER_CHANGE: u64 = 16;
const LAST_BLOCKS: u64 = 32;

pub(crate) const FULL: Error = Error::new(ErrorKind::NoSpace, &"no space left in the pool");

/// How far into the reserve a change may reach.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// New data or a new record: not at all.
    New,
    /// New map blocks, for a discard or for data already written: all but the last blocks.
    Map,
    /// It gives back what it takes once it is committed: all the way.
    Loan,
}

pub(crate) struct Space {
    pub(crate) geometry: Geometry,
    pub(crate) counts: Arc<Counts>,
    /// References dropped since the last commit began. They still count.
    pub(crate) retired: Retired,
    /// Blocks taken since the last commit began, which the next one writes.
    pub(crate) unwritten_blocks: usize,
    /// A bit per cluster in use. Clusters beyond its end are free.
    used: Vec<u64>,
    /// No word of `used` before this one has a free cluster.
    search_from: usize,
    free_clusters: u32,
    /// The clusters that hold metadata, and how many of their blocks are in use.
    divided: BTreeMap<u32, u32>,
    /// The free blocks of those clusters.
    spare_blocks: BTreeSet<u64>,
}

impl Space {
    pub(crate) fn new(geometry: Geometry) -> Self {
        let mut space = Self {
            geometry,
            counts: Arc::new(Counts::new(geometry.clusters)),
            retired: Retired::default(),
            unwritten_blocks: 0,
            used: Vec::new(),
            search_from: 0,
            free_clusters: geometry.clusters,
            divided: BTreeMap::new(),
            spare_blocks: BTreeSet::new(),
        };
        (0..geometry.header_clusters()).for_each(|cluster| space.mark_used(cluster));
        space
    }

    /// Whether one change can take all the blocks it may need.
    pub(crate) fn ensure(&self, need: Need) -> Result<(), Error> {
        if self.blocks_for(need) == 0 { Err(FULL) } else { Ok(()) }
    }

    /// How many clusters writes can still take.
    pub(crate) fn available_clusters(&self) -> u32 {
        let above_reserve = self.blocks_for(Need::New) / self.geometry.blocks_in(1);
        above_reserve.min(self.free_clusters.into()) as u32
    }

    pub(crate) fn data_clusters(&self) -> u32 {
        self.geometry.clusters
            - self.geometry.header_clusters()
            - self.free_clusters
            - self.divided.len() as u32
    }

    pub(crate) fn metadata_blocks(&self) -> u64 {
        self.geometry.blocks_in(self.divided.len() as u32) - self.spare_blocks.len() as u64
    }

    fn blocks_for(&self, need: Need) -> u64 {
        let floor = match need {
            Need::New => {
                LAST_BLOCKS
                    + (self.geometry.blocks_in(self.geometry.clusters) / 256).clamp(32, 4096)
            }
            Need::Map => LAST_BLOCKS,
            Need::Loan => 0,
        };
        let free = self.geometry.blocks_in(self.free_clusters) + self.spare_blocks.len() as u64;
        free.saturating_sub(floor + BLOCKS_PER_CHANGE)
    }

    /// Takes from one to `most` adjacent clusters for data, each with one reference.
    pub(crate) fn take_clusters(&mut self, most: u32) -> Result<Range<u32>, Error> {
        let most = most.min(self.available_clusters());
        if most == 0 {
            return Err(FULL);
        }
        let first = self.lowest_free();
        let limit = first.saturating_add(most).min(self.geometry.clusters);
        let end = (first..limit).find(|&cluster| self.is_used(cluster)).unwrap_or(limit);
        for cluster in first..end {
            self.mark_used(cluster);
            self.counts.set(cluster, 1);
        }
        Ok(first..end)
    }

    pub(crate) fn add_reference(&mut self, cluster: u32) {
        self.counts.set(cluster, self.counts.get(cluster) + 1);
    }

    /// Returns whether that was the last reference. If so, the caller must [`free`](Self::free) it.
    #[must_use]
    pub(crate) fn drop_reference(&mut self, cluster: u32) -> bool {
        let count = self.counts.get(cluster) - 1;
        self.counts.set(cluster, count);
        count == 0
    }

    /// Drops a reference that was never in a map, and so need not wait for a commit.
    pub(crate) fn give_back(&mut self, cluster: u32) {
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

    /// Takes a block for metadata. [`ensure`](Self::ensure) has said that there is one.
    pub(super) fn take_block(&mut self) -> u64 {
        if self.spare_blocks.is_empty() {
            assert!(self.free_clusters > 0, "a change took more blocks than it ensured");
            let cluster = self.lowest_free();
            self.divide(cluster);
        }
        let block = *self.spare_blocks.first().expect("a cluster was just divided");
        self.use_spare(block);
        self.unwritten_blocks += 1;
        block
    }

    pub(super) fn free_block(&mut self, block: u64) {
        let cluster = self.geometry.cluster_of(block) as u32;
        let in_use = self.divided.get_mut(&cluster).expect("the block was taken");
        *in_use -= 1;
        self.spare_blocks.insert(block);
        if *in_use == 0 {
            self.divided.remove(&cluster);
            for block in self.blocks_of(cluster) {
                self.spare_blocks.remove(&block);
            }
            self.free(cluster);
        }
    }

    /// Counts a reference to a data cluster that was found on the device, or says what is wrong.
    pub(super) fn claim_cluster(&mut self, cluster: u32) -> Result<(), &'static str> {
        if !self.geometry.holds(cluster.into()) {
            return Err("it maps a cluster outside the pool");
        }
        if !self.is_used(cluster) {
            self.mark_used(cluster);
        } else if self.counts.get(cluster) == 0 {
            return Err("it maps a cluster that holds metadata");
        }
        self.add_reference(cluster);
        Ok(())
    }

    /// Takes a block that a pointer on the device names, or says what is wrong.
    pub(super) fn claim_block(&mut self, block: u64) -> Result<(), &'static str> {
        let cluster = self.geometry.cluster_of(block);
        if !self.geometry.holds(cluster) {
            return Err("the block is outside the pool");
        }
        if !self.is_used(cluster as u32) {
            self.divide(cluster as u32);
        }
        if self.use_spare(block) {
            Ok(())
        } else {
            Err("the block is also used for something else")
        }
    }

    fn use_spare(&mut self, block: u64) -> bool {
        let was_spare = self.spare_blocks.remove(&block);
        if was_spare {
            *self.divided.entry(self.geometry.cluster_of(block) as u32).or_default() += 1;
        }
        was_spare
    }

    fn divide(&mut self, cluster: u32) {
        self.mark_used(cluster);
        self.spare_blocks.extend(self.blocks_of(cluster));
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
