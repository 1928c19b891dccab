//! One queue's use of a connection.

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;
use std::time::Duration;

use super::backend::{NbdBackend, SocketDriver};
use super::pacer::Pacer;
use crate::backend::{Channel, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::sys::clock::now;
use crate::{ErrorKind, RequestError};

/// How long closing a queue waits for the replies that are due, to save the connection.
const CLOSING_PATIENCE: Duration = Duration::from_secs(5);

/// What the next poll does. A reply that a poll leaves in the socket keeps it readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Next {
    /// Sends if there is something new to send, and otherwise receives.
    Either,
    /// Only sends, because a sleep on the socket follows.
    Send,
    /// Receives too, so that a steady flow of requests cannot starve the replies.
    Both,
    /// Receives too, and tells the pacer what its nap has gathered.
    AfterNap,
}

pub(super) struct NbdChannel {
    backend: Arc<NbdBackend>,
    /// Goes back to the backend when the channel is dropped.
    driver: ManuallyDrop<SocketDriver>,
    next: Next,
    pacer: Pacer,
}

impl NbdChannel {
    pub(super) fn new(backend: Arc<NbdBackend>, driver: SocketDriver) -> Self {
        Self { backend, driver: ManuallyDrop::new(driver), next: Next::Either, pacer: Pacer::new() }
    }

    fn poll_after_nap(&mut self, jobs: &mut Jobs) {
        let counts = |it: &SocketDriver| (it.connection().in_flight(), it.link().received_bytes);
        let (in_flight, bytes) = counts(&self.driver);
        self.driver.poll(jobs);
        let (left, bytes_now) = counts(&self.driver);
        self.pacer.gathered(
            in_flight,
            in_flight.saturating_sub(left),
            bytes_now.wrapping_sub(bytes),
        );
    }

    #[inline]
    fn report_failure(&self) {
        if let Some(failure) = self.driver.failure() {
            _ = self.backend.failure.set(failure);
        }
    }
}

// SAFETY: every job goes through `driver`, which passes to another queue only with none in flight.
unsafe impl Driver for NbdChannel {
    forward_driver!(driver, except poll, set_notifications, tick, stop);

    fn poll(&mut self, jobs: &mut Jobs) {
        match mem::replace(&mut self.next, Next::Either) {
            Next::Either if !jobs.has_staged() => self.driver.poll(jobs),
            Next::Either | Next::Send => {
                self.next = Next::Both;
                self.driver.send(jobs);
            }
            Next::Both => self.driver.poll(jobs),
            Next::AfterNap => self.poll_after_nap(jobs),
        }
        self.report_failure();
    }

    fn set_notifications(&mut self, on: bool) {
        if on {
            self.next = Next::Send;
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.driver.tick(jobs);
        self.report_failure();
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        let deadline = now() + CLOSING_PATIENCE;
        while self.driver.connection().in_flight() > 0 && self.driver.link().is_up() {
            let to_send = self.driver.connection().wants_to_send();
            let patience = deadline.saturating_sub(now());
            let waited = self.driver.link().transport.wait(to_send, None, patience);
            if waited.is_err() || patience.is_zero() {
                break;
            }
            jobs.fail_staged(ErrorKind::Aborted.into());
            self.driver.poll(jobs);
        }
        self.driver.stop(jobs)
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
        std::thread::sleep(self.pacer.nap(connection.in_flight())?.min(timeout));
        self.next = Next::AfterNap;
        Some(Ok(()))
    }
}

impl Drop for NbdChannel {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        self.backend.release(unsafe { ManuallyDrop::take(&mut self.driver) });
    }
}
