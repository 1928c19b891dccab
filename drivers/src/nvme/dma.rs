//! The driver's own memory, which the controller may write at any time and so is never borrowed.

use core::ptr::NonNull;

use blkring_core::{Buffer, Error};

use crate::hal::Hal;

/// A stretch of a [`DmaMemory`]. It is used only while that is alive.
#[derive(Clone, Copy)]
pub(super) struct Dma {
    start: NonNull<u8>,
    pub(super) address: u64,
    pub(super) len: usize,
}

// SAFETY: it is only an address; the queue or the lock that holds it orders its uses.
unsafe impl Send for Dma {}
// SAFETY: as for `Send`.
unsafe impl Sync for Dma {}

impl Dma {
    /// The `len` bytes at `offset`, which the driver and never the controller has chosen.
    pub(super) fn part(self, offset: usize, len: usize) -> Self {
        assert!(offset + len <= self.len);
        // SAFETY: the offset is inside, as just checked.
        let start = unsafe { self.start.add(offset) };
        Self { start, address: self.address + offset as u64, len }
    }

    #[inline]
    pub(super) fn cpu<T>(self) -> NonNull<T> {
        self.start.cast()
    }

    pub(super) fn zero(self) {
        // SAFETY: the memory is alive, and no reference to it exists.
        unsafe { self.start.write_bytes(0, self.len) }
    }

    pub(super) fn write(self, offset: usize, bytes: &[u8]) {
        let into = self.part(offset, bytes.len()).start.as_ptr();
        // SAFETY: as in `zero`, and `part` has checked the range.
        unsafe { into.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    pub(super) fn read(self, bytes: &mut [u8]) {
        let from = self.part(0, bytes.len()).start.as_ptr();
        // SAFETY: as in `write`.
        unsafe { from.copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) }
    }
}

/// One allocation, which is freed when dropped unless it was leaked.
pub(super) struct DmaMemory(Option<Buffer>);

impl DmaMemory {
    /// Allocates parts of the given sizes, each at the start of one of the controller's pages.
    pub(super) fn new<const N: usize>(
        hal: &impl Hal,
        page_bytes: usize,
        sizes: [usize; N],
    ) -> Result<(Self, [Dma; N]), Error> {
        const HOST_PAGE_BYTES: usize = 4096;
        // DMA addresses and CPU addresses are known to agree only within the host's page.
        let slack = page_bytes - HOST_PAGE_BYTES;
        let len = sizes.iter().map(|size| size.next_multiple_of(page_bytes)).sum::<usize>() + slack;
        let mut buffer = hal.alloc(len, HOST_PAGE_BYTES)?;
        let (address, len) = (buffer.segment().dma_address(), buffer.len());
        let whole = Dma { start: NonNull::from(&mut *buffer).cast(), address, len };
        let mut offset = (address.next_multiple_of(page_bytes as u64) - address) as usize;
        let parts = sizes.map(|size| {
            let part = whole.part(offset, size);
            offset += size.next_multiple_of(page_bytes);
            part
        });
        Ok((Self(Some(buffer)), parts))
    }

    /// Keeps the memory for ever, because the controller may still touch it.
    pub(super) fn leak(&mut self) {
        core::mem::forget(self.0.take());
    }
}
