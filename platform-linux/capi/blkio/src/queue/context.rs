//! Translates a [`RequestArgs`] into a blkring request, and keeps the state that it needs until it
//! completes.
//!
//! A request that has a [`RequestContext`] is submitted with `FIRST_CONTEXT_TAG` plus the context's
//! index as its user data. These tags are the highest `u64` values. If the program's own user data
//! falls in that range, its request is given a context too, so the two cannot be confused.

#![allow(unsafe_code, reason = "builds requests on memory that C owns, and writes results to it")]

use std::ffi::c_int;
use std::ptr::NonNull;

use blkring::raw::Segment;
use blkring::zone::Zone;
use blkring::{Buffer, Device, MAX_DEPTH, Op, Request, RequestError};

use super::Completion;
use super::args::{Memory, RequestArgs, ZoneRecord, buffer_of};
use crate::error::CompletionError;
use crate::regions::RegionCache;

const FIRST_CONTEXT_TAG: u64 = u64::MAX - MAX_DEPTH as u64;
/// A segment's length is a `u32`, so a larger buffer is split into segments of this size.
const SEGMENT_BYTES: usize = 1 << 30;
const MAX_SEGMENTS: usize = 1 << 20;
/// The maximum number of zones in one report command. A longer report takes several commands.
const MAX_ZONES_PER_COMMAND: usize = 256;

const NULL_POINTER: CompletionError =
    CompletionError(libc::EFAULT, c"a buffer or an array is NULL");

/// Where a request stores its result, in addition to its completion.
#[derive(Clone, Copy, Default)]
enum Output {
    #[default]
    None,
    Offset(NonNull<u64>),
    Zones {
        array: *mut ZoneRecord,
        capacity: usize,
        filled: usize,
    },
}

/// What to do after a blkring request has completed.
pub(super) enum NextStep {
    /// Return this completion to C.
    Complete(Completion),
    /// Submit this request, which continues a zone report.
    Submit(Request),
}

/// The state of an in-flight request that is vectored, has an output parameter, or has user data in
/// the reserved range.
#[derive(Default)]
struct RequestContext {
    user_data: u64,
    /// The scatter-gather list. Its allocation is reused by the context's next request.
    segments: Vec<Segment<'static>>,
    output: Output,
    /// The bounce buffer that the device writes a zone report to.
    report_buffer: Option<Buffer>,
}

/// A queue's request contexts, with a free list.
pub(super) struct RequestContexts {
    contexts: Vec<RequestContext>,
    free: Vec<usize>,
    /// Idle bounce buffers for zone reports. The program's array need not be aligned or mapped, so
    /// the device cannot write to it directly.
    spare_buffers: Vec<Buffer>,
    device: Device,
}

impl RequestContexts {
    pub(super) fn new(device: Device) -> Self {
        Self { contexts: Vec::new(), free: Vec::new(), spare_buffers: Vec::new(), device }
    }

    #[inline(always)]
    pub(super) fn is_reserved(user_data: u64) -> bool {
        user_data >= FIRST_CONTEXT_TAG
    }

    /// Builds the blkring request for `args`. At most `MAX_DEPTH` requests may be in flight, so
    /// that every context's tag is in the reserved range.
    ///
    /// # Safety
    /// The same requirements apply as for [`Queue::enqueue`](super::Queue::enqueue).
    pub(super) unsafe fn request(
        &mut self,
        args: &RequestArgs,
        region_cache: &mut RegionCache,
    ) -> Result<Request, CompletionError> {
        let flags = args.flags()?;
        let index = self.free.pop().unwrap_or_else(|| {
            self.contexts.push(RequestContext::default());
            self.contexts.len() - 1
        });
        let context = &mut self.contexts[index];
        (context.user_data, context.output) = (args.user_data, Output::None);
        context.segments.clear();
        let request = match args.memory {
            Memory::NoBuffer(len) => Ok(without_memory(args.op, args.offset, len)),
            Memory::Zones(array, capacity) => {
                context.output = Output::Zones { array, capacity: capacity as usize, filled: 0 };
                self.take_report_buffer(array, capacity).map(|buffer| {
                    // SAFETY: the context owns the buffer, and nothing accesses it until the
                    // request completes.
                    unsafe {
                        zone_report_request(
                            args.offset,
                            self.contexts[index].report_buffer.insert(buffer),
                            capacity as usize,
                        )
                    }
                })
            }
            // SAFETY: the caller keeps the request's memory valid and mapped. A context with
            // several segments stays off the free list, and so unchanged, until the request
            // completes.
            _ => unsafe { context.transfer_request(args, region_cache) },
        };
        let request = request.inspect_err(|_| self.free.push(index))?.flags(flags);
        let context = &self.contexts[index];
        let needs_context = context.segments.len() > 1 || !matches!(context.output, Output::None);
        if needs_context || Self::is_reserved(args.user_data) {
            return Ok(request.user_data(FIRST_CONTEXT_TAG + index as u64));
        }
        self.free.push(index);
        Ok(request.user_data(args.user_data))
    }

    fn take_report_buffer(
        &mut self,
        array: *mut ZoneRecord,
        capacity: u32,
    ) -> Result<Buffer, CompletionError> {
        if array.is_null() && capacity != 0 {
            return Err(NULL_POINTER);
        }
        if let Some(buffer) = self.spare_buffers.pop() {
            return Ok(buffer);
        }
        if self.device.limits().zones.is_none() {
            return Err(CompletionError(libc::ENOTSUP, c"the device is not zoned"));
        }
        let buffer = self.device.buffer(MAX_ZONES_PER_COMMAND * Zone::RECORD_BYTES);
        Ok(buffer.map_err(RequestError::from)?)
    }

    /// Handles the completion of a blkring request: stores its output for C, and frees its context
    /// unless a zone report needs another command.
    pub(super) fn complete(
        &mut self,
        user_data: u64,
        result: Result<u64, CompletionError>,
    ) -> NextStep {
        let Some(index) = user_data.checked_sub(FIRST_CONTEXT_TAG) else {
            return NextStep::Complete(Completion::new(user_data, result.map(|_| 0)));
        };
        let (context, mut ret) = (&mut self.contexts[index as usize], 0);
        match (&mut context.output, result, &context.report_buffer) {
            // SAFETY: the caller of `request` keeps this output parameter valid until the
            // completion has been returned.
            (Output::Offset(destination), Ok(offset), _) => unsafe { destination.write(offset) },
            (Output::Zones { array, capacity, filled }, Ok(count), Some(buffer)) => {
                let (count, mut next) = ((count as usize).min(*capacity - *filled), None);
                for record in buffer.as_chunks().0.iter().take(count) {
                    // SAFETY: the caller of `request` keeps the array of `capacity` records valid
                    // until the completion has been returned, and `count` is limited so that
                    // `filled` is less than `capacity`.
                    unsafe { array.add(*filled).write(*record) };
                    *filled += 1;
                    next = Zone::from_record(record).and_then(|it| it.start.checked_add(it.len));
                }
                if let Some(next) = next.filter(|_| filled < capacity) {
                    // SAFETY: the context stays allocated, and keeps the buffer untouched, until
                    // this next request completes.
                    let next_request =
                        unsafe { zone_report_request(next, buffer, *capacity - *filled) };
                    return NextStep::Submit(next_request.user_data(user_data));
                }
                ret = c_int::try_from(*filled).unwrap_or(c_int::MAX);
            }
            _ => {}
        }
        self.spare_buffers.extend(context.report_buffer.take());
        self.free.push(index as usize);
        NextStep::Complete(Completion::new(context.user_data, result.map(|_| ret)))
    }
}

fn without_memory(op: Op, offset: u64, len: u64) -> Request {
    match op {
        Op::WriteZeroes => Request::write_zeroes(offset, len),
        Op::Discard => Request::discard(offset, len),
        Op::Zone(action) => Request::zone(action, offset),
        Op::AllZones(action) => Request::all_zones(action),
        Op::Flush => Request::flush(),
        _ => unreachable!("{op:?} has memory"),
    }
}

/// Builds a request that reports up to `zones` zones into `buffer`.
///
/// # Safety
/// `buffer` must stay alive, and must not be accessed, until the request has completed.
unsafe fn zone_report_request(offset: u64, buffer: &Buffer, zones: usize) -> Request {
    let memory = buffer.segment().slice(0, zones.max(1) * Zone::RECORD_BYTES);
    // SAFETY: `memory` is part of `buffer`, which the caller keeps alive and untouched until the
    // request has completed.
    unsafe { Request::raw(Op::ZoneReport, offset, memory) }
}

impl RequestContext {
    /// Builds a read, write or append request, with its segments in this context.
    ///
    /// # Safety
    /// The same requirements apply as for [`RequestContexts::request`]. If the request has several
    /// segments, `self.segments` must also stay unchanged until it completes.
    unsafe fn transfer_request(
        &mut self,
        args: &RequestArgs,
        region_cache: &mut RegionCache,
    ) -> Result<Request, CompletionError> {
        // SAFETY: the caller guarantees that the iovec array has `count` valid entries, and that
        // the buffers and the segment list stay valid, mapped and untouched until the request
        // completes.
        unsafe {
            match args.memory {
                Memory::Single(start, len) => self.add_buffer((start, len), region_cache)?,
                Memory::ZoneAppend(start, len, destination) => {
                    self.output = destination.map_or(Output::None, Output::Offset);
                    self.add_buffer((start, len), region_cache)?;
                }
                Memory::Vector(list, count) => {
                    let Ok(count @ ..=MAX_SEGMENTS) = usize::try_from(count) else {
                        return Err(CompletionError(
                            libc::EINVAL,
                            c"iovcnt must be from 0 to 1048576",
                        ));
                    };
                    for index in 0..count {
                        let entry = NonNull::new(list.cast_mut()).ok_or(NULL_POINTER)?.add(index);
                        self.add_buffer(buffer_of(entry.as_ref()), region_cache)?;
                    }
                }
                Memory::NoBuffer(_) | Memory::Zones(..) => {
                    unreachable!("not a read, write or append")
                }
            }
            Ok(match self.segments[..] {
                [] => Request::raw(args.op, args.offset, Segment::EMPTY),
                [only] => Request::raw(args.op, args.offset, only),
                _ => Request::raw_vectored(args.op, args.offset, &self.segments),
            })
        }
    }

    /// Appends the segments of one buffer to the scatter-gather list.
    ///
    /// # Safety
    /// The buffer's region must stay mapped while the segments are in use.
    unsafe fn add_buffer(
        &mut self,
        (start, len): (*mut u8, usize),
        region_cache: &mut RegionCache,
    ) -> Result<(), CompletionError> {
        if len / SEGMENT_BYTES + self.segments.len() > MAX_SEGMENTS {
            return Err(CompletionError(libc::EINVAL, c"the request is too large"));
        }
        let mut done = 0;
        while done < len {
            let piece = NonNull::new(start.wrapping_add(done)).ok_or(NULL_POINTER)?;
            let piece_len = SEGMENT_BYTES.min(len - done);
            // SAFETY: the caller keeps the buffer's region mapped while the segment is in use.
            self.segments.push(unsafe { region_cache.find(piece, piece_len as u32) });
            done += piece_len;
        }
        Ok(())
    }
}
