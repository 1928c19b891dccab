//! References that were dropped, and still count until it is safe to release them.

use alloc::sync::Arc;
use alloc::vec::Vec;

use super::node::Node;
use super::space::Space;

/// About how many references one step releases, so that a poll stays short.
const REFERENCES_PER_STEP: usize = 16 << 10;

/// Dropping this without [`release_some`](Self::release_some) frees nodes, so it may happen only
/// when the whole pool is dropped.
#[derive(Default)]
pub(crate) struct Retired {
    pub(super) nodes: Vec<Arc<Node>>,
    pub(super) clusters: Vec<u32>,
    /// Earlier copies of metadata that has changed.
    pub(super) blocks: Vec<u64>,
}

impl Retired {
    pub(crate) fn is_empty(&self) -> bool {
        self.blocks.is_empty() && !self.is_visible_to_io()
    }

    /// Whether I/O in flight may be using any of it.
    pub(crate) fn is_visible_to_io(&self) -> bool {
        !self.nodes.is_empty() || !self.clusters.is_empty()
    }

    /// Releases some references, and adds the clusters that lost their last one to `unused`.
    ///
    /// # Safety
    /// Every walk of a map that began before these references were retired has ended.
    pub(crate) unsafe fn release_some(&mut self, space: &mut Space, unused: &mut Vec<u32>) {
        self.blocks.drain(..).for_each(|block| space.free_block(block));
        for _ in 0..REFERENCES_PER_STEP {
            if let Some(cluster) = self.clusters.pop() {
                if space.drop_reference(cluster) {
                    unused.push(cluster);
                }
            } else if let Some(node) = self.nodes.pop() {
                if let Some(node) = Arc::into_inner(node) {
                    space.free_block(node.status().pointer.block.get());
                    node.retire_entries(self);
                }
            } else {
                break;
            }
        }
    }
}
