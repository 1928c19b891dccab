//! An open device of any backend: its queues and its memory.

mod allocator;
#[cfg(feature = "tokio")]
mod async_cursor;
mod busy_poll;
mod callers;
mod cursor;
pub mod layer;
mod properties;
mod queue_set;
mod range_lock;
mod reports;
mod synchronous;

use std::fmt;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::Arc;

pub use allocator::Allocator;
#[cfg(feature = "tokio")]
pub use async_cursor::AsyncCursor;
pub(crate) use busy_poll::busy_poll_backend;
use callers::Callers;
pub use cursor::Cursor;

use crate::backend::{Backend, QueueOptions, SetMember};
use crate::driver::Driver;
use crate::memory::{Arena, Span, heap_slots};
use crate::queue::BoxedDriver;
use crate::uri::Claim;
use crate::{
    Buffer, BufferList, Context, Error, ErrorKind, Limits, MAX_DEPTH, Mapping, MemoryRules, Queue,
    Region, Result,
};

/// An open device. Clones share it, and it closes when they and its queues are gone.
#[derive(Clone)]
pub struct Device(Arc<Shared>);

struct Shared {
    /// The queues and buffers of the blocking calls, made on first use.
    callers: Callers,
    allocator: Allocator,
    backend: Arc<dyn Backend>,
    read_only: bool,
    /// Dropped last, so that it lasts until the backend has closed.
    claim: Option<Claim>,
}

impl Device {
    /// A device whose queues run the drivers that `new_driver` makes, such as those of a
    /// [`FaultyDisk`](crate::devices::FaultyDisk). Waiting on them spins. `new_driver` is also called
    /// once here, for the [`limits`](Self::limits), which then stay as they are.
    ///
    /// # Errors
    /// If the driver's limits are impossible.
    pub fn from_driver<D: Driver + Send + 'static>(
        new_driver: impl Fn() -> D + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::from_backend(busy_poll_backend("custom", new_driver), false)
    }

    /// A device of a [`Backend`] of the program's own. If `read_only` is set, its queues refuse every
    /// change, whatever the backend allows.
    ///
    /// # Errors
    /// If the backend's limits are impossible.
    pub fn from_backend(backend: Arc<dyn Backend>, read_only: bool) -> Result<Self> {
        Self::with_claim(backend, read_only, None)
    }

    /// A device that holds `claim` until it and its queues are gone.
    pub(crate) fn with_claim(
        backend: Arc<dyn Backend>,
        read_only: bool,
        claim: Option<Claim>,
    ) -> Result<Self> {
        let allocator = Allocator::new(backend.mapper(), &backend.limits().checked()?);
        Ok(Self(Arc::new(Shared {
            callers: Callers::new(backend.has_cheap_queues()),
            allocator,
            backend,
            read_only,
            claim,
        })))
    }

    /// Another handle on the same backend, which is also read-only if `read_only` is set. It holds
    /// this device's claim, or else `claim`.
    pub(crate) fn reopen(&self, read_only: bool, claim: Option<Claim>) -> Result<Self> {
        let claim = self.0.claim.clone().or(claim);
        Self::with_claim(self.0.backend.clone(), self.0.read_only || read_only, claim)
    }

    #[doc(hidden)]
    pub fn backend(&self) -> &Arc<dyn Backend> {
        &self.0.backend
    }

    /// The backend, if it is a `B`.
    #[cfg(any(feature = "nvme-pci", feature = "nvme-uring", feature = "nvme-vfio-user"))]
    pub(crate) fn downcast<B: Backend>(&self) -> Option<Arc<B>> {
        (self.0.backend.clone() as Arc<dyn std::any::Any + Send + Sync>).downcast().ok()
    }

    /// The driver's name, such as "io_uring".
    pub fn driver(&self) -> &'static str {
        self.0.backend.driver()
    }

    /// The geometry and abilities, with the size as it is now.
    pub fn limits(&self) -> Limits {
        self.checked_limits(self.0.backend.limits())
    }

    /// The limits, with the size as it was last seen if reading it costs a system call.
    fn cached_limits(&self) -> Limits {
        self.checked_limits(self.0.backend.cached_limits())
    }

    fn checked_limits(&self, limits: Limits) -> Limits {
        let mut limits = limits.checked().unwrap_or(limits);
        limits.read_only |= self.0.read_only;
        limits
    }

    /// The size in bytes.
    pub fn capacity(&self) -> u64 {
        self.limits().capacity
    }

    /// How many queues can exist at once. The synchronous calls need one of them while they run.
    pub fn max_queues(&self) -> usize {
        self.0.backend.max_queues()
    }

    /// Whether [`poll_queue`](Self::poll_queue) works.
    pub fn supports_poll_queues(&self) -> bool {
        self.0.backend.supports_poll_queues()
    }

    /// A queue for `depth` requests that can be polled, waited on, or put in an event loop.
    /// It is shallower if the device cannot track so many; see [`Queue::depth`].
    ///
    /// # Errors
    /// If `depth` is 0 or above [`MAX_DEPTH`], or the device has no queue left.
    pub fn queue(&self, depth: usize) -> Result<Queue> {
        Ok(Queue::new(self.core_queue(QueueOptions { depth, polled: false })?, false))
    }

    /// A queue with no interrupts at all, for the lowest latency. Waiting on it spins. Where the
    /// device [has none](Self::supports_poll_queues), poll an ordinary queue.
    ///
    /// # Errors
    /// As [`queue`](Self::queue), and if the device has no such queues.
    pub fn poll_queue(&self, depth: usize) -> Result<Queue> {
        Ok(Queue::new(self.core_queue(QueueOptions { depth, polled: true })?, true))
    }

    /// A core queue, with no means of sleeping, for a backend that is stacked on this device.
    pub(crate) fn core_queue(
        &self,
        options: QueueOptions,
    ) -> Result<blkring_core::Queue<'static, BoxedDriver>> {
        self.core_queue_in(options, None)
    }

    /// Like [`core_queue`](Self::core_queue), for a member of a set of queues if one is given.
    fn core_queue_in(
        &self,
        options: QueueOptions,
        member: Option<SetMember<'_>>,
    ) -> Result<blkring_core::Queue<'static, BoxedDriver>> {
        match self.new_queue(options, member) {
            // If the device is out of queues, the blocking calls give up those that are idle.
            Err(error) if error.kind() == ErrorKind::Busy && self.0.callers.close_idle_queues() => {
                self.new_queue(options, member)
            }
            outcome => outcome,
        }
    }

    fn new_queue(
        &self,
        options: QueueOptions,
        member: Option<SetMember<'_>>,
    ) -> Result<blkring_core::Queue<'static, BoxedDriver>> {
        let QueueOptions { depth, polled } = options;
        check_depth(depth)?;
        if polled && !self.supports_poll_queues() {
            return Err(Error::new(ErrorKind::Unsupported, "this device has no poll queues")
                .hint("an ordinary queue can be polled too"));
        }
        let channel = match member {
            Some(member) => self.0.backend.clone().channel_in_set(options, member),
            None => self.0.backend.clone().channel(options),
        };
        let channel = channel.context("cannot make a queue")?;
        let driver =
            BoxedDriver { channel, read_only: self.0.read_only, _claim: self.0.claim.clone() };
        Ok(blkring_core::Queue::new(driver, heap_slots(depth))?)
    }

    /// A zeroed buffer that the device can reach. Its space is reused once it is dropped. This
    /// takes a lock, so a fast loop should keep its buffers or use a [pool](Self::buffer_pool).
    ///
    /// # Errors
    /// If memory cannot be allocated or mapped, or `len` is 4 GiB or more.
    pub fn buffer(&self, len: usize) -> Result<Buffer> {
        self.0.allocator.buffer(len)
    }

    /// `count` zeroed buffers of `len` bytes, side by side in one mapping.
    ///
    /// # Errors
    /// As [`buffer`](Self::buffer).
    pub fn buffers(&self, count: usize, len: usize) -> Result<Vec<Buffer>> {
        self.0.allocator.buffers(count, len)
    }

    /// A zeroed region of at least `len` bytes to cut buffers from. It uses huge pages where the
    /// device gains from them and the machine has some.
    ///
    /// # Errors
    /// If memory cannot be allocated or mapped.
    pub fn region(&self, len: usize) -> Result<Region> {
        self.0.allocator.region(len)
    }

    /// An empty list with room for `capacity` buffers, for a vectored request.
    ///
    /// # Errors
    /// If memory cannot be allocated.
    pub fn buffer_list(&self, capacity: usize) -> Result<BufferList> {
        static HOST: std::sync::LazyLock<Arena> = std::sync::LazyLock::new(|| Arena::new(None));
        Ok(BufferList::new(HOST.take(capacity.saturating_mul(BufferList::ENTRY_BYTES), 64)?)?)
    }

    /// The requirements on memory that is passed to [`map`](Self::map).
    pub fn memory_rules(&self) -> MemoryRules {
        self.0.backend.mapper().map(|mapper| mapper.rules()).unwrap_or_default()
    }

    /// Lets the device reach memory of the program's own, for [`Request::raw`](crate::Request::raw).
    /// `file` is the descriptor that the memory is a shared mapping of, and the offset there.
    ///
    /// # Errors
    /// If the memory breaks the [`memory_rules`](Self::memory_rules), or cannot be mapped.
    ///
    /// # Safety
    /// The memory stays valid until the mapping is dropped, and no request uses it after that.
    #[allow(unsafe_code, reason = "the caller manages the memory")]
    pub unsafe fn map(
        &self,
        memory: NonNull<[u8]>,
        file: Option<(BorrowedFd<'_>, u64)>,
    ) -> Result<Mapping> {
        let span = Span { start: memory.cast(), len: memory.len(), file };
        // SAFETY: the caller guarantees that the memory stays valid until the mapping is dropped.
        unsafe { Mapping::new(self.0.backend.mapper(), span) }
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Device({}, {} bytes)", self.driver(), self.capacity())
    }
}

/// Refuses a depth that no queue can have.
pub(crate) fn check_depth(depth: usize) -> Result<()> {
    if !(1..=MAX_DEPTH).contains(&depth) {
        let message = format!("a queue's depth must be from 1 to {MAX_DEPTH}, not {depth}");
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}
