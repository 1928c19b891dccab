//! The [`Driver`] of one virtqueue: polling, interrupts, time-outs, and recovery after a reset.
#![allow(
    unsafe_code,
    reason = "implements `Driver`, whose contract covers the memory of requests in flight"
)]

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::time::Duration;

use blkring_core::driver::{Driver, Jobs, Watchdog};
use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind, Limits};

use super::device::{Device, ResetProgress};
use super::requests::Requests;
use super::ring::{Ring, with_ring};
use super::state::RingLease;
use super::transport::Transport;
use crate::hal::{Hal, cache};

/// How often a queue reads the device status. In a virtual machine, each read causes a VM exit.
const HEALTH_INTERVAL: Duration = Duration::from_millis(10);

const COMMAND_TIMED_OUT: Error =
    Error::new(ErrorKind::TimedOut, &"timed out waiting for the device to complete a request");

/// The [`Driver`] of one virtqueue. `D` is a pointer to its device, such as a reference or an
/// `Arc`.
pub struct QueueDriver<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> {
    device: D,
    /// `None` from the end of a reset until the next request.
    lease: Option<RingLease<T>>,
    requests: ManuallyDrop<Requests>,
    interrupts_enabled: bool,
    index: u16,
    depth: u16,
    watchdog: Watchdog,
    next_health_check: Duration,
}

impl<'d, T: Transport, H: Hal> QueueDriver<T, H, &'d Device<T, H>> {
    /// Claims a free virtqueue of `device`, for up to `depth` requests in flight.
    ///
    /// # Errors
    /// - `Busy` if every virtqueue is in use.
    /// - The cause of the last reset, if that reset is incomplete or the device failed to restart.
    /// - Any error of the transport or of [`Hal::alloc`].
    pub fn new(device: &'d Device<T, H>, depth: usize) -> Result<Self, Error> {
        // SAFETY: a reference always dereferences to the same device.
        unsafe { Self::with_handle(device, depth) }
    }
}

impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> QueueDriver<T, H, D> {
    /// Like [`new`](QueueDriver::new), for a queue that shares the ownership of its device.
    ///
    /// # Errors
    /// Those of [`new`](QueueDriver::new).
    ///
    /// # Safety
    /// `device` must always dereference to the same device, as an `Rc` or an `Arc` does.
    #[inline(never)]
    pub unsafe fn with_handle(device: D, depth: usize) -> Result<Self, Error> {
        let depth = depth.min(device.info().max_depth.into()) as u16;
        let index = device.claim()?;
        let mut lease = None;
        let commands = device.prepare_queue(index, depth, &mut lease).inspect_err(|_| {
            device.end_lease(&mut lease);
            device.release(index);
        })?;
        let requests = Requests::new(commands, &device.negotiated, device.announced_capacity());
        Ok(Self {
            lease,
            requests: ManuallyDrop::new(requests),
            interrupts_enabled: false,
            index,
            depth,
            watchdog: Watchdog::new(device.config.timeout),
            next_health_check: Duration::ZERO,
            device,
        })
    }

    /// The index of its virtqueue, which determines its interrupt vector.
    pub fn index(&self) -> u16 {
        self.index
    }

    /// The number of ring entries that the device currently owns. Each command takes one, except
    /// that in a packed ring without indirect descriptors it takes one for each descriptor.
    #[inline]
    pub fn occupied(&self) -> u16 {
        self.lease.as_ref().map_or(0, |lease| with_ring!(&lease.ring, |ring| ring.occupied()))
    }

    /// Whether the device can no longer access this queue's memory. After a fault, that is true
    /// only once the reset has been confirmed and the stale lease dropped.
    fn is_idle(&self) -> bool {
        self.occupied() == 0
            && self.lease.as_ref().is_none_or(|lease| lease.epoch == self.device.epoch())
    }

    /// Whether the device has refused a reset, or has not confirmed it within the time-out.
    fn has_reset_failed(&self) -> bool {
        let stale = self.lease.as_ref().filter(|lease| lease.epoch != self.device.epoch());
        stale.is_some_and(|lease| {
            matches!(self.device.reset_progress(lease.epoch).0, ResetProgress::Failed)
        })
    }

    #[cold]
    fn fail(&mut self, jobs: &mut Jobs, cause: Error) {
        if let Some(lease) = &self.lease {
            self.device.fail(lease.epoch, cause);
        }
        self.recover(jobs);
    }

    /// Recovers from a reset: fails the jobs in flight once it is confirmed, and takes a new lease
    /// if more jobs are staged.
    #[cold]
    fn recover(&mut self, jobs: &mut Jobs) {
        if let Some(epoch) = self.lease.as_ref().map(|lease| lease.epoch) {
            self.requests.all_zones = None;
            self.requests.diagnoser.cancel();
            match self.device.reset_progress(epoch) {
                (ResetProgress::Confirmed, cause) => self.fail_in_flight(jobs, cause),
                (progress, cause) => {
                    if matches!(progress, ResetProgress::Failed) {
                        jobs.abandon_in_flight(cause);
                    }
                    return jobs.fail_staged(cause);
                }
            }
        }
        if !jobs.has_staged() {
            return;
        }
        match self.device.lease(self.index, &mut self.lease) {
            Ok(()) => jobs.poll_again(),
            Err(error) => jobs.fail_staged(error),
        }
    }

    fn fail_in_flight(&mut self, jobs: &mut Jobs, cause: Error) {
        for index in 0..jobs.depth() {
            if let Some(job) = jobs.at(index) {
                cache::sync_for_cpu(&self.device.hal, &job);
                job.finish(Err(cause));
            }
        }
        self.device.end_lease(&mut self.lease);
    }

    #[doc(hidden)]
    pub fn set_capacity(&mut self, jobs: &mut Jobs, capacity: u64) {
        if capacity != jobs.limits().capacity {
            jobs.set_capacity(capacity);
        }
        self.requests.zones.capacity = capacity;
    }
}

// SAFETY: a job is finished only after the device has returned its chain and written its status, or
// after a confirmed reset. Otherwise its memory is leaked. A job's buffers are device-writable only
// for reads and zone reports. The buffer of zeros belongs to the `Device`, which outlives the queue
// and never writes to it.
unsafe impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> Driver for QueueDriver<T, H, D> {
    fn limits(&self) -> Limits {
        // Report the capacity that responses are checked against, even if the device has been
        // resized since it was read.
        let mut limits = self.device.negotiated.limits;
        limits.capacity = self.requests.zones.capacity;
        limits
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        let device = &*self.device;
        let Some(lease) = self.lease.as_mut().filter(|lease| lease.epoch == device.epoch()) else {
            return self.recover(jobs);
        };
        let outcome = with_ring!(&mut lease.ring, |ring| {
            self.requests.start(ring, &device.hal, jobs);
            if ring.publish() {
                device.transport.notify(lease.doorbell);
            }
            self.requests.finish(ring, &device.hal, jobs).map(|has_finished| {
                let has_more = self.interrupts_enabled && ring.enable_interrupts();
                has_more || has_finished && jobs.has_staged()
            })
        });
        match outcome {
            Ok(false) => {}
            Ok(true) => jobs.poll_again(),
            Err(cause) => self.fail(jobs, cause),
        }
    }

    fn depth(&self) -> usize {
        self.depth.into()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        let now = self.device.hal.now();
        if now >= self.next_health_check {
            self.next_health_check = now.saturating_add(HEALTH_INTERVAL);
            if let Some(capacity) = self.device.check_health() {
                self.set_capacity(jobs, capacity);
            }
        }
        if self.lease.as_ref().is_some_and(|lease| lease.epoch != self.device.epoch()) {
            self.recover(jobs);
        } else if self.watchdog.overdue(now, jobs).is_some() {
            self.fail(jobs, COMMAND_TIMED_OUT);
        }
    }

    fn set_notifications(&mut self, on: bool) {
        // Interrupts are enabled by the next poll, which then checks the used ring once more so
        // that no completion is missed.
        self.interrupts_enabled = on;
        if let Some(lease) = self.lease.as_mut().filter(|_| !on) {
            with_ring!(&mut lease.ring, |ring| ring.disable_interrupts());
        }
    }

    fn capacity(&mut self) -> Option<u64> {
        self.requests.zones.capacity = self.device.capacity();
        Some(self.requests.zones.capacity)
    }

    fn zeroes(&self) -> Segment<'_> {
        self.device.zeroes()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        // The watchdog takes up to one and a half time-outs, and the reset one more.
        let stop_timeout = self.device.config.timeout.saturating_mul(3);
        let deadline = self.device.hal.now().saturating_add(stop_timeout);
        while jobs.in_flight() != 0 && self.device.hal.now() < deadline {
            jobs.fail_staged(ErrorKind::Aborted.into());
            self.poll(jobs);
            self.tick(jobs);
            if self.has_reset_failed() {
                break;
            }
            self.device.hal.pause();
        }
        jobs.fail_staged(ErrorKind::Aborted.into());
        if !self.is_idle() {
            self.fail(jobs, COMMAND_TIMED_OUT);
        }
        self.is_idle() && jobs.in_flight() == 0
    }
}

impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> Drop for QueueDriver<T, H, D> {
    fn drop(&mut self) {
        if self.is_idle() {
            // SAFETY: this is `drop`, so the field is never used again.
            unsafe { ManuallyDrop::take(&mut self.requests) }.commands.free();
        } else if let Some(lease) = &self.lease {
            self.device.fail(lease.epoch, ErrorKind::Aborted.into());
        }
        self.device.end_lease(&mut self.lease);
        self.device.release(self.index);
    }
}

impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> fmt::Debug for QueueDriver<T, H, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QueueDriver(virtqueue {}, depth {})", self.index, self.depth)
    }
}
