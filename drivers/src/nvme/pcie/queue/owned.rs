//! An I/O queue that shares the ownership of its controller.

#![allow(unsafe_code, reason = "the queue borrows its controller from a handle that it holds")]

use core::fmt;
use core::ops::Deref;

use blkring_core::driver::{Driver, Jobs, Tag};
use blkring_core::raw::Segment;
use blkring_core::{Error, Limits};

use super::IoQueue;
use crate::hal::Hal;
use crate::nvme::commands::Namespace;
use crate::nvme::pcie::{Bus, Controller};

/// An [`IoQueue`] with a shared handle to its controller, so that one value can own a disk. `D` is
/// the handle, such as an `Rc` or an `Arc`. The controller is shut down when its last handle goes.
///
/// ```
/// use std::sync::Arc;
///
/// use blkring_core::{Error, Queue, Slots};
/// use blkring_drivers::hal::{Hal, Mmio};
/// use blkring_drivers::nvme::{Controller, OwnedQueue};
///
/// type Disk<H> = Queue<'static, OwnedQueue<Mmio, H, Arc<Controller<Mmio, H>>>>;
///
/// fn disk<H: Hal>(controller: Controller<Mmio, H>, slots: Slots<'static>) -> Result<Disk<H>, Error> {
///     let namespace = controller.namespace(1)?;
///     // SAFETY: an `Arc` keeps its contents at one address.
///     let driver = unsafe { OwnedQueue::with_handle(Arc::new(controller), &namespace, 32, None) }?;
///     Queue::new(driver, slots)
/// }
/// ```
pub struct OwnedQueue<B: Bus + 'static, H: Hal + 'static, D> {
    /// Borrows from `handle`, and so comes first, to be dropped first.
    queue: IoQueue<'static, B, H>,
    handle: D,
}

impl<B: Bus, H: Hal, D: Deref<Target = Controller<B, H>>> OwnedQueue<B, H, D> {
    /// Like [`Controller::queue`], on the controller behind `handle`.
    ///
    /// # Errors
    /// Those of [`Controller::queue`].
    ///
    /// # Safety
    /// `handle` must share its controller as an `Rc` or an `Arc` does: the controller stays valid,
    /// at one address, and is not borrowed exclusively, wherever `handle` is moved and until it is
    /// dropped. A `Box` does not qualify.
    pub unsafe fn with_handle(
        handle: D,
        namespace: &Namespace,
        depth: usize,
        vector: Option<u16>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller guarantees that the controller lives as long as `handle`, which
        // outlives the queue. The reference does not leave the queue.
        let controller = unsafe { &*core::ptr::from_ref(&*handle) };
        Ok(Self { queue: controller.queue(namespace, depth, vector)?, handle })
    }

    /// The handle to the controller, for admin commands and further queues.
    pub fn controller(&self) -> &D {
        &self.handle
    }

    /// The same as [`IoQueue::occupied`].
    #[inline]
    pub fn occupied(&self) -> usize {
        self.queue.occupied()
    }
}

// SAFETY: every method forwards to `queue`, which upholds the contract.
#[deny(clippy::missing_trait_methods, reason = "a method with a default must be forwarded too")]
unsafe impl<B: Bus, H: Hal, D> Driver for OwnedQueue<B, H, D> {
    fn limits(&self) -> Limits {
        self.queue.limits()
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        self.queue.poll(jobs);
    }

    fn depth(&self) -> usize {
        self.queue.depth()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.queue.tick(jobs);
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        self.queue.cancel(jobs, tag);
    }

    fn set_notifications(&mut self, on: bool) {
        self.queue.set_notifications(on);
    }

    fn capacity(&mut self) -> Option<u64> {
        self.queue.capacity()
    }

    fn request_capacity(&mut self) -> bool {
        self.queue.request_capacity()
    }

    fn zeroes(&self) -> Segment<'_> {
        self.queue.zeroes()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.queue.stop(jobs)
    }
}

impl<B: Bus, H: Hal, D> fmt::Debug for OwnedQueue<B, H, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.queue.fmt(f)
    }
}
