//! The I/O path: executes the requests of volumes, and commits.
//!
//! A [`BackingQueue`](backing_queue::BackingQueue) is one queue of the backing device with the work
//! in progress on it. A [`QueueHandle`](queue_handle::QueueHandle) is one user of a backing queue:
//! either a volume's queue or the pool's management. As long as the device has enough queues, each
//! handle gets its own, so the backing queue's lock is not contended.
//!
//! That lock exists so that progress never depends on a particular thread polling. A thread that
//! waits for work on another backing queue polls that queue too, and leaves the results there for
//! their handles to collect.
//!
//! The pool's lock guards the metadata. It is taken after a backing queue's lock, is never held
//! across I/O, and is not needed to read, or to overwrite an unshared cluster.
//!
//! *Epochs* provide grace periods, as in RCU. A snapshot or a release begins a new epoch, and waits
//! until every backing queue has seen it and has completed its earlier commands. A write to part of
//! a device block does the same, with only the queues of its own volume.

mod alignment;
mod allocate;
mod backing_queue;
mod commit;
mod dispatch;
mod flush;
mod handle_state;
mod partial;
pub(super) mod queue_handle;
mod release;
mod task;
mod transfer;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use blkring_core::{Buffer, Error, ErrorKind, Limits, Queue};
use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::Host;
use super::meta::Metadata;
use super::meta::layout::Geometry;
use super::meta::refcounts::RefCounts;
use super::meta::retired::Retired;
use alignment::DeviceAlignment;
use backing_queue::SharedBackingQueue;
use flush::Flushes;

/// How many times a change waits for freed space, only to see others allocate it, before it fails
/// with `NoSpace`.
pub(super) const MAX_RECLAIM_WAITS: u8 = 64;

/// The size of a bounce buffer, unless a cluster is larger.
const MIN_BOUNCE_BYTES: usize = 64 << 10;

/// The state that all users of one pool share.
pub(super) struct Shared<H: Host> {
    /// The limits of the backing device.
    pub(super) device: Limits,
    pub(super) alignment: DeviceAlignment,
    pub(super) geometry: Geometry,
    refcounts: Arc<RefCounts>,
    /// The current epoch. It is incremented to start a grace period.
    epoch: AtomicU32,
    /// Set once the device has failed without giving up the memory of a command. That command may
    /// never complete, so all waits in the pool are abandoned from then on.
    has_device_failed: AtomicBool,
    backing_queues: SpinMutex<Vec<Arc<SharedBackingQueue<H>>>>,
    state: SpinMutex<PoolState>,
    /// Declared last, so that the device is dropped after its queues.
    pub(super) host: H,
}

/// The state that the pool's lock guards.
pub(super) struct PoolState {
    pub(super) metadata: Metadata,
    /// The generation of the last durable commit.
    durable_generation: u64,
    is_committing: bool,
    /// The block numbers of the superblock's copies, in the order for the next commit.
    write_order: [u64; 2],
    /// The generations of the commits, durable or in progress, that have not yet released what they
    /// retired.
    unreleased: BTreeSet<u64>,
    /// The clusters with a copy-on-write or a partial-block write in progress, keyed by catalog
    /// slot and index.
    locked_clusters: BTreeMap<(usize, u64), ClusterLock>,
    flushes: Flushes,
    /// The first error after which nothing more may be allocated or committed.
    fatal_error: Option<Error>,
    /// The references that failed commits retired. They can never be released, because the last
    /// durable commit may still refer to them.
    abandoned: Vec<Retired>,
}

/// Keeps other writes away from a volume's cluster between a read of it and the write that follows.
struct ClusterLock {
    /// The id of the backing queue that holds the lock.
    queue_id: usize,
    /// Whether a write on another backing queue has had to wait.
    is_contended: bool,
}

impl PoolState {
    /// Returns the pool's fatal error, if it has had one.
    pub(super) fn check_health(&self) -> Result<(), Error> {
        self.fatal_error.map_or(Ok(()), Err)
    }

    /// The commit after whose release all space freed so far is reusable. `None` if it already is.
    pub(super) fn reclaim_generation(&self) -> Option<u64> {
        if self.metadata.space.retired.is_empty() {
            self.unreleased.last().copied()
        } else {
            Some(self.metadata.generation)
        }
    }
}

impl<H: Host> Shared<H> {
    /// Creates the shared state, with `queue` as the first backing queue.
    pub(super) fn new(
        host: H,
        queue: Queue<'static, H::Driver>,
        metadata: Metadata,
        write_order: [u64; 2],
    ) -> Result<Arc<Self>, Error> {
        let (geometry, refcounts) = (metadata.space.geometry, metadata.space.refcounts.clone());
        let state = SpinMutex::new(PoolState {
            durable_generation: metadata.latest_generation(),
            metadata,
            is_committing: false,
            write_order,
            unreleased: BTreeSet::new(),
            locked_clusters: BTreeMap::new(),
            flushes: Flushes::default(),
            fatal_error: None,
            abandoned: Vec::new(),
        });
        let (device, backing_queues) = (*queue.limits(), SpinMutex::new(Vec::new()));
        let shared = Self {
            device,
            alignment: DeviceAlignment::of(&device),
            geometry,
            refcounts,
            epoch: AtomicU32::new(0),
            has_device_failed: AtomicBool::new(false),
            backing_queues,
            state,
            host,
        };
        shared.add_backing_queue(queue)?;
        Ok(Arc::new(shared))
    }

    pub(super) fn state(&self) -> SpinMutexGuard<'_, PoolState> {
        self.lock(&self.state)
    }

    /// Takes a spin lock, and backs off through the host in case the holder has been preempted.
    fn lock<'a, T>(&self, mutex: &'a SpinMutex<T>) -> SpinMutexGuard<'a, T> {
        let mut pauses = 0;
        loop {
            if let Some(guard) = mutex.try_lock() {
                return guard;
            }
            self.host.pause(pauses);
            pauses = pauses.saturating_add(1);
        }
    }

    /// Stops all further commits. After a failed flush or commit, or a write that timed out, the
    /// contents of the device are unknown. The last durable commit stays intact.
    #[cold]
    fn set_fatal_error(&self, error: Error) {
        self.state().fatal_error.get_or_insert(error);
    }

    /// Marks the device as failed if `queue` has had to abandon the memory of a command.
    fn detect_device_failure(&self, queue: &Queue<'static, H::Driver>) {
        if let Some(error) = queue.abandonment() {
            self.set_fatal_error(error);
            self.has_device_failed.store(true, Ordering::Release);
        }
    }

    /// The pool's fatal error, if the device has been marked as failed.
    pub(super) fn device_failure(&self) -> Option<Error> {
        self.has_device_failed.load(Ordering::Acquire).then(|| self.state().fatal_error)?
    }

    /// Begins a new epoch and returns it. A poll that sees the new epoch also sees every change
    /// that the caller made before this call.
    pub(super) fn begin_epoch(&self) -> u32 {
        self.epoch.fetch_add(1, Ordering::AcqRel).wrapping_add(1)
    }

    /// Whether all lookups and I/O from before `epoch` have finished.
    pub(super) fn has_drained(&self, epoch: u32) -> bool {
        self.lock(&self.backing_queues).iter().all(|backing| backing.has_drained(epoch))
    }

    fn add_backing_queue(
        &self,
        queue: Queue<'static, H::Driver>,
    ) -> Result<Arc<SharedBackingQueue<H>>, Error> {
        // The completion of a request that the pool did not submit could be mistaken for one of its
        // own, and finish a job whose memory the device is still using.
        if queue.outstanding() != 0 {
            return Err(Error::new(ErrorKind::InvalidInput, &"the host's queue is not idle"));
        }
        let buffer_bytes = (self.geometry.cluster_bytes() as usize).max(MIN_BOUNCE_BYTES);
        let buffers = alloc_buffers(&self.host, ((1 << 20) / buffer_bytes).max(2), buffer_bytes)?;
        let mut backing_queues = self.lock(&self.backing_queues);
        let backing = SharedBackingQueue::new(queue, buffers, self.epoch.load(Ordering::Acquire));
        backing_queues.push(backing.clone());
        Ok(backing)
    }

    /// Polls each backing queue other than `own`, unless another thread holds its lock.
    fn poll_other_queues(&self, own: &Arc<SharedBackingQueue<H>>) {
        for position in 0.. {
            let Some(other) = self.lock(&self.backing_queues).get(position).cloned() else {
                return;
            };
            if !Arc::ptr_eq(&other, own)
                && let Some(mut backing) = other.inner.try_lock()
            {
                backing.advance(self, None);
                self.detect_device_failure(&backing.queue);
            }
        }
    }
}

/// Allocates `count` buffers of `len` bytes each, as parts of one allocation.
pub(super) fn alloc_buffers(
    host: &impl Host,
    count: usize,
    len: usize,
) -> Result<Vec<Buffer>, Error> {
    let mut memory = host.alloc(count * len)?;
    Ok((0..count).rev().map(|position| memory.split_off(position * len)).collect())
}
