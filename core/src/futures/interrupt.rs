//! The link between an interrupt handler and the futures of one queue.

use core::sync::atomic::{AtomicBool, Ordering};
use core::task::Context;

use atomic_waker::AtomicWaker;

use crate::driver::Driver;
use crate::{Error, ErrorKind, Queue};

/// Wakes the futures of one queue, which has up to `DEPTH` requests in flight. It usually lives in
/// a static.
///
/// Its methods take no lock and do not touch the queue, so a handler may call them on any CPU at any
/// time. They do wake and drop the executor's wakers, which must be allowed in a handler.
#[derive(Debug)]
pub struct Interrupt<const DEPTH: usize = 1> {
    /// Every waiting task is woken, not just one, because the future that was chosen to poll the
    /// queue for the others might never be polled again.
    wakers: [AtomicWaker; DEPTH],
    /// A task that waits for room in the queue.
    overflow: AtomicWaker,
    is_tick_due: AtomicBool,
    is_in_use: AtomicBool,
}

impl<const DEPTH: usize> Interrupt<DEPTH> {
    /// One that no queue uses yet.
    pub const fn new() -> Self {
        Self {
            wakers: [const { AtomicWaker::new() }; DEPTH],
            overflow: AtomicWaker::new(),
            is_tick_due: AtomicBool::new(false),
            is_in_use: AtomicBool::new(false),
        }
    }

    /// Wakes the futures. Call this from the handler of the queue's interrupt.
    pub fn wake(&self) {
        self.wakers.iter().for_each(AtomicWaker::wake);
        self.overflow.wake();
    }

    /// Wakes the futures and has them run the driver's time-out checks. Call this from a timer, a few
    /// times a second. Otherwise a device that stops answering is waited for for ever.
    pub fn tick(&self) {
        self.is_tick_due.store(true, Ordering::Relaxed);
        self.wake();
    }
}

impl<const DEPTH: usize> Default for Interrupt<DEPTH> {
    fn default() -> Self {
        Self::new()
    }
}

/// One queue's exclusive use of an [`Interrupt`]. Two queues would replace each other's wakers.
pub(crate) struct Listener<'a, const DEPTH: usize>(&'a Interrupt<DEPTH>);

impl<'a, const DEPTH: usize> Listener<'a, DEPTH> {
    pub(crate) fn new(interrupt: &'a Interrupt<DEPTH>) -> Result<Self, Error> {
        if interrupt.is_in_use.swap(true, Ordering::Acquire) {
            return Err(Error::new(ErrorKind::Busy, &"another queue is using the interrupt"));
        }
        Ok(Self(interrupt))
    }

    /// Registers the task as the one that waits for request `index`, or for room if `index` is
    /// `DEPTH`, and then polls the queue. In that order no interrupt is missed.
    pub(crate) fn poll(&self, queue: &mut Queue<'_, impl Driver>, index: usize, context: &Context) {
        let (interrupt, waker) = (self.0, context.waker());
        let slot = interrupt.wakers.get(index).unwrap_or_else(|| {
            // There is one place for such a task, so the one that is displaced must try again.
            if let Some(other) = interrupt.overflow.take().filter(|other| !other.will_wake(waker)) {
                other.wake();
            }
            &interrupt.overflow
        });
        slot.register(waker);
        queue.poll();
        if interrupt.is_tick_due.swap(false, Ordering::Relaxed) {
            queue.tick();
        }
        if queue.is_runnable() {
            interrupt.wake();
        }
    }

    /// Wakes the task that waits for request `index`, or for room if `index` is `DEPTH`.
    pub(super) fn wake(&self, index: usize) {
        self.0.wakers.get(index).unwrap_or(&self.0.overflow).wake();
    }

    /// Forgets the task that waited for request `index`.
    pub(super) fn unregister(&self, index: usize) {
        drop(self.0.wakers.get(index).and_then(AtomicWaker::take));
    }
}

impl<const DEPTH: usize> Drop for Listener<'_, DEPTH> {
    fn drop(&mut self) {
        self.0.wakers.iter().chain([&self.0.overflow]).for_each(|waker| drop(waker.take()));
        self.0.is_in_use.store(false, Ordering::Release);
    }
}
