//! Several buffers for one vectored request.

#![allow(
    unsafe_code,
    reason = "stores buffers in the memory of another buffer, as there is no allocator"
)]

use core::ops::Deref;
use core::{fmt, slice};

use super::{Buffer, Segment};
use crate::{Error, ErrorKind};

/// Buffers that one request reads or writes in order. Its capacity is fixed.
pub struct BufferList {
    /// Holds the buffers. Its length counts the bytes in use.
    pub(super) storage: Buffer,
}

impl BufferList {
    /// The bytes of storage that each buffer of a list needs.
    pub const ENTRY_BYTES: usize = size_of::<Buffer>();

    /// An empty list that keeps its entries in `storage`.
    ///
    /// # Errors
    /// If `storage` is not aligned for pointers, or is mapped for a device, which could then
    /// rewrite the list. Use a region of [`Domain::HOST`](crate::Domain::HOST).
    pub fn new(mut storage: Buffer) -> Result<Self, Error> {
        if !storage.0.region().is_host_only() {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"a buffer list cannot be stored in memory that is mapped for a device",
            ));
        }
        if !storage.as_ptr().cast::<Buffer>().is_aligned() {
            return Err(Error::new(
                ErrorKind::Misaligned,
                &"a buffer list needs pointer-aligned memory",
            ));
        }
        storage.set_len(0);
        Ok(Self { storage })
    }

    /// How many buffers fit.
    pub fn capacity(&self) -> usize {
        self.storage.capacity() / Self::ENTRY_BYTES
    }

    /// Adds a buffer at the end.
    ///
    /// # Errors
    /// Hands the buffer back if the list is full.
    pub fn push(&mut self, buffer: Buffer) -> Result<(), Buffer> {
        let count = self.len();
        if count == self.capacity() {
            return Err(buffer);
        }
        // SAFETY: the storage is ours, aligned, and has room for this entry.
        unsafe { self.entries().add(count).write(buffer) };
        self.storage.set_len((count + 1) * Self::ENTRY_BYTES);
        Ok(())
    }

    /// Removes the last buffer.
    pub fn pop(&mut self) -> Option<Buffer> {
        let last = self.len().checked_sub(1)?;
        self.storage.set_len(last * Self::ENTRY_BYTES);
        // SAFETY: `push` wrote this entry, and the list no longer counts it.
        Some(unsafe { self.entries().add(last).read() })
    }

    /// The buffers, for changing their contents or lengths.
    pub fn as_mut_slice(&mut self) -> &mut [Buffer] {
        // SAFETY: `push` wrote these entries, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.entries(), self.len()) }
    }

    fn entries(&self) -> *mut Buffer {
        self.storage.segment().as_ptr().cast()
    }
}

/// Views `storage` as an array of segments.
///
/// # Safety
/// `storage` is an array of segments, or of buffers, which have the same layout, valid for `'a`.
pub(super) unsafe fn segments_in<'a>(storage: Segment<'a>) -> &'a [Segment<'a>] {
    // SAFETY: the caller guarantees that `storage` holds segments that are valid for `'a`.
    unsafe { slice::from_raw_parts(storage.as_ptr().cast(), storage.len() / size_of::<Segment>()) }
}

impl Deref for BufferList {
    type Target = [Buffer];

    fn deref(&self) -> &[Buffer] {
        let count = self.storage.segment().len() / Self::ENTRY_BYTES;
        // SAFETY: `push` wrote these entries.
        unsafe { slice::from_raw_parts(self.entries(), count) }
    }
}

impl Drop for BufferList {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

impl fmt::Debug for BufferList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
