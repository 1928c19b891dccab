//! Deferred freeing of nodes, clusters and metadata blocks.
//!
//! A reference that a change drops is *retired*. It keeps counting until the change is durable and
//! all I/O that started before then has completed, and only then is it *released*.

#![allow(unsafe_code, reason = "releasing nodes is sound only after a grace period")]

use alloc::sync::Arc;
use alloc::vec::Vec;

use super::node::Node;
use super::space::SpaceMap;

/// The most references that one call releases, which bounds the time of a poll.
const REFERENCES_PER_STEP: usize = 16 << 10;

/// A list of retired references. Dropping it frees its nodes without a grace period, so a list that
/// is not empty may be dropped only together with the whole pool.
#[derive(Default)]
pub(crate) struct Retired {
    pub(super) nodes: Vec<Arc<Node>>,
    pub(super) clusters: Vec<u32>,
    /// The old locations of metadata blocks that have changed.
    pub(super) blocks: Vec<u64>,
}

impl Retired {
    pub(crate) fn is_empty(&self) -> bool {
        self.blocks.is_empty() && !self.is_visible_to_io()
    }

    /// Whether it has nodes or clusters, which lookups and I/O in flight may still be using.
    pub(crate) fn is_visible_to_io(&self) -> bool {
        !self.nodes.is_empty() || !self.clusters.is_empty()
    }

    /// Releases some references, and adds the clusters that lost their last one to `unused`.
    ///
    /// # Safety
    /// Every map lookup that began before these references were retired must have finished.
    pub(crate) unsafe fn release_some(&mut self, space: &mut SpaceMap, unused: &mut Vec<u32>) {
        self.blocks.drain(..).for_each(|block| space.free_block(block));
        for _ in 0..REFERENCES_PER_STEP {
            if let Some(cluster) = self.clusters.pop() {
                if space.drop_reference(cluster) {
                    unused.push(cluster);
                }
            } else if let Some(node) = self.nodes.pop() {
                if let Some(node) = Arc::into_inner(node) {
                    space.free_block(node.state().pointer.block.get());
                    node.retire_entries(self);
                }
            } else {
                break;
            }
        }
    }
}
