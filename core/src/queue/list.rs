//! The lists that slots pass through: free, staged and done. They are linked through the slots,
//! so they can neither fill up nor need memory of their own.

use super::slot::SlotRef;

/// Slots in order. A slot is in at most one list.
#[derive(Debug, Default)]
pub(super) struct List {
    first: Option<SlotRef>,
    /// Meaningless while the list is empty.
    last: Option<SlotRef>,
}

impl List {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    #[inline]
    pub(super) fn push_back(&mut self, slot: SlotRef) {
        slot.next.set(None);
        match self.first {
            // SAFETY: whatever gives the list a first slot gives it a last one.
            Some(_) => unsafe { self.last.unwrap_unchecked() }.next.set(Some(slot)),
            None => {
                core::hint::cold_path();
                self.first = Some(slot);
            }
        }
        self.last = Some(slot);
    }

    pub(super) fn push_front(&mut self, slot: SlotRef) {
        if self.is_empty() {
            self.last = Some(slot);
        }
        slot.next.set(self.first.replace(slot));
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<SlotRef> {
        let slot = self.first?;
        self.first = slot.next.get();
        Some(slot)
    }
}

/// Slots whose last is taken first, while it is still in the cache.
#[derive(Debug, Default)]
pub(super) struct Stack(Option<SlotRef>);

impl Stack {
    #[inline]
    pub(super) fn push(&mut self, slot: SlotRef) {
        slot.next.set(self.0);
        self.0 = Some(slot);
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<SlotRef> {
        let slot = self.0?;
        self.0 = slot.next.get();
        Some(slot)
    }
}
