//! An export behind a queue.

use core::time::Duration;

use blkring_core::driver::{Driver, Jobs};
use blkring_core::{Error, ErrorKind, Limits};

use super::jobs::{self, JobOwner};
use super::{Connection, Link, Memory};

#[derive(Clone, Copy, Debug)]
enum State {
    Up,
    /// The link is looking for a new stream, after losing one to this error.
    Reconnecting(Error),
    Down(Error),
}

/// The driver for one connection. It reports extents if `base:allocation` was the first context
/// that the handshake asked for, so ask for no other first.
///
/// Dropping it tells the server, if the stream has room.
#[derive(Debug)]
pub struct NbdDriver<L: Link, M: Memory> {
    link: L,
    connection: Connection<M>,
    state: State,
    timeout: Duration,
    max_effect_bytes: u64,
}

impl<L: Link, M: Memory> NbdDriver<L, M> {
    /// A driver with as many requests in flight as `connection` has slots. A request that the
    /// server leaves unanswered for `timeout` ends the connection.
    pub fn new(link: L, mut connection: Connection<M>, timeout: Duration) -> Self {
        connection.leave_on_shutdown();
        let max_effect_bytes = jobs::max_effect_bytes(connection.export());
        Self { link, connection, state: State::Up, timeout, max_effect_bytes }
    }

    /// The link.
    pub fn link(&self) -> &L {
        &self.link
    }

    /// The connection.
    pub fn connection(&self) -> &Connection<M> {
        &self.connection
    }

    /// Why the connection ended for good, if it has. Every request then fails with this.
    pub fn failure(&self) -> Option<Error> {
        match self.state {
            State::Down(error) => Some(error),
            State::Up | State::Reconnecting(_) => None,
        }
    }

    /// The half of [`Driver::poll`] that sends, for a platform that will hear of replies anyway.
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
        let replies_due = self.connection.in_flight() > 0;
        self.start_staged(jobs);
        let mut owner = JobOwner::new(jobs, &mut self.max_effect_bytes);
        let mut outcome = self.connection.send(&mut self.link, &owner);
        // Also while a send is stuck: the server may not read on until its replies are taken.
        if replies_due && (receives || outcome.is_err()) {
            outcome = self.connection.receive(&mut self.link, &mut owner).and(outcome);
        }
        if let Err(error) = outcome {
            self.lose(jobs, error);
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
    fn lose(&mut self, jobs: &mut Jobs, cause: Error) {
        // "Terminating the transmission phase": only a server that breaks a rule is just hung up on.
        if cause.kind() != ErrorKind::Protocol {
            self.take_leave();
        }
        if self.link.lost(self.connection.has_changes_in_doubt()) {
            self.state = State::Reconnecting(cause);
            jobs.poll_again();
        } else {
            self.go_down(jobs, cause);
        }
    }

    fn take_leave(&mut self) {
        if matches!(self.state, State::Up) {
            // There is nothing to be done about a failure, and nothing is lost by it.
            let _ = self.connection.disconnect_now(&mut self.link);
        }
    }

    #[cold]
    fn go_down(&mut self, jobs: &mut Jobs, error: Error) {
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
            Err(error) => self.go_down(jobs, error),
        }
    }
}

// SAFETY: only the CPU touches a job's memory, and only through a job in flight.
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
        let is_late = |this: &mut Self| match this.state {
            State::Up => this.connection.check_time(this.link.now(), this.timeout).err(),
            _ => None,
        };
        if is_late(self).is_some() {
            // The reply may have come long ago, and only this side been slow.
            self.exchange(jobs, true);
            if let Some(error) = is_late(self) {
                self.lose(jobs, error);
            }
        }
    }

    /// Ends the connection only if requests are in flight; an idle driver can serve another queue.
    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        if self.connection.in_flight() > 0 {
            self.take_leave();
            let detail = &"an NBD queue was closed with requests in flight";
            self.go_down(jobs, Error::new(ErrorKind::Aborted, detail));
        }
        true
    }
}

impl<L: Link, M: Memory> Drop for NbdDriver<L, M> {
    fn drop(&mut self) {
        self.take_leave();
    }
}
