//! A channel: one I/O queue, and the MSI-X interrupt that wakes a thread that waits on it.

#![allow(
    unsafe_code,
    reason = "the queue borrows its controller from an `Arc`, and `Driver` is unsafe"
)]

use std::cell::{Cell, OnceCell};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blkring_drivers::nvme::{IoQueue, Namespace};

use super::backend::SharedController;
use super::transport::TransportBus;
use crate::Result;
use crate::backend::{Channel, QueueOptions, Waker, forward_driver};
use crate::backends::poll_backoff::PollBackoff;
use crate::driver::{Driver, Jobs};
use crate::memory::Host;
use crate::sys::eventfd::event_fd;
use crate::sys::sync::lock;
use crate::sys::timer::Timer;

/// How often a sleeping thread wakes to advance a reset or to send a retry, neither of which raises
/// the queue's interrupt.
const RECOVERY_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// The MSI-X vectors that are not assigned to a queue.
pub(super) struct FreeVectors(Mutex<Vec<u16>>);

impl FreeVectors {
    /// Vector 0 is allocated last, because the admin queue raises it too.
    pub(super) fn new(count: u16) -> Self {
        Self(Mutex::new((0..count.min(1)).chain((1..count).rev()).collect()))
    }
}

/// A vector that is assigned to one queue, and the eventfd that it signals.
struct Interrupt {
    vector: u16,
    eventfd: Arc<OwnedFd>,
    shared: Arc<SharedController>,
}

impl Interrupt {
    fn allocate(shared: &Arc<SharedController>) -> Result<Option<Self>> {
        let eventfd = Arc::new(event_fd()?);
        let Some(vector) = lock(&shared.vectors.0).pop() else { return Ok(None) };
        let interrupt = Self { vector, eventfd, shared: shared.clone() };
        shared.transport.route_vector(vector, interrupt.eventfd.as_fd())?;
        Ok(Some(interrupt))
    }
}

impl Drop for Interrupt {
    fn drop(&mut self) {
        lock(&self.shared.vectors.0).push(self.vector);
    }
}

// Aligned so that the channels of two threads never share a cache line.
#[repr(align(64))]
pub(super) struct NvmeChannel {
    /// Borrows from `_shared`, and so comes first, to be dropped first.
    queue: IoQueue<'static, TransportBus, Host>,
    interrupt: Option<Interrupt>,
    /// Set while the caller wants to sleep but the queue has no interrupt to wake it. Each poll
    /// then asks to be polled again.
    must_spin: bool,
    backoff: PollBackoff,
    /// Made when it is first needed. If that fails, the queue's periodic tick advances recovery.
    recovery_timer: OnceCell<Option<Timer>>,
    /// Whether the caller sleeps on the interrupt's eventfd alone, and so cannot see the timer.
    has_shared_event_fd: Cell<bool>,
    _shared: Arc<SharedController>,
}

impl NvmeChannel {
    pub(super) fn new(
        shared: Arc<SharedController>,
        namespace: &Namespace,
        options: QueueOptions,
    ) -> Result<Self> {
        let interrupt = if options.polled { None } else { Interrupt::allocate(&shared)? };
        let vector = interrupt.as_ref().map(|interrupt| interrupt.vector);
        // SAFETY: the channel keeps `shared` alive until after the queue is dropped, and never lets
        // the queue or this reference escape.
        let controller = unsafe { shared.borrow_controller() };
        let queue = controller.queue(namespace, options.depth, vector);
        let queue = queue.map_err(|error| controller.hal().explain(error))?;
        let backoff = PollBackoff::new(shared.transport.poll_backoff_ns());
        Ok(Self {
            queue,
            interrupt,
            must_spin: false,
            backoff,
            recovery_timer: OnceCell::new(),
            has_shared_event_fd: Cell::new(false),
            _shared: shared,
        })
    }
}

// SAFETY: only `queue` starts and finishes jobs, and it upholds `Driver`'s contract. This wrapper
// merely skips some polls.
unsafe impl Driver for NvmeChannel {
    forward_driver!(queue, except poll, set_notifications);

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.must_spin {
            jobs.poll_again();
        }
        if !self.backoff.holds(jobs) {
            self.queue.poll(jobs);
            self.backoff.renew(self.queue.occupied());
        }
    }

    fn set_notifications(&mut self, on: bool) {
        self.must_spin = on && self.interrupt.is_none();
        self.backoff.set_notifications(on);
        self.queue.set_has_timer(on && !self.has_shared_event_fd.get());
    }
}

impl Channel for NvmeChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend(
            self.interrupt.iter().map(|interrupt| Waker::shared_counter(&interrupt.eventfd)),
        );
        if self.queue.needs_timer()
            && let Some(timer) = self.recovery_timer.get_or_init(|| Timer::new().ok())
        {
            timer.set(RECOVERY_POLL_INTERVAL);
            wakers.push(Waker::shared_counter(timer.fd()));
        }
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.has_shared_event_fd.set(true);
        self.interrupt.as_ref()?.eventfd.try_clone().ok()
    }
}
