//! Carrying out requests and commits.
//!
//! A *lane* is one queue of the device with the work in progress on it. A *port* is one user of a
//! lane: a volume's queue, or the pool's management. Each port has its own lane while the device
//! has queues, so the lane's lock is not contended.
//!
//! The lock is there so that nobody depends on a queue being polled. Whoever waits for the work of
//! another lane polls that lane too, and leaves the results at their ports.
//!
//! The pool's lock guards the metadata. It is taken after a lane's, is never held across I/O, and
//! is not needed to read, or to overwrite an unshared cluster.

mod berth;
mod commit;
mod fill;
mod intake;
mod lane;
pub(super) mod port;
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
use super::meta::counts::Counts;
use super::meta::layout::Geometry;
use super::meta::retired::Retired;
use lane::SharedLane;

/// How often a change waits for space that others then take, before it calls the pool full.
pub(super) const MAX_RECLAIMS: u8 = 64;

/// All that the users of one pool share.
pub(super) struct Shared<H: Host> {
    /// The limits of the device beneath.
    pub(super) device: Limits,
    pub(super) geometry: Geometry,
    counts: Arc<Counts>,
    /// Rises whenever someone needs to know that all earlier I/O has ended.
    epoch: AtomicU32,
    /// Set once the device has kept a command's memory. That command may never complete, so
    /// nobody waits for anything from then on.
    is_stranded: AtomicBool,
    lanes: SpinMutex<Vec<Arc<SharedLane<H>>>>,
    state: SpinMutex<State>,
    /// Last, so that the device outlives its queues.
    pub(super) host: H,
}

/// What the pool's lock guards.
pub(super) struct State {
    pub(super) metadata: Metadata,
    /// The last commit that is durable.
    durable: u64,
    committing: bool,
    /// The block numbers of the superblock's copies, in the order for the next commit.
    write_order: [u64; 2],
    /// The commits, durable or under way, that have not yet released what they retired.
    unreleased: BTreeSet<u64>,
    /// The clusters being copied, by catalog slot and index, and the lane that copies each.
    filling: BTreeMap<(usize, u64), usize>,
    /// Why nothing more can be committed.
    failure: Option<Error>,
    /// What a failed commit retired. It can never be released.
    abandoned: Vec<Retired>,
}

impl State {
    pub(super) fn check_health(&self) -> Result<(), Error> {
        self.failure.map_or(Ok(()), Err)
    }

    /// The commit to wait for to get back all space that is no longer used, if there is any.
    pub(super) fn reclaimable(&self) -> Option<u64> {
        if self.metadata.space.retired.is_empty() {
            self.unreleased.last().copied()
        } else {
            Some(self.metadata.generation)
        }
    }
}

impl<H: Host> Shared<H> {
    /// `queue` becomes the first lane.
    pub(super) fn new(
        host: H,
        queue: Queue<'static, H::Driver>,
        metadata: Metadata,
        write_order: [u64; 2],
    ) -> Result<Arc<Self>, Error> {
        let (geometry, counts) = (metadata.space.geometry, metadata.space.counts.clone());
        let state = SpinMutex::new(State {
            durable: metadata.latest_generation(),
            metadata,
            committing: false,
            write_order,
            unreleased: BTreeSet::new(),
            filling: BTreeMap::new(),
            failure: None,
            abandoned: Vec::new(),
        });
        let (device, lanes) = (*queue.limits(), SpinMutex::new(Vec::new()));
        let shared = Self {
            device,
            geometry,
            counts,
            epoch: AtomicU32::new(0),
            is_stranded: AtomicBool::new(false),
            lanes,
            state,
            host,
        };
        shared.add_lane(queue)?;
        Ok(Arc::new(shared))
    }

    pub(super) fn state(&self) -> SpinMutexGuard<'_, State> {
        self.lock(&self.state)
    }

    /// Takes a lock that is only ever held briefly, giving way if its holder has lost the CPU.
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

    /// After a failed flush or commit nobody knows what the device holds, so nothing more is
    /// committed. The last durable commit stays intact.
    #[cold]
    fn fail(&self, error: Error) {
        self.state().failure.get_or_insert(error);
    }

    /// Strands the pool if the device has kept memory of `queue`.
    fn watch(&self, queue: &Queue<'static, H::Driver>) {
        if let Some(error) = queue.abandonment() {
            self.fail(error);
            self.is_stranded.store(true, Ordering::Release);
        }
    }

    /// Why the pool is stranded, if it is.
    pub(super) fn stranding(&self) -> Option<Error> {
        self.is_stranded.load(Ordering::Acquire).then(|| self.state().failure)?
    }

    /// Starts an epoch. Every poll that sees it also sees all that the caller did before.
    pub(super) fn begin_epoch(&self) -> u32 {
        self.epoch.fetch_add(1, Ordering::AcqRel).wrapping_add(1)
    }

    /// Whether all lookups and I/O from before `epoch` have ended.
    pub(super) fn has_drained(&self, epoch: u32) -> bool {
        self.lock(&self.lanes).iter().all(|lane| lane.has_drained(epoch))
    }

    fn add_lane(&self, queue: Queue<'static, H::Driver>) -> Result<Arc<SharedLane<H>>, Error> {
        // The answer to a stranger's request could end a job whose memory the device still has.
        if queue.outstanding() != 0 {
            return Err(Error::new(ErrorKind::InvalidInput, &"the host's queue is not idle"));
        }
        let buffer_bytes = (self.geometry.cluster_bytes() as usize).max(64 << 10);
        let buffers = cut_buffers(&self.host, ((1 << 20) / buffer_bytes).max(2), buffer_bytes)?;
        let mut lanes = self.lock(&self.lanes);
        let lane = SharedLane::new(queue, buffers, self.epoch.load(Ordering::Acquire));
        lanes.push(lane.clone());
        Ok(lane)
    }

    /// Polls the lanes other than `own` that nobody is polling.
    fn help(&self, own: &Arc<SharedLane<H>>) {
        for position in 0.. {
            let Some(other) = self.lock(&self.lanes).get(position).cloned() else { return };
            if !Arc::ptr_eq(&other, own)
                && let Some(mut lane) = other.lane.try_lock()
            {
                lane.advance(self, None);
                self.watch(&lane.queue);
            }
        }
    }
}

/// `count` buffers of `len` bytes from one allocation.
pub(super) fn cut_buffers(
    host: &impl Host,
    count: usize,
    len: usize,
) -> Result<Vec<Buffer>, Error> {
    let mut memory = host.alloc(count * len)?;
    Ok((0..count).rev().map(|position| memory.split_off(position * len)).collect())
}
