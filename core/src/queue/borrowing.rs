//! Lends free slots to the pieces of split requests.
//!
//! Drivers index their tables by slot, so each piece in flight needs a slot of its own. `submit` must
//! still accept as many requests as there are slots. Both fit, because a piece uses only the job
//! fields of the slot that it borrows. A request that finds no free slot is *parked* in the request
//! fields of a borrowed one, and moves to the next slot that becomes available.
//!
//! Requests begin in the order of their submission, which zoned devices rely on. So while any is
//! parked, the fast path is closed, and a new request that finds a free slot gives it to the oldest
//! parked one and takes that one's place.

use super::Jobs;
use super::slot::{SlotRef, Stage, State};
use crate::Command;

/// The most slots that one queue lends at a time. It bounds the work of every function here.
const MAX_BORROWED: usize = 32;

/// The indices of the borrowed slots. The first `parked` of them hold parked requests, oldest first.
#[derive(Debug, Default)]
pub(super) struct BorrowedSlots {
    indices: [u16; MAX_BORROWED],
    len: u8,
    parked: u8,
}

impl BorrowedSlots {
    pub(super) fn has_parked(&self) -> bool {
        self.parked != 0
    }

    /// Moves the entry at the position `from` to the later position `to`.
    #[inline(never)]
    fn move_back(&mut self, from: u8, to: u8) {
        for position in from..to {
            let position = usize::from(position);
            self.indices.swap(position % MAX_BORROWED, (position + 1) % MAX_BORROWED);
        }
    }

    /// Removes an entry, and puts the last in its place.
    fn swap_remove(&mut self, position: u8) {
        self.len -= 1;
        self.indices[usize::from(position) % MAX_BORROWED] =
            self.indices[usize::from(self.len) % MAX_BORROWED];
    }
}

impl Jobs {
    fn borrowed_slot(&self, position: u8) -> Option<SlotRef> {
        let index = self.borrowed.indices.get(usize::from(position))?;
        self.slot((*index).into()).filter(|_| position < self.borrowed.len)
    }

    /// Whether a piece may take a free slot. A quarter of the slots stay free, so that new requests
    /// are rarely parked.
    pub(super) fn can_borrow(&self) -> bool {
        let borrowed = usize::from(self.borrowed.len);
        !self.borrowed.has_parked()
            && borrowed < MAX_BORROWED
            && self.outstanding() + borrowed + self.depth() / 4 < self.depth()
    }

    /// Stages a piece of the request in `owner`, after [`can_borrow`](Self::can_borrow).
    pub(super) fn stage_in_borrowed_slot(&mut self, owner: SlotRef, piece: Command) {
        let slot = self.ring.first_free().expect("a slot is free, outstanding or borrowed");
        self.ring.take_free(slot);
        self.borrowed.indices[usize::from(self.borrowed.len) % MAX_BORROWED] = self.index_of(slot);
        self.borrowed.len += 1;
        slot.owner.set(self.index_of(owner));
        self.stage(slot, Stage::Borrowed, piece);
    }

    /// The piece in `slot` has ended. If a request is parked, the slot is kept for it until the next
    /// poll, because checking a request needs the driver.
    pub(super) fn return_borrowed_slot(&mut self, slot: SlotRef) {
        slot.stage.set(Stage::Completed);
        if self.borrowed.has_parked() {
            self.runnable = true;
        } else {
            self.free_idle_slots();
        }
    }

    /// The first borrowed slot whose piece has ended, and its position.
    #[inline(never)]
    fn idle_slot(&self) -> Option<(u8, SlotRef)> {
        (0..self.borrowed.len)
            .filter_map(|position| Some((position, self.borrowed_slot(position)?)))
            .find(|(_, slot)| slot.stage.get() == Stage::Completed)
    }

    /// No request may be parked.
    fn free_idle_slots(&mut self) {
        while let Some((position, slot)) = self.idle_slot() {
            self.borrowed.swap_remove(position);
            self.ring.push_free(slot);
        }
    }

    /// Whether [`park`](Self::park) would succeed.
    #[inline]
    pub(super) fn can_park(&self) -> bool {
        self.borrowed.parked < self.borrowed.len
    }

    /// Accepts a request although no slot is free, and returns the slot in which to park it. Returns
    /// `None` if the queue is full.
    #[cold]
    pub(super) fn park(&mut self) -> Option<SlotRef> {
        let slot = self.borrowed_slot(self.borrowed.parked)?;
        self.borrowed.parked += 1;
        self.submitted += 1;
        self.needs_prepare = true;
        self.fast_path.close();
        Some(slot)
    }

    /// Exchanges the new request in `slot` with the oldest parked one, if there is any.
    pub(super) fn requeue_behind_parked(&mut self, slot: SlotRef) {
        let Some(oldest) = self.parked().next() else { return };
        slot.swap_request(&oldest);
        self.borrowed.move_back(0, self.borrowed.parked - 1);
    }

    /// Moves the oldest parked request to a slot of its own, if one is available, and returns that.
    pub(super) fn unpark(&mut self) -> Option<SlotRef> {
        let oldest = self.parked().next()?;
        let slot = if let Some((position, slot)) = self.idle_slot() {
            // The request that is parked in this slot, if any, moves and keeps its position.
            self.borrowed.indices[usize::from(position) % MAX_BORROWED] = self.index_of(oldest);
            self.borrowed.len -= 1;
            self.borrowed.move_back(0, self.borrowed.len);
            slot
        } else if let Some(slot) = self.ring.first_free() {
            self.ring.take_free(slot);
            self.borrowed.move_back(0, self.borrowed.len - 1);
            slot
        } else {
            self.needs_prepare = true;
            return None;
        };
        slot.swap_request(&oldest);
        self.borrowed.parked -= 1;
        if !self.borrowed.has_parked() {
            self.update_fast_path();
            self.free_idle_slots();
        }
        Some(slot)
    }

    /// The slots that hold parked requests, oldest first.
    pub(super) fn parked(&self) -> impl Iterator<Item = SlotRef> {
        (0..self.borrowed.parked).map_while(|position| self.borrowed_slot(position))
    }

    /// Removes a parked request from a queue that has stopped, and returns the slot that holds it.
    pub(super) fn take_parked(&mut self) -> Option<SlotRef> {
        self.borrowed.parked = self.borrowed.parked.checked_sub(1)?;
        self.borrowed_slot(self.borrowed.parked)
    }

    /// Puts the parked requests that have been cancelled ahead of the others, which keep their order.
    pub(super) fn prefer_cancelled_parked(&mut self) {
        for position in 1..self.borrowed.parked {
            if self.borrowed_slot(position).is_some_and(|slot| slot.has(State::CANCELLED)) {
                self.borrowed.indices[..=usize::from(position)].rotate_right(1);
            }
        }
    }
}
