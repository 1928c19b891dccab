//! One virtqueue as a channel.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Device, QueueDriver, Transport};

use super::Wiring;
use crate::backend::{Channel, Waker, forward_driver};
use crate::backends::poll_backoff::PollBackoff;
use crate::driver::{Driver, Jobs};

type SharedDriver<T, H> = QueueDriver<T, H, Arc<Device<T, H>>>;

// Aligned so that the channels of two threads never share a cache line.
#[repr(align(128))]
pub(super) struct Virtqueue<T: Transport, H: Hal> {
    driver: SharedDriver<T, H>,
    wiring: Arc<Wiring>,
    wakers: Vec<Waker>,
    notifies: bool,
    peace: PollBackoff,
}

impl<T: Transport, H: Hal> Virtqueue<T, H> {
    pub(super) fn new(driver: SharedDriver<T, H>, wakers: Vec<Waker>, wiring: Arc<Wiring>) -> Self {
        let peace = PollBackoff::new(wiring.peace_ns);
        Self { driver, wiring, wakers, notifies: false, peace }
    }

    /// Calls `work` on the driver, unless its memory map is being replaced. Returns whether it did.
    #[inline]
    fn pass(&mut self, work: impl FnOnce(&mut SharedDriver<T, H>)) -> bool {
        match &self.wiring.gate {
            Some(gate) => gate.pass(self.driver.index(), || work(&mut self.driver)),
            None => {
                work(&mut self.driver);
                true
            }
        }
    }
}

// SAFETY: every call goes to the driver.
unsafe impl<T: Transport, H: Hal> Driver for Virtqueue<T, H> {
    forward_driver!(driver, except poll, tick, set_notifications);

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.peace.holds(jobs) {
            return;
        }
        let has_polled = self.pass(|driver| driver.poll(jobs));
        if !has_polled || self.notifies && self.wakers.is_empty() {
            jobs.poll_again();
        }
        self.peace.renew(self.driver.occupied().into());
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        // A queue that is kept from polling must not blame the device for the delay.
        self.pass(|driver| driver.tick(jobs));
    }

    fn set_notifications(&mut self, on: bool) {
        self.notifies = on;
        self.peace.set_notifications(on);
        self.driver.set_notifications(on);
    }
}

impl<T, H> Channel for Virtqueue<T, H>
where
    T: Transport<Doorbell: Send> + Send + Sync,
    H: Hal + Send + Sync,
{
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend(&self.wakers);
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.wakers.first()?.event_fd()
    }
}
