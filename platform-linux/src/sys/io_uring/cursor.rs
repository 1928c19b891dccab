//! A position in the SQE or CQE array of a ring.

#![allow(unsafe_code, reason = "points into a ring's shared memory")]

use std::ptr::NonNull;

use super::Sqe;

/// A free-running position in an array of entries. A loop over a batch works on a local copy, which
/// the compiler can keep in registers.
pub(crate) struct Cursor<T> {
    entries: NonNull<T>,
    /// The size of the array in bytes, minus one. Counting in bytes saves a multiplication for each
    /// entry.
    mask: u64,
    pub(super) offset_bytes: u64,
}

impl<T> Cursor<T> {
    pub(super) const ENTRY_BYTES: u64 = size_of::<T>() as u64;

    /// A cursor at the start of an array of `count` entries. `count` is a power of two.
    pub(super) fn new(entries: NonNull<T>, count: u32) -> Self {
        Self { entries, mask: u64::from(count) * Self::ENTRY_BYTES - 1, offset_bytes: 0 }
    }

    /// The position in entries, as in the ring's head and tail.
    #[inline]
    pub(super) fn position(&self) -> u32 {
        (self.offset_bytes / Self::ENTRY_BYTES) as u32
    }

    #[inline]
    pub(super) fn copy(&self) -> Self {
        Self { ..*self }
    }

    /// Returns the entry at the cursor, and moves past it.
    #[inline]
    pub(super) fn advance(&mut self) -> NonNull<T> {
        // SAFETY: the mask keeps the offset within the array.
        let entry = unsafe { self.entries.byte_add((self.offset_bytes & self.mask) as usize) };
        self.offset_bytes = self.offset_bytes.wrapping_add(Self::ENTRY_BYTES);
        entry
    }
}

impl<X> Cursor<Sqe<X>> {
    /// Returns the next SQE. It is not cleared, and holds whatever was last written to it.
    ///
    /// # Safety
    /// The ring is alive, and has fewer entries in flight than its depth. The caller sets every
    /// field that the operation uses, and keeps the memory that the SQE refers to valid until it
    /// completes.
    #[inline]
    pub(crate) unsafe fn next_sqe(&mut self) -> &mut Sqe<X> {
        // SAFETY: the ring is alive and not full, so the kernel has consumed this entry's previous
        // contents and does not access it.
        unsafe { self.advance().as_mut() }
    }
}
