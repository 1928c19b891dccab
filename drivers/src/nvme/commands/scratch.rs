//! The memory that a transport sets aside for each job, besides the job's own buffers.

#![allow(unsafe_code, reason = "the controller accesses this memory, so it has no Rust reference")]

use core::ptr::NonNull;

/// Scratch memory up to this offset holds a list of pages, segments or ranges, or a short zone
/// report. The metadata or the bounce buffer of a transfer follows it.
pub const LIST_BYTES: usize = 4096;

/// The scratch memory of one job. An access beyond its end panics, so no offset or length may come
/// from the controller.
#[derive(Clone, Copy, Debug)]
pub struct JobScratch(NonNull<[u8]>);

impl JobScratch {
    /// # Safety
    /// The `len` bytes at `start` are initialised and writable, and nothing else accesses them
    /// while the result is in use.
    pub unsafe fn new(start: NonNull<u8>, len: usize) -> Self {
        Self(NonNull::slice_from_raw_parts(start, len))
    }

    /// A pointer to the `len` bytes at `offset`.
    pub(super) fn pointer(self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset + len <= self.0.len());
        self.0.cast::<u8>().as_ptr().wrapping_add(offset)
    }

    pub(super) fn zero(self, offset: usize, len: usize) {
        // SAFETY: `pointer` has checked that the range is within the memory that `new` was given.
        unsafe { self.pointer(offset, len).write_bytes(0, len) }
    }

    pub(super) fn write(self, offset: usize, bytes: &[u8]) {
        // SAFETY: as in `zero`. Nothing else accesses that memory, so `bytes` does not overlap it.
        unsafe {
            self.pointer(offset, bytes.len()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
    }

    pub(super) fn read(self, bytes: &mut [u8]) {
        // SAFETY: as in `write`.
        unsafe {
            self.pointer(0, bytes.len()).copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len());
        }
    }
}
