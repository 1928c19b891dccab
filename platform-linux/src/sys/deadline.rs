//! Deadlines, and waiting for descriptors with `poll`.

#![cfg_attr(not(feature = "server"), allow(dead_code, reason = "each backend uses only a part"))]

use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::clock::now;
use crate::{Error, ErrorKind, Result};

/// Sleeps until one of `fds` is ready, `timeout` has passed, or a signal handler has run.
fn poll_fds(fds: &mut [PollFd<'_>], timeout: Option<Duration>) -> Result<(), Errno> {
    // A time-out too long for a `timespec` is as good as none.
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    match poll(fds, timeout.as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// Sleeps until one of `fds` is ready or `timeout` has passed. It may return early, so the caller
/// must check `revents` or retry its operation.
pub(crate) fn sleep_on(fds: &mut [PollFd<'_>], timeout: Option<Duration>) {
    // To the caller, a failed `poll` is a spurious wake-up.
    let _ = poll_fds(fds, timeout);
}

/// Which descriptors were ready when [`wait_ready`] returned.
#[derive(Clone, Copy, Debug)]
pub(super) struct Readiness {
    pub(super) fd: bool,
    pub(super) extra_fd: bool,
}

/// Sleeps for at most `timeout`, until `fd` is ready for `events` or `extra_fd` is readable.
pub(super) fn wait_ready(
    fd: BorrowedFd<'_>,
    events: PollFlags,
    extra_fd: Option<BorrowedFd<'_>>,
    timeout: Duration,
) -> Result<Readiness, Errno> {
    let extra = PollFd::from_borrowed_fd(extra_fd.unwrap_or(fd), PollFlags::IN);
    let mut fds = [PollFd::from_borrowed_fd(fd, events), extra];
    poll_fds(&mut fds[..1 + usize::from(extra_fd.is_some())], Some(timeout))?;
    let [fd, extra_fd] = fds.map(|entry| !entry.revents().is_empty());
    Ok(Readiness { fd, extra_fd })
}

/// A time on the monotonic clock at which to stop waiting. One deadline can bound many waits, so a
/// peer that sends a byte at a time cannot extend it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline<'a> {
    expiry: Duration,
    /// The time that was allowed, for the error message.
    timeout: Duration,
    /// What is being waited for, for the error message.
    awaited: &'static str,
    /// Cancels a wait by becoming readable.
    stop_event: Option<BorrowedFd<'a>>,
}

impl<'a> Deadline<'a> {
    /// The deadline that is `timeout` from now.
    pub(crate) fn after(timeout: Duration) -> Self {
        let expiry = now().saturating_add(timeout);
        Self { expiry, timeout, awaited: "the peer", stop_event: None }
    }

    /// Names what is awaited in the error, as in "timed out after 30s waiting for the NBD server".
    pub(crate) fn waiting_for(self, awaited: &'static str) -> Self {
        Self { awaited, ..self }
    }

    /// Makes [`wait`](Self::wait) fail once `stop_event` is readable. A server passes the eventfd
    /// that it signals when it stops.
    pub(crate) fn with_stop_event(self, stop_event: BorrowedFd<'a>) -> Self {
        Self { stop_event: Some(stop_event), ..self }
    }

    /// The time until the deadline, or zero if it has passed.
    pub(crate) fn remaining(&self) -> Duration {
        self.expiry.saturating_sub(now())
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.remaining().is_zero()
    }

    /// Fails with `TimedOut` if the deadline has passed.
    pub(crate) fn check(&self) -> Result<()> {
        if self.has_expired() { Err(self.timeout_error()) } else { Ok(()) }
    }

    /// The `TimedOut` error that says how long was allowed, and for what.
    #[cold]
    pub(crate) fn timeout_error(&self) -> Error {
        let Self { timeout, awaited, .. } = self;
        let message = format_args!("timed out after {timeout:?} waiting for {awaited}");
        Error::new(ErrorKind::TimedOut, message)
    }

    /// Sleeps until `fd` is ready for `events`, or at most until the deadline. Success does not
    /// mean that it is ready: the caller retries its operation, and waits again if that would block.
    ///
    /// # Errors
    /// `TimedOut` if the deadline had already passed, and `Gone` if the stop event is readable.
    pub(crate) fn wait(&self, fd: BorrowedFd<'_>, events: PollFlags) -> Result<()> {
        self.check()?;
        match wait_ready(fd, events, self.stop_event, self.remaining()) {
            Ok(Readiness { extra_fd: true, .. }) => {
                Err(Error::new(ErrorKind::Gone, "the server is stopping"))
            }
            // A failed `poll` counts as a spurious wake-up. The deadline bounds the retries.
            Ok(_) | Err(_) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_timeout_says_how_long_and_for_what() {
        let (socket, _peer) = UnixStream::pair().unwrap();
        let deadline = Deadline::after(Duration::from_millis(5)).waiting_for("a reply");
        let error = (0..100).find_map(|_| deadline.wait(socket.as_fd(), PollFlags::IN).err());
        let expected = Error::new(ErrorKind::TimedOut, "timed out after 5ms waiting for a reply");
        assert_eq!(error, Some(expected));
    }

    #[test]
    fn the_stop_event_cancels_a_wait() {
        let (socket, _peer) = UnixStream::pair().unwrap();
        let (stop_event, mut trigger) = UnixStream::pair().unwrap();
        trigger.write_all(&[1]).unwrap();
        let deadline = Deadline::after(Duration::MAX).with_stop_event(stop_event.as_fd());
        let error = deadline.wait(socket.as_fd(), PollFlags::IN).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Gone);
    }
}
