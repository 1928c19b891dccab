//! An open volume or snapshot, and the driver of its queues.

#![allow(unsafe_code, reason = "implements `Driver`, and exposes the backing queue's driver")]

use alloc::sync::Arc;
use core::sync::atomic::Ordering;
use core::time::Duration;
use core::{fmt, mem};

use blkring_core::driver::{Driver, Jobs, Tag};
use blkring_core::raw::Segment;
use blkring_core::{Buffer, Error, Limits, MAX_DEPTH};

use super::io::Shared;
use super::io::queue_handle::QueueHandle;
use super::meta::catalog::Image;
use super::meta::layout::{BLOCK_BYTES, MAX_VOLUME_BYTES, SECTOR_BYTES};
use super::{Alarm, Host};

/// How long a queue that is being dropped waits for its requests, and then again for its commit.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);
/// A value that no `u32` resize count equals. A single comparison in each poll thus detects both a
/// resize and a failed device.
const DEVICE_FAILED: u64 = u64::MAX;
/// Added to the resize count if the device's blocks are larger than a sector. The same comparison
/// then selects the poll that checks alignment, and other devices do not pay for it.
const LARGE_BLOCKS: u64 = 1 << 32;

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
    /// The volume's limits, with its current size. Requests and buffers follow the backing device's
    /// rules, but never need more than 512 bytes of alignment. `optimal_alignment` is enough to avoid
    /// copying and read-modify-write.
    pub fn limits(&self) -> Limits {
        let (device, cluster_bytes) = (&self.shared.device, self.shared.geometry.cluster_bytes());
        let block_bytes = self.shared.alignment.block_bytes;
        let size_bytes = self.shared.state().metadata.catalog.get(self.image.slot).attrs.size_bytes;
        let mut limits = Limits::new(size_bytes, block_bytes.min(SECTOR_BYTES as u32));
        limits.read_only = self.read_only;
        limits.buffer_alignment = device.buffer_alignment.min(SECTOR_BYTES as u32);
        limits.optimal_alignment =
            device.optimal_alignment.clamp(block_bytes, cluster_bytes as u32);
        limits.optimal_size = cluster_bytes as u32;
        limits.domain = device.domain;
        limits.flush_needed = !self.read_only;
        limits.max_write_zeroes = MAX_VOLUME_BYTES;
        limits.max_discard = MAX_VOLUME_BYTES;
        limits.discard_alignment = cluster_bytes as u32;
        limits.extents = true;
        limits
    }

    /// Creates the driver for a queue of up to `depth` slots. A caller that sleeps between polls
    /// must pass an `alarm`, and must also wake on the notifications of the [backing
    /// device](VolumeQueue::with_device).
    ///
    /// # Errors
    /// The host's error, if it cannot allocate memory, or fails to open a queue for a reason other
    /// than `Busy`.
    pub fn queue(
        &self,
        depth: usize,
        alarm: Option<Arc<dyn Alarm>>,
    ) -> Result<VolumeQueue<H>, Error> {
        let mut zeroes = self.shared.host.alloc(BLOCK_BYTES)?;
        zeroes.fill(0);
        let handle = QueueHandle::open(
            self.shared.clone(),
            depth.min(MAX_DEPTH) as u16,
            self.image.clone(),
            alarm,
        )?;
        let tag = if self.shared.alignment.exceeds_sector() { LARGE_BLOCKS } else { 0 };
        let resize_count = u64::from(self.image.resize_count.load(Ordering::Acquire)) | tag;
        Ok(VolumeQueue { handle, resize_count, zeroes, volume: self.clone() })
    }

    /// The platform that the pool was opened with.
    pub fn host(&self) -> &H {
        &self.shared.host
    }
}

/// The driver of one queue of a [`Volume`].
///
/// Dropping its queue waits for the requests in flight, and commits the volume's metadata changes.
pub struct VolumeQueue<H: Host> {
    handle: QueueHandle<H>,
    /// The image's resize count when its size was last read, possibly with [`LARGE_BLOCKS`]; or
    /// [`DEVICE_FAILED`].
    resize_count: u64,
    zeroes: Buffer,
    volume: Volume<H>,
}

impl<H: Host> fmt::Debug for VolumeQueue<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VolumeQueue").field("volume", &self.volume).finish_non_exhaustive()
    }
}

impl<H: Host> VolumeQueue<H> {
    /// Calls `inspect` with the driver of the backing queue, for example to get its interrupt.
    pub fn with_device<R>(&self, inspect: impl FnOnce(&H::Driver) -> R) -> R {
        self.handle.with_device(inspect)
    }

    /// Calls `sleep` to block in the backing driver's own wait, if this queue is waiting only for
    /// that driver's next completion. Otherwise returns `None`, and the caller must wait for the
    /// [`Alarm`] too.
    ///
    /// # Safety
    /// `sleep` must keep the contract of [`Driver`], and must neither move nor replace the driver,
    /// as [`Queue::drive`](blkring_core::Queue::drive) requires.
    pub unsafe fn sleep_on_device<R>(
        &mut self,
        sleep: impl FnOnce(&mut H::Driver, &mut Jobs) -> R,
    ) -> Option<R> {
        // SAFETY: this function requires of `sleep` what `drive` does: it keeps the `Driver`
        // contract and leaves the driver in place.
        self.handle.with_queue_if_waiting(|queue| unsafe { queue.drive(sleep) })
    }
}

// SAFETY: a job's memory is passed to the backing device only in commands that complete before the
// job is finished, and is written only for reads and extent queries. `stop` returns true only if
// all those commands have completed. `zeroes` is never written after it is cleared, and is leaked
// if `stop` returns false.
unsafe impl<H: Host> Driver for VolumeQueue<H> {
    fn limits(&self) -> Limits {
        self.volume.limits()
    }

    fn depth(&self) -> usize {
        self.handle.depth()
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        let resize_count = u64::from(self.volume.image.resize_count.load(Ordering::Acquire));
        if resize_count != self.resize_count {
            if self.resize_count == DEVICE_FAILED {
                return self.handle.poll_failed(jobs);
            }
            let tag = self.resize_count & LARGE_BLOCKS;
            if self.resize_count != resize_count | tag {
                self.resize_count = resize_count | tag;
                jobs.set_capacity(self.limits().capacity);
            }
            if tag != 0 {
                return self.handle.poll::<true>(&self.volume.image, jobs);
            }
        }
        self.handle.poll::<false>(&self.volume.image, jobs);
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.handle.tick(jobs);
        if self.handle.shared.device_failure().is_some() {
            self.resize_count = DEVICE_FAILED;
            self.handle.poll_failed(jobs);
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        if let Some(job) = jobs.get(tag) {
            self.handle.cancel(&job);
        }
    }

    fn set_notifications(&mut self, on: bool) {
        self.handle.set_notifications(on);
    }

    fn capacity(&mut self) -> Option<u64> {
        Some(self.limits().capacity)
    }

    fn zeroes(&self) -> Segment<'_> {
        self.zeroes.segment()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        let is_quiesced = self.handle.stop(&self.volume.image, jobs, STOP_TIMEOUT);
        if !is_quiesced {
            // The device may still read the zeroes. Leaking any part of a buffer keeps its whole
            // region allocated.
            mem::forget(self.zeroes.split_off(0));
        }
        is_quiesced
    }
}
