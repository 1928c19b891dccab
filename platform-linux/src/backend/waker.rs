//! The descriptors on which a queue sleeps until its channel can make progress.

#![allow(unsafe_code, reason = "borrows a descriptor by its number")]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

/// A descriptor that becomes ready when a channel should be polled. It is used only until that
/// channel is next polled, and must stay open so long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waker {
    pub(crate) fd: RawFd,
    pub(crate) wants_writable: bool,
    pub(crate) is_counter: bool,
    epoch: u64,
}

impl Waker {
    /// A non-blocking eventfd or timerfd. The queue reads it to clear it.
    pub fn counter(fd: impl AsFd) -> Self {
        Self { is_counter: true, ..Self::readable(fd) }
    }

    /// A descriptor that is readable, or hung up, until the channel has been polled.
    pub fn readable(fd: impl AsFd) -> Self {
        Self { fd: fd.as_fd().as_raw_fd(), wants_writable: false, is_counter: false, epoch: 0 }
    }

    /// Also wakes when the descriptor is writable, if `wanted`.
    #[must_use]
    pub fn or_writable(self, wanted: bool) -> Self {
        Self { wants_writable: wanted, ..self }
    }

    /// Distinguishes this descriptor from an earlier one with the same number, as after
    /// reconnecting.
    #[must_use]
    pub fn epoch(self, epoch: u64) -> Self {
        Self { epoch, ..self }
    }

    /// A duplicate of the descriptor, if it is an eventfd.
    pub fn event_fd(&self) -> Option<OwnedFd> {
        self.borrow().try_clone_to_owned().ok().filter(|_| self.is_counter)
    }

    pub(crate) fn borrow(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps it open. If it has just closed it, the only use is to remove
        // it from our own epoll set, which harms no other owner of the number.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}
