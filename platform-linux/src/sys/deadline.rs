//! Waiting for a peer on a socket that never blocks, with a deadline.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::sys::clock::now;
use crate::{Error, ErrorKind, Result};

/// Sleeps until one of `fds` is ready or `timeout` has passed.
pub(crate) fn sleep_on(fds: &mut [PollFd<'_>], timeout: Option<Duration>) {
    // Whatever ends the wait, the caller's next attempt shows.
    let _ = poll(fds, timeout.and_then(|timeout| Timespec::try_from(timeout).ok()).as_ref());
}

/// When to give up waiting for a peer.
#[derive(Clone, Copy)]
pub(crate) struct Deadline<'a> {
    deadline: Duration,
    /// Ends the wait early by being readable.
    stop_event: Option<BorrowedFd<'a>>,
}

impl<'a> Deadline<'a> {
    pub(crate) fn new(timeout: Duration, stop_event: Option<BorrowedFd<'a>>) -> Self {
        Self { deadline: now().saturating_add(timeout), stop_event }
    }

    /// How much time remains, which is more than none.
    pub(crate) fn left(&self) -> Result<Duration> {
        let left = self.deadline.checked_sub(now());
        left.ok_or_else(|| Error::new(ErrorKind::TimedOut, "the other side did not go on in time"))
    }

    /// Sleeps until `socket` may be ready for `events`.
    pub(crate) fn wait(&self, socket: BorrowedFd<'_>, events: PollFlags) -> Result<()> {
        let stop = PollFd::from_borrowed_fd(self.stop_event.unwrap_or(socket), PollFlags::IN);
        let mut fds = [PollFd::from_borrowed_fd(socket, events), stop];
        sleep_on(&mut fds[..1 + usize::from(self.stop_event.is_some())], Some(self.left()?));
        match fds[1].revents().is_empty() {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Gone, "the server is stopping")),
        }
    }
}
