//! Translates between a queue's jobs and NBD's requests.

#![allow(unsafe_code, reason = "borrows the buffers of jobs in flight as byte slices")]

use core::cell::RefCell;

use blkring_core::driver::{Job, Jobs, Tag};
use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind, Extent, Flags, Limits, Op};

use super::wire::{CommandFlags, CommandType, STATE_HOLE, STATE_ZERO};
use super::{Export, Framing, Owner, Request, StatusExtent};

/// The index of `base:allocation` among the metadata contexts that the handshake requested.
const ALLOCATION: usize = 0;

/// The largest effect length, which is the length of one write zeroes, trim or cache request.
/// Servers without extended headers may store lengths as signed 32-bit numbers. With extended
/// headers, the limit only bounds the request's time-out, which grows with its length.
pub(super) fn max_effect_bytes(export: &Export) -> u64 {
    if export.framing == Framing::Extended { 8 << 30 } else { 1 << 30 }
}

impl Export {
    /// The limits of a queue on this export.
    pub fn limits(&self) -> Limits {
        let max_effect_if = |supported| if supported { max_effect_bytes(self) } else { 0 };
        let mut limits = Limits::new(self.size_bytes, self.alignment_bytes());
        limits.read_only = self.is_read_only();
        limits.max_transfer = self.max_payload_bytes();
        limits.flush_needed = self.can_flush();
        limits.native_fua = self.can_fua();
        limits.native_fua_zeroes = self.can_fua();
        limits.max_write_zeroes = max_effect_if(self.can_zero());
        limits.max_discard = max_effect_if(self.can_trim());
        limits.max_prefetch = max_effect_if(self.can_cache());
        limits.extents = self.has_context(ALLOCATION);
        if let Some(sizes) = self.block_sizes {
            limits.optimal_alignment = sizes.preferred;
            limits.discard_alignment = sizes.preferred;
        }
        limits
    }
}

/// Builds the request for `job`. A write zeroes, discard or prefetch that is longer than
/// `max_effect_bytes` gets a request for its first part only.
#[inline]
pub(super) fn request_for(
    job: &mut Job,
    export: &Export,
    max_effect_bytes: u64,
) -> Result<Request, Error> {
    let blkring_core::Command { op, flags, offset, len, .. } = job.command();
    // If the export ends within a block, the queue allows a read of that whole block but the server
    // does not. Such a read is truncated, and the rest of its buffer is zeroed.
    let in_bounds = len.min(export.size_bytes.saturating_sub(offset));
    let (command, length) = match op {
        Op::Read if in_bounds < len => {
            job.bytes_mut().for_each(|bytes| bytes.fill(0));
            (CommandType::READ, in_bounds)
        }
        Op::Read => (CommandType::READ, len),
        Op::Write => (CommandType::WRITE, len),
        Op::Flush => (CommandType::FLUSH, 0),
        Op::Discard => (CommandType::TRIM, len.min(max_effect_bytes)),
        Op::Prefetch => (CommandType::CACHE, in_bounds.min(max_effect_bytes)),
        Op::WriteZeroes if flags.contains(Flags::NO_FALLBACK) && !export.can_fast_zero() => {
            let detail = &"the NBD server does not support fast zeroing";
            return Err(Error::new(ErrorKind::Unsupported, detail));
        }
        Op::WriteZeroes => (CommandType::WRITE_ZEROES, len.min(max_effect_bytes)),
        Op::Extents => {
            let max = if export.framing == Framing::Extended { u64::MAX } else { 1 << 31 };
            (CommandType::BLOCK_STATUS, in_bounds.min(max))
        }
        _ => return Err(ErrorKind::Unsupported.into()),
    };
    let mut wire = CommandFlags::empty();
    wire.set(CommandFlags::FUA, flags.contains(Flags::FUA));
    wire.set(CommandFlags::NO_HOLE, flags.contains(Flags::NO_UNMAP));
    wire.set(CommandFlags::FAST_ZERO, flags.contains(Flags::NO_FALLBACK));
    wire.set(CommandFlags::REQ_ONE, op == Op::Extents && records(job).len() == 1);
    Ok(Request { command, flags: wire, offset, length })
}

fn records<'a>(job: &'a mut Job) -> &'a mut [[u8; Extent::RECORD_BYTES]] {
    job.records()
}

/// Implements [`Owner`] for a queue's jobs. The id of each request is the tag of its job.
pub(super) struct JobOwner<'a> {
    jobs: RefCell<&'a mut Jobs>,
    /// Lowered to the maximum payload size if the server rejects a longer request.
    max_effect_bytes: &'a mut u64,
}

impl<'a> JobOwner<'a> {
    #[inline]
    pub(super) fn new(jobs: &'a mut Jobs, max_effect_bytes: &'a mut u64) -> Self {
        Self { jobs: RefCell::new(jobs), max_effect_bytes }
    }

    /// Completes a write zeroes, trim or cache request, which may cover only part of its job.
    #[cold]
    fn finish_effect(&mut self, id: u16, request: &Request, result: Result<u64, Error>) {
        let jobs = self.jobs.get_mut();
        let max_payload_bytes = jobs.limits().max_transfer.into();
        let Some(job) = jobs.get(Tag(id)) else { return };
        match result.map_err(|error| error.kind()) {
            Ok(_) if request.length < job.command().len && request.length > 0 => {
                job.advance(request.length);
            }
            // "Size constraints": a server may reject an effect length above its maximum payload.
            Err(ErrorKind::TooLarge | ErrorKind::InvalidInput)
                if request.length > max_payload_bytes =>
            {
                *self.max_effect_bytes = max_payload_bytes;
                job.put_back();
                jobs.poll_again();
            }
            _ => job.finish(result),
        }
    }
}

/// The memory of a job whose operation is `op`, from byte `at` to the end of that byte's segment.
#[inline]
fn memory(jobs: &mut Jobs, id: u16, op: Op, mut at: usize) -> Segment<'static> {
    let Some(job) = jobs.get(Tag(id)).filter(|job| job.command().op == op) else {
        return Segment::EMPTY;
    };
    let segment = job.contiguous().or_else(|| {
        job.segments().find(|segment| at.checked_sub(segment.len()).map(|rest| at = rest).is_none())
    });
    // SAFETY: `source` and `destination` tie the segment to a borrow of the `JobOwner`, which holds
    // the only reference to `Jobs`. The job cannot finish during that borrow.
    unsafe { segment.unwrap_or(Segment::EMPTY).slice(at, usize::MAX).detach() }
}

impl Owner for JobOwner<'_> {
    #[inline]
    fn source(&self, id: u16, at: usize) -> &[u8] {
        let segment = memory(&mut self.jobs.borrow_mut(), id, Op::Write, at);
        // SAFETY: the write job owns this memory and nothing modifies it. Finishing the job needs
        // `&mut self`, so the job outlives the slice.
        unsafe { segment.as_slice() }
    }

    #[inline]
    fn destination(&mut self, id: u16, at: usize) -> &mut [u8] {
        let segment = memory(self.jobs.get_mut(), id, Op::Read, at);
        // SAFETY: a read job owns writable memory. The slice borrows `self` mutably, so there is no
        // other access to that memory and the job cannot finish.
        unsafe { segment.as_mut_slice() }
    }

    fn extent(&mut self, id: u16, extent: StatusExtent) -> bool {
        let jobs = self.jobs.get_mut();
        let capacity = jobs.limits().capacity;
        let Some(mut job) = jobs.get(Tag(id)) else { return false };
        let command = job.command();
        let wanted = command.len.min(capacity.saturating_sub(command.offset));
        let len = extent.length.min(wanted.saturating_sub(extent.distance));
        let record = records(&mut job).get_mut(extent.index as usize);
        let Some(record) = record.filter(|_| extent.context == ALLOCATION && len > 0) else {
            return false;
        };
        let (allocated, zero) = (extent.state & STATE_HOLE == 0, extent.state & STATE_ZERO != 0);
        *record = Extent::new(len, allocated, zero).to_record();
        true
    }

    #[inline]
    fn finish(&mut self, id: u16, request: &Request, result: Result<u64, Error>) {
        if let CommandType::WRITE_ZEROES | CommandType::TRIM | CommandType::CACHE = request.command
        {
            self.finish_effect(id, request, result);
        } else if let Some(job) = self.jobs.get_mut().get(Tag(id)) {
            job.finish(result);
        }
    }
}
