//! The queue: submit, poll, pop.
//!
//! A request lives in one slot throughout. `submit` stages a free slot, the driver takes it and
//! gives it back as done, and `pop` frees it. `ring.rs` keeps them in order.

mod block_queue;
mod borrowing;
mod cancel;
mod counters;
mod driver;
mod forward;
mod jobs;
mod pieces;
mod ring;
mod slot;
mod slow_path;
mod watchdog;

use core::fmt;
use core::ptr::NonNull;

pub use block_queue::BlockQueue;
use cancel::Cancellation;
pub use counters::Counters;
pub use driver::Driver;
pub use jobs::{Job, Jobs, Tag};
pub(crate) use slot::NEVER;
pub use slot::{MAX_DEPTH, Slot, Slots};
use slot::{SlotRef, Stage};
pub use watchdog::Watchdog;
pub(crate) use watchdog::nanoseconds;

use crate::buffer::Payload;
use crate::{Completion, Error, ErrorKind, Limits, Request};

/// How many polls pass between two ticks.
const POLLS_PER_TICK: u32 = 32;

/// A queue of requests to one device, and of their completions. One thread owns it, and it has no
/// locks.
///
/// Each accepted request completes exactly once. Dropping the queue stops the device first, and
/// leaks any buffer that the device might still touch.
pub struct Queue<'a, D: Driver> {
    jobs: Jobs,
    polls_to_tick: u32,
    is_stopped: bool,
    cancellation: Cancellation<'a, D>,
    driver: D,
    _slots: Slots<'a>,
}

// SAFETY: the queue's pointers lead only to its own slots and to the buffers that they own.
#[allow(unsafe_code, reason = "the queue holds raw pointers")]
unsafe impl<D: Driver + Send> Send for Queue<'_, D> {}

#[allow(unsafe_code, reason = "moves payloads in and out of the slot table")]
impl<'a, D: Driver> Queue<'a, D> {
    /// A queue as deep as there are `slots`, or as the driver allows if that is less.
    ///
    /// # Errors
    /// If there is no slot, or the driver's limits are impossible.
    pub fn new(driver: D, slots: impl Into<Slots<'a>>) -> Result<Self, Error> {
        let slots = slots.into();
        let depth = slots.table.len().min(driver.depth()).min(MAX_DEPTH);
        if depth == 0 {
            return Err(Error::new(ErrorKind::InvalidInput, &"a queue needs at least one slot"));
        }
        let table = NonNull::slice_from_raw_parts(slots.table.cast(), depth);
        Ok(Self {
            // SAFETY: the queue holds the slots and the driver for as long as the jobs.
            jobs: unsafe { Jobs::new(table, driver.limits(), driver.zeroes()) }?,
            polls_to_tick: POLLS_PER_TICK,
            is_stopped: false,
            cancellation: Cancellation::UNUSED,
            driver,
            _slots: slots,
        })
    }

    /// Stages a request for the next [`poll`](Self::poll). A bad one is accepted too, and
    /// completes with an error without reaching the device.
    ///
    /// # Errors
    /// Hands the request back if [`depth`](Self::depth) requests are outstanding.
    #[inline(always)]
    pub fn submit(&mut self, request: Request) -> Result<(), Full> {
        let Some(slot) = self.jobs.ring.first_free() else {
            core::hint::cold_path();
            // With this test inline, the caller keeps no value in a register across the call.
            if !self.jobs.can_park() {
                return Err(Full(request));
            }
            self.park(request);
            return Ok(());
        };
        self.jobs.submitted += 1;
        let Request { command, payload, user_data, timeout_ns } = request;
        let data = payload.into_raw();
        slot.stage.set(Stage::Direct);
        slot.set_command(command);
        slot.data.set(data);
        slot.user_data.set(user_data);
        if timeout_ns != NEVER {
            self.submit_with_timeout(slot, timeout_ns);
        } else if self.jobs.fast_path.passes(command, data) {
            self.jobs.stage_plain(slot, command);
        } else {
            self.submit_slow_path(slot);
        }
        Ok(())
    }

    /// Accepts a request that finds no free slot, although the queue is not full.
    #[cold]
    #[inline(never)]
    fn park(&mut self, request: Request) {
        let slot = self.jobs.park().expect("a borrowed slot is vacant");
        slot.init_request(request.command);
        slot.data.set(request.payload.into_raw());
        slot.user_data.set(request.user_data);
        if request.timeout_ns != NEVER {
            self.set_deadline(slot, request.timeout_ns);
        }
    }

    /// Takes `slot`, the first free one, for the request that has just been written to it.
    #[cold]
    fn submit_slow_path(&mut self, slot: SlotRef) {
        let Jobs { fast_path, limits, .. } = &mut self.jobs;
        if fast_path.passes_within_boundary(limits, slot.command(), slot.data.get()) {
            return self.jobs.stage_plain(slot, slot.command());
        }
        self.take_and_admit(slot);
    }

    // This is not inlined, so that the check above needs no stack frame.
    #[inline(never)]
    fn take_and_admit(&mut self, slot: SlotRef) {
        slot.track();
        self.jobs.ring.take_free(slot);
        self.jobs.requeue_behind_parked(slot);
        self.admit(slot);
    }

    /// Checks the request in `slot`, and begins or refuses it.
    fn admit(&mut self, slot: SlotRef) {
        slot.stage.set(Stage::Waiting);
        let mut checked = slot.result.get().and_then(|_| self.jobs.check(slot));
        if checked.is_err_and(|error| error.kind() == ErrorKind::OutOfRange) {
            if self.driver.request_capacity() {
                return self.jobs.out_of_range.stage_last(slot);
            }
            if let Some(capacity) = self.driver.capacity() {
                self.jobs.set_capacity(capacity);
                checked = self.jobs.check(slot);
            }
        }
        match checked {
            Ok(()) => self.jobs.begin(slot),
            Err(error) => self.jobs.complete(slot, Err(error)),
        }
    }

    /// Sends what is staged, notifying the device once, and collects what it has finished.
    /// Never blocks. Returns whether [`pop`](Self::pop) has something.
    #[inline]
    pub fn poll(&mut self) -> bool {
        if self.jobs.needs_prepare {
            self.prepare();
        }
        self.jobs.runnable = false;
        self.driver.poll(&mut self.jobs);
        self.polls_to_tick -= 1;
        if self.polls_to_tick == 0 {
            self.tick();
        }
        self.has_completions()
    }

    /// Does what deadlines, parked requests and split requests need before the driver is polled.
    #[cold]
    fn prepare(&mut self) {
        self.jobs.needs_prepare = false;
        if let Some(cancel_due) = self.cancellation.cancel_due {
            cancel_due(self);
        }
        while let Some(slot) = self.jobs.unpark() {
            self.admit(slot);
        }
        self.jobs.stage_parallel_pieces();
    }

    /// Takes the oldest completion that [`poll`](Self::poll) has collected.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Completion> {
        let slot = self.jobs.ring.free_done()?;
        self.jobs.totals.requests += 1;
        // SAFETY: `submit` stored it, and the slot is free now, so it is not taken again.
        let payload = unsafe { Payload::from_raw(slot.data.get()) };
        let user_data = slot.user_data.get();
        let result = if slot.stage.get().is_plain() {
            Ok(0)
        } else {
            core::hint::cold_path();
            slot.result.get()
        };
        Some(Completion { user_data, result, payload, command: slot.command() })
    }

    /// Submits one request to an empty queue and polls until it completes. The driver's time-out
    /// bounds the wait.
    ///
    /// # Errors
    /// Hands the request back if another is outstanding.
    pub fn execute(&mut self, request: Request) -> Result<Completion, Full> {
        if self.outstanding() != 0 {
            return Err(Full(request));
        }
        self.submit(request)?;
        loop {
            self.poll();
            if let Some(completion) = self.pop() {
                return Ok(completion);
            }
            core::hint::spin_loop();
        }
    }

    /// Runs the driver's time-out checks now. Polling does so periodically. A program that sleeps
    /// between polls calls this after each sleep and poll.
    #[cold]
    pub fn tick(&mut self) {
        self.polls_to_tick = POLLS_PER_TICK;
        self.driver.tick(&mut self.jobs);
    }

    /// Turns the device's interrupts for this queue on or off. To sleep safely: turn them on, poll,
    /// and sleep only if that found nothing and the queue is not [runnable](Self::is_runnable).
    pub fn set_notifications(&mut self, on: bool) {
        self.driver.set_notifications(on);
    }

    /// Whether the last poll left work that another would do at once, such as the next piece of a
    /// large request.
    #[inline]
    pub fn is_runnable(&self) -> bool {
        self.jobs.runnable
    }

    /// Whether [`pop`](Self::pop) has something.
    #[inline]
    pub fn has_completions(&self) -> bool {
        self.jobs.ring.has_done()
    }

    /// How many requests have been submitted and not yet popped.
    #[inline]
    pub fn outstanding(&self) -> usize {
        self.jobs.outstanding()
    }

    /// How many requests can be outstanding.
    #[inline]
    pub fn depth(&self) -> usize {
        self.jobs.depth()
    }

    /// The totals of the requests that have completed, whether popped or not. It looks at every
    /// slot.
    pub fn counters(&self) -> Counters {
        self.jobs.counters()
    }

    /// The device's limits, with its size as last seen.
    pub fn limits(&self) -> &Limits {
        self.jobs.limits()
    }

    /// The error, if the driver has ever given up on a request without being able to quiesce the
    /// device. A request on [raw](Request::raw) memory may then never complete.
    pub fn abandonment(&self) -> Option<Error> {
        self.jobs.abandonment
    }

    /// The driver.
    pub fn driver(&self) -> &D {
        &self.driver
    }

    /// Calls `work` with the driver and its jobs, for example to sleep in a way that is specific to
    /// the driver.
    ///
    /// # Safety
    /// `work` keeps the contract of [`Driver`], and neither moves nor replaces the driver.
    #[inline]
    pub unsafe fn drive<R>(&mut self, work: impl FnOnce(&mut D, &mut Jobs) -> R) -> R {
        work(&mut self.driver, &mut self.jobs)
    }

    /// Like dropping the queue, but returns whether the device was quiesced, so that it accesses no
    /// request's memory any more. That says nothing of the outstanding requests, which are aborted.
    /// [`close_with`](Self::close_with) reports their results.
    pub fn close(mut self) -> bool {
        self.stop(&mut drop)
    }

    /// Like [`close`](Self::close), and calls `each` with every completion that has not been popped.
    ///
    /// A request that had not finished completes with `Aborted`, and may have been carried out in
    /// part or in full. If the device could not be quiesced, such a completion has no buffer, and a
    /// request on [raw](Request::raw) memory has no completion.
    pub fn close_with(mut self, mut each: impl FnMut(Completion)) -> bool {
        self.stop(&mut each)
    }

    fn stop(&mut self, each: &mut dyn FnMut(Completion)) -> bool {
        self.is_stopped = true;
        let aborted = ErrorKind::Aborted.into();
        self.jobs.fail_staged(aborted);
        let is_quiesced = self.driver.stop(&mut self.jobs);
        if is_quiesced {
            self.jobs.fail_in_flight(aborted);
        } else {
            self.jobs.abandon_in_flight(aborted);
        }
        while let Some(slot) =
            self.jobs.held.take_staged().or_else(|| self.jobs.out_of_range.take_staged())
        {
            self.jobs.complete(slot, Err(aborted));
        }
        self.jobs.fail_staged(aborted);
        while let Some(completion) = self.pop() {
            each(completion);
        }
        while let Some(slot) = self.jobs.take_parked() {
            // SAFETY: `submit` stored it, and the request is no longer parked, so it is not taken
            // again. No device has seen it.
            let payload = unsafe { Payload::from_raw(slot.data.get()) };
            let (user_data, command) = (slot.user_data.get(), slot.request());
            each(Completion { user_data, result: Err(aborted), payload, command });
        }
        is_quiesced
    }
}

impl<D: Driver> Drop for Queue<'_, D> {
    fn drop(&mut self) {
        if !self.is_stopped {
            self.stop(&mut drop);
        }
    }
}

impl<D: Driver> fmt::Debug for Queue<'_, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Queue({} of {} outstanding)", self.outstanding(), self.depth())
    }
}

/// A request that was not accepted because the queue was full.
#[derive(Debug)]
pub struct Full(pub Request);

impl From<Full> for Error {
    fn from(_: Full) -> Self {
        Self::new(ErrorKind::Busy, &"the queue is full")
    }
}

impl fmt::Display for Full {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the queue is full")
    }
}

impl core::error::Error for Full {}
