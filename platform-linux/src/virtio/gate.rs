//! Holds a device's queues still while its memory map is replaced.
//!
//! A backend that is given a whole new map drops the old one, and QEMU's do so under the requests
//! that they are working on. Each queue has a lock of its own here, so they still share none.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError, TryLockError};

thread_local! {
    static IS_PASSING: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
#[repr(align(128))]
struct Lane(Mutex<()>);

pub(crate) struct Gate {
    lanes: Box<[Lane]>,
    /// A queue that spins would otherwise take its lock again before a sleeper could.
    closers: AtomicUsize,
}

#[cfg_attr(not(any(feature = "vhost-user", feature = "vhost-vdpa")), allow(dead_code))]
impl Gate {
    pub(crate) fn new(queues: u16) -> Self {
        Self { lanes: (0..queues).map(|_| Lane::default()).collect(), closers: AtomicUsize::new(0) }
    }

    /// Runs `poll` for `queue`, unless the gate is closed. Returns whether it ran.
    pub(super) fn pass(&self, queue: u16, poll: impl FnOnce()) -> bool {
        if self.closers.load(Ordering::Relaxed) != 0 {
            return false;
        }
        let lane = self.lanes[usize::from(queue)].0.try_lock();
        if matches!(lane, Err(TryLockError::WouldBlock)) {
            return false;
        }
        IS_PASSING.set(true);
        poll();
        IS_PASSING.set(false);
        true
    }

    /// Runs `work` while no queue adds to its ring, and tells it so. That cannot be arranged from
    /// inside a poll, which maps memory only to start a device that has been reset.
    pub(crate) fn close<R>(&self, work: impl FnOnce(bool) -> R) -> R {
        if IS_PASSING.get() {
            return work(false);
        }
        self.closers.fetch_add(1, Ordering::Relaxed);
        let lanes = self.lanes.iter();
        let _held: Vec<_> =
            lanes.map(|lane| lane.0.lock().unwrap_or_else(PoisonError::into_inner)).collect();
        self.closers.fetch_sub(1, Ordering::Relaxed);
        work(true)
    }
}
