//! The descriptors that announce a channel's progress, and sleeping on them.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr;
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

use crate::backend::Context;
use crate::{RequestError, Result};

/// A descriptor that becomes ready when a channel should be polled. It is used only until that
/// channel is next polled, and must stay open so long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waker {
    pub(super) fd: RawFd,
    pub(super) wants_room: bool,
    pub(super) is_counter: bool,
    epoch: u64,
}

impl Waker {
    /// An eventfd that does not block. The queue clears it.
    pub fn counter(fd: impl AsFd) -> Self {
        Self { is_counter: true, ..Self::readable(fd) }
    }

    /// A descriptor that is readable, or hung up, until the channel has been polled.
    pub fn readable(fd: impl AsFd) -> Self {
        Self { fd: fd.as_fd().as_raw_fd(), wants_room: false, is_counter: false, epoch: 0 }
    }

    /// Also wakes when the descriptor is writable, if `wanted`.
    #[must_use]
    pub fn or_writable(self, wanted: bool) -> Self {
        Self { wants_room: wanted, ..self }
    }

    /// Tells this descriptor from an earlier one with the same number, as after reconnecting.
    #[must_use]
    pub fn epoch(self, epoch: u64) -> Self {
        Self { epoch, ..self }
    }

    /// A duplicate of the descriptor, if it is an eventfd.
    pub fn event_fd(&self) -> Option<OwnedFd> {
        self.borrow().try_clone_to_owned().ok().filter(|_| self.is_counter)
    }

    pub(super) fn borrow(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps it open. If it has just closed it, the only use is to remove
        // it from our own epoll set, which harms no other owner of the number.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}

/// An eventfd for [`Waker::counter`].
pub fn event_fd() -> Result<OwnedFd> {
    eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).context("cannot make an eventfd")
}

/// Makes an eventfd readable.
pub fn signal(event_fd: impl AsFd) {
    // It fails only if the counter is full, and so readable already.
    let _ = rustix::io::write(event_fd, &1u64.to_ne_bytes());
}

/// More than any channel has. Room for them is made beforehand.
pub(super) const MOST_WAKERS: usize = 8;

/// Scratch space for sleeping, kept so that no sleep allocates.
#[derive(Debug)]
pub(super) struct Sleeper {
    pub(super) wakers: Vec<Waker>,
    entries: Vec<libc::pollfd>,
}

impl Sleeper {
    pub(super) fn new() -> Self {
        Self { wakers: Vec::with_capacity(MOST_WAKERS), entries: Vec::with_capacity(MOST_WAKERS) }
    }

    /// Sleeps until a waker is ready or `timeout` has passed, with `mask` as the signal mask.
    pub(super) fn sleep(
        &mut self,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<(), RequestError> {
        self.entries.clear();
        self.entries.extend(self.wakers.iter().map(|waker| {
            let events = libc::POLLIN | if waker.wants_room { libc::POLLOUT } else { 0 };
            libc::pollfd { fd: waker.fd, events, revents: 0 }
        }));
        let timeout =
            libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
        let (entries, count) = (self.entries.as_mut_ptr(), self.entries.len() as libc::nfds_t);
        // SAFETY: every pointer is valid for the call, and `count` is the array's length.
        if unsafe { libc::ppoll(entries, count, &timeout, mask.map_or(ptr::null(), ptr::from_ref)) }
            < 0
        {
            return Err(crate::Error::from(std::io::Error::last_os_error()).into());
        }
        for (waker, entry) in self.wakers.iter().zip(&self.entries) {
            if waker.is_counter && entry.revents != 0 {
                let _ = rustix::io::read(waker.borrow(), &mut [0; 8]);
            }
        }
        Ok(())
    }
}
