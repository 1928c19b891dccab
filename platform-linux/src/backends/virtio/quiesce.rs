//! Stops a device's queues from submitting while its memory map is replaced.
//!
//! A backend that is given a whole new memory map drops the old one, and QEMU's backends do so even
//! while they are processing requests that use it. Each queue has its own lock here, so the queues
//! still share no lock on the data path.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, TryLockError};

use crate::sys::sync::ignore_poison;

thread_local! {
    /// Whether this thread is inside [`QuiesceBarrier::run_unless_quiesced`].
    static IS_POLLING: Cell<bool> = const { Cell::new(false) };
}

/// Held while one queue polls. It is aligned so that two queues never share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct QueueLock(Mutex<()>);

impl QueueLock {
    fn try_lock(&self) -> Option<MutexGuard<'_, ()>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(ignore_poison(Err(poisoned))),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

/// Lets one thread keep all of a device's queues from polling.
pub(super) struct QuiesceBarrier {
    queue_locks: Box<[QueueLock]>,
    /// The number of live [`QuiesceGuard`]s. Queues may poll only while it is zero.
    guard_count: AtomicUsize,
}

#[cfg_attr(not(any(feature = "vhost-user", feature = "vhost-vdpa")), allow(dead_code))]
impl QuiesceBarrier {
    pub(super) fn new(queues: u16) -> Self {
        let queue_locks = (0..queues).map(|_| QueueLock::default()).collect();
        Self { queue_locks, guard_count: AtomicUsize::new(0) }
    }

    /// Runs `poll` for `queue`, unless the queues are being quiesced. Returns whether it ran.
    pub(super) fn run_unless_quiesced(&self, queue: u16, poll: impl FnOnce()) -> bool {
        let may_poll = || self.guard_count.load(Ordering::Acquire) == 0;
        // The first check keeps a busy-polling queue from taking its lock over and over, which
        // could starve `is_quiesced`. The second is the one that the lock orders against it.
        let guard = may_poll().then(|| self.queue_locks[usize::from(queue)].try_lock()).flatten();
        let Some(_guard) = guard.filter(|_| may_poll()) else { return false };
        IS_POLLING.set(true);
        poll();
        IS_POLLING.set(false);
        true
    }

    /// Keeps further polls from starting until the result is dropped.
    ///
    /// Returns `None` if it is called from inside a poll, which would otherwise wait for itself. A
    /// poll maps or unmaps memory only after a reset, when the device has no requests anyway.
    pub(super) fn quiesce(&self) -> Option<QuiesceGuard<'_>> {
        (!IS_POLLING.get()).then(|| {
            self.guard_count.fetch_add(1, Ordering::Relaxed);
            QuiesceGuard(self)
        })
    }
}

/// Keeps new polls from starting for as long as it lives.
pub(super) struct QuiesceGuard<'a>(&'a QuiesceBarrier);

#[cfg_attr(not(any(feature = "vhost-user", feature = "vhost-vdpa")), allow(dead_code))]
impl QuiesceGuard<'_> {
    /// Whether the polls that were already running have returned. This does not block, because one
    /// of them may be waiting for a lock that the caller holds.
    pub(super) fn is_quiesced(&self) -> bool {
        self.0.queue_locks.iter().all(|lock| lock.try_lock().is_some())
    }
}

impl Drop for QuiesceGuard<'_> {
    fn drop(&mut self) {
        self.0.guard_count.fetch_sub(1, Ordering::Release);
    }
}
