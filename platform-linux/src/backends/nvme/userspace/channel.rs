//! An I/O queue, and the interrupt to sleep on.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use blkring_drivers::nvme::{IoQueue, Namespace};

use super::backend::Shared;
use super::transport::Registers;
use crate::Result;
use crate::backend::{Channel, QueueOptions, Waker, forward_driver};
use crate::backends::poll_backoff::PollBackoff;
use crate::driver::{Driver, Jobs};
use crate::memory::Host;
use crate::sys::eventfd::event_fd;

/// The MSI-X vectors that no queue has.
pub(super) struct Vectors(Mutex<Vec<u16>>);

impl Vectors {
    /// Vector 0 comes last, because the admin queue raises it too.
    pub(super) fn new(count: u16) -> Self {
        Self(Mutex::new((0..count.min(1)).chain((1..count).rev()).collect()))
    }

    fn free(&self) -> MutexGuard<'_, Vec<u16>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A vector that one queue has, and the eventfd that it signals.
struct Interrupt {
    vector: u16,
    eventfd: OwnedFd,
    shared: Arc<Shared>,
}

impl Interrupt {
    fn take(shared: &Arc<Shared>) -> Result<Option<Self>> {
        let eventfd = event_fd()?;
        let Some(vector) = shared.vectors.free().pop() else { return Ok(None) };
        let interrupt = Self { vector, eventfd, shared: shared.clone() };
        shared.transport.route_vector(vector, interrupt.eventfd.as_fd())?;
        Ok(Some(interrupt))
    }
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.shared.vectors.free().push(self.vector);
    }
}

// Aligned so that the channels of two threads never share a cache line.
#[repr(align(64))]
pub(super) struct NvmeChannel {
    /// Borrows from `_shared`, and so comes first, to be dropped first.
    queue: IoQueue<'static, Registers, Host>,
    interrupt: Option<Interrupt>,
    /// Whether the caller would sleep although no interrupt will wake it.
    must_spin: bool,
    peace: PollBackoff,
    _shared: Arc<Shared>,
}

impl NvmeChannel {
    pub(super) fn new(
        shared: Arc<Shared>,
        namespace: &Namespace,
        options: QueueOptions,
    ) -> Result<Self> {
        let interrupt = if options.polled { None } else { Interrupt::take(&shared)? };
        let vector = interrupt.as_ref().map(|interrupt| interrupt.vector);
        // SAFETY: the channel holds `shared` for longer than the queue, which it never gives out.
        let controller = unsafe { &(*Arc::as_ptr(&shared)).controller };
        let queue = controller.queue(namespace, options.depth, vector);
        let queue = queue.map_err(|error| controller.hal().explain(error))?;
        let peace = PollBackoff::new(shared.transport.peace_ns());
        Ok(Self { queue, interrupt, must_spin: false, peace, _shared: shared })
    }
}

// SAFETY: every call goes to the queue.
unsafe impl Driver for NvmeChannel {
    forward_driver!(queue, except poll, set_notifications);

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.must_spin {
            jobs.poll_again();
        }
        if !self.peace.holds(jobs) {
            self.queue.poll(jobs);
            self.peace.renew(self.queue.occupied());
        }
    }

    fn set_notifications(&mut self, on: bool) {
        self.must_spin = on && self.interrupt.is_none();
        self.peace.set_notifications(on);
    }
}

impl Channel for NvmeChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend(self.interrupt.iter().map(|interrupt| Waker::counter(&interrupt.eventfd)));
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.interrupt.as_ref()?.eventfd.try_clone().ok()
    }
}
