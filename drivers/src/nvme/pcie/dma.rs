//! DMA memory that the driver allocates for queues, lists and admin data. The controller may write
//! it at any time, so it is accessed through raw pointers.

#![allow(unsafe_code, reason = "DMA memory is accessed through raw pointers")]

use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use blkring_core::{Buffer, Error};
use zerocopy::FromBytes;

use crate::hal::Hal;

/// A range of a [`DmaMemory`]. It must not be used after that is dropped.
#[derive(Clone, Copy)]
pub(super) struct DmaSlice {
    start: NonNull<u8>,
    pub(super) address: u64,
    pub(super) len: usize,
}

// SAFETY: the memory is not tied to a thread, and the I/O queue or the admin lock that holds the
// slice serialises access to it.
unsafe impl Send for DmaSlice {}
// SAFETY: threads that share a slice, such as the shadow doorbell pages, access disjoint parts of
// it or hold the admin lock.
unsafe impl Sync for DmaSlice {}

impl DmaSlice {
    /// The `len` bytes at `offset`. Panics if they are out of range, so neither value may come from
    /// the controller.
    pub(super) fn slice(self, offset: usize, len: usize) -> Self {
        assert!(offset + len <= self.len);
        // SAFETY: the assertion above shows that the offset is within the allocation.
        let start = unsafe { self.start.add(offset) };
        Self { start, address: self.address + offset as u64, len }
    }

    #[inline]
    pub(super) fn cpu_pointer<T>(self) -> NonNull<T> {
        self.start.cast()
    }

    pub(super) fn zero(self) {
        // SAFETY: the range is within a live `DmaMemory`, and no reference to it exists.
        unsafe { self.start.write_bytes(0, self.len) }
    }

    pub(super) fn write(self, offset: usize, bytes: &[u8]) {
        let into = self.slice(offset, bytes.len()).start.as_ptr();
        // SAFETY: `slice` has checked that the destination is within a live `DmaMemory`. No
        // reference to that range exists, so `bytes` does not overlap it.
        unsafe { into.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// # Safety
    /// Neither the controller nor a copy of this slice may write the range while the result is used.
    pub(super) unsafe fn as_bytes(&self) -> &[u8] {
        // SAFETY: the range is within a live `DmaMemory`, and the caller guarantees that it does not
        // change.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }

    pub(super) fn read(self, bytes: &mut [u8]) {
        let from = self.slice(0, bytes.len()).start.as_ptr();
        // SAFETY: `slice` has checked that the source is within a live `DmaMemory`. No reference to
        // that range exists, so `bytes` does not overlap it.
        unsafe { from.copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) }
    }
}

/// A table of the driver's own that is kept in a [`DmaMemory`], because a controller is moved by
/// value and so would put several copies of it on a kernel's stack. The controller is never given
/// its address. Even so, it holds no pointer and no unchecked index.
pub(super) struct DmaBox<T>(NonNull<T>);

// SAFETY: it is the only owner of its value, as a `Box` is.
unsafe impl<T: Send> Send for DmaBox<T> {}

impl<T: FromBytes> DmaBox<T> {
    /// A zeroed `T` at the start of `memory`.
    ///
    /// # Safety
    /// `memory` is aligned for `T`, outlives the result, and is not accessed in any other way.
    pub(super) unsafe fn zeroed(memory: DmaSlice) -> Self {
        memory.slice(0, size_of::<T>()).zero();
        Self(memory.cpu_pointer())
    }
}

impl<T> Deref for DmaBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `zeroed` was given memory for this value alone, and any bytes are a valid `T`.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for DmaBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }
}

/// The address of a word of a [`DmaMemory`], in a third of the space of a [`DmaSlice`].
#[derive(Clone, Copy)]
pub(super) struct DmaWord(NonNull<u32>);

// SAFETY: the same as for `DmaSlice`.
unsafe impl Send for DmaWord {}
// SAFETY: the same as for `DmaSlice`.
unsafe impl Sync for DmaWord {}

impl DmaWord {
    /// The word at `offset` in a page-aligned slice. Panics if it is out of range or misaligned.
    pub(super) fn at(memory: DmaSlice, offset: usize) -> Self {
        assert!(offset.is_multiple_of(4));
        Self(memory.slice(offset, 4).cpu_pointer())
    }

    #[inline]
    pub(super) fn read(self) -> u32 {
        // SAFETY: the word is aligned, and within a live `DmaMemory`.
        u32::from_le(unsafe { self.0.read_volatile() })
    }

    #[inline]
    pub(super) fn write(self, value: u32) {
        // SAFETY: the word is aligned, and within a live `DmaMemory`.
        unsafe { self.0.write_volatile(value.to_le()) }
    }
}

/// One allocation, which is freed when dropped unless it was leaked.
pub(super) struct DmaMemory(Option<Buffer>);

impl DmaMemory {
    /// Allocates slices of the given sizes in bytes, each aligned to the controller's page size.
    pub(super) fn new<const N: usize>(
        hal: &impl Hal,
        page_bytes: usize,
        sizes: [usize; N],
    ) -> Result<(Self, [DmaSlice; N]), Error> {
        let mut parts = [DmaSlice { start: NonNull::dangling(), address: 0, len: 0 }; N];
        Ok((Self::allocate(hal, page_bytes, &sizes, &mut parts)?, parts))
    }

    /// The body of [`new`](Self::new), which every number of slices shares.
    #[inline(never)]
    fn allocate(
        hal: &impl Hal,
        page_bytes: usize,
        sizes: &[usize],
        parts: &mut [DmaSlice],
    ) -> Result<Self, Error> {
        const HOST_PAGE_BYTES: usize = 4096;
        let round_up = |size: usize| (size + page_bytes - 1) & !(page_bytes - 1);
        // A DMA address equals its CPU address only modulo the host's page size, so alignment to a
        // larger page is found by allocating extra and skipping the start.
        let padding_bytes = page_bytes - HOST_PAGE_BYTES;
        let len = sizes.iter().map(|&size| round_up(size)).sum::<usize>() + padding_bytes;
        let mut buffer = hal.alloc(len, HOST_PAGE_BYTES)?;
        let (address, len) = (buffer.segment().dma_address(), buffer.len());
        let whole = DmaSlice { start: NonNull::from(&mut *buffer).cast(), address, len };
        let mut offset = (address as usize).wrapping_neg() & (page_bytes - 1);
        for (part, &size) in parts.iter_mut().zip(sizes) {
            *part = whole.slice(offset, size);
            offset += round_up(size);
        }
        Ok(Self(Some(buffer)))
    }

    /// Leaks the memory, because the controller may still access it.
    pub(super) fn leak(&mut self) {
        core::mem::forget(self.0.take());
    }
}
