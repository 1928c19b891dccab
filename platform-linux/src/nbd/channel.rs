//! One queue's use of a connection.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

use super::backend::{NbdBackend, SocketDriver};
use crate::backend::{Channel, Waker, now};
use crate::driver::{Driver, Jobs};
use crate::{ErrorKind, Limits};

/// How long closing a queue waits for the replies that are due, to save the connection.
const CLOSING_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct NbdChannel {
    backend: Arc<NbdBackend>,
    /// Goes back to the backend when the channel is dropped.
    driver: ManuallyDrop<SocketDriver>,
}

impl NbdChannel {
    pub(super) fn new(backend: Arc<NbdBackend>, driver: SocketDriver) -> Self {
        Self { backend, driver: ManuallyDrop::new(driver) }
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
    fn limits(&self) -> Limits {
        self.driver.limits()
    }

    fn depth(&self) -> usize {
        self.driver.depth()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        self.driver.poll(jobs);
        self.report_failure();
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
}

impl Drop for NbdChannel {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        self.backend.release(unsafe { ManuallyDrop::take(&mut self.driver) });
    }
}
