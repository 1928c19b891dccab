//! The blocks of a map, in memory.
//!
//! Nodes change only under the pool's lock, and queues walk them without it. That is sound because
//! a [`Link`] never drops its node when it changes: it hands it to [`Retired`], which keeps it until
//! every earlier walk has ended. A node's `Arc` count is its reference count in the format's sense.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem::ManuallyDrop;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering, fence};
use core::{array, ptr};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::layout::{Block, BlockWrite, INDEX_ENTRIES, Index, LEAF_ENTRIES, Leaf, Pointer};
use super::retired::Retired;
use super::space::Space;

/// One reference to a node, or none.
#[derive(Default)]
pub(super) struct Link(AtomicPtr<Node>);

impl Link {
    pub(super) fn new(node: Option<Arc<Node>>) -> Self {
        Self(AtomicPtr::new(node.map_or(ptr::null_mut(), |node| Arc::into_raw(node).cast_mut())))
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&Node> {
        // SAFETY: the pointer is a reference of an `Arc`, which outlives this walk (see the module).
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// The node, and whether anything else refers to it.
    #[inline]
    pub(super) fn get_with_sharing(&self) -> Option<(&Node, bool)> {
        let node = self.borrow_arc()?;
        let shared = Arc::strong_count(&node) > 1;
        fence(Ordering::Acquire);
        // SAFETY: as in `get`.
        Some((unsafe { &*Arc::as_ptr(&node) }, shared))
    }

    /// A further reference to the node.
    pub(super) fn share(&self) -> Option<Arc<Node>> {
        self.borrow_arc().map(|node| Arc::clone(&node))
    }

    pub(super) fn replace(&self, node: Option<Arc<Node>>, retired: &mut Retired) {
        retired.nodes.extend(self.swap(node));
    }

    /// Puts a new index between this link and its node.
    pub(super) fn add_level(&self, space: &mut Space) {
        let child = self.share().expect("only a root that exists is outgrown");
        let parent = Node::empty(child.level + 1, space);
        parent.status().mapped = child.status().mapped;
        parent.children()[0].swap(Some(child));
        // The parent keeps the child alive for walks, so this reference need not be retired.
        self.swap(Some(parent));
    }

    fn swap(&self, node: Option<Arc<Node>>) -> Option<Arc<Node>> {
        let mut new = ManuallyDrop::new(Self::new(node));
        let old = self.0.swap(*new.0.get_mut(), Ordering::AcqRel);
        // SAFETY: it came from `Arc::into_raw`, and the swap took the link's reference.
        (!old.is_null()).then(|| unsafe { Arc::from_raw(old) })
    }

    #[inline]
    fn borrow_arc(&self) -> Option<ManuallyDrop<Arc<Node>>> {
        let node = self.0.load(Ordering::Acquire);
        // SAFETY: it came from `Arc::into_raw`, is alive as in `get`, and is not dropped.
        (!node.is_null()).then(|| ManuallyDrop::new(unsafe { Arc::from_raw(node) }))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.swap(None);
    }
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each lookup a cache miss")]
pub(super) enum Entries {
    Leaf([AtomicU32; LEAF_ENTRIES]),
    Index([Link; INDEX_ENTRIES]),
}

/// What only the holder of the pool's lock looks at.
pub(super) struct Status {
    /// Where the node is, or will be written. The checksum is stale while it is dirty.
    pub(super) pointer: Pointer,
    pub(super) dirty: bool,
    /// The clusters mapped at or below the node.
    pub(super) mapped: u64,
}

pub(super) struct Node {
    pub(super) level: u8,
    pub(super) entries: Entries,
    status: SpinMutex<Status>,
}

impl Node {
    /// A node that was read from `pointer`.
    pub(super) fn stored(pointer: Pointer, entries: Entries) -> Arc<Self> {
        let mapped = match &entries {
            Entries::Leaf(clusters) => mapped_clusters(clusters).count() as u64,
            Entries::Index(links) => {
                links.iter().filter_map(Link::get).map(|child| child.status().mapped).sum()
            }
        };
        let status = SpinMutex::new(Status { pointer, dirty: false, mapped });
        Arc::new(Self { level: pointer.level, entries, status })
    }

    pub(super) fn empty(level: u8, space: &mut Space) -> Arc<Self> {
        let entries = match level {
            0 => Entries::Leaf([const { AtomicU32::new(0) }; LEAF_ENTRIES]),
            _ => Entries::Index(array::from_fn(|_| Link::default())),
        };
        Self::unwritten(level, entries, 0, space)
    }

    /// A node with the same entries, each of which gains a reference.
    pub(super) fn copy(&self, space: &mut Space) -> Arc<Self> {
        let entries = match &self.entries {
            Entries::Leaf(clusters) => {
                mapped_clusters(clusters).for_each(|cluster| space.add_reference(cluster));
                Entries::Leaf(array::from_fn(|i| {
                    AtomicU32::new(clusters[i].load(Ordering::Relaxed))
                }))
            }
            Entries::Index(links) => {
                Entries::Index(array::from_fn(|i| Link::new(links[i].share())))
            }
        };
        Self::unwritten(self.level, entries, self.status().mapped, space)
    }

    fn unwritten(level: u8, entries: Entries, mapped: u64, space: &mut Space) -> Arc<Self> {
        let mut pointer = Pointer::default();
        pointer.block = space.take_block().into();
        Arc::new(Self {
            level,
            entries,
            status: SpinMutex::new(Status { pointer, dirty: true, mapped }),
        })
    }

    /// Moves the node to a new block before it changes, since a commit holds the old one.
    pub(super) fn make_dirty(&self, space: &mut Space) {
        let mut status = self.status();
        if !status.dirty {
            space.retired.blocks.push(status.pointer.block.get());
            status.pointer.block = space.take_block().into();
            status.dirty = true;
        }
    }

    /// Adds this node and those below it to `writes`, if they are dirty.
    pub(super) fn seal(&self, writes: &mut Vec<BlockWrite>) -> Pointer {
        let mut status = self.status();
        if status.dirty {
            let mut contents: Box<Block> = Box::new([0; _]);
            match &self.entries {
                Entries::Leaf(clusters) => {
                    let leaf: &mut Leaf = zerocopy::transmute_mut!(&mut *contents);
                    leaf.iter_mut()
                        .zip(clusters)
                        .for_each(|(to, from)| to.set(from.load(Ordering::Relaxed)));
                }
                Entries::Index(links) => {
                    let index: &mut Index = zerocopy::transmute_mut!(&mut *contents);
                    for (to, from) in index.iter_mut().zip(links) {
                        *to = from.get().map(|child| child.seal(writes)).unwrap_or_default();
                    }
                }
            }
            let block = status.pointer.block.get();
            (status.pointer, status.dirty) = (Pointer::new(block, self.level, &contents), false);
            writes.push((block, contents));
        }
        status.pointer
    }

    pub(super) fn retire_entries(&self, retired: &mut Retired) {
        match &self.entries {
            Entries::Leaf(clusters) => retired.clusters.extend(mapped_clusters(clusters)),
            Entries::Index(links) => links.iter().for_each(|link| link.replace(None, retired)),
        }
    }

    pub(super) fn status(&self) -> SpinMutexGuard<'_, Status> {
        self.status.lock()
    }

    fn children(&self) -> &[Link] {
        match &self.entries {
            Entries::Leaf(_) => &[],
            Entries::Index(links) => links,
        }
    }
}

fn mapped_clusters(clusters: &[AtomicU32]) -> impl Iterator<Item = u32> {
    clusters.iter().map(|cluster| cluster.load(Ordering::Relaxed)).filter(|&cluster| cluster != 0)
}
