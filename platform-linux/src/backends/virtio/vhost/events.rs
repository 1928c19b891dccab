//! The kick and call eventfds, through which the driver and the device notify each other.
#![allow(unsafe_code, reason = "borrows a kick eventfd by its number on the data path")]

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, OnceLock};

use crate::Result;
use crate::sys::eventfd::{event_fd, signal};

pub(in crate::backends::virtio) struct QueueEventFds {
    /// From the driver to the device.
    pub kick: OwnedFd,
    /// From the device to the driver.
    pub call: Arc<OwnedFd>,
}

/// A pair of eventfds for each queue. They are created on first use, because the device may have
/// fewer queues than were requested.
pub(in crate::backends::virtio) struct EventFds(Box<[OnceLock<QueueEventFds>]>);

/// A queue's kick eventfd. It is used only with the transport that holds the [`EventFds`] that it
/// came from.
#[derive(Clone, Copy)]
pub(in crate::backends::virtio) struct Doorbell(RawFd);

impl EventFds {
    pub(in crate::backends::virtio) fn new(queues: u16) -> Self {
        Self((0..queues).map(|_| OnceLock::new()).collect())
    }

    pub(in crate::backends::virtio) fn for_queue(&self, queue: u16) -> Result<&QueueEventFds> {
        let slot = &self.0[usize::from(queue)];
        if let Some(events) = slot.get() {
            return Ok(events);
        }
        let events = QueueEventFds { kick: event_fd()?, call: event_fd()?.into() };
        Ok(slot.get_or_init(|| events))
    }

    pub(in crate::backends::virtio) fn doorbell(&self, queue: u16) -> Result<Doorbell> {
        Ok(Doorbell(self.for_queue(queue)?.kick.as_raw_fd()))
    }

    #[inline]
    pub(in crate::backends::virtio) fn kick(&self, doorbell: Doorbell) {
        // SAFETY: the doorbell came from `self`, which keeps the eventfd open.
        signal(unsafe { BorrowedFd::borrow_raw(doorbell.0) });
    }
}
