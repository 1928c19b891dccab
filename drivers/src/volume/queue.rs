//! An open volume or snapshot, and the driver of its queues.

use alloc::sync::Arc;
use core::sync::atomic::Ordering;
use core::time::Duration;
use core::{fmt, mem};

use blkring_core::driver::{Driver, Jobs};
use blkring_core::raw::Segment;
use blkring_core::{Buffer, Error, Limits, MAX_DEPTH};

use super::io::Shared;
use super::io::port::Port;
use super::meta::catalog::Image;
use super::meta::layout::{BLOCK_BYTES, MAX_VOLUME_BYTES};
use super::{Alarm, Host};

/// How long a queue that is being dropped waits for its requests, and then for its commit.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);
/// No count of resizes, so that one comparison in each poll looks for both.
const STRANDED: u64 = u64::MAX;

/// An open volume or snapshot. It cannot be removed while this or one of its queues exists.
pub struct Volume<H: Host> {
    pub(super) image: Arc<Image>,
    pub(super) read_only: bool,
    pub(super) shared: Arc<Shared<H>>,
}

impl<H: Host> Clone for Volume<H> {
    fn clone(&self) -> Self {
        Self { image: self.image.clone(), read_only: self.read_only, shared: self.shared.clone() }
    }
}

impl<H: Host> fmt::Debug for Volume<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume").field("read_only", &self.read_only).finish_non_exhaustive()
    }
}

impl<H: Host> Volume<H> {
    /// Its limits, with its size as it is now. Buffers follow the rules of the device beneath.
    pub fn limits(&self) -> Limits {
        let (device, cluster_bytes) = (&self.shared.device, self.shared.geometry.cluster_bytes());
        // Requests are cut at clusters, and each part of a buffer must still be aligned.
        let alignment = device.request_alignment.max(device.buffer_alignment);
        let size_bytes = self.shared.state().metadata.catalog.get(self.image.slot).label.size_bytes;
        let mut limits = Limits::new(size_bytes & !u64::from(alignment - 1), alignment);
        limits.read_only = self.read_only;
        limits.buffer_alignment = device.buffer_alignment;
        limits.optimal_alignment = device.optimal_alignment.clamp(alignment, cluster_bytes as u32);
        limits.optimal_size = cluster_bytes as u32;
        limits.domain = device.domain;
        limits.flush_needed = !self.read_only;
        limits.max_write_zeroes = MAX_VOLUME_BYTES;
        limits.max_discard = MAX_VOLUME_BYTES;
        limits.discard_alignment = cluster_bytes as u32;
        limits.extents = true;
        limits
    }

    /// The driver for a queue of up to `depth` slots. An owner who sleeps between polls gives an
    /// `alarm`, and also wakes when the [device beneath](VolumeQueue::with_device) asks.
    ///
    /// # Errors
    /// If the host has no memory, or fails to open a queue for a reason other than `Busy`.
    pub fn queue(
        &self,
        depth: usize,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Result<VolumeQueue<H>, Error> {
        let mut zeroes = self.shared.host.alloc(BLOCK_BYTES)?;
        zeroes.fill(0);
        let port = Port::open(
            self.shared.clone(),
            depth.min(MAX_DEPTH) as u16,
            self.image.clone(),
            alarm,
        )?;
        let resizes = self.image.resizes.load(Ordering::Acquire).into();
        Ok(VolumeQueue { port, resizes, zeroes, volume: self.clone() })
    }

    /// The platform that the pool was opened with.
    pub fn host(&self) -> &H {
        &self.shared.host
    }
}

/// The driver of one queue of a [`Volume`].
///
/// Dropping its queue lets the requests in flight end, and commits the volume's changes.
pub struct VolumeQueue<H: Host> {
    port: Port<H>,
    /// The image's count of resizes when its size was last read, or [`STRANDED`].
    resizes: u64,
    zeroes: Buffer,
    volume: Volume<H>,
}

impl<H: Host> fmt::Debug for VolumeQueue<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VolumeQueue").field("volume", &self.volume).finish_non_exhaustive()
    }
}

impl<H: Host> VolumeQueue<H> {
    /// Looks at the driver of the device's queue beneath this one, such as for its interrupt.
    pub fn with_device<R>(&self, look: impl FnOnce(&H::Driver) -> R) -> R {
        self.port.with_device(look)
    }

    /// Lets `sleep` wait in the device's own way, if its next completion is all that this queue
    /// waits for. Otherwise returns `None`, and the caller must listen for the [`Alarm`] too.
    ///
    /// # Safety
    /// As for [`Queue::drive`](blkring_core::Queue::drive).
    pub unsafe fn sleep_on_device<R>(
        &mut self,
        sleep: impl FnOnce(&mut H::Driver, &mut Jobs) -> R,
    ) -> Option<R> {
        // SAFETY: the caller's promise.
        self.port.with_waiting_queue(|queue| unsafe { queue.drive(sleep) })
    }
}

// SAFETY: a job's memory goes to the device only in commands that complete before the job is ended,
// and is written only for reads and extents. `stop` is true only if all those have completed.
// Nothing writes `zeroes`.
unsafe impl<H: Host> Driver for VolumeQueue<H> {
    fn limits(&self) -> Limits {
        self.volume.limits()
    }

    fn depth(&self) -> usize {
        self.port.depth()
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        let resizes = u64::from(self.volume.image.resizes.load(Ordering::Acquire));
        if resizes != self.resizes {
            if self.resizes == STRANDED {
                return self.port.poll_stranded(jobs);
            }
            self.resizes = resizes;
            jobs.set_capacity(self.limits().capacity);
        }
        self.port.poll(&self.volume.image, jobs);
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.port.tick(jobs);
        if self.port.shared.stranding().is_some() {
            self.resizes = STRANDED;
            self.port.poll_stranded(jobs);
        }
    }

    fn set_notifications(&mut self, on: bool) {
        self.port.set_notifications(on);
    }

    fn capacity(&mut self) -> Option<u64> {
        Some(self.limits().capacity)
    }

    fn zeroes(&self) -> Segment<'_> {
        self.zeroes.segment()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        let has_let_go = self.port.finish(&self.volume.image, jobs, STOP_TIMEOUT);
        if !has_let_go {
            // Any part keeps the whole region, which the device may still read.
            mem::forget(self.zeroes.split_off(0));
        }
        has_let_go
    }
}
