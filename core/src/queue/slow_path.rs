//! The slow path: validation, splitting, and the emulation of FUA and write zeroes, for a request
//! that did not pass the fast-path check.
//!
//! The pieces of a split request share its slot and run one after another. That needs no extra
//! memory, and keeps them in order on a zoned device.

#![allow(unsafe_code, reason = "writes an extent record into the buffer of a request")]

use super::Jobs;
use super::slot::{SlotRef, Stage};
use crate::buffer::RawPayload;
use crate::submission::{FastPathCheck, split, validate};
use crate::zone::Zone;
use crate::{Command, Error, ErrorKind, Extent, Flags, Op};

impl Jobs {
    /// Checks the request in `slot.command`, including that every piece of it can be made.
    pub(super) fn check(&self, slot: SlotRef) -> Result<(), Error> {
        let request = slot.command.get();
        validate::request(&self.limits, request, self.window(slot, (0, u64::MAX), u32::MAX))?;
        if !matches!(request.op, Op::Read | Op::Write | Op::Append) {
            return Ok(());
        }
        let mut done = 0;
        while done < request.len {
            done += self.piece(slot, request, done)?.len;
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
        let request = slot.command.get();
        if self.barrier.is_some() && request.op.modifies() {
            return self.held.stage_last(slot);
        }
        slot.request.set(request);
        let limits = &self.limits;
        match request.op {
            Op::Flush if !limits.flush_needed => self.complete(slot, Ok(0)),
            Op::Prefetch if limits.max_prefetch == 0 => self.complete(slot, Ok(0)),
            Op::Extents if request.len == 0 => self.complete(slot, Ok(0)),
            Op::Extents if !limits.extents => self.report_as_data(slot),
            Op::ZoneReport => self.begin_report(slot),
            Op::WriteZeroes if limits.max_write_zeroes == 0 => self.fill(slot, 0),
            Op::Read | Op::Write | Op::Discard | Op::WriteZeroes | Op::Prefetch => {
                slot.stage.set(Stage::Split);
                self.stage_next_piece(slot, 0);
            }
            _ => self.stage(slot, Stage::Whole, split::native_flags(limits, request)),
        }
    }

    fn report_as_data(&mut self, slot: SlotRef) {
        let record = Extent::data(slot.request.get().len).to_record();
        // SAFETY: the slot owns this buffer, which no device has seen.
        let buffer = unsafe { slot.data.get().segment().as_mut_slice() };
        buffer[..record.len()].copy_from_slice(&record);
        self.complete(slot, Ok(1));
    }

    fn begin_report(&mut self, slot: SlotRef) {
        let (request, limits) = (slot.request.get(), &self.limits);
        let Some(zones) = limits.zones.filter(|_| request.offset < limits.capacity) else {
            return self.complete(slot, Ok(0));
        };
        let len = request.len.min(limits.max_transfer.min(limits.max_segment_len).into());
        let offset = request.offset - request.offset % zones.size;
        let len = len - len % Zone::RECORD_BYTES as u64;
        self.stage(slot, Stage::Whole, Command { offset, len, ..request });
    }

    /// Emulates write zeroes with ordinary writes, over the request's range after its first `done`
    /// bytes.
    fn fill(&mut self, slot: SlotRef, done: u64) {
        // A write zeroes request has no payload to lose.
        slot.data.set(RawPayload::raw(self.zeroes));
        slot.stage.set(Stage::ZeroFill);
        self.stage_next_piece(slot, done);
    }

    /// The command for `request` once its first `done` bytes are done.
    fn piece(&self, slot: SlotRef, request: Command, done: u64) -> Result<Command, Error> {
        let mut rest =
            Command { offset: request.offset + done, len: request.len - done, ..request };
        let mut skip = done;
        if request.op == Op::WriteZeroes && slot.stage.get() == Stage::ZeroFill {
            (rest.op, rest.flags, skip) = (Op::Write, rest.flags & Flags::FUA, 0);
        }
        let memory = self.window(slot, (skip, rest.len), self.limits.max_segment_len);
        split::first_piece(&self.limits, rest, memory)
    }

    /// Stages the next piece of the request, or finishes the request if there is none.
    fn stage_next_piece(&mut self, slot: SlotRef, done: u64) {
        let request = slot.request.get();
        if done == request.len {
            return self.flush_or_complete(slot, 0);
        }
        match self.piece(slot, request, done).and_then(|piece| self.order_zoned_write(slot, piece))
        {
            Ok(piece) => self.stage(slot, slot.stage.get(), piece),
            Err(error) => self.complete(slot, Err(error)),
        }
    }

    /// On a zoned device, makes later changes wait for a write that needs more than `piece`.
    fn order_zoned_write(&mut self, slot: SlotRef, piece: Command) -> Result<Command, Error> {
        let request = slot.request.get();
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
        self.fast_path = FastPathCheck::new(&self.limits, barrier.is_some());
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

    fn stage(&mut self, slot: SlotRef, stage: Stage, command: Command) {
        slot.stage.set(stage);
        slot.command.set(command);
        self.ring.stage_last(slot);
        self.runnable = true;
    }

    /// The command in `slot` has succeeded.
    #[cold]
    pub(super) fn succeed(&mut self, slot: SlotRef, value: u64) {
        match slot.stage.get() {
            Stage::Split | Stage::ZeroFill => self.advance(slot, slot.command.get().len),
            Stage::Flushing => self.complete(slot, slot.result.get()),
            _ => self.flush_or_complete(slot, value),
        }
    }

    /// The first `len` bytes of the command in `slot` are done.
    #[cold]
    pub(super) fn advance(&mut self, slot: SlotRef, len: u64) {
        let command = slot.command.get();
        if slot.stage.get() == Stage::Direct && command.op != Op::Append {
            slot.request.set(command);
            slot.stage.set(Stage::Split);
        }
        if !matches!(slot.stage.get(), Stage::Split | Stage::ZeroFill)
            || !(1..=command.len).contains(&len)
        {
            let error =
                Error::new(ErrorKind::Io, &"the device transferred a wrong number of bytes");
            return self.complete(slot, Err(error));
        }
        self.stage_next_piece(slot, command.offset - slot.request.get().offset + len);
    }

    /// The command in `slot` has failed.
    #[cold]
    pub(super) fn fail(&mut self, slot: SlotRef, error: Error) {
        let command = slot.command.get();
        if command.op == Op::WriteZeroes
            && error.kind() == ErrorKind::Unsupported
            && !command.flags.contains(Flags::NO_FALLBACK)
        {
            return self.fill(slot, command.offset - slot.request.get().offset);
        }
        self.complete(slot, Err(error));
    }

    /// Completes a request whose commands are all done, or first stages the flush that emulates
    /// FUA.
    fn flush_or_complete(&mut self, slot: SlotRef, value: u64) {
        if !split::needs_flush(&self.limits, slot.request.get(), slot.command.get().op) {
            return self.complete(slot, Ok(value));
        }
        slot.result.set(Ok(value));
        self.stage(slot, Stage::Flushing, Command::FLUSH);
        self.release_barrier(slot);
    }

    pub(super) fn complete(&mut self, slot: SlotRef, result: Result<u64, Error>) {
        slot.result.set(result);
        slot.stage.set(Stage::Completed);
        self.ring.push_done(slot);
        self.release_barrier(slot);
    }
}
