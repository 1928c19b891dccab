//! The [`Driver`] that runs a queue's jobs over one NBD connection.
//!
//! A write, trim or write zeroes that was sent and not answered is a change in doubt: the server may
//! still execute it, on top of anything that is written later. Disconnecting does not cancel it, and
//! qemu-nbd even closes its end at once and goes on writing. So the driver sends such a change again
//! only if the server has closed the connection unasked, as it does when it exits. Otherwise the
//! driver waits for the answer, or fails.

#![allow(unsafe_code, reason = "implements the unsafe `Driver` trait")]

use core::time::Duration;

use blkring_core::driver::{Driver, Job, Jobs, Tag};
use blkring_core::{Error, ErrorKind, Limits};

use super::error::is_shutdown;
use super::jobs::{self, JobOwner};
use super::{Connection, Link, Memory};

const MAY_STILL_WRITE: Error =
    Error::new(ErrorKind::Gone, &"the NBD server may still be writing on the lost connection");

#[derive(Clone, Copy, Debug)]
enum State {
    Up,
    Paused(Pause),
    /// The stream failed with this error, and the link is establishing a new one.
    Reconnecting(Error),
    Down(Error),
}

/// The stream still works, but no request is started while the changes in doubt are unanswered.
#[derive(Clone, Copy, Debug)]
struct Pause {
    /// A time-out or `NBD_ESHUTDOWN`, whichever came last.
    cause: Error,
    has_timed_out: bool,
    deadline: Duration,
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
    has_left_changes_in_doubt: bool,
}

impl<L: Link, M: Memory> NbdDriver<L, M> {
    /// Creates a driver whose queue depth is the number of slots in `connection`. If the server
    /// leaves a request unanswered for `timeout`, the driver ends the connection, unless the link
    /// [waits for late replies](Link::late_reply_timeout).
    pub fn new(link: L, mut connection: Connection<M>, timeout: Duration) -> Self {
        connection.disconnect_on_shutdown();
        let max_effect_bytes = jobs::max_effect_bytes(connection.export());
        Self {
            link,
            connection,
            state: State::Up,
            timeout,
            max_effect_bytes,
            has_left_changes_in_doubt: false,
        }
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
            State::Up | State::Paused(_) | State::Reconnecting(_) => None,
        }
    }

    /// Whether the driver has failed with changes unanswered, which the server may still execute.
    #[doc(hidden)]
    pub fn has_left_changes_in_doubt(&self) -> bool {
        self.has_left_changes_in_doubt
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
            State::Paused(pause) => return self.receive_late_replies(jobs, pause),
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
        if is_shutdown(cause) {
            self.pause_or_abandon(jobs, cause);
        } else {
            self.abandon_stream(jobs, cause, cause.kind() == ErrorKind::Gone);
        }
    }

    /// Handles a time-out or `NBD_ESHUTDOWN`, after which replies can still arrive.
    #[cold]
    fn pause_or_abandon(&mut self, jobs: &mut Jobs, cause: Error) {
        let allowed = self.link.late_reply_timeout();
        if allowed.is_zero() || !self.connection.has_changes_in_doubt() {
            return self.abandon_stream(jobs, cause, false);
        }
        self.connection.hold_unsent();
        let deadline = self.link.now().saturating_add(allowed);
        self.state = State::Paused(Pause { cause, has_timed_out: !is_shutdown(cause), deadline });
        jobs.poll_again();
    }

    #[cold]
    fn receive_late_replies(&mut self, jobs: &mut Jobs, mut pause: Pause) {
        let mut owner = JobOwner::new(jobs, &mut self.max_effect_bytes);
        // The server cannot answer a partly sent request until it has the rest.
        let sent = self.connection.send(&mut self.link, &owner);
        match self.connection.receive(&mut self.link, &mut owner).and(sent) {
            Ok(()) => {}
            Err(error) if is_shutdown(error) => {
                pause.cause = error;
                jobs.poll_again();
            }
            // A close after a time-out may come from a server that has given up on the stalled
            // request without stopping it.
            Err(error) => {
                let has_exited = error.kind() == ErrorKind::Gone && !pause.has_timed_out;
                return self.abandon_stream(jobs, error, has_exited);
            }
        }
        let now = self.link.now();
        if !self.connection.has_changes_in_doubt() {
            if is_shutdown(pause.cause) {
                return self.abandon_stream(jobs, pause.cause, false);
            }
            // Keeping the connection lets a later flush cover the writes that it has acknowledged.
            if self.connection.release_held() {
                self.state = State::Up;
                return jobs.poll_again();
            }
            pause.deadline = pause.deadline.min(now.saturating_add(self.timeout));
        }
        self.state = State::Paused(pause);
        if now >= pause.deadline {
            self.abandon_stream(jobs, pause.cause, false);
        }
    }

    /// Gives up the stream, and reconnects if the link can and that is safe. `has_server_exited`
    /// means that the server closed the stream unasked.
    #[cold]
    fn abandon_stream(&mut self, jobs: &mut Jobs, cause: Error, has_server_exited: bool) {
        // "Terminating the transmission phase": the client sends NBD_CMD_DISC first, unless the
        // server violated the protocol.
        if cause.kind() != ErrorKind::Protocol {
            self.disconnect();
        }
        let has_changes_in_doubt = self.connection.has_changes_in_doubt();
        if !self.link.lost(has_changes_in_doubt) {
            self.fail_permanently(jobs, cause);
        } else if has_changes_in_doubt && !has_server_exited {
            self.fail_permanently(jobs, MAY_STILL_WRITE);
        } else {
            self.state = State::Reconnecting(cause);
            // A job that was cancelled too late for the old stream is not sent on the new one.
            for index in 0..jobs.depth() {
                if let Some(tag) = jobs.at(index).filter(Job::is_cancelled).map(|job| job.tag()) {
                    self.cancel(jobs, tag);
                }
            }
            jobs.poll_again();
        }
    }

    fn disconnect(&mut self) {
        if matches!(self.state, State::Up | State::Paused(_)) {
            // The connection is being abandoned, so a failure to send NBD_CMD_DISC changes nothing.
            let _ = self.connection.disconnect_now(&mut self.link);
        }
    }

    #[cold]
    fn fail_permanently(&mut self, jobs: &mut Jobs, error: Error) {
        self.state = State::Down(error);
        self.has_left_changes_in_doubt = self.connection.has_changes_in_doubt();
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
        if let State::Paused(pause) = self.state {
            return self.receive_late_replies(jobs, pause);
        }
        let timeout_error = |this: &mut Self| match this.state {
            State::Up => this.connection.check_time(this.link.now(), this.timeout).err(),
            _ => None,
        };
        if timeout_error(self).is_some() {
            // The reply may be waiting in the stream because this side has not polled for a while.
            self.exchange(jobs, true);
            if let Some(error) = timeout_error(self) {
                self.pause_or_abandon(jobs, error);
            }
        }
    }

    /// NBD has no command to cancel a request, so one that the server has seen runs to its end.
    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        let Some(index) = jobs.get(tag).map(|job| job.index() as u16) else { return };
        // The driver reconnects only if the old server can execute no further change.
        let is_stream_lost = matches!(self.state, State::Reconnecting(_));
        let mut owner = JobOwner::new(jobs, &mut self.max_effect_bytes);
        self.connection.cancel(index, is_stream_lost, &mut owner);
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
