//! An I/O queue, and the interrupt to sleep on.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use blkring_drivers::nvme::{IoQueue, Namespace};

use super::backend::Shared;
use super::transport::Registers;
use crate::backend::{Channel, Peace, QueueOptions, Waker, event_fd};
use crate::driver::{Driver, Jobs};
use crate::memory::Host;
use crate::raw::Segment;
use crate::{Limits, Result};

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
    peace: Peace,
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
        let peace = Peace::new(shared.transport.peace_ns());
        Ok(Self { queue, interrupt, must_spin: false, peace, _shared: shared })
    }
}

// SAFETY: every call goes to the queue.
unsafe impl Driver for NvmeChannel {
    fn limits(&self) -> Limits {
        self.queue.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.must_spin {
            jobs.poll_again();
        }
        if !self.peace.holds(jobs) {
            self.queue.poll(jobs);
            self.peace.renew(self.queue.occupied());
        }
    }

    fn depth(&self) -> usize {
        self.queue.depth()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.queue.tick(jobs);
    }

    fn set_notifications(&mut self, on: bool) {
        self.must_spin = on && self.interrupt.is_none();
        self.peace.set_notifications(on);
    }

    fn zeroes(&self) -> Segment<'_> {
        self.queue.zeroes()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.queue.stop(jobs)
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
