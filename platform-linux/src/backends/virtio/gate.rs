//! Holds a device's queues still while its memory map is replaced.
//!
//! A backend that is given a whole new map drops the old one, and QEMU's do so under the requests
//! that they are working on. Each queue has a lock of its own here, so they still share none.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, TryLockError};

thread_local! {
    static IS_PASSING: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
#[repr(align(128))]
struct Lane(Mutex<()>);

impl Lane {
    fn enter(&self) -> Option<MutexGuard<'_, ()>> {
        match self.0.try_lock() {
            Ok(inside) => Some(inside),
            Err(TryLockError::Poisoned(poison)) => Some(poison.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

pub(crate) struct Gate {
    lanes: Box<[Lane]>,
    /// The gate is open while there are none.
    closers: AtomicUsize,
}

#[cfg_attr(not(any(feature = "vhost-user", feature = "vhost-vdpa")), allow(dead_code))]
impl Gate {
    pub(crate) fn new(queues: u16) -> Self {
        Self { lanes: (0..queues).map(|_| Lane::default()).collect(), closers: AtomicUsize::new(0) }
    }

    /// Runs `poll` for `queue`, unless the gate is closed. Returns whether it ran.
    pub(crate) fn pass(&self, queue: u16, poll: impl FnOnce()) -> bool {
        let is_open = || self.closers.load(Ordering::Acquire) == 0;
        // The first look keeps a spinning queue out of its lane; only the second is ordered.
        let inside = is_open().then(|| self.lanes[usize::from(queue)].enter()).flatten();
        let Some(_inside) = inside.filter(|_| is_open()) else { return false };
        IS_PASSING.set(true);
        poll();
        IS_PASSING.set(false);
        true
    }

    /// Lets no further poll begin until the result is dropped. From inside a poll, which maps or
    /// unmaps memory only after a reset, the gate cannot be closed.
    pub(crate) fn close(&self) -> Option<Closed<'_>> {
        (!IS_PASSING.get()).then(|| {
            self.closers.fetch_add(1, Ordering::Relaxed);
            Closed(self)
        })
    }
}

/// Keeps a gate closed.
pub(crate) struct Closed<'a>(&'a Gate);

#[cfg_attr(not(any(feature = "vhost-user", feature = "vhost-vdpa")), allow(dead_code))]
impl Closed<'_> {
    /// Whether the polls that were under way have ended. It does not wait, since one of them may be
    /// waiting for a lock that the caller holds.
    pub(crate) fn is_still(&self) -> bool {
        self.0.lanes.iter().all(|lane| lane.enter().is_some())
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.0.closers.fetch_sub(1, Ordering::Release);
    }
}
