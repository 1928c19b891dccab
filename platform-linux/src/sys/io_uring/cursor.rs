//! Walks the entries of a ring.

use std::ptr::NonNull;

use super::Sqe;

/// A position in an array of entries. It is copied for a batch, and so stays in registers.
pub(crate) struct Cursor<T> {
    entries: NonNull<T>,
    /// In bytes, which saves each step a multiplication.
    mask: u64,
    pub(super) offset: u64,
}

impl<T> Cursor<T> {
    pub(super) const ENTRY_BYTES: u64 = size_of::<T>() as u64;

    /// At the start of `count` entries, which is a power of two.
    pub(super) fn new(entries: NonNull<T>, count: u32) -> Self {
        Self { entries, mask: u64::from(count) * Self::ENTRY_BYTES - 1, offset: 0 }
    }

    /// The position as the kernel counts it.
    #[inline]
    pub(super) fn position(&self) -> u32 {
        (self.offset / Self::ENTRY_BYTES) as u32
    }

    #[inline]
    pub(super) fn copy(&self) -> Self {
        Self { ..*self }
    }

    #[inline]
    pub(super) fn step(&mut self) -> NonNull<T> {
        // SAFETY: the mask keeps the offset within the array.
        let entry = unsafe { self.entries.byte_add((self.offset & self.mask) as usize) };
        self.offset = self.offset.wrapping_add(Self::ENTRY_BYTES);
        entry
    }
}

impl<C> Cursor<Sqe<C>> {
    /// The next entry, which holds whatever was last written there.
    ///
    /// # Safety
    /// The ring is alive, and has fewer than its depth of entries in flight. The caller makes
    /// the entry valid, and keeps the memory that it names valid until it has completed.
    #[inline]
    pub(crate) unsafe fn push(&mut self) -> &mut Sqe<C> {
        // SAFETY: with so few in flight, the kernel has consumed this entry.
        unsafe { self.step().as_mut() }
    }
}
