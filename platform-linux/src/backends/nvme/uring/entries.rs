//! Wraps the NVMe command of each job in an io_uring SQE, and finishes jobs from CQEs. The commands
//! themselves are encoded and decoded by the driver crate's
//! [`Namespace`](blkring_drivers::nvme::Namespace).

#![allow(unsafe_code, reason = "writes io_uring SQEs and the scratch memory that they point to")]

use blkring_drivers::nvme::spec::Command;
use blkring_drivers::nvme::{CommandData, JobScratch, LIST_BYTES};
use linux_raw_sys::io_uring::{IORING_URING_CMD_FIXED, io_uring_op};

use super::ioctl::Passthrough;
use super::zone_order::ZoneOrder;
use super::{OpenNamespace, ioctl};
use crate::driver::{Job, Jobs, Tag};
use crate::memory::io_uring::Scratch;
use crate::raw::Segment;
use crate::sys::io_uring::{Cursor, Sqe128};
use crate::{Domain, ErrorKind, Op, RequestError, Result};

type Batch = Cursor<Sqe128>;

/// A flag in an SQE's user data, above the tag: the SQE used a registered (fixed) buffer.
const WAS_FIXED: u64 = 1 << 16;

/// Where a command's data is.
#[derive(Clone, Copy)]
enum Data<'a> {
    Segment(Segment<'a>),
    /// The address and the length of an array of `iovec`s.
    Vectored(u64, u32),
}

pub(super) struct EntryBuilder {
    pub(super) device: OpenNamespace,
    /// Segments of this domain are passed as registered buffers.
    registered: Domain,
    /// Jobs that have been started, and that the next poll must submit: retries, and writes whose
    /// predecessor in their zone has completed.
    ready: Vec<Tag>,
    order: Option<ZoneOrder>,
    pub(super) scratch: Scratch,
}

impl EntryBuilder {
    pub(super) fn new(device: OpenNamespace, registered: Domain, depth: usize) -> Result<Self> {
        let limits = device.limits();
        // An area is whole pages. Some drives fetch 256 ranges for every Dataset Management command,
        // and the kernel maps only the page that holds its data, so the ranges must start a page.
        let area_iovecs = (device.namespace.scratch_bytes() / size_of::<libc::iovec>()) as u32;
        Ok(Self {
            device,
            registered,
            ready: Vec::with_capacity(depth),
            order: limits.zones.map(|zones| ZoneOrder::new(zones.size, depth)),
            scratch: Scratch::new(depth, limits.max_segments.max(area_iovecs))?,
        })
    }

    #[inline(always)]
    fn push(
        &self,
        batch: &mut Batch,
        tag: Tag,
        command: Command,
        data: Data<'_>,
        metadata: Segment<'_>,
    ) {
        // SAFETY: each job has at most one SQE in flight, so the ring has space. The entry is
        // filled in below, and the job keeps its buffers and its scratch area until the CQE
        // arrives.
        let entry = unsafe { batch.next_sqe() };
        entry.set_opcode(io_uring_op::IORING_OP_URING_CMD);
        entry.set_cmd_op(ioctl::IO);
        entry.set_user_data(tag.0.into());
        entry.set_op_flags(0);
        entry.set_buffer_index(0);
        let memory = match data {
            Data::Segment(segment) if segment.is_empty() => (0, 0),
            Data::Segment(segment) => {
                if segment.domain() == self.registered {
                    entry.set_op_flags(IORING_URING_CMD_FIXED);
                    entry.set_buffer_index(segment.key() as u16);
                    entry.set_user_data(u64::from(tag.0) | WAS_FIXED);
                }
                (segment.as_ptr().expose_provenance() as u64, segment.len() as u32)
            }
            Data::Vectored(address, count) => {
                entry.set_cmd_op(ioctl::IO_VECTORED);
                (address, count)
            }
        };
        let mut command = Passthrough::new(command, memory, self.device.timeout_ms);
        if !metadata.is_empty() {
            let address = metadata.as_ptr().expose_provenance() as u64;
            command = command.with_metadata((address, metadata.len() as u32));
        }
        entry.set_command(command);
    }

    /// Writes an SQE for each job that can be submitted now.
    #[inline]
    pub(super) fn fill(&mut self, jobs: &mut Jobs, mut batch: Batch) -> Batch {
        while let Some(tag) = self.ready.pop() {
            batch = self.push_slow(jobs, tag, batch);
        }
        while let Some(job) = jobs.start() {
            if self.order.as_mut().is_some_and(|order| !order.admit(&job)) {
                continue;
            }
            let tag = job.tag();
            if let Some(command) = self.device.namespace.encode_transfer(job.command())
                && let Some(segment) = job.plain_segment()
            {
                self.push(&mut batch, tag, command, Data::Segment(segment), Segment::EMPTY);
            } else {
                batch = self.push_slow(jobs, tag, batch);
            }
        }
        batch
    }

    #[cold]
    fn push_slow(&mut self, jobs: &mut Jobs, tag: Tag, mut batch: Batch) -> Batch {
        let Some(job) = jobs.get(tag) else { return batch };
        match self.encode(&job) {
            Ok((command, data, metadata)) => self.push(&mut batch, tag, command, data, metadata),
            Err(error) => self.finish(jobs, tag, Err(error)),
        }
        batch
    }

    /// The job's scratch memory, for use while the kernel does not have its command.
    fn job_scratch(&self, job: &Job<'_>) -> JobScratch {
        // SAFETY: the area is at least this large, lives as long as the queue, and belongs to this
        // job alone.
        unsafe { JobScratch::new(self.scratch.area(job), self.device.namespace.scratch_bytes()) }
    }

    /// The job's command, its data and its separate metadata.
    fn encode<'j>(
        &mut self,
        job: &'j Job<'_>,
    ) -> Result<(Command, Data<'j>, Segment<'j>), RequestError> {
        // SAFETY: the job was submitted to this queue, which is an NVMe queue.
        let (command, data) =
            unsafe { self.device.namespace.encode_job(job, self.job_scratch(job)) }?;
        let area = self.scratch.area(job);
        let in_scratch = |offset: usize, len_bytes: u32| {
            Segment::host(area, offset as u32 + len_bytes).slice(offset, usize::MAX)
        };
        let mut buffers = || match job.contiguous() {
            Some(segment) => Data::Segment(segment),
            None => {
                let (address, count) = self.scratch.write_iovecs(job);
                Data::Vectored(address, count)
            }
        };
        let mut metadata = Segment::EMPTY;
        let data = match data {
            CommandData::None => Data::Segment(Segment::EMPTY),
            CommandData::Buffers => buffers(),
            CommandData::List { len_bytes } => Data::Segment(in_scratch(0, len_bytes)),
            CommandData::Bounce { len_bytes } => Data::Segment(in_scratch(LIST_BYTES, len_bytes)),
            CommandData::BuffersAndMetadata { len_bytes } => {
                metadata = in_scratch(LIST_BYTES, len_bytes);
                buffers()
            }
            CommandData::SplitBuffer { data_bytes } => {
                let buffer = job.contiguous().unwrap_or(Segment::EMPTY);
                metadata = buffer.slice(data_bytes as usize, usize::MAX);
                Data::Segment(buffer.slice(0, data_bytes as usize))
            }
        };
        Ok((command, data, metadata))
    }

    /// Handles a CQE. `status` is a negative errno or an NVMe status field, and `nvme_result` is
    /// dwords 0 and 1 of the NVMe completion.
    #[inline]
    pub(super) fn complete(
        &mut self,
        jobs: &mut Jobs,
        user_data: u64,
        status: i32,
        nvme_result: u64,
    ) {
        let Some(job) = jobs.get(Tag(user_data as u16)) else { return };
        let request = job.command();
        match (status, request.op) {
            // Any other read may have left its data in a bounce buffer.
            (0, Op::Read) if job.plain_segment().is_some() => job.finish(Ok(0)),
            (0, Op::Write) if self.order.is_none() => job.finish(Ok(0)),
            (0, Op::Append) => {
                job.finish(self.device.namespace.decode_append(request, nvme_result))
            }
            _ => self.complete_slow(jobs, user_data, status, nvme_result),
        }
    }

    #[cold]
    fn complete_slow(&mut self, jobs: &mut Jobs, user_data: u64, status: i32, nvme_result: u64) {
        let tag = Tag(user_data as u16);
        // Some kernels accept no registered buffer for a passthrough command, or only whole pages
        // of one. Stop using registered buffers on this queue, and retry.
        let rejects_fixed = status == -libc::EINVAL && user_data & WAS_FIXED != 0;
        if rejects_fixed {
            self.registered = Domain::unique();
        }
        // When the submitting thread exits, the kernel cancels its commands that have not reached
        // the device, so those are retried too.
        if rejects_fixed || status == -libc::ECANCELED {
            if jobs.get(tag).is_some_and(|job| job.is_cancelled()) {
                return self.finish(jobs, tag, Err(ErrorKind::Aborted.into()));
            }
            self.ready.push(tag);
            return jobs.poll_again();
        }
        let Some(mut job) = jobs.get(tag) else { return };
        let result = ioctl::check(status).and_then(|()| {
            let scratch = self.job_scratch(&job);
            self.device.namespace.decode_completion(&mut job, nvme_result, scratch)
        });
        self.finish(jobs, tag, result);
    }

    /// Finishes a job that the kernel has not been given. For any other, calls `cancel_in_kernel`
    /// with each user data that its SQE may have.
    pub(super) fn cancel(&mut self, jobs: &mut Jobs, tag: Tag, cancel_in_kernel: impl FnMut(u64)) {
        let Some(job) = jobs.get(tag) else { return };
        if self.order.as_mut().is_some_and(|order| order.withdraw(&job)) {
            job.finish(Err(ErrorKind::Aborted.into()));
        } else if let Some(position) = self.ready.iter().position(|ready| *ready == tag) {
            self.ready.remove(position);
            self.finish(jobs, tag, Err(ErrorKind::Aborted.into()));
        } else {
            [0, WAS_FIXED]
                .map(|flag| u64::from(tag.0) | flag)
                .into_iter()
                .for_each(cancel_in_kernel);
        }
    }

    /// Finishes a job, and makes the next one that waits for the same zone ready.
    pub(super) fn finish(&mut self, jobs: &mut Jobs, tag: Tag, result: Result<u64, RequestError>) {
        let Some(job) = jobs.get(tag) else { return };
        let next = self.order.as_mut().and_then(|order| order.release(&job));
        job.finish(result);
        if let Some(next) = next {
            self.ready.push(next);
            jobs.poll_again();
        }
    }
}
