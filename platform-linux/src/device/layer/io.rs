//! One request as a layer sees it, and the parts that it sends to the devices beneath.

#![allow(unsafe_code, reason = "lends a request's memory to the devices beneath")]

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;

use crate::driver::Job;
use crate::queue::BoxedDriver;
use crate::raw::Segment;
use crate::{Buffer, Command, Domain, ErrorKind, Full, Op, Request, RequestError};

const NO_SUCH_DEVICE: RequestError =
    RequestError::new(ErrorKind::InvalidInput, &"the layer names a device that it does not have");
const BAD_RANGE: RequestError =
    RequestError::new(ErrorKind::InvalidInput, &"the layer forwards a range outside the request");
const OVERLAP: RequestError = RequestError::new(
    ErrorKind::InvalidInput,
    &"the parts that fill a request's memory must be in order and must not overlap",
);

/// The queue of one device beneath a layer.
pub(super) struct Lower {
    pub(super) queue: blkring_core::Queue<'static, BoxedDriver>,
    pub(super) domain: Domain,
    /// Parts that wait for a free slot in the queue, in order.
    pub(super) backlog: VecDeque<Request>,
}

/// What the channel tracks for each request in flight.
pub(super) struct Parts {
    /// How many parts have been sent and have not completed.
    pub(super) pending: u32,
    /// The first error of those that have completed, or else the last one's value.
    pub(super) result: Result<u64, RequestError>,
    /// The end of the last part that fills the request's memory.
    pub(super) filled_end: u64,
    /// The length of the range that a forwarded extents request asked about.
    pub(super) extents_len: u64,
    /// The arrays of the vectored parts, which must stay in place until those complete.
    pub(super) segment_lists: Vec<Vec<Segment<'static>>>,
    /// The buffers of the layer's own requests that have completed.
    pub(super) buffers: Vec<Buffer>,
}

impl Parts {
    pub(super) fn new() -> Self {
        let (segment_lists, buffers) = (Vec::new(), Vec::new());
        Self { pending: 0, result: Ok(0), filled_end: 0, extents_len: 0, segment_lists, buffers }
    }
}

/// A request to a layer.
///
/// The parts that it sends start only after the layer's method has returned, and that method is
/// next called only after they have all completed. No device therefore accesses the request's
/// memory while the layer can.
pub struct Io<'a> {
    pub(super) job: Job<'a>,
    pub(super) parts: &'a mut Parts,
    pub(super) lowers: &'a mut [Lower],
}

impl Io<'_> {
    /// What the request asks for.
    #[inline]
    pub fn command(&self) -> Command {
        self.job.command()
    }

    /// A number below the queue's depth that no other request in flight has, for the layer's own
    /// table of requests.
    #[inline]
    pub fn index(&self) -> usize {
        self.job.index()
    }

    /// The request's memory. Each slice's length is a multiple of the buffer alignment.
    pub fn bytes(&self) -> impl Iterator<Item = &[u8]> {
        self.job.bytes()
    }

    /// The memory that the request fills. A write has none, so its data cannot be changed.
    pub fn bytes_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.job.bytes_mut()
    }

    /// Sends the whole request, with its memory and flags, to `offset` on a device.
    ///
    /// # Errors
    /// As [`forward_range`](Self::forward_range).
    #[inline]
    pub fn forward(&mut self, device: usize, offset: u64) -> Result<(), RequestError> {
        self.forward_range(device, offset, 0..self.command().len)
    }

    /// Sends the bytes in `range`, which counts from the request's start, to `offset` on a device.
    /// The data is not copied. For an extents request, the range must start at 0.
    ///
    /// # Errors
    /// `InvalidInput` if there is no such device, the range is not within the request, or a part of
    /// a read starts before the end of the one sent before it. `Unsupported` for a passthrough.
    #[inline]
    pub fn forward_range(
        &mut self,
        device: usize,
        offset: u64,
        range: Range<u64>,
    ) -> Result<(), RequestError> {
        let mut command = self.command();
        let domain = self.lowers.get(device).ok_or(NO_SUCH_DEVICE)?.domain;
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

    /// Sends a request of the layer's own to a device, as a part of this one. Its buffer comes back
    /// through [`take_buffer`](Self::take_buffer).
    ///
    /// # Errors
    /// `InvalidInput` if there is no such device.
    pub fn submit(&mut self, device: usize, request: Request) -> Result<(), RequestError> {
        self.lowers.get(device).ok_or(NO_SUCH_DEVICE)?;
        self.send(device, request);
        Ok(())
    }

    /// Takes the buffer of a part that was [submitted](Self::submit) and has completed, the latest
    /// first. A buffer that is not taken is dropped when the request completes.
    pub fn take_buffer(&mut self) -> Option<Buffer> {
        self.parts.buffers.pop()
    }

    #[inline(always)]
    fn send(&mut self, device: usize, request: Request) {
        let (lower, request) =
            (&mut self.lowers[device], request.user_data(self.job.index() as u64));
        self.parts.pending += 1;
        if !lower.backlog.is_empty() {
            lower.backlog.push_back(request);
        } else if let Err(Full(request)) = lower.queue.submit(request) {
            lower.backlog.push_back(request);
        }
    }
}

impl fmt::Debug for Io<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Io").field(&self.command()).finish()
    }
}
