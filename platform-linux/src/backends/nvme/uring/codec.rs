//! Turns jobs into entries, and answers into results.

use std::slice;

use blkring_drivers::nvme::passthrough_command;
use blkring_drivers::nvme::spec::{Command, DsmRange};

use super::kernel::Passthrough;
use super::order::ZoneOrder;
use super::{Target, kernel};
use crate::driver::{Job, Jobs, Tag};
use crate::raw::Segment;
use crate::sys::io_uring::{Cursor, Scratch, Sqe};
use crate::zone::Zone;
use crate::{Domain, Op, RequestError, Result};

/// The 80 bytes of an entry that belong to the command.
#[repr(C)]
pub(super) struct Payload(Passthrough, u64);

type Batch = Cursor<Sqe<Payload>>;

const RECORD_BYTES: usize = Zone::RECORD_BYTES;

/// Some drives fetch 256 ranges for a discard, however few it has, and only the page of its data is
/// mapped for them. So a job's area is at least that page.
const MIN_AREA_IOVECS: u32 = (256 * size_of::<DsmRange>() / size_of::<libc::iovec>()) as u32;

/// In an entry's user data, above the tag: it named a registered buffer.
const WAS_FIXED: u64 = 1 << 16;

/// Where a command's data is.
#[derive(Clone, Copy)]
enum Data<'a> {
    Segment(Segment<'a>),
    /// The address and the length of an array of `iovec`s.
    Vectored(u64, u32),
}

pub(super) struct Codec {
    pub(super) target: Target,
    /// The domain of the segments that are named as registered buffers.
    registered: Domain,
    /// Jobs in flight that are to be sent by the next poll.
    ready: Vec<Tag>,
    order: Option<ZoneOrder>,
    pub(super) scratch: Scratch,
}

impl Codec {
    pub(super) fn new(target: Target, registered: Domain, depth: usize) -> Result<Self> {
        let limits = target.limits();
        Ok(Self {
            target,
            registered,
            ready: Vec::with_capacity(depth),
            order: limits.zones.map(|zones| ZoneOrder::new(zones.size, depth)),
            scratch: Scratch::new(depth, limits.max_segments.max(MIN_AREA_IOVECS))?,
        })
    }

    #[inline(always)]
    fn push(&self, batch: &mut Batch, tag: Tag, command: Command, data: Data<'_>) {
        // SAFETY: a job has one entry at most, and owns its memory and its scratch area until then.
        let entry = unsafe { batch.push() };
        (entry.opcode, entry.offset, entry.user_data) =
            (kernel::URING_CMD, kernel::IO, tag.0.into());
        (entry.op_flags, entry.buffer_index) = (0, 0);
        let memory = match data {
            Data::Segment(segment) if segment.is_empty() => (0, 0),
            Data::Segment(segment) => {
                if segment.domain() == self.registered {
                    (entry.op_flags, entry.buffer_index) =
                        (kernel::URING_CMD_FIXED, segment.key() as u16);
                    entry.user_data |= WAS_FIXED;
                }
                (segment.as_ptr().expose_provenance() as u64, segment.len() as u32)
            }
            Data::Vectored(address, count) => {
                entry.offset = kernel::IO_VECTORED;
                (address, count)
            }
        };
        entry.command.0 = Passthrough::new(command, memory, self.target.timeout_ms);
    }

    /// Writes an entry for each job that may go.
    #[inline]
    pub(super) fn fill(&mut self, jobs: &mut Jobs, mut batch: Batch) -> Batch {
        while let Some(tag) = self.ready.pop() {
            batch = self.send_general(jobs, tag, batch);
        }
        while let Some(job) = jobs.start() {
            if self.order.as_mut().is_some_and(|order| !order.admit(&job)) {
                continue;
            }
            let tag = job.tag();
            if let Some(command) = self.target.namespace.encode_transfer(job.command())
                && let Some(segment) = job.contiguous()
            {
                self.push(&mut batch, tag, command, Data::Segment(segment));
            } else {
                batch = self.send_general(jobs, tag, batch);
            }
        }
        batch
    }

    #[cold]
    fn send_general(&mut self, jobs: &mut Jobs, tag: Tag, mut batch: Batch) -> Batch {
        let Some(job) = jobs.get(tag) else { return batch };
        match self.encode(&job) {
            Ok((command, data)) => self.push(&mut batch, tag, command, data),
            Err(error) => self.finish(jobs, tag, Err(error)),
        }
        batch
    }

    fn encode<'j>(&mut self, job: &'j Job<'_>) -> Result<(Command, Data<'j>), RequestError> {
        let (namespace, mut request) = (&self.target.namespace, job.command());
        let area = self.scratch.area(job);
        let in_area = |len| Data::Segment(Segment::host(area, len as u32));
        let data = match request.op {
            Op::Discard => {
                // SAFETY: the area is this job's, and is large and aligned enough.
                unsafe { area.cast().write(namespace.discard_range(request)) };
                in_area(size_of::<DsmRange>() as u64)
            }
            Op::ZoneReport if is_short_report(request.len) => {
                request.len += RECORD_BYTES as u64;
                in_area(request.len)
            }
            Op::Passthrough => {
                // SAFETY: the job is a passthrough, and this is an NVMe queue.
                let raw = unsafe { passthrough_command(job, self.target.limits().max_transfer) };
                return Ok((raw?, Data::Segment(job.contiguous().unwrap_or(Segment::EMPTY))));
            }
            Op::Read | Op::Write | Op::Append | Op::ZoneReport => match job.contiguous() {
                Some(segment) => Data::Segment(segment),
                None => {
                    let (address, count) = self.scratch.describe(job);
                    Data::Vectored(address, count)
                }
            },
            _ => Data::Segment(Segment::EMPTY),
        };
        Ok((namespace.encode(request)?, data))
    }

    /// Deals with the kernel's `answer`, and the controller's `value`.
    #[inline]
    pub(super) fn complete(&mut self, jobs: &mut Jobs, user_data: u64, answer: i32, value: u64) {
        let Some(job) = jobs.get(Tag(user_data as u16)) else { return };
        let request = job.command();
        match (answer, request.op) {
            (0, Op::Read) => job.finish(Ok(0)),
            (0, Op::Write) if self.order.is_none() => job.finish(Ok(0)),
            (0, Op::Append) => job.finish(self.target.namespace.decode_append(request, value)),
            _ => self.complete_general(jobs, user_data, answer, value),
        }
    }

    #[cold]
    fn complete_general(&mut self, jobs: &mut Jobs, user_data: u64, answer: i32, value: u64) {
        let tag = Tag(user_data as u16);
        // Some kernels take no registered buffer for a command, or only whole pages of one.
        let refuses_fixed = answer == -libc::EINVAL && user_data & WAS_FIXED != 0;
        if refuses_fixed {
            self.registered = Domain::unique();
        }
        // A command is cancelled, before it reaches the device, when its thread exits.
        if refuses_fixed || answer == -libc::ECANCELED {
            self.ready.push(tag);
            return jobs.poll_again();
        }
        let Some(mut job) = jobs.get(tag) else { return };
        let result = kernel::check(answer).and_then(|()| match job.command().op {
            Op::Append => self.target.namespace.decode_append(job.command(), value),
            Op::ZoneReport => self.decode_report(&mut job),
            Op::Passthrough => Ok(value),
            _ => Ok(0),
        });
        self.finish(jobs, tag, result);
    }

    fn decode_report(&self, job: &mut Job<'_>) -> Result<u64, RequestError> {
        let (namespace, request) = (&self.target.namespace, job.command());
        if !is_short_report(request.len) {
            return namespace.decode_zones(request.offset, job.records());
        }
        let (area, count) = (self.scratch.area(job), request.len as usize / RECORD_BYTES + 1);
        // SAFETY: a short report fits in the job's area, which the device has let go of.
        let report = unsafe { slice::from_raw_parts_mut(area.cast().as_ptr(), count) };
        let count = namespace.decode_zones(request.offset, report)?;
        job.records()[..count as usize].copy_from_slice(&report[..count as usize]);
        Ok(count)
    }

    /// Ends a job, and lets the next for its zone go.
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

/// Whether a report goes through the job's scratch area, so that its header displaces no record.
fn is_short_report(len: u64) -> bool {
    len < Scratch::MIN_BYTES as u64
}
