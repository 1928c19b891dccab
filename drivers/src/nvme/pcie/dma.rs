//! DMA memory that the driver allocates for queues, lists and admin data. The controller may write
//! it at any time, so it is accessed through raw pointers.

#![allow(unsafe_code, reason = "DMA memory is accessed through raw pointers")]

use core::ptr::NonNull;

use blkring_core::{Buffer, Error};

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

/// One allocation, which is freed when dropped unless it was leaked.
pub(super) struct DmaMemory(Option<Buffer>);

impl DmaMemory {
    /// Allocates slices of the given sizes in bytes, each aligned to the controller's page size.
    pub(super) fn new<const N: usize>(
        hal: &impl Hal,
        page_bytes: usize,
        sizes: [usize; N],
    ) -> Result<(Self, [DmaSlice; N]), Error> {
        const HOST_PAGE_BYTES: usize = 4096;
        // A DMA address equals its CPU address only modulo the host's page size, so alignment to a
        // larger page is found by allocating extra and skipping the start.
        let padding_bytes = page_bytes - HOST_PAGE_BYTES;
        let len = sizes.iter().map(|size| size.next_multiple_of(page_bytes)).sum::<usize>()
            + padding_bytes;
        let mut buffer = hal.alloc(len, HOST_PAGE_BYTES)?;
        let (address, len) = (buffer.segment().dma_address(), buffer.len());
        let whole = DmaSlice { start: NonNull::from(&mut *buffer).cast(), address, len };
        let mut offset = (address.next_multiple_of(page_bytes as u64) - address) as usize;
        let parts = sizes.map(|size| {
            let part = whole.slice(offset, size);
            offset += size.next_multiple_of(page_bytes);
            part
        });
        Ok((Self(Some(buffer)), parts))
    }

    /// Leaks the memory, because the controller may still access it.
    pub(super) fn leak(&mut self) {
        core::mem::forget(self.0.take());
    }
}
