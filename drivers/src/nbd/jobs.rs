//! Translates between a queue's jobs and NBD's requests.

use core::cell::RefCell;

use blkring_core::driver::{Job, Jobs, Tag};
use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind, Extent, Flags, Limits, Op};

use super::wire::{CommandFlags, CommandType, STATE_HOLE, STATE_ZERO};
use super::{Export, Framing, Owner, Request, StatusExtent};

/// Where `base:allocation` is among the contexts that the handshake asked for.
const ALLOCATION: usize = 0;

/// The most to zero, trim or cache in one request. Servers without extended headers may keep
/// lengths in signed 32-bit numbers. With them, this only bounds the wait for a silent server.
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

/// The request for `job`, or for its start if it is longer than `max_effect_bytes`.
#[inline]
pub(super) fn request_for(
    job: &mut Job,
    export: &Export,
    max_effect_bytes: u64,
) -> Result<Request, Error> {
    let blkring_core::Command { op, flags, offset, len, .. } = job.command();
    // A queue lets a read reach the end of a last, partial block; a server does not.
    let inside = len.min(export.size_bytes.saturating_sub(offset));
    let (command, length) = match op {
        Op::Read if inside < len => {
            job.bytes_mut().for_each(|bytes| bytes.fill(0));
            (CommandType::READ, inside)
        }
        Op::Read => (CommandType::READ, len),
        Op::Write => (CommandType::WRITE, len),
        Op::Flush => (CommandType::FLUSH, 0),
        Op::Discard => (CommandType::TRIM, len.min(max_effect_bytes)),
        Op::Prefetch => (CommandType::CACHE, inside.min(max_effect_bytes)),
        Op::WriteZeroes if flags.contains(Flags::NO_FALLBACK) && !export.can_fast_zero() => {
            let detail = &"the NBD server cannot say whether it zeroes fast";
            return Err(Error::new(ErrorKind::Unsupported, detail));
        }
        Op::WriteZeroes => (CommandType::WRITE_ZEROES, len.min(max_effect_bytes)),
        Op::Extents => {
            let max = if export.framing == Framing::Extended { u64::MAX } else { 1 << 31 };
            (CommandType::BLOCK_STATUS, inside.min(max))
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

/// The jobs of a queue as the owner of requests, each of which has its job's tag as its id.
pub(super) struct JobOwner<'a> {
    jobs: RefCell<&'a mut Jobs>,
    /// Lowered if the server turns out to take less.
    max_effect_bytes: &'a mut u64,
}

impl<'a> JobOwner<'a> {
    #[inline]
    pub(super) fn new(jobs: &'a mut Jobs, max_effect_bytes: &'a mut u64) -> Self {
        Self { jobs: RefCell::new(jobs), max_effect_bytes }
    }

    /// Ends a zero, trim or cache request, which may have been only the start of its job.
    #[cold]
    fn finish_effect(&mut self, id: u16, request: &Request, result: Result<u64, Error>) {
        let jobs = self.jobs.get_mut();
        let max_payload_bytes = jobs.limits().max_transfer.into();
        let Some(job) = jobs.get(Tag(id)) else { return };
        match result.map_err(|error| error.kind()) {
            Ok(_) if request.length < job.command().len && request.length > 0 => {
                job.advance(request.length);
            }
            // "Size constraints": a server may refuse an effect beyond its maximum payload.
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
    // SAFETY: both callers use the segment only while the job cannot end.
    unsafe { segment.unwrap_or(Segment::EMPTY).slice(at, usize::MAX).detach() }
}

impl Owner for JobOwner<'_> {
    #[inline]
    fn source(&self, id: u16, at: usize) -> &[u8] {
        let segment = memory(&mut self.jobs.borrow_mut(), id, Op::Write, at);
        // SAFETY: the job owns this memory and nothing writes it. Ending the job takes `&mut self`.
        unsafe { segment.as_slice() }
    }

    #[inline]
    fn destination(&mut self, id: u16, at: usize) -> &mut [u8] {
        let segment = memory(self.jobs.get_mut(), id, Op::Read, at);
        // SAFETY: a read owns writable memory, which only `self` can reach while it is borrowed.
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
