//! The descriptors on which a queue sleeps until its channel can make progress.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

/// A descriptor that becomes ready when a channel should be polled.
///
/// A waker keeps its descriptor open, so the queue can never act on a number that has since been
/// closed and reused. The queue drops the waker when the channel stops reporting it.
#[derive(Clone, Debug)]
pub struct Waker {
    /// `None` if the descriptor could not be duplicated. The queue then wakes at its next tick.
    fd: Option<Arc<OwnedFd>>,
    /// The number of the channel's own descriptor, and the epoch. They are only compared.
    identity: (RawFd, u64),
    pub(crate) wants_writable: bool,
    pub(crate) is_counter: bool,
}

impl Waker {
    /// A non-blocking eventfd or timerfd. The queue reads it to clear it.
    pub fn shared_counter(fd: &Arc<OwnedFd>) -> Self {
        Self { is_counter: true, ..Self::shared_readable(fd) }
    }

    /// A descriptor that is readable, or hung up, until the channel has been polled.
    pub fn shared_readable(fd: &Arc<OwnedFd>) -> Self {
        Self::new(Some(fd.clone()), fd.as_raw_fd())
    }

    /// Like [`shared_counter`](Self::shared_counter), at the cost of duplicating the descriptor.
    #[doc(hidden)]
    pub fn counter(fd: impl AsFd) -> Self {
        Self { is_counter: true, ..Self::readable(fd) }
    }

    /// Like [`shared_readable`](Self::shared_readable), at the cost of duplicating the descriptor.
    #[doc(hidden)]
    pub fn readable(fd: impl AsFd) -> Self {
        let fd = fd.as_fd();
        Self::new(fd.try_clone_to_owned().ok().map(Arc::new), fd.as_raw_fd())
    }

    fn new(fd: Option<Arc<OwnedFd>>, number: RawFd) -> Self {
        Self { fd, identity: (number, 0), wants_writable: false, is_counter: false }
    }

    /// Also wakes when the descriptor is writable, if `wanted`.
    #[must_use]
    pub fn or_writable(self, wanted: bool) -> Self {
        Self { wants_writable: wanted, ..self }
    }

    /// Distinguishes a duplicated descriptor from an earlier one whose original had the same
    /// number, as after reconnecting. A shared descriptor does not need this.
    #[must_use]
    #[doc(hidden)]
    pub fn epoch(self, epoch: u64) -> Self {
        Self { identity: (self.identity.0, epoch), ..self }
    }

    /// A duplicate of the descriptor, if it is an eventfd.
    #[doc(hidden)]
    pub fn event_fd(&self) -> Option<OwnedFd> {
        self.fd().filter(|_| self.is_counter)?.try_clone_to_owned().ok()
    }

    pub(crate) fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.fd.as_ref().map(AsFd::as_fd)
    }
}

impl PartialEq for Waker {
    fn eq(&self, other: &Self) -> bool {
        let key = |waker: &Self| (waker.identity, waker.wants_writable, waker.is_counter);
        key(self) == key(other)
    }
}

impl Eq for Waker {}
