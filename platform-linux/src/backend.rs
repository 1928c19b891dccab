//! What a backend implements, and the pieces that backends share.
//!
//! This module serves the project's own tests and C libraries. It may change in any release.

use std::any::Any;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::Duration;

use blkring_core::{Slot, Slots};
use rustix::time::{ClockId, clock_gettime};

use crate::driver::{Driver, Jobs};
pub use crate::error::Context;
pub use crate::memory::{Arena, Mapped, Mapper, Pages, Span, allocate, page_size};
pub use crate::queue::{Link, Peace, Waker, event_fd, signal};
use crate::{Limits, RequestError, Result, Uri, Value};

/// How long a request may take unless the URI's `timeout` says otherwise.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// One URI scheme.
pub(crate) struct Scheme {
    /// What stands before the colon.
    pub(crate) name: &'static str,
    /// The keys it takes besides `read-only`. Any other is refused before `open` is called.
    pub(crate) keys: &'static [&'static str],
    /// Opens the device. The caller names the URI in an error, and enforces `read-only`.
    pub(crate) open: fn(&Uri) -> Result<Arc<dyn Backend>>,
}

/// What is asked of a new queue.
#[derive(Clone, Copy, Debug)]
pub struct QueueOptions {
    /// From 1 to `MAX_DEPTH`. If the device's ring is smaller, the rest wait as staged jobs.
    pub depth: usize,
    /// Whether the queue will only ever be polled, and so needs no interrupt.
    pub polled: bool,
}

/// An open device.
pub trait Backend: Any + Send + Sync {
    /// The driver's name, as libblkio has it where it has one.
    fn driver(&self) -> &'static str;

    /// The limits, with the size as it is now.
    fn limits(&self) -> Limits;

    /// Makes a queue. It fails with `Busy` when the device has no more.
    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>>;

    /// How many queues can exist at once.
    fn max_queues(&self) -> usize {
        i32::MAX as usize
    }

    /// Whether `channel` takes [`QueueOptions::polled`].
    fn supports_poll_queues(&self) -> bool {
        true
    }

    /// How memory is made known to the device, if it has to be or gains from it.
    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        None
    }

    /// Whether a transfer must not use memory that another process can change or take away
    /// meanwhile, because a library checksums it or touches it on threads of its own.
    fn needs_private_memory(&self) -> bool {
        false
    }

    /// Further properties, such as "serial". One with a common property's name replaces it.
    fn properties(&self) -> Vec<(&'static str, Value)> {
        Vec::new()
    }
}

/// One queue of an open device: a driver, and the means to sleep on it.
pub trait Channel: Driver + Send {
    /// Adds the descriptors that become ready when a poll would make progress, while notifications
    /// are on. Asked again before each sleep, so the set may change.
    fn wakers(&self, wakers: &mut Vec<Waker>);

    /// An eventfd that is signalled, from now on, whenever a command ends while notifications are
    /// on. The caller may read it and make it block. `None` if the wakers cannot be had as one.
    fn event_fd(&self) -> Option<OwnedFd> {
        None
    }

    /// Sleeps in a way of the channel's own, at most for `timeout` and with `mask` as the signal
    /// mask. A signal is `Interrupted`. `None` has the queue sleep on the wakers.
    fn sleep(
        &mut self,
        _jobs: &mut Jobs,
        _timeout: Duration,
        _mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        None
    }
}

/// The monotonic clock.
pub fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}

/// A slot table on the heap.
pub fn heap_slots(depth: usize) -> Slots<'static> {
    unsafe fn release(table: NonNull<[Slot]>) {
        // SAFETY: the table is the box that was leaked below.
        drop(unsafe { Box::from_raw(table.as_ptr()) });
    }
    let table: Box<[Slot]> = (0..depth).map(|_| Slot::new()).collect();
    // SAFETY: the table is ours alone, and `release` frees it as it was allocated.
    unsafe { Slots::from_raw(Box::leak(table).into(), release) }
}

/// A thread that `work` starts inherits the mask, and so takes none of the program's signals.
pub fn with_signals_blocked<T>(work: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let outcome = work();
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        outcome
    }
}
