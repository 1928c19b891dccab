//! The general way to send parts of a request: any number of them, with any memory.

#![allow(unsafe_code, reason = "lends a request's memory to the devices beneath")]

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use crate::driver::Job;
use crate::queue::BoxedDriver;
use crate::raw::Segment;
use crate::{Buffer, Command, ErrorKind, Extent, Full, Op, Request, RequestError};

const BAD_RANGE: RequestError =
    RequestError::new(ErrorKind::InvalidInput, &"the layer forwards a range outside the request");
const OVERLAP: RequestError = RequestError::new(
    ErrorKind::InvalidInput,
    &"the parts that fill a request's memory must be in order and must not overlap",
);

/// The queue of one device beneath a layer.
pub(super) struct Lower {
    pub(super) queue: blkring_core::Queue<'static, BoxedDriver>,
    /// Parts that wait for a free slot in the queue, in order. The queue is full unless this is empty
    /// or completions are being collected.
    pub(super) backlog: VecDeque<Request>,
}

/// The user data of the parts of the job with this index. It is odd, and so differs from the ticket
/// that a job carries when it is forwarded whole.
pub(super) fn part_user_data(index: usize) -> u64 {
    (index as u64) << 1 | 1
}

/// The inverse of [`part_user_data`].
#[inline]
pub(super) fn job_index(user_data: u64) -> Option<usize> {
    (user_data & 1 != 0).then_some(user_data as usize >> 1)
}

/// What the channel tracks for each request in flight.
pub(super) struct Parts {
    /// How many parts have been sent and have not completed.
    pending: u32,
    /// The first error of those that have completed, or else the last one's value.
    result: Result<u64, RequestError>,
    /// The end of the last part that fills the request's memory.
    filled_end: u64,
    /// The length of the range that a forwarded extents request asked about.
    extents_len: u64,
    /// The arrays of the vectored parts, which must stay in place until those complete.
    segment_lists: Vec<Vec<Segment<'static>>>,
    /// The buffers of the layer's own requests that have completed.
    pub(super) buffers: Vec<Buffer>,
}

impl Parts {
    pub(super) fn new() -> Self {
        let (segment_lists, buffers) = (Vec::new(), Vec::new());
        Self { pending: 0, result: Ok(0), filled_end: 0, extents_len: 0, segment_lists, buffers }
    }

    /// Records the end of a part, and returns whether it was the last one.
    pub(super) fn end_part(
        &mut self,
        result: Result<u64, RequestError>,
        buffer: Option<Buffer>,
    ) -> bool {
        self.pending -= 1;
        self.result = self.result.and(result);
        self.buffers.extend(buffer);
        self.pending == 0
    }

    /// The result of all the parts of `job`, which have ended. New ones can be sent afterwards.
    pub(super) fn take_result(&mut self, job: &mut Job<'_>) -> Result<u64, RequestError> {
        let mut result = mem::replace(&mut self.result, Ok(0));
        if job.command().op == Op::Extents && self.filled_end != 0 {
            result = result.map(|count| clamp_extents(job, count, self.extents_len));
        }
        self.filled_end = 0;
        self.segment_lists.clear();
        result
    }
}

/// Shortens an answer of `count` extents to `len` bytes, and returns the new count. A device may
/// describe more than it was asked about, but the layer maps the bytes beyond somewhere else.
#[cold]
fn clamp_extents(job: &mut Job<'_>, count: u64, mut len: u64) -> u64 {
    let mut kept = 0;
    for record in job.records().iter_mut().take(count as usize) {
        let mut extent = Extent::from_record(record);
        extent.len = extent.len.min(len);
        if extent.len == 0 {
            break;
        }
        (*record, len, kept) = (extent.to_record(), len - extent.len, kept + 1);
    }
    kept
}

/// Sends the parts of one job.
pub(super) struct PartSender<'a> {
    pub(super) job: Job<'a>,
    pub(super) parts: &'a mut Parts,
    pub(super) lowers: &'a mut [Lower],
}

impl PartSender<'_> {
    /// Sends the job's bytes in `range` to `offset` on a device that exists.
    pub(super) fn forward_range(
        &mut self,
        device: usize,
        offset: u64,
        range: Range<u64>,
    ) -> Result<(), RequestError> {
        let mut command = self.job.command();
        let domain = self.lowers[device].queue.limits().domain;
        if range.start > range.end || range.end > command.len {
            return Err(BAD_RANGE);
        }
        if matches!(command.op, Op::Read | Op::Extents | Op::ZoneReport) {
            if range.start < self.parts.filled_end {
                return Err(OVERLAP);
            }
            self.parts.filled_end = if command.op == Op::Read { range.end } else { u64::MAX };
        }
        (command.offset, command.len) = (offset, range.end - range.start);
        let request = match self.job.plain_segment() {
            Some(memory) => {
                let memory = memory.slice(range.start as usize, command.len as usize);
                // SAFETY: the job holds its memory until all its parts have completed, and the
                // check above keeps two parts from writing the same bytes.
                unsafe { Request::from_command(command, memory.for_domain(domain)) }
            }
            None => self.general_part(command, range.start)?,
        };
        self.send(device, request);
        Ok(())
    }

    /// The part `command` of a request that did not take the fast path. Its data starts `skip` bytes
    /// into the request's.
    fn general_part(&mut self, command: Command, mut skip: u64) -> Result<Request, RequestError> {
        let mut segments = self.job.segments();
        let memory = match command.op {
            Op::Read | Op::Write | Op::Append => {
                let (mut left, mut list) = (command.len, Vec::new());
                for segment in segments {
                    let piece = segment.slice(skip as usize, left as usize);
                    skip = skip.saturating_sub(segment.len() as u64);
                    left -= piece.len() as u64;
                    // SAFETY: the list is used only while the job is in flight.
                    list.extend((!piece.is_empty()).then(|| unsafe { piece.detach() }));
                }
                // SAFETY: as in `forward_range`. The list's heap memory does not move, and the
                // channel keeps it until all parts have completed.
                let request = unsafe { Request::raw_vectored(command.op, command.offset, &list) };
                self.parts.segment_lists.push(list);
                return Ok(request.flags(command.flags));
            }
            Op::Extents | Op::ZoneReport if skip != 0 => return Err(BAD_RANGE),
            Op::Extents => {
                self.parts.extents_len = command.len;
                segments.next().unwrap_or(Segment::EMPTY)
            }
            Op::ZoneReport => {
                let records = segments.next().filter(|it| it.len() as u64 >= command.len);
                records.ok_or(BAD_RANGE)?.slice(0, command.len as usize)
            }
            Op::Flush | Op::Discard | Op::WriteZeroes | Op::Prefetch => Segment::EMPTY,
            Op::Zone(_) | Op::AllZones(_) => Segment::EMPTY,
            _ => return Err(ErrorKind::Unsupported.into()),
        };
        // SAFETY: as in `forward_range`, and the memory is what this operation takes.
        Ok(unsafe { Request::from_command(command, memory) })
    }

    /// Sends `request` to a device that exists.
    #[inline]
    pub(super) fn send(&mut self, device: usize, request: Request) {
        let (lower, request) =
            (&mut self.lowers[device], request.user_data(part_user_data(self.job.index())));
        self.parts.pending += 1;
        if !lower.backlog.is_empty() {
            lower.backlog.push_back(request);
        } else if let Err(Full(request)) = lower.queue.submit(request) {
            lower.backlog.push_back(request);
        }
    }

    /// Completes the job with `result`, unless it has parts in flight. Returns whether it has.
    pub(super) fn complete_unless_pending(self, result: Result<u64, RequestError>) -> bool {
        let Self { job, parts, .. } = self;
        if parts.pending != 0 {
            parts.result = result;
            return true;
        }
        parts.filled_end = 0;
        parts.buffers.clear();
        job.finish(result);
        false
    }
}
