//! One queue of a device: polling, interrupts, time-outs, and what follows a reset.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::time::Duration;

use blkring_core::driver::{Driver, Jobs, Watchdog};
use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind, Limits};

use super::control::Link;
use super::device::{Device, Release};
use super::requests::{Requests, after_dma};
use super::ring::{Ring, with_ring};
use super::transport::Transport;
use crate::hal::Hal;

/// How often a queue reads the device's status. In a virtual machine each read is an exit.
const HEALTH_INTERVAL: Duration = Duration::from_millis(10);

/// The [`Driver`] of one virtqueue. `D` leads to its device: a reference, or an `Arc`.
pub struct QueueDriver<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> {
    device: D,
    /// `None` from the end of a reset until the next request.
    link: Option<Link<T>>,
    requests: ManuallyDrop<Requests>,
    notifies: bool,
    index: u16,
    depth: u16,
    watchdog: Watchdog,
    next_health_check: Duration,
}

impl<'d, T: Transport, H: Hal> QueueDriver<T, H, &'d Device<T, H>> {
    /// Takes a free ring of `device`, for up to `depth` requests at once.
    ///
    /// # Errors
    /// `Busy` if every ring is taken. Also if memory runs out, or the device has failed for good.
    pub fn new(device: &'d Device<T, H>, depth: usize) -> Result<Self, Error> {
        // SAFETY: a reference always leads to the same device.
        unsafe { Self::with_handle(device, depth) }
    }
}

impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> QueueDriver<T, H, D> {
    /// Like [`new`](QueueDriver::new), for a queue that shares the ownership of its device.
    ///
    /// # Errors
    /// As [`new`](QueueDriver::new).
    ///
    /// # Safety
    /// `device` always leads to the same device, as an `Rc` or an `Arc` does.
    pub unsafe fn with_handle(device: D, depth: usize) -> Result<Self, Error> {
        let depth = depth.min(device.info().max_depth.into()) as u16;
        let (index, link) = device.claim()?;
        let mut requests = match Requests::new(&device.hal, &device.terms, depth) {
            Ok(requests) => requests,
            Err(error) => {
                device.release(index, Some(link));
                return Err(error);
            }
        };
        requests.zones.capacity = device.limits().capacity;
        with_ring!(&link.ring, |ring| requests.commands.prepare(ring, depth));
        Ok(Self {
            link: Some(link),
            requests: ManuallyDrop::new(requests),
            notifies: false,
            index,
            depth,
            watchdog: Watchdog::new(device.config.timeout),
            next_health_check: Duration::ZERO,
            device,
        })
    }

    /// The number of its virtqueue, which decides its interrupt vector.
    pub fn index(&self) -> u16 {
        self.index
    }

    /// How many entries of its ring the device has: one for each command, but for direct chains
    /// in a packed ring.
    #[inline]
    pub fn occupied(&self) -> u16 {
        self.link.as_ref().map_or(0, |link| with_ring!(&link.ring, |ring| ring.occupied()))
    }

    /// Whether the device has nothing of this queue. After a fault only a finished reset says so.
    fn is_idle(&self) -> bool {
        self.occupied() == 0
            && self.link.as_ref().is_none_or(|link| link.epoch == self.device.epoch())
    }

    /// Whether the device has had its time to confirm a reset, and has not.
    fn is_reset_overdue(&self) -> bool {
        let ended = self.link.as_ref().filter(|link| link.epoch != self.device.epoch());
        ended.is_some_and(|link| matches!(self.device.release_of(link.epoch).0, Release::Overdue))
    }

    #[cold]
    fn fail(&mut self, jobs: &mut Jobs, cause: Error) {
        if let Some(link) = &self.link {
            self.device.fail(link.epoch, cause);
        }
        self.recover(jobs);
    }

    /// Follows a reset: fails what was in flight, and takes a new ring if there is more to do.
    #[cold]
    fn recover(&mut self, jobs: &mut Jobs) {
        if let Some(epoch) = self.link.as_ref().map(|link| link.epoch) {
            self.requests.sweep = None;
            match self.device.release_of(epoch) {
                (Release::Done, cause) => self.fail_in_flight(jobs, cause),
                (release, cause) => {
                    if matches!(release, Release::Overdue) {
                        jobs.abandon_in_flight(cause);
                    }
                    return jobs.fail_staged(cause);
                }
            }
        }
        if !jobs.has_staged() {
            return;
        }
        match self.device.relink(self.index) {
            Ok(link) => {
                self.link = Some(link);
                jobs.poll_again();
            }
            Err(error) => jobs.fail_staged(error),
        }
    }

    fn fail_in_flight(&mut self, jobs: &mut Jobs, cause: Error) {
        for index in 0..jobs.depth() {
            if let Some(job) = jobs.at(index) {
                after_dma(&self.device.hal, &job);
                job.finish(Err(cause));
            }
        }
        if let Some(link) = self.link.take() {
            self.device.unlink(link);
        }
    }

    fn set_capacity(&mut self, jobs: &mut Jobs, capacity: u64) {
        if capacity != jobs.limits().capacity {
            jobs.set_capacity(capacity);
        }
        self.requests.zones.capacity = capacity;
    }
}

// SAFETY: a job ends when the device has returned its chain and written its status, or after a
// confirmed reset; otherwise its memory is leaked. Only reads and reports give the device writable
// parts. The zeros belong to the device, which outlives the queue and never writes them.
unsafe impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> Driver for QueueDriver<T, H, D> {
    fn limits(&self) -> Limits {
        // The size against which answers are checked, even if the device has another by now.
        let mut limits = self.device.terms.limits;
        limits.capacity = self.requests.zones.capacity;
        limits
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        let device = &*self.device;
        let Some(link) = self.link.as_mut().filter(|link| link.epoch == device.epoch()) else {
            return self.recover(jobs);
        };
        let outcome = with_ring!(&mut link.ring, |ring| {
            self.requests.start(ring, &device.hal, jobs);
            if ring.publish() {
                device.transport.notify(link.doorbell);
            }
            self.requests.finish(ring, &device.hal, jobs).map(|has_finished| {
                let has_more = self.notifies && ring.arm();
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
        if self.link.as_ref().is_some_and(|link| link.epoch != self.device.epoch()) {
            self.recover(jobs);
        } else if self.watchdog.overdue(now, jobs).is_some() {
            self.fail(jobs, Error::new(ErrorKind::TimedOut, &"the device did not answer in time"));
        }
    }

    fn set_notifications(&mut self, on: bool) {
        // The poll that follows turns them on, and then looks at the ring once more.
        self.notifies = on;
        if let Some(link) = self.link.as_mut().filter(|_| !on) {
            with_ring!(&mut link.ring, |ring| ring.disarm());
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
        let patience = self.device.config.timeout.saturating_mul(3);
        let deadline = self.device.hal.now().saturating_add(patience);
        while jobs.in_flight() != 0 && self.device.hal.now() < deadline {
            jobs.fail_staged(ErrorKind::Aborted.into());
            self.poll(jobs);
            self.tick(jobs);
            if self.is_reset_overdue() {
                break;
            }
            self.device.hal.pause();
        }
        jobs.fail_staged(ErrorKind::Aborted.into());
        if !self.is_idle() {
            self.fail(jobs, Error::new(ErrorKind::TimedOut, &"the device did not answer in time"));
        }
        self.is_idle() && jobs.in_flight() == 0
    }
}

impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> Drop for QueueDriver<T, H, D> {
    fn drop(&mut self) {
        if self.is_idle() {
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::take(&mut self.requests) }.commands.free();
        } else if let Some(link) = &self.link {
            self.device.fail(link.epoch, ErrorKind::Aborted.into());
        }
        self.device.release(self.index, self.link.take());
    }
}

impl<T: Transport, H: Hal, D: Deref<Target = Device<T, H>>> fmt::Debug for QueueDriver<T, H, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "QueueDriver(virtqueue {}, depth {})", self.index, self.depth)
    }
}
