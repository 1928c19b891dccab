//! Wraps one virtqueue as a [`Channel`].
#![allow(unsafe_code, reason = "implements `Driver` by forwarding to the virtio driver")]

use std::os::fd::OwnedFd;
use std::sync::Arc;

use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Device, QueueDriver, Transport};

use super::TransportResources;
use super::size_query::SizeQuery;
use crate::backend::{Channel, Waker, forward_driver};
use crate::backends::poll_backoff::PollBackoff;
use crate::driver::{Driver, Jobs};

type SharedDriver<T, H> = QueueDriver<T, H, Arc<Device<T, H>>>;

// Aligned so that the channels of two threads never share a cache line.
#[repr(align(128))]
pub(super) struct Virtqueue<T: Transport, H: Hal> {
    driver: SharedDriver<T, H>,
    resources: Arc<TransportResources>,
    wakers: Vec<Waker>,
    notifications_enabled: bool,
    backoff: PollBackoff,
    size_query: SizeQuery,
}

impl<T: Transport, H: Hal> Virtqueue<T, H> {
    pub(super) fn new(
        driver: SharedDriver<T, H>,
        wakers: Vec<Waker>,
        size_query: SizeQuery,
        resources: Arc<TransportResources>,
    ) -> Self {
        let backoff = PollBackoff::new(resources.backoff_ns_per_request);
        Self { driver, resources, wakers, notifications_enabled: false, backoff, size_query }
    }

    #[cold]
    fn poll_size_query(&mut self, jobs: &mut Jobs) {
        self.size_query.poll(jobs, self.wakers.first());
        let capacity = jobs.limits().capacity;
        self.driver.set_capacity(jobs, capacity);
    }

    /// Calls `work` on the driver, unless the device's memory map is being replaced. Returns
    /// whether it was called.
    #[inline]
    fn run_unless_quiesced(&mut self, work: impl FnOnce(&mut SharedDriver<T, H>)) -> bool {
        match &self.resources.barrier {
            Some(barrier) => {
                barrier.run_unless_quiesced(self.driver.index(), || work(&mut self.driver))
            }
            None => {
                work(&mut self.driver);
                true
            }
        }
    }
}

// SAFETY: only the wrapped driver starts and finishes jobs. This wrapper merely skips some polls.
unsafe impl<T: Transport, H: Hal> Driver for Virtqueue<T, H> {
    forward_driver!(driver, except poll, tick, set_notifications, request_capacity);

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.size_query.is_pending() {
            self.poll_size_query(jobs);
        }
        if self.backoff.holds(jobs) {
            return;
        }
        let has_polled = self.run_unless_quiesced(|driver| driver.poll(jobs));
        if !has_polled || self.notifications_enabled && self.wakers.is_empty() {
            jobs.poll_again();
        }
        self.backoff.renew(self.driver.occupied().into());
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        // Skip the time-out check too while the queue is quiesced, because the delay is not the
        // device's fault.
        self.run_unless_quiesced(|driver| driver.tick(jobs));
    }

    fn request_capacity(&mut self) -> bool {
        self.size_query.request()
    }

    fn set_notifications(&mut self, on: bool) {
        self.notifications_enabled = on;
        self.backoff.set_notifications(on);
        self.driver.set_notifications(on);
    }
}

impl<T, H> Channel for Virtqueue<T, H>
where
    T: Transport<Doorbell: Send> + Send + Sync,
    H: Hal + Send + Sync,
{
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend_from_slice(&self.wakers);
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.wakers.first()?.event_fd()
    }
}
