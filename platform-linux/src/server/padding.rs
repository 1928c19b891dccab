//! Serves a device whose size is not a whole number of blocks, such as an image file, with its last
//! block padded.
//!
//! The padding reads as zeros and is never stored, so the device keeps its size. A write that puts
//! anything but zeros there fails with `NoSpace`. Other devices do not pass through this layer.

#![allow(unsafe_code, reason = "implements `Driver`, and passes a job's memory to another queue")]

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use blkring_drivers::virtio::spec::block::SECTOR_BYTES;

use crate::backend::{Backend, Channel, QueueOptions, Waker};
use crate::driver::{Driver, Job, Jobs, Tag};
use crate::memory::Mapper;
use crate::queue::BoxedDriver;
use crate::raw::Segment;
use crate::sys::mmap::page_size;
use crate::{
    Buffer, Command, Completion, Device, Error, ErrorKind, Extent, Flags, Limits, Op, Request,
    RequestError, Result,
};

/// The size of the zero buffer, which is used only if the device refuses a write zeroes request.
const ZEROES_BYTES: usize = 64 << 10;

/// The unit of an export's size. It is at least a sector, in which guests and the kernel count.
pub(super) fn block_bytes(limits: &Limits) -> u32 {
    limits.request_alignment.max(limits.buffer_alignment).max(SECTOR_BYTES)
}

/// Returns `device`, padded if its last block is partial.
pub(super) fn pad(device: Device) -> Result<Device> {
    let limits = device.limits();
    if limits.capacity.is_multiple_of(block_bytes(&limits).into()) {
        return Ok(device);
    }
    Device::from_backend(Arc::new(PaddedBackend(device)), false)
}

fn padded_limits(mut limits: Limits) -> Limits {
    limits.capacity = limits.capacity.next_multiple_of(block_bytes(&limits).into());
    limits.can_grow = false;
    // The device's own queue emulates FUA where it has to.
    (limits.native_fua, limits.native_fua_zeroes) = (true, true);
    limits
}

struct PaddedBackend(Device);

impl Backend for PaddedBackend {
    fn driver(&self) -> &'static str {
        self.0.driver()
    }

    fn limits(&self) -> Limits {
        padded_limits(self.0.limits())
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        let (device, queue) = (self.0.clone(), self.0.core_queue(options)?);
        Ok(Box::new(PaddedChannel {
            limits: *queue.limits(),
            segments: vec![Vec::new(); queue.depth()],
            queue: Some(queue),
            zeroes: Some(device.buffer(ZEROES_BYTES.max(block_bytes(&device.limits()) as usize))?),
            is_direct_file: device.backend().open_buffered().is_some(),
            device,
        }))
    }

    fn max_queues(&self) -> usize {
        self.0.max_queues()
    }

    fn supports_poll_queues(&self) -> bool {
        self.0.supports_poll_queues()
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        self.0.backend().mapper()
    }

    fn needs_private_memory(&self) -> bool {
        self.0.backend().needs_private_memory()
    }
}

struct PaddedChannel {
    /// The device's queue. `None` once it has been stopped.
    queue: Option<blkring_core::Queue<'static, BoxedDriver>>,
    /// The memory of each forwarded transfer, indexed by `Job::index`.
    segments: Vec<Vec<Segment<'static>>>,
    /// `None` once it has been leaked.
    zeroes: Option<Buffer>,
    /// The device's limits, with its exact size as last seen.
    limits: Limits,
    is_direct_file: bool,
    device: Device,
}

/// Copies the data of a write, from `skip` bytes on. Its memory may be shared with a client, so no
/// reference to it is made.
fn copy_data(job: &Job<'_>, mut skip: usize) -> Vec<u8> {
    let mut data = Vec::new();
    for segment in job.segments() {
        let (part, start) = (segment.slice(skip, usize::MAX), data.len());
        skip = skip.saturating_sub(segment.len());
        data.resize(start + part.len(), 0);
        // SAFETY: the memory of a job in flight is valid, and `data` has just been given room.
        unsafe { part.as_ptr().copy_to_nonoverlapping(data[start..].as_mut_ptr(), part.len()) };
    }
    data
}

impl PaddedChannel {
    /// The offset at which the device's queue stops handling `op`, and `finish_tail` takes over.
    fn tail_start(&self, op: Op) -> u64 {
        let Limits { capacity, request_alignment, optimal_alignment, .. } = self.limits;
        let round_down = |unit: u64| capacity - capacity % unit;
        let block = u64::from(block_bytes(&self.limits));
        match op {
            _ if capacity.is_multiple_of(block) => capacity,
            Op::Read => capacity.next_multiple_of(request_alignment.into()),
            // The whole last page is written through the page cache. Otherwise its writeback could
            // undo a direct write to another sector of it.
            _ if op.modifies() && self.is_direct_file => {
                round_down(block.max(page_size() as u64).max(optimal_alignment.into()))
            }
            Op::Write | Op::WriteZeroes => round_down(request_alignment.into()),
            _ => round_down(block),
        }
    }

    /// Forwards the part of a job that lies before the tail, or finishes a job that lies in it.
    fn start(&mut self, job: Job<'_>) {
        let Command { op, offset, mut len, .. } = job.command();
        if op != Op::Flush && offset + len > self.tail_start(op) {
            self.limits.capacity = self.device.capacity();
            if let Err(error) = self.check_tail(&job) {
                return job.finish(Err(error));
            }
            len = len.min(self.tail_start(op).saturating_sub(offset));
            if len == 0 {
                return self.finish_tail(job);
            }
        }
        self.forward(job, len);
    }

    /// Refuses a job that reaches beyond the padding, or would store data in it.
    fn check_tail(&self, job: &Job<'_>) -> Result<(), RequestError> {
        let Command { op, offset, len, .. } = job.command();
        if offset + len > padded_limits(self.limits).capacity {
            return Err(RequestError::new(ErrorKind::OutOfRange, &"the device has shrunk"));
        }
        let stored_bytes = self.limits.capacity.saturating_sub(offset).min(len) as usize;
        if op == Op::Write && copy_data(job, stored_bytes).iter().any(|byte| *byte != 0) {
            let detail = &"the padding after the end of the image can hold only zeros";
            log::warn!("refused a write: {detail}");
            return Err(RequestError::new(ErrorKind::NoSpace, detail));
        }
        Ok(())
    }

    /// Submits the first `len` bytes of a job to the device's queue.
    fn forward(&mut self, mut job: Job<'_>, len: u64) {
        let Some(queue) = self.queue.as_mut().filter(|it| it.abandonment().is_none()) else {
            return job.finish(Err(ErrorKind::Gone.into()));
        };
        let Command { op, offset, flags, .. } = job.command();
        let request = match op {
            Op::Read | Op::Write => {
                let (parts, mut left) = (&mut self.segments[job.index()], len as usize);
                parts.clear();
                for segment in job.segments() {
                    let part = segment.slice(0, left);
                    left -= part.len();
                    // SAFETY: `parts` is used only while the job is in flight.
                    parts.extend((!part.is_empty()).then(|| unsafe { part.detach() }));
                }
                // SAFETY: the job keeps its memory and its entry in `segments` until this request
                // has completed. If it never does, both are leaked.
                unsafe {
                    match &parts[..] {
                        [part] => Request::raw(op, offset, *part),
                        parts => Request::raw_vectored(op, offset, parts),
                    }
                }
            }
            Op::Flush => Request::flush(),
            Op::Discard => Request::discard(offset, len),
            Op::WriteZeroes => Request::write_zeroes(offset, len),
            Op::Prefetch => Request::prefetch(offset, len),
            Op::Extents => {
                let count = job.records::<{ Extent::RECORD_BYTES }>().len();
                match self.device.buffer(count * Extent::RECORD_BYTES) {
                    Ok(records) => Request::extents(offset, len, records),
                    Err(error) => return job.finish(Err(error.into())),
                }
            }
            _ => return job.finish(Err(ErrorKind::Unsupported.into())),
        };
        // The user data holds the tag, and above it the number of bytes that are left for the tail.
        let user_data = (job.command().len - len) << 16 | u64::from(job.tag().0);
        if let Err(full) = queue.submit(request.flags(flags).user_data(user_data)) {
            job.finish(Err(full.into()));
        }
    }

    fn finish_tail(&mut self, mut job: Job<'_>) {
        let Command { op, offset, len, flags, .. } = job.command();
        let stored_bytes = self.limits.capacity.saturating_sub(offset).min(len) as usize;
        let result = match op {
            Op::Read => {
                // SAFETY: the memory of a read in flight is valid and writable.
                job.segments().for_each(|it| unsafe { it.as_ptr().write_bytes(0, it.len()) });
                Ok(0)
            }
            Op::Write => self.store_tail(offset, &copy_data(&job, 0)[..stored_bytes], flags),
            Op::WriteZeroes => self.store_tail(offset, &vec![0; stored_bytes], flags),
            Op::Extents => {
                job.records()[0] = Extent::data(len).to_record();
                Ok(1)
            }
            // A discard or a prefetch is only a hint.
            _ => Ok(0),
        };
        job.finish(result.map_err(Into::into));
    }

    /// Writes the end of a direct file through a second descriptor, because O_DIRECT cannot write a
    /// partial block. This one small write blocks. A flush of the device covers it.
    fn store_tail(&self, offset: u64, data: &[u8], flags: Flags) -> Result<u64> {
        if data.is_empty() {
            return Ok(0);
        }
        let file = self.device.backend().open_buffered().unwrap_or_else(|| {
            let message = "the device's last block is incomplete, and cannot be written";
            Err(Error::new(ErrorKind::Misaligned, message))
        })?;
        file.write_all_at(data, offset)?;
        if flags.contains(Flags::FUA) {
            file.sync_data()?;
        }
        Ok(0)
    }

    fn reap(&mut self, jobs: &mut Jobs) {
        let Some(queue) = &mut self.queue else { return };
        while let Some(completion) = queue.pop() {
            finish(jobs, &completion);
        }
        if let Some(error) = queue.abandonment() {
            jobs.abandon_in_flight(error);
        }
        if queue.is_runnable() {
            jobs.poll_again();
        }
    }
}

/// Ends the job that `completion` belongs to. If it was cut short, the queue stages the rest.
fn finish(jobs: &mut Jobs, completion: &Completion) {
    let Some(mut job) = jobs.get(Tag(completion.user_data as u16)) else { return };
    let (Command { op, len, .. }, tail_bytes) = (job.command(), completion.user_data >> 16);
    match completion.result {
        Ok(_) if op == Op::Extents => {
            let records = job.records().iter_mut().zip(completion.extents());
            let count = records.map(|(record, extent)| *record = extent.to_record()).count();
            job.finish(Ok(count as u64));
        }
        Ok(_) if tail_bytes != 0 => job.advance(len - tail_bytes),
        result => job.finish(result),
    }
}

// SAFETY: a job's memory is accessed by the CPU during `poll`, or by the device until the forwarded
// request completes, and only then does the job end. `stop` reports what the device's queue does.
unsafe impl Driver for PaddedChannel {
    fn limits(&self) -> Limits {
        padded_limits(self.limits)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            self.start(job);
        }
        if let Some(queue) = &mut self.queue {
            queue.poll();
        }
        self.reap(jobs);
    }

    fn depth(&self) -> usize {
        self.segments.len()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.queue.iter_mut().for_each(|queue| queue.tick());
        self.reap(jobs);
    }

    fn set_notifications(&mut self, on: bool) {
        self.queue.iter_mut().for_each(|queue| queue.set_notifications(on));
    }

    fn capacity(&mut self) -> Option<u64> {
        self.limits.capacity = self.device.capacity();
        Some(self.limits().capacity)
    }

    fn zeroes(&self) -> Segment<'_> {
        self.zeroes.as_ref().map_or(Segment::EMPTY, Buffer::segment)
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        let is_quiesced = self.queue.take().is_none_or(|queue| queue.close());
        if !is_quiesced {
            std::mem::forget((self.zeroes.take(), std::mem::take(&mut self.segments)));
        }
        is_quiesced
    }
}

impl Channel for PaddedChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        self.queue.iter().for_each(|queue| queue.driver().channel.wakers(wakers));
    }
}
