//! Runs a request as pieces that fit the device.
//!
//! One piece at a time runs in the request's own slot, so a request makes progress in any queue.
//! Further pieces run beside it in borrowed slots, except for changes to a zoned device, which must
//! stay in order. After an error no piece starts, and the request completes when the last has ended.

use super::Jobs;
use super::cancel::CANCELLED;
use super::slot::{SlotRef, Stage, State};
use crate::buffer::RawPayload;
use crate::submission::split;
use crate::{Command, Error, ErrorKind, Flags, Op};

/// How many bytes of the request in `owner` have been given to pieces, if another piece may start.
fn next_piece_start(owner: SlotRef) -> Option<u64> {
    let start = owner.result.get().ok()?;
    let is_stopped = owner.has(State::CANCELLED | State::NEEDS_FILL);
    (start < owner.request().len && !is_stopped).then_some(start)
}

impl Jobs {
    /// The piece that follows the first `start` bytes of the request in `owner`.
    pub(super) fn piece(&self, owner: SlotRef, start: u64) -> Result<Command, Error> {
        let request = owner.request();
        let mut rest =
            Command { offset: request.offset + start, len: request.len - start, ..request };
        let mut skip = start;
        if owner.has(State::FILLS) {
            (rest.op, rest.flags, skip) = (Op::Write, rest.flags & Flags::FUA, 0);
        }
        let memory = self.window(owner, (skip, rest.len), self.limits.max_segment_len);
        split::first_piece(&self.limits, rest, memory)
    }

    /// Stages the first piece. The others are left to the next poll, so that the requests that are
    /// submitted until then get the free slots first.
    pub(super) fn begin_pieces(&mut self, owner: SlotRef) {
        let request = owner.request();
        owner.pieces.set(0);
        let needs_fill = request.op == Op::WriteZeroes && self.limits.max_write_zeroes == 0;
        owner.set(State::NEEDS_FILL, needs_fill);
        if request.len == 0 {
            self.note_missing_fua(owner, request.op);
        }
        self.continue_request(owner, false);
    }

    /// Gives the free slots to the split requests that are staged, oldest first.
    pub(super) fn stage_parallel_pieces(&mut self) {
        if !core::mem::take(&mut self.has_new_split) {
            return;
        }
        let mut previous = None;
        while let Some(slot) = self.ring.next_staged(previous).filter(|_| self.can_borrow()) {
            previous = Some(slot);
            if slot.stage.get() == Stage::Split {
                self.continue_request(slot, true);
            }
        }
    }

    /// Stages as many pieces as can run now, or ends the request if it has none left.
    fn continue_request(&mut self, owner: SlotRef, may_borrow: bool) {
        if owner.pieces.get() == 0 && owner.has(State::NEEDS_FILL) {
            // A write zeroes request has no payload to lose.
            owner.data.set(RawPayload::raw(self.zeroes));
            owner.set(State::NEEDS_FILL, false);
            owner.set(State::FILLS, true);
        }
        while let Some(start) = next_piece_start(owner) {
            let is_own_slot_idle = owner.stage.get() == Stage::Waiting;
            if !is_own_slot_idle {
                if self.limits.zones.is_some() && owner.request().op.modifies() {
                    break;
                }
                if !may_borrow {
                    (self.has_new_split, self.needs_prepare) = (true, true);
                    break;
                }
                if !self.can_borrow() {
                    break;
                }
            }
            let piece = self.piece(owner, start).and_then(|it| self.order_zoned_write(owner, it));
            owner.result.set(piece.map(|piece| start + piece.len));
            let Ok(piece) = piece else { break };
            owner.pieces.set(owner.pieces.get() + 1);
            if is_own_slot_idle {
                self.stage(owner, Stage::Split, piece);
            } else {
                self.stage_in_borrowed_slot(owner, piece);
            }
        }
        if owner.pieces.get() != 0 {
            return;
        }
        match owner.result.get() {
            Ok(len) if len == owner.request().len => self.flush_or_complete(owner, 0),
            result => self.complete(owner, result.and(Err(CANCELLED))),
        }
    }

    /// The first `len` bytes of the piece in `slot` are done. The rest, if any, is staged again.
    pub(super) fn advance_piece(&mut self, slot: SlotRef, len: u64) {
        let (owner, piece) = (self.owner(slot), slot.command());
        self.note_missing_fua(owner, piece.op);
        if len == piece.len {
            return self.end_piece(slot);
        }
        if owner.has(State::CANCELLED) {
            return self.fail_piece(slot, CANCELLED);
        }
        let rest = Command { offset: piece.offset + len, len: piece.len - len, ..piece };
        match self.order_zoned_write(owner, rest) {
            Ok(rest) => self.stage(slot, slot.stage.get(), rest),
            Err(error) => self.fail_piece(slot, error),
        }
    }

    /// The piece in `slot` has failed. If the device cannot write zeroes after all, the request
    /// goes back to the earliest piece that was refused, and writes zeros from there.
    pub(super) fn fail_piece(&mut self, slot: SlotRef, error: Error) {
        let (owner, piece) = (self.owner(slot), slot.command());
        if let Ok(start) = owner.result.get() {
            let can_fill = piece.op == Op::WriteZeroes
                && error.kind() == ErrorKind::Unsupported
                && !piece.flags.contains(Flags::NO_FALLBACK);
            let start = start.min(piece.offset - owner.request().offset);
            owner.set(State::NEEDS_FILL, can_fill);
            owner.result.set(if can_fill { Ok(start) } else { Err(error) });
        }
        self.end_piece(slot);
    }

    fn end_piece(&mut self, slot: SlotRef) {
        let owner = self.owner(slot);
        owner.pieces.set(owner.pieces.get() - 1);
        if slot == owner {
            owner.stage.set(Stage::Waiting);
        } else {
            self.return_borrowed_slot(slot);
        }
        self.continue_request(owner, true);
    }
}
