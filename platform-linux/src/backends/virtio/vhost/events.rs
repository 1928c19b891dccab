//! The eventfds through which driver and device notify each other.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::OnceLock;

use crate::Result;
use crate::sys::eventfd::{event_fd, signal};

pub(in crate::backends::virtio) struct QueueEvents {
    /// From the driver to the device.
    pub kick: OwnedFd,
    /// From the device to the driver.
    pub call: OwnedFd,
}

/// A pair for each queue, made when the device turns out to have that queue.
pub(in crate::backends::virtio) struct Events(Box<[OnceLock<QueueEvents>]>);

/// A queue's kick descriptor. It never leaves the transport that holds its [`Events`].
#[derive(Clone, Copy)]
pub(in crate::backends::virtio) struct Doorbell(RawFd);

impl Events {
    pub(in crate::backends::virtio) fn new(queues: u16) -> Self {
        Self((0..queues).map(|_| OnceLock::new()).collect())
    }

    pub(in crate::backends::virtio) fn of(&self, queue: u16) -> Result<&QueueEvents> {
        let slot = &self.0[usize::from(queue)];
        if let Some(events) = slot.get() {
            return Ok(events);
        }
        let events = QueueEvents { kick: event_fd()?, call: event_fd()? };
        Ok(slot.get_or_init(|| events))
    }

    pub(in crate::backends::virtio) fn doorbell(&self, queue: u16) -> Result<Doorbell> {
        Ok(Doorbell(self.of(queue)?.kick.as_raw_fd()))
    }

    #[inline]
    pub(in crate::backends::virtio) fn ring(&self, doorbell: Doorbell) {
        // SAFETY: the doorbell came from `self`, which keeps the descriptor open.
        signal(unsafe { BorrowedFd::borrow_raw(doorbell.0) });
    }
}
