//! Translates calls into requests, and keeps what a request needs until it completes.
//!
//! A request with a note carries the note's number as its user data. Those numbers are the highest
//! there are; a program that uses one of them itself merely gets a note too.

use std::ffi::c_int;
use std::ptr::NonNull;

use blkring::raw::Segment;
use blkring::zone::Zone;
use blkring::{Buffer, Device, MAX_DEPTH, Op, Request, RequestError};

use super::Completion;
use super::call::{Call, Memory, Record, buffer_of};
use crate::error::Refusal;
use crate::regions::Finder;

const FIRST_NUMBER: u64 = u64::MAX - MAX_DEPTH as u64;
/// A segment's length has 32 bits, so a larger buffer takes several.
const SEGMENT_BYTES: usize = 1 << 30;
const MAX_SEGMENTS: usize = 1 << 20;
/// How many zones one command asks for. A longer report takes several.
const ZONES_AT_ONCE: usize = 256;

const NULL: Refusal = Refusal(libc::EFAULT, c"a buffer or an array is NULL");

/// Where the result of a request goes, besides its completion.
#[derive(Clone, Copy, Default)]
enum Answer {
    #[default]
    Nowhere,
    Offset(NonNull<u64>),
    Zones {
        array: *mut Record,
        room: usize,
        filled: usize,
    },
}

#[derive(Default)]
struct Note {
    user_data: u64,
    /// Keeps its capacity for the note's next use.
    segments: Vec<Segment<'static>>,
    answer: Answer,
    /// Where the device puts a report.
    records: Option<Buffer>,
}

pub(super) struct Notes {
    all: Vec<Note>,
    free: Vec<usize>,
    /// Memory for reports, since the program's array need not be aligned or in a region.
    spare_buffers: Vec<Buffer>,
    device: Device,
}

impl Notes {
    pub(super) fn new(device: Device) -> Self {
        Self { all: Vec::new(), free: Vec::new(), spare_buffers: Vec::new(), device }
    }

    #[inline(always)]
    pub(super) fn is_reserved(user_data: u64) -> bool {
        user_data >= FIRST_NUMBER
    }

    /// The request for `call`. No more than `MAX_DEPTH` may be unconcluded.
    ///
    /// # Safety
    /// As for [`Queue::enqueue`](super::Queue::enqueue).
    pub(super) unsafe fn request(
        &mut self,
        call: &Call,
        finder: &mut Finder,
    ) -> Result<Request, Refusal> {
        let flags = call.flags()?;
        let index = self.free.pop().unwrap_or_else(|| {
            self.all.push(Note::default());
            self.all.len() - 1
        });
        let note = &mut self.all[index];
        (note.user_data, note.answer) = (call.user_data, Answer::Nowhere);
        note.segments.clear();
        let request = match call.memory {
            Memory::Absent(len) => Ok(without_memory(call.op, call.offset, len)),
            Memory::Zones(array, room) => {
                note.answer = Answer::Zones { array, room: room as usize, filled: 0 };
                self.report_buffer(array, room).map(|buffer| {
                    // SAFETY: the note keeps the buffer until it is concluded.
                    unsafe {
                        report(call.offset, self.all[index].records.insert(buffer), room as usize)
                    }
                })
            }
            // SAFETY: the caller's promise, and the note is left alone until it is concluded.
            _ => unsafe { note.transfer(call, finder) },
        };
        let request = request.inspect_err(|_| self.free.push(index))?.flags(flags);
        let note = &self.all[index];
        let is_needed = note.segments.len() > 1 || !matches!(note.answer, Answer::Nowhere);
        if is_needed || Self::is_reserved(call.user_data) {
            return Ok(request.user_data(FIRST_NUMBER + index as u64));
        }
        self.free.push(index);
        Ok(request.user_data(call.user_data))
    }

    fn report_buffer(&mut self, array: *mut Record, room: u32) -> Result<Buffer, Refusal> {
        if array.is_null() && room != 0 {
            return Err(NULL);
        }
        if let Some(buffer) = self.spare_buffers.pop() {
            return Ok(buffer);
        }
        if self.device.limits().zones.is_none() {
            return Err(Refusal(libc::ENOTSUP, c"the device is not zoned"));
        }
        let buffer = self.device.buffer(ZONES_AT_ONCE * Zone::RECORD_BYTES);
        Ok(buffer.map_err(RequestError::from)?)
    }

    /// The completion for C, or else the request that continues a report.
    pub(super) fn conclude(
        &mut self,
        user_data: u64,
        result: Result<u64, Refusal>,
    ) -> Result<Completion, Request> {
        let Some(index) = user_data.checked_sub(FIRST_NUMBER) else {
            return Ok(Completion::new(user_data, result.map(|_| 0)));
        };
        let (note, mut ret) = (&mut self.all[index as usize], 0);
        match (&mut note.answer, result, &note.records) {
            // SAFETY: promised to `request`.
            (Answer::Offset(place), Ok(offset), _) => unsafe { place.write(offset) },
            (Answer::Zones { array, room, filled }, Ok(count), Some(buffer)) => {
                let (count, mut next) = ((count as usize).min(*room - *filled), None);
                for record in buffer.as_chunks().0.iter().take(count) {
                    // SAFETY: promised to `request`, and there is room for one more.
                    unsafe { array.add(*filled).write(*record) };
                    *filled += 1;
                    next = Zone::from_record(record).and_then(|it| it.start.checked_add(it.len));
                }
                if let Some(next) = next.filter(|_| filled < room) {
                    // SAFETY: the note keeps the buffer until it is concluded again.
                    let sequel = unsafe { report(next, buffer, *room - *filled) };
                    return Err(sequel.user_data(user_data));
                }
                ret = c_int::try_from(*filled).unwrap_or(c_int::MAX);
            }
            _ => {}
        }
        self.spare_buffers.extend(note.records.take());
        self.free.push(index as usize);
        Ok(Completion::new(note.user_data, result.map(|_| ret)))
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

/// # Safety
/// `buffer` is kept, and left alone, until the request has completed.
unsafe fn report(offset: u64, buffer: &Buffer, zones: usize) -> Request {
    let memory = buffer.segment().slice(0, zones.max(1) * Zone::RECORD_BYTES);
    // SAFETY: the caller's promise.
    unsafe { Request::raw(Op::ZoneReport, offset, memory) }
}

impl Note {
    /// # Safety
    /// As for [`Notes::request`]. If there are several segments, they are left alone as long.
    unsafe fn transfer(&mut self, call: &Call, finder: &mut Finder) -> Result<Request, Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            match call.memory {
                Memory::Single(start, len) => self.add((start, len), finder)?,
                Memory::Appended(start, len, place) => {
                    self.answer = place.map_or(Answer::Nowhere, Answer::Offset);
                    self.add((start, len), finder)?;
                }
                Memory::Vector(list, count) => {
                    let Ok(count @ ..=MAX_SEGMENTS) = usize::try_from(count) else {
                        return Err(Refusal(libc::EINVAL, c"iovcnt must be from 0 to 1048576"));
                    };
                    for index in 0..count {
                        let entry = NonNull::new(list.cast_mut()).ok_or(NULL)?.add(index);
                        self.add(buffer_of(entry.as_ref()), finder)?;
                    }
                }
                Memory::Absent(_) | Memory::Zones(..) => unreachable!("it is not a transfer"),
            }
            Ok(match self.segments[..] {
                [] => Request::raw(call.op, call.offset, Segment::EMPTY),
                [only] => Request::raw(call.op, call.offset, only),
                _ => Request::raw_vectored(call.op, call.offset, &self.segments),
            })
        }
    }

    /// # Safety
    /// The buffer's region stays mapped while the segments are in use.
    unsafe fn add(
        &mut self,
        (start, len): (*mut u8, usize),
        finder: &mut Finder,
    ) -> Result<(), Refusal> {
        if len / SEGMENT_BYTES + self.segments.len() > MAX_SEGMENTS {
            return Err(Refusal(libc::EINVAL, c"the request is too large"));
        }
        let mut done = 0;
        while done < len {
            let piece = NonNull::new(start.wrapping_add(done)).ok_or(NULL)?;
            let piece_len = SEGMENT_BYTES.min(len - done);
            // SAFETY: the caller's promise.
            self.segments.push(unsafe { finder.find(piece, piece_len as u32) });
            done += piece_len;
        }
        Ok(())
    }
}
