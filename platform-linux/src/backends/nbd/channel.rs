//! The channel that connects one queue to an NBD connection.

#![allow(unsafe_code, reason = "implements the unsafe `Driver` trait, and uses `ManuallyDrop`")]

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backend::{NbdBackend, SocketDriver};
use super::coalescer::ReplyCoalescer;
use crate::backend::{Channel, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::sys::deadline::Deadline;
use crate::{ErrorKind, RequestError};

/// How long closing a queue waits for outstanding replies, so that the connection can be reused.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

const OTHER_QUEUE_LOST: RequestError = RequestError::new(
    ErrorKind::Gone,
    &"another queue lost its NBD connection, on which the server may still be writing",
);

/// What the next poll does. Skipping a receive saves a system call and loses no wake-up, because an
/// unread reply keeps the socket readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum NextPoll {
    /// Sends if there is something new to send, and otherwise receives.
    SendOrReceive,
    /// Only sends, because the queue is about to sleep on the socket.
    SendOnly,
    /// Sends and receives, so that a steady flow of requests cannot starve the replies.
    SendAndReceive,
    /// Sends and receives, and tells the coalescer how many replies arrived during its sleep.
    AfterCoalescing,
}

pub(super) struct NbdChannel {
    backend: Arc<NbdBackend>,
    /// Returned to the backend when the channel is dropped.
    driver: ManuallyDrop<SocketDriver>,
    next_poll: NextPoll,
    coalescer: ReplyCoalescer,
}

impl NbdChannel {
    pub(super) fn new(backend: Arc<NbdBackend>, driver: SocketDriver) -> Self {
        Self {
            backend,
            driver: ManuallyDrop::new(driver),
            next_poll: NextPoll::SendOrReceive,
            coalescer: ReplyCoalescer::new(),
        }
    }

    fn poll_after_coalescing(&mut self, jobs: &mut Jobs) {
        let counts = |it: &SocketDriver| (it.connection().in_flight(), it.link().received_bytes);
        let (in_flight, bytes) = counts(&self.driver);
        self.driver.poll(jobs);
        let (left, bytes_now) = counts(&self.driver);
        self.coalescer.record_batch(
            in_flight,
            in_flight.saturating_sub(left),
            bytes_now.wrapping_sub(bytes),
        );
    }

    /// Tells the other queues of a failure, before the program can see it in a completion.
    #[inline]
    fn report_failure(&self) {
        if let Some(failure) = self.driver.failure() {
            _ = self.backend.failure.set(failure);
            if self.driver.has_left_changes_in_doubt() {
                self.backend.has_changes_in_doubt.store(true, Relaxed);
            }
        }
    }

    /// Fails the staged jobs if another queue has left changes in doubt. Relaxed ordering is enough,
    /// because a request is later than that failure only if the program has synchronised the two.
    #[inline]
    fn check_other_queues(&self, jobs: &mut Jobs) {
        if self.backend.has_changes_in_doubt.load(Relaxed) {
            jobs.fail_staged(self.driver.failure().unwrap_or(OTHER_QUEUE_LOST));
        }
    }
}

// SAFETY: every job is passed to `driver`, which upholds the trait's contract. `stop` leaves it
// with no request in flight, so it refers to none of this queue's jobs when another queue reuses
// it.
unsafe impl Driver for NbdChannel {
    forward_driver!(driver, except poll, set_notifications, tick, stop);

    fn poll(&mut self, jobs: &mut Jobs) {
        self.check_other_queues(jobs);
        match mem::replace(&mut self.next_poll, NextPoll::SendOrReceive) {
            NextPoll::SendOrReceive if !jobs.has_staged() => self.driver.poll(jobs),
            NextPoll::SendOrReceive | NextPoll::SendOnly => {
                self.next_poll = NextPoll::SendAndReceive;
                self.driver.send(jobs);
            }
            NextPoll::SendAndReceive => self.driver.poll(jobs),
            NextPoll::AfterCoalescing => self.poll_after_coalescing(jobs),
        }
        self.report_failure();
    }

    fn set_notifications(&mut self, on: bool) {
        if on {
            self.next_poll = NextPoll::SendOnly;
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.check_other_queues(jobs);
        self.driver.tick(jobs);
        self.report_failure();
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        let deadline = Deadline::after(DRAIN_TIMEOUT);
        while self.driver.connection().in_flight() > 0 && self.driver.link().is_up() {
            let has_output = self.driver.connection().wants_to_send();
            let remaining = deadline.remaining();
            let waited = self.driver.link().transport.wait(has_output, None, remaining);
            if waited.is_err() || remaining.is_zero() {
                break;
            }
            jobs.fail_staged(ErrorKind::Aborted.into());
            self.driver.poll(jobs);
        }
        let is_quiesced = self.driver.stop(jobs);
        self.report_failure();
        is_quiesced
    }
}

impl Channel for NbdChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend(self.driver.link().waker(self.driver.connection().wants_to_send()));
    }

    fn sleep(
        &mut self,
        _: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        let connection = self.driver.connection();
        if mask.is_some() || connection.wants_to_send() || !self.driver.link().is_up() {
            return None;
        }
        std::thread::sleep(self.coalescer.next_sleep(connection.in_flight())?.min(timeout));
        self.next_poll = NextPoll::AfterCoalescing;
        Some(Ok(()))
    }
}

impl Drop for NbdChannel {
    fn drop(&mut self) {
        // SAFETY: this is the only place that takes `driver`, and the channel is being dropped, so
        // the field is not accessed again.
        self.backend.release(unsafe { ManuallyDrop::take(&mut self.driver) });
    }
}
