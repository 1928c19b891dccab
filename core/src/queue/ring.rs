//! The lists of staged, free and done slots, kept as one linked list.
//!
//! ```text
//!   driver <-  staged ... | free ... | done ...  <- driver
//!              ^ front      ^ free     ^ done   ^ last
//! ```
//!
//! The slots that the driver does not hold form one chain. The driver takes slots from the front,
//! and returns them at the back in any order. Submitting and popping each move only a cursor.

#![allow(unsafe_code, reason = "skips checks for None on the hot path")]

use core::iter::successors;

use super::slot::SlotRef;

/// An intrusive linked list, so it can neither fill up nor need memory of its own.
///
/// A cursor equals the next when its part is empty, and is `None` at the chain's end.
#[derive(Debug, Default)]
pub(super) struct Ring {
    front: Option<SlotRef>,
    free: Option<SlotRef>,
    done: Option<SlotRef>,
    /// Meaningless while no slot is staged.
    last_staged: Option<SlotRef>,
    /// Meaningless while the chain is empty.
    last: Option<SlotRef>,
}

/// The first slot of the part that runs from `start` to `end`.
#[inline]
fn first(start: Option<SlotRef>, end: Option<SlotRef>) -> Option<SlotRef> {
    // Comparing addresses takes one instruction, and comparing the options would take two.
    let address = |slot: Option<SlotRef>| slot.map_or(0, SlotRef::address);
    // SAFETY: `end` is never before `start`, so if they differ, `start` is not the chain's end.
    (address(start) != address(end)).then(|| unsafe { start.unwrap_unchecked() })
}

impl Ring {
    #[inline]
    pub(super) fn has_staged(&self) -> bool {
        first(self.front, self.free).is_some()
    }

    #[inline]
    pub(super) fn has_done(&self) -> bool {
        self.done.is_some()
    }

    /// The slot that [`take_staged`](Self::take_staged) takes next.
    #[inline]
    pub(super) fn first_staged(&self) -> Option<SlotRef> {
        first(self.front, self.free)
    }

    /// The slot that [`free_done`](Self::free_done) moves next.
    #[inline]
    pub(super) fn first_done(&self) -> Option<SlotRef> {
        self.done
    }

    /// The slot that [`stage_free`](Self::stage_free) or [`take_free`](Self::take_free) moves next.
    #[inline]
    pub(super) fn first_free(&self) -> Option<SlotRef> {
        first(self.free, self.done)
    }

    /// Makes `slot`, the first free one, the last staged one.
    #[inline]
    pub(super) fn stage_free(&mut self, slot: SlotRef) {
        (self.free, self.last_staged) = (slot.next.get(), Some(slot));
    }

    /// Takes `slot`, the first free one, out of the chain.
    pub(super) fn take_free(&mut self, slot: SlotRef) {
        let after = slot.next.get();
        match self.last_staged.filter(|_| self.has_staged()) {
            Some(before) => self.link(before, after),
            None => self.front = after,
        }
        self.free = after;
    }

    /// Makes a slot from outside the chain the first free one.
    pub(super) fn push_free(&mut self, slot: SlotRef) {
        match self.last_staged.filter(|_| self.has_staged()) {
            Some(before) => before.next.set(Some(slot)),
            None => self.front = Some(slot),
        }
        self.link(slot, self.free);
        self.free = Some(slot);
    }

    /// The staged slot that follows `slot`, or the first one.
    pub(super) fn next_staged(&self, slot: Option<SlotRef>) -> Option<SlotRef> {
        first(slot.map_or(self.front, |slot| slot.next.get()), self.free)
    }

    pub(super) fn staged(&self) -> impl Iterator<Item = SlotRef> {
        successors(self.next_staged(None), |&slot| self.next_staged(Some(slot)))
    }

    pub(super) fn done(&self) -> impl Iterator<Item = SlotRef> {
        successors(self.done, |slot| slot.next.get())
    }

    #[inline]
    pub(super) fn take_staged(&mut self) -> Option<SlotRef> {
        let slot = first(self.front, self.free)?;
        self.front = slot.next.get();
        Some(slot)
    }

    /// Stages a slot from outside the chain, ahead of the others.
    pub(super) fn stage_first(&mut self, slot: SlotRef) {
        if !self.has_staged() {
            self.last_staged = Some(slot);
        }
        self.link(slot, self.front);
        self.front = Some(slot);
    }

    /// Stages a slot from outside the chain, behind the others.
    pub(super) fn stage_last(&mut self, slot: SlotRef) {
        let Some(before) = self.last_staged.filter(|_| self.has_staged()) else {
            return self.stage_first(slot);
        };
        before.next.set(Some(slot));
        self.link(slot, self.free);
        self.last_staged = Some(slot);
    }

    /// Adds a slot from outside the chain as the last done one.
    #[inline]
    pub(super) fn push_done(&mut self, slot: SlotRef) {
        slot.next.set(None);
        if self.done.is_some() {
            // SAFETY: a chain with a done slot has a last one.
            unsafe { self.last.unwrap_unchecked() }.next.set(Some(slot));
        } else {
            core::hint::cold_path();
            match self.front.and(self.last) {
                Some(last) => last.next.set(Some(slot)),
                None => self.front = Some(slot),
            }
            self.free = self.free.or(Some(slot));
            self.done = Some(slot);
        }
        self.last = Some(slot);
    }

    /// Makes the first done slot the last free one.
    #[inline]
    pub(super) fn free_done(&mut self) -> Option<SlotRef> {
        let slot = self.done?;
        self.done = slot.next.get();
        Some(slot)
    }

    fn link(&mut self, slot: SlotRef, after: Option<SlotRef>) {
        slot.next.set(after);
        if after.is_none() {
            self.last = Some(slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use core::ptr::NonNull;
    use std::collections::VecDeque;
    use std::vec::Vec;

    use super::*;
    use crate::Slot;
    use crate::devices::Random;

    #[test]
    fn it_behaves_as_three_separate_lists() {
        let mut random = Random::new(1);
        for depth in 1..=5 {
            let slots: Vec<_> = (0..depth).map(|_| Slot::new()).collect();
            // SAFETY: the slots outlive the ring, and are only shared.
            let slot = |index| unsafe { SlotRef::at(NonNull::from(&slots[..]), index) };
            let mut outside: VecDeque<_> = (0..depth).filter_map(slot).collect();
            let (mut ring, [mut staged, mut free, mut done]) =
                (Ring::default(), [const { VecDeque::new() }; 3]);
            for _ in 0..20_000 {
                assert_eq!(ring.first_free(), free.front().copied());
                assert_eq!(
                    (ring.has_staged(), ring.has_done()),
                    (!staged.is_empty(), !done.is_empty())
                );
                let any = random.below(outside.len() as u64) as usize;
                assert!(ring.staged().eq(staged.iter().copied()));
                assert!(ring.done().eq(done.iter().copied()));
                match random.below(8) {
                    0 => staged.extend(free.pop_front().inspect(|&slot| ring.stage_free(slot))),
                    1 => outside.extend(free.pop_front().inspect(|&slot| ring.take_free(slot))),
                    2 => done.extend(outside.remove(any).inspect(|&slot| ring.push_done(slot))),
                    3 => staged.extend(outside.remove(any).inspect(|&slot| ring.stage_last(slot))),
                    4 => outside.remove(any).into_iter().for_each(|slot| {
                        ring.stage_first(slot);
                        staged.push_front(slot);
                    }),
                    5 => {
                        assert_eq!(ring.take_staged(), staged.front().copied());
                        outside.extend(staged.pop_front());
                    }
                    6 => outside.remove(any).into_iter().for_each(|slot| {
                        ring.push_free(slot);
                        free.push_front(slot);
                    }),
                    _ => {
                        assert_eq!(ring.free_done(), done.front().copied());
                        free.extend(done.pop_front());
                    }
                }
            }
        }
    }
}
