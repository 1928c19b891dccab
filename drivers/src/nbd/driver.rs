//! The [`Driver`] that runs a queue's jobs over one NBD connection.

#![allow(unsafe_code, reason = "implements the unsafe `Driver` trait")]

use core::time::Duration;

use blkring_core::driver::{Driver, Jobs};
use blkring_core::{Error, ErrorKind, Limits};

use super::jobs::{self, JobOwner};
use super::{Connection, Link, Memory};

#[derive(Clone, Copy, Debug)]
enum State {
    Up,
    /// The stream failed with this error, and the link is establishing a new one.
    Reconnecting(Error),
    Down(Error),
}

/// The driver for one NBD connection. It reports extents only if `base:allocation` was the first
/// metadata context that the handshake requested.
///
/// Dropping it sends `NBD_CMD_DISC`, if the stream can take that without blocking.
#[derive(Debug)]
pub struct NbdDriver<L: Link, M: Memory> {
    link: L,
    connection: Connection<M>,
    state: State,
    timeout: Duration,
    max_effect_bytes: u64,
}

impl<L: Link, M: Memory> NbdDriver<L, M> {
    /// Creates a driver whose queue depth is the number of slots in `connection`. If the server
    /// leaves a request unanswered for `timeout`, the driver ends the connection.
    pub fn new(link: L, mut connection: Connection<M>, timeout: Duration) -> Self {
        connection.disconnect_on_shutdown();
        let max_effect_bytes = jobs::max_effect_bytes(connection.export());
        Self { link, connection, state: State::Up, timeout, max_effect_bytes }
    }

    /// The stream and clock that the driver runs on.
    pub fn link(&self) -> &L {
        &self.link
    }

    /// The state of the transmission phase.
    pub fn connection(&self) -> &Connection<M> {
        &self.connection
    }

    /// The error that ended the connection permanently, if any. Every request then fails with it.
    pub fn failure(&self) -> Option<Error> {
        match self.state {
            State::Down(error) => Some(error),
            State::Up | State::Reconnecting(_) => None,
        }
    }

    /// Performs only the sending half of [`Driver::poll`]. This saves a receive call on a platform
    /// that is notified when replies arrive.
    #[inline]
    pub fn send(&mut self, jobs: &mut Jobs) {
        self.exchange(jobs, false);
    }

    #[inline]
    fn exchange(&mut self, jobs: &mut Jobs, receives: bool) {
        match self.state {
            State::Up => {}
            State::Reconnecting(cause) => return self.reconnect(jobs, cause),
            State::Down(error) => return jobs.fail_staged(error),
        }
        let expects_replies = self.connection.in_flight() > 0;
        self.start_staged(jobs);
        let mut owner = JobOwner::new(jobs, &mut self.max_effect_bytes);
        let mut outcome = self.connection.send(&mut self.link, &owner);
        // Receive even if sending made no progress: the server may not read more requests until its
        // replies have been read.
        if expects_replies && (receives || outcome.is_err()) {
            outcome = self.connection.receive(&mut self.link, &mut owner).and(outcome);
        }
        if let Err(error) = outcome {
            self.handle_stream_error(jobs, error);
        }
    }

    #[inline]
    fn start_staged(&mut self, jobs: &mut Jobs) {
        while let Some(mut job) = jobs.start() {
            let (index, id) = (job.index() as u16, job.tag().0);
            let request =
                jobs::request_for(&mut job, self.connection.export(), self.max_effect_bytes);
            if let Err(error) = request.and_then(|it| self.connection.submit(index, id, it)) {
                job.finish(Err(error));
            }
        }
    }

    #[cold]
    fn handle_stream_error(&mut self, jobs: &mut Jobs, cause: Error) {
        // "Terminating the transmission phase": the client sends NBD_CMD_DISC first, unless the
        // server violated the protocol.
        if cause.kind() != ErrorKind::Protocol {
            self.disconnect();
        }
        if self.link.lost(self.connection.has_changes_in_doubt()) {
            self.state = State::Reconnecting(cause);
            jobs.poll_again();
        } else {
            self.fail_permanently(jobs, cause);
        }
    }

    fn disconnect(&mut self) {
        if matches!(self.state, State::Up) {
            // The connection is being abandoned, so a failure to send NBD_CMD_DISC changes nothing.
            let _ = self.connection.disconnect_now(&mut self.link);
        }
    }

    #[cold]
    fn fail_permanently(&mut self, jobs: &mut Jobs, error: Error) {
        self.state = State::Down(error);
        self.connection.fail_all(&mut JobOwner::new(jobs, &mut self.max_effect_bytes), error);
        jobs.fail_staged(error);
    }

    #[cold]
    fn reconnect(&mut self, jobs: &mut Jobs, cause: Error) {
        let Some(export) = self.link.reconnect().transpose() else { return };
        let mut owner = JobOwner::new(jobs, &mut self.max_effect_bytes);
        match export.and_then(|export| self.connection.resume(export, &mut owner, cause)) {
            Ok(()) => {
                self.state = State::Up;
                jobs.poll_again();
            }
            Err(error) => self.fail_permanently(jobs, error),
        }
    }
}

// SAFETY: there is no DMA. Only the CPU accesses a job's memory, during a call to this driver, and
// only after looking the job up among those in flight.
unsafe impl<L: Link, M: Memory> Driver for NbdDriver<L, M> {
    fn limits(&self) -> Limits {
        self.connection.export().limits()
    }

    fn depth(&self) -> usize {
        self.connection.depth()
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        self.exchange(jobs, true);
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        let timeout_error = |this: &mut Self| match this.state {
            State::Up => this.connection.check_time(this.link.now(), this.timeout).err(),
            _ => None,
        };
        if timeout_error(self).is_some() {
            // The reply may be waiting in the stream because this side has not polled for a while.
            self.exchange(jobs, true);
            if let Some(error) = timeout_error(self) {
                self.handle_stream_error(jobs, error);
            }
        }
    }

    /// Ends the connection only if requests are in flight; an idle driver can serve another queue.
    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        if self.connection.in_flight() > 0 {
            self.disconnect();
            let detail = &"an NBD queue was closed with requests in flight";
            self.fail_permanently(jobs, Error::new(ErrorKind::Aborted, detail));
        }
        true
    }
}

impl<L: Link, M: Memory> Drop for NbdDriver<L, M> {
    fn drop(&mut self) {
        self.disconnect();
    }
}
