//! The slow path: validation, splitting, and the emulation of FUA and write zeroes, for a request
//! that did not pass the fast-path check.
//! `pieces.rs` runs the requests that can be split.

#![allow(unsafe_code, reason = "writes an extent record into the buffer of a request")]

use super::Jobs;
use super::cancel::{CANCELLED, EXPIRED};
use super::slot::{SlotRef, Stage, State};
use crate::buffer::RawPayload;
use crate::submission::{split, validate};
use crate::zone::Zone;
use crate::{Command, Error, ErrorKind, Extent, Op};

impl Jobs {
    /// Checks the request in `slot`, including that every piece of it can be made.
    pub(super) fn check(&self, slot: SlotRef) -> Result<(), Error> {
        let request = slot.request();
        validate::request(&self.limits, request, self.window(slot, (0, u64::MAX), u32::MAX))?;
        if !matches!(request.op, Op::Read | Op::Write | Op::Append) {
            return Ok(());
        }
        let mut done = 0;
        while done < request.len {
            done += self.piece(slot, done)?.len;
            if request.op == Op::Append && done < request.len {
                return Err(Error::new(
                    ErrorKind::TooLarge,
                    &"an append cannot be split, and this one has too many segments",
                ));
            }
        }
        Ok(())
    }

    /// Stages the first command of a checked request, or holds it behind a split write.
    pub(super) fn begin(&mut self, slot: SlotRef) {
        let request = slot.request();
        if slot.has(State::CANCELLED) {
            return self.complete(slot, Err(CANCELLED));
        }
        if self.barrier.is_some() && request.op.modifies() {
            return self.held.stage_last(slot);
        }
        let limits = &self.limits;
        match request.op {
            Op::Flush if !limits.flush_needed => self.complete(slot, Ok(0)),
            Op::Prefetch if limits.max_prefetch == 0 => self.complete(slot, Ok(0)),
            Op::Extents if request.len == 0 => self.complete(slot, Ok(0)),
            Op::Extents if !limits.extents => self.report_as_data(slot),
            Op::ZoneReport => self.begin_report(slot),
            Op::Read | Op::Write | Op::Discard | Op::WriteZeroes | Op::Prefetch => {
                self.begin_pieces(slot);
            }
            _ => self.stage(slot, Stage::Whole, split::native_flags(limits, request)),
        }
    }

    fn report_as_data(&mut self, slot: SlotRef) {
        let record = Extent::data(slot.request().len).to_record();
        // SAFETY: the slot owns this buffer, which no device has seen.
        let buffer = unsafe { slot.data.get().segment().as_mut_slice() };
        buffer[..record.len()].copy_from_slice(&record);
        self.complete(slot, Ok(1));
    }

    fn begin_report(&mut self, slot: SlotRef) {
        let (request, limits) = (slot.request(), &self.limits);
        let Some(zones) = limits.zones.filter(|_| request.offset < limits.capacity) else {
            return self.complete(slot, Ok(0));
        };
        let len = request.len.min(limits.max_transfer.min(limits.max_segment_len).into());
        let offset = request.offset - request.offset % zones.size;
        let len = len - len % Zone::RECORD_BYTES as u64;
        self.stage(slot, Stage::Whole, Command { offset, len, ..request });
    }

    /// On a zoned device, makes later changes wait for a write that needs more than `piece`.
    pub(super) fn order_zoned_write(
        &mut self,
        slot: SlotRef,
        piece: Command,
    ) -> Result<Command, Error> {
        let request = slot.request();
        if let Some(zones) = &self.limits.zones
            && matches!(request.op, Op::Write | Op::WriteZeroes)
            && piece.len < request.len
            && self.barrier.is_none()
        {
            validate::split_write(zones, request)?;
            self.set_barrier(Some(slot));
        }
        Ok(piece)
    }

    fn set_barrier(&mut self, barrier: Option<SlotRef>) {
        self.barrier = barrier;
        self.update_fast_path();
    }

    /// If `slot` is the barrier, starts the requests that waited for it, up to the next split
    /// write.
    fn release_barrier(&mut self, slot: SlotRef) {
        if self.barrier == Some(slot) {
            self.set_barrier(None);
            while self.barrier.is_none()
                && let Some(waiting) = self.held.take_staged()
            {
                self.begin(waiting);
            }
        }
    }

    pub(super) fn stage(&mut self, slot: SlotRef, stage: Stage, command: Command) {
        slot.stage.set(stage);
        slot.set_command(command);
        slot.is_cancel_sent.set(false);
        self.ring.stage_last(slot);
        self.runnable = true;
    }

    /// Hands a plain job over to the slow path, which counts its bytes only if it succeeds.
    fn leave_fast_path(&mut self, slot: SlotRef) {
        if slot.stage.get().is_plain() {
            slot.track();
            slot.stage.set(Stage::Whole);
            self.totals.subtract_bytes(slot.command());
        }
    }

    /// The job in `slot` has succeeded.
    #[cold]
    pub(super) fn succeed(&mut self, slot: SlotRef, value: u64) {
        match slot.stage.get() {
            Stage::Split | Stage::Borrowed => self.advance_piece(slot, slot.command().len),
            Stage::Flushing => self.complete(slot, slot.result.get()),
            _ => {
                self.note_missing_fua(slot, slot.command().op);
                self.flush_or_complete(slot, value);
            }
        }
    }

    /// The first `len` bytes of the job in `slot` are done.
    #[cold]
    pub(super) fn advance(&mut self, slot: SlotRef, len: u64) {
        const WRONG_LENGTH: Error =
            Error::new(ErrorKind::Io, &"the device transferred a wrong number of bytes");
        let command = slot.command();
        if slot.stage.get().is_plain() && command.op != Op::Append {
            self.leave_fast_path(slot);
            slot.stage.set(Stage::Split);
            slot.result.set(Ok(command.len));
            slot.pieces.set(1);
        }
        let is_piece = matches!(slot.stage.get(), Stage::Split | Stage::Borrowed);
        if is_piece && (1..=command.len).contains(&len) {
            self.advance_piece(slot, len);
        } else {
            self.fail(slot, WRONG_LENGTH);
        }
    }

    /// The job in `slot` has failed.
    #[cold]
    pub(super) fn fail(&mut self, slot: SlotRef, error: Error) {
        self.leave_fast_path(slot);
        match slot.stage.get() {
            Stage::Split | Stage::Borrowed => self.fail_piece(slot, error),
            _ => self.complete(slot, Err(error)),
        }
    }

    /// Records whether a part of the request that was carried out as `op` still needs a flush.
    pub(super) fn note_missing_fua(&self, slot: SlotRef, op: Op) {
        if split::needs_flush(&self.limits, slot.request(), op) {
            slot.set(State::NEEDS_FLUSH, true);
        }
    }

    /// Completes a request whose commands are all done, or first stages the flush that emulates
    /// FUA.
    pub(super) fn flush_or_complete(&mut self, slot: SlotRef, value: u64) {
        if !slot.has(State::NEEDS_FLUSH) {
            return self.complete(slot, Ok(value));
        }
        if slot.has(State::CANCELLED) {
            return self.complete(slot, Err(CANCELLED));
        }
        slot.result.set(Ok(value));
        self.stage(slot, Stage::Flushing, Command::FLUSH);
        self.release_barrier(slot);
    }

    pub(super) fn complete(&mut self, slot: SlotRef, mut result: Result<u64, Error>) {
        match &mut result {
            Ok(_) => self.totals.add_bytes(slot.request()),
            Err(error) => {
                if error.kind() == ErrorKind::Aborted && slot.has(State::EXPIRED) {
                    *error = EXPIRED;
                }
                self.totals.errors += 1;
                self.totals.timeouts += u64::from(error.kind() == ErrorKind::TimedOut);
            }
        }
        if slot.has(State::ABANDONED) {
            slot.data.set(RawPayload::NONE);
        }
        slot.result.set(result);
        slot.set_command(slot.request());
        slot.stage.set(Stage::Completed);
        self.ring.push_done(slot);
        self.release_barrier(slot);
    }
}
