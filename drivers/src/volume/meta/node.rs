//! The in-memory nodes of a map. Each corresponds to one metadata block.
//!
//! Nodes change only under the pool's lock, and queues look them up without it, in the manner of
//! RCU. That is sound because a [`NodePointer`] never drops the node that it replaces. It hands the
//! reference to [`Retired`], which keeps it until every earlier lookup has finished.
//!
//! A node's `Arc` count is also the reference count of its block: a node with more than one
//! reference is shared, and must be copied before it is changed.

#![allow(unsafe_code, reason = "lock-free lookups follow `Arc`s stored as atomic pointers")]

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering, fence};
use core::{array, ptr};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::layout::{Block, BlockPointer, BlockWrite, INDEX_ENTRIES, Index, LEAF_ENTRIES, Leaf};
use super::retired::Retired;
use super::space::SpaceMap;

/// A nullable atomic pointer that owns one `Arc` reference to a node.
#[derive(Default)]
pub(super) struct NodePointer(AtomicPtr<Node>);

impl NodePointer {
    pub(super) fn new(node: Option<Arc<Node>>) -> Self {
        Self(AtomicPtr::new(node.map_or(ptr::null_mut(), |node| Arc::into_raw(node).cast_mut())))
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&Node> {
        // SAFETY: a non-null pointer owns an `Arc` reference. If it is replaced meanwhile,
        // `Retired` keeps that reference until this lookup has finished.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// The node, and whether anything else refers to it.
    #[inline]
    pub(super) fn get_with_sharing(&self) -> Option<(&Node, bool)> {
        let node = self.borrow_arc()?;
        let shared = Arc::strong_count(&node) > 1;
        fence(Ordering::Acquire);
        // SAFETY: as in `get`, this pointer or `Retired` keeps the node alive for the lookup.
        Some((unsafe { &*Arc::as_ptr(&node) }, shared))
    }

    /// Returns a new reference to the node.
    pub(super) fn share(&self) -> Option<Arc<Node>> {
        self.borrow_arc().map(|node| Arc::clone(&node))
    }

    pub(super) fn replace(&self, node: Option<Arc<Node>>, retired: &mut Retired) {
        retired.nodes.extend(self.swap(node));
    }

    /// Grows the tree by one level: inserts a new index node between this pointer and its node.
    pub(super) fn add_level(&self, space: &mut SpaceMap) {
        let child = self.share().expect("only a non-empty map gains a level");
        let parent = Node::empty(child.level + 1, space);
        parent.state().mapped = child.state().mapped;
        parent.children()[0].swap(Some(child));
        // The new parent keeps the child alive for concurrent lookups, so the old reference can be
        // dropped at once and need not be retired.
        self.swap(Some(parent));
    }

    fn swap(&self, node: Option<Arc<Node>>) -> Option<Arc<Node>> {
        let mut new = ManuallyDrop::new(Self::new(node));
        let old = self.0.swap(*new.0.get_mut(), Ordering::AcqRel);
        // SAFETY: `old` came from `Arc::into_raw`, and the swap moved its reference out of `self`.
        (!old.is_null()).then(|| unsafe { Arc::from_raw(old) })
    }

    #[inline]
    fn borrow_arc(&self) -> Option<ManuallyDrop<Arc<Node>>> {
        let node = self.0.load(Ordering::Acquire);
        // SAFETY: `node` came from `Arc::into_raw`, and this pointer or `Retired` keeps it alive.
        // `ManuallyDrop` leaves the reference count unchanged.
        (!node.is_null()).then(|| ManuallyDrop::new(unsafe { Arc::from_raw(node) }))
    }
}

impl Drop for NodePointer {
    fn drop(&mut self) {
        self.swap(None);
    }
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each lookup a cache miss")]
pub(super) enum Entries {
    Leaf([AtomicU32; LEAF_ENTRIES]),
    Index([NodePointer; INDEX_ENTRIES]),
}

/// The fields of a node that are accessed only under the pool's lock.
pub(super) struct NodeState {
    /// The block that holds the node, or that it will be written to. The checksum is stale while
    /// the node is dirty.
    pub(super) pointer: BlockPointer,
    pub(super) dirty: bool,
    /// The number of clusters mapped in the node's subtree.
    pub(super) mapped: u64,
}

pub(super) struct Node {
    pub(super) level: u8,
    pub(super) entries: Entries,
    state: SpinMutex<NodeState>,
}

impl Node {
    /// Creates a clean node that was read from `pointer`.
    pub(super) fn from_disk(pointer: BlockPointer, entries: Entries) -> Arc<Self> {
        let mapped = match &entries {
            Entries::Leaf(clusters) => mapped_clusters(clusters).count() as u64,
            Entries::Index(children) => {
                children.iter().filter_map(NodePointer::get).map(|child| child.state().mapped).sum()
            }
        };
        let state = SpinMutex::new(NodeState { pointer, dirty: false, mapped });
        Arc::new(Self { level: pointer.level, entries, state })
    }

    pub(super) fn empty(level: u8, space: &mut SpaceMap) -> Arc<Self> {
        let entries = match level {
            0 => Entries::Leaf([const { AtomicU32::new(0) }; LEAF_ENTRIES]),
            _ => Entries::Index(array::from_fn(|_| NodePointer::default())),
        };
        Self::new_dirty(level, entries, 0, space)
    }

    /// Copies the node. Each cluster or child that it refers to gains a reference.
    pub(super) fn copy(&self, space: &mut SpaceMap) -> Arc<Self> {
        let entries = match &self.entries {
            Entries::Leaf(clusters) => {
                mapped_clusters(clusters).for_each(|cluster| space.add_reference(cluster));
                Entries::Leaf(array::from_fn(|i| {
                    AtomicU32::new(clusters[i].load(Ordering::Relaxed))
                }))
            }
            Entries::Index(children) => {
                Entries::Index(array::from_fn(|i| NodePointer::new(children[i].share())))
            }
        };
        Self::new_dirty(self.level, entries, self.state().mapped, space)
    }

    fn new_dirty(level: u8, entries: Entries, mapped: u64, space: &mut SpaceMap) -> Arc<Self> {
        let mut pointer = BlockPointer::default();
        pointer.block = space.alloc_block().into();
        Arc::new(Self {
            level,
            entries,
            state: SpinMutex::new(NodeState { pointer, dirty: true, mapped }),
        })
    }

    /// Assigns a clean node a new block before it changes, because an earlier commit still refers
    /// to the old block.
    pub(super) fn make_dirty(&self, space: &mut SpaceMap) {
        let mut state = self.state();
        if !state.dirty {
            space.retired.blocks.push(state.pointer.block.get());
            state.pointer.block = space.alloc_block().into();
            state.dirty = true;
        }
    }

    /// Encodes the dirty nodes of this subtree into `writes`, and returns the pointer to this node.
    pub(super) fn serialize(&self, writes: &mut Vec<BlockWrite>) -> BlockPointer {
        let mut state = self.state();
        if state.dirty {
            let mut contents: Box<Block> = Box::new([0; _]);
            match &self.entries {
                Entries::Leaf(clusters) => {
                    let leaf: &mut Leaf = zerocopy::transmute_mut!(&mut *contents);
                    leaf.iter_mut()
                        .zip(clusters)
                        .for_each(|(to, from)| to.set(from.load(Ordering::Relaxed)));
                }
                Entries::Index(children) => {
                    let index: &mut Index = zerocopy::transmute_mut!(&mut *contents);
                    for (to, from) in index.iter_mut().zip(children) {
                        *to = from.get().map(|child| child.serialize(writes)).unwrap_or_default();
                    }
                }
            }
            let block = state.pointer.block.get();
            (state.pointer, state.dirty) = (BlockPointer::new(block, self.level, &contents), false);
            writes.push((block, contents));
        }
        state.pointer
    }

    pub(super) fn retire_entries(&self, retired: &mut Retired) {
        match &self.entries {
            Entries::Leaf(clusters) => retired.clusters.extend(mapped_clusters(clusters)),
            Entries::Index(children) => {
                children.iter().for_each(|child| child.replace(None, retired))
            }
        }
    }

    pub(super) fn state(&self) -> SpinMutexGuard<'_, NodeState> {
        self.state.lock()
    }

    fn children(&self) -> &[NodePointer] {
        match &self.entries {
            Entries::Leaf(_) => &[],
            Entries::Index(children) => children,
        }
    }
}

fn mapped_clusters(clusters: &[AtomicU32]) -> impl Iterator<Item = u32> {
    clusters.iter().map(|cluster| cluster.load(Ordering::Relaxed)).filter(|&cluster| cluster != 0)
}
