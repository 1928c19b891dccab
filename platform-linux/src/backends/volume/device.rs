//! The `Backend` and `Channel` of an open volume.

#![allow(unsafe_code, reason = "forwards `Driver` to the volume's queue")]

use std::sync::Arc;
use std::time::Duration;

use blkring_drivers::volume::{Alarm, Volume, VolumeQueue};

use super::host::BackingDevice;
use super::local::LocalPool;
use crate::backend::{Backend, Channel, QueueOptions, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::memory::Mapper;
use crate::sys::timer::Timer;
use crate::{Limits, RequestError, Result};

pub(super) struct VolumeBackend {
    volume: Volume<BackingDevice>,
    /// Keeps the pool in the table of open pools, so that its other volumes can still be opened.
    _pool: Arc<LocalPool>,
}

impl VolumeBackend {
    pub(super) fn new(volume: Volume<BackingDevice>, pool: Arc<LocalPool>) -> Self {
        Self { volume, _pool: pool }
    }
}

impl Backend for VolumeBackend {
    fn driver(&self) -> &'static str {
        "volume"
    }

    fn limits(&self) -> Limits {
        self.volume.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        let timer = if options.polled { None } else { Some(Arc::new(Timer::new()?)) };
        let queue = self.volume.queue(options.depth, timer.clone().map(|timer| timer as _))?;
        Ok(Box::new(VolumeChannel { queue, timer, _backend: self }))
    }

    fn has_cheap_queues(&self) -> bool {
        self.volume.host().device.backend().has_cheap_queues()
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        self.volume.host().device.backend().mapper()
    }

    fn needs_private_memory(&self) -> bool {
        self.volume.host().device.backend().needs_private_memory()
    }
}

impl Alarm for Timer {
    fn ring(&self) {
        self.set(Duration::from_nanos(1));
    }

    fn ring_soon(&self) {
        self.set(Duration::from_micros(200));
    }
}

struct VolumeChannel {
    queue: VolumeQueue<BackingDevice>,
    timer: Option<Arc<Timer>>,
    _backend: Arc<VolumeBackend>,
}

impl Channel for VolumeChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.extend(self.timer.as_ref().map(|timer| Waker::shared_counter(timer.fd())));
        self.queue.with_device(|driver| driver.channel.wakers(wakers));
    }

    fn sleep(
        &mut self,
        _: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        // SAFETY: the closure only calls `Channel::sleep` on the backing driver, with that driver's
        // own jobs. `Channel` extends `Driver`, so the call keeps that contract, and it does not
        // move the driver.
        unsafe {
            self.queue.sleep_on_device(|driver, jobs| driver.channel.sleep(jobs, timeout, mask))?
        }
    }
}

// SAFETY: every call is forwarded to the `VolumeQueue`, which keeps the contract of `Driver`.
unsafe impl Driver for VolumeChannel {
    forward_driver!(queue);
}
