//! The traits that a backend implements: [`Backend`] for an open device, and [`Channel`] for each
//! of its queues. A backend that does DMA also implements [`Mapper`].
//!
//! [`Device::from_backend`](crate::Device::from_backend) makes an ordinary device of them, and
//! [`register_scheme`](crate::register_scheme) gives it a URI. `docs/writing-a-backend.md` is the
//! manual. A device that only forwards to other devices is better written as a
//! [`layer`](crate::layer), which needs no `unsafe`.

mod capacity;
mod forward;
mod set;
mod value;
mod waker;

use std::any::Any;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use capacity::CapacityQuery;
pub(crate) use forward::forward_driver;
#[doc(hidden)]
pub use set::SetMember;
pub(crate) use set::SharedEngine;
pub use value::Value;
pub use waker::Waker;

use crate::driver::{Driver, Jobs};
pub use crate::memory::{Mapped, Mapper, Pages, Span, allocate};
use crate::{Limits, RequestError, Result};
// These helpers are for blkring's own tests and command, and for programs that already use them.
#[doc(hidden)]
pub use crate::{
    error::Context,
    memory::{Arena, heap_slots},
    sys::clock::now,
    sys::eventfd::{event_fd, signal},
    sys::mmap::page_size,
    sys::signals::with_signals_blocked,
    sys::sync::{ignore_poison, lock},
};

/// The parameters of a new queue.
#[derive(Clone, Copy, Debug)]
pub struct QueueOptions {
    /// From 1 to [`MAX_DEPTH`](crate::MAX_DEPTH). If the device's ring is smaller, the rest wait as
    /// staged jobs.
    pub depth: usize,
    /// Whether the queue will only ever be polled, and so needs no interrupt.
    pub polled: bool,
}

/// An open device. It is dropped when its [`Device`](crate::Device) is gone, and no channel holds it.
pub trait Backend: Any + Send + Sync {
    /// The driver's name. It is libblkio's name for the driver, if libblkio has one.
    fn driver(&self) -> &'static str;

    /// The limits, with the size as it is now. A new channel's [`Driver::limits`] must agree.
    fn limits(&self) -> Limits;

    /// Makes a queue. It may block, for example to connect.
    ///
    /// # Errors
    /// `Busy` if the device has no more queues. blkring then closes any idle queue that it holds for
    /// the blocking calls, and tries again. Any other error goes to the program.
    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>>;

    /// Makes a queue for a set of queues, and shares what it can with the set's other members.
    #[doc(hidden)]
    fn channel_in_set(
        self: Arc<Self>,
        options: QueueOptions,
        _member: SetMember<'_>,
    ) -> Result<Box<dyn Channel>> {
        self.channel(options)
    }

    /// The limits, with the size as it was last seen if reading it costs a system call.
    #[doc(hidden)]
    fn cached_limits(&self) -> Limits {
        self.limits()
    }

    /// Whether a queue takes nothing scarce, such as a connection or a hardware queue. Blocking
    /// calls then use a queue each, so that they also copy their data in parallel.
    #[doc(hidden)]
    fn has_cheap_queues(&self) -> bool {
        false
    }

    /// How many queues can exist at once.
    fn max_queues(&self) -> usize {
        i32::MAX as usize
    }

    /// Whether `channel` takes [`QueueOptions::polled`].
    fn supports_poll_queues(&self) -> bool {
        true
    }

    /// The mapper that makes memory accessible to the device, if the device needs one or is faster
    /// with one. Every call returns the same mapper.
    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        None
    }

    /// Whether a transfer must not use memory that another process can change or take away
    /// meanwhile, or whose segments overlap. The server copies a guest's data for such a backend.
    ///
    /// A backend may return false only if its channels hand the memory of reads and writes to the
    /// kernel or a device, or access it through raw pointers. They must never make a slice of it,
    /// as `Job::bytes` does, nor rely on it to stay the same, as a checksum does.
    #[doc(hidden)]
    fn needs_private_memory(&self) -> bool {
        true
    }

    /// For a regular file that is open with `O_DIRECT`, opens it again without that flag. Only such
    /// a descriptor can make a write that ends inside the file's last block.
    #[doc(hidden)]
    fn open_buffered(&self) -> Option<Result<File>> {
        None
    }

    /// The backend's own properties, such as "serial". One that has the name of a common property
    /// replaces it.
    fn properties(&self) -> Vec<(&'static str, Value)> {
        Vec::new()
    }
}

/// One queue of an open device: a driver, and the means to sleep on it. It may outlive the
/// [`Device`](crate::Device), so it keeps alive whatever it needs.
pub trait Channel: Driver + Send {
    /// Adds the descriptors that become ready when a poll would make progress, while notifications
    /// are on. The queue calls this before each sleep, so the set may change. A channel that has no
    /// such descriptor calls [`Jobs::poll_again`] while it has jobs in flight, and is then spun on.
    fn wakers(&self, wakers: &mut Vec<Waker>);

    /// An eventfd that is signalled, from now on, whenever a command completes while notifications
    /// are on. The caller may read it and make it blocking. Returns `None` if the channel's
    /// notifications cannot be delivered through a single eventfd.
    /// [`Queue::event_fd`](crate::Queue::event_fd) returns it, and libblkio is faster with it.
    fn event_fd(&self) -> Option<OwnedFd> {
        None
    }

    /// Sleeps by a mechanism of the channel's own, such as `io_uring_enter`, for at most `timeout`
    /// and with `mask` as the signal mask. A signal gives `Interrupted`. If this returns `None`,
    /// the queue sleeps on the descriptors from [`wakers`](Self::wakers).
    #[doc(hidden)]
    fn sleep(
        &mut self,
        _jobs: &mut Jobs,
        _timeout: Duration,
        _mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        None
    }
}
