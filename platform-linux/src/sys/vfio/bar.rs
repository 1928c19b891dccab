//! A mapped memory BAR.

#![allow(unsafe_code, reason = "hands out a mapping as MMIO registers")]

use blkring_drivers::hal::Mmio;

use crate::sys::mmap::Mmap;

pub(super) const BAR_COUNT: usize = 6;

pub(super) struct Bar {
    mapping: Mmap,
    /// Where the BAR starts in `mapping`.
    offset: usize,
}

impl Bar {
    pub(super) fn new(mapping: Mmap, offset: usize) -> Self {
        Self { mapping, offset }
    }

    /// # Safety
    /// Only the device's driver uses the registers, and not after `self` is dropped.
    pub(super) unsafe fn registers(&self) -> Mmio {
        // SAFETY: the mapping is a BAR, and the caller guarantees the rest.
        let pages = unsafe { self.mapping.registers() };
        pages.window(self.offset, pages.size() - self.offset).expect("the BAR lies in its mapping")
    }

    /// Puts ordinary memory in the BAR's place. Other threads may go on accessing the registers,
    /// but no longer reach the device, and the mapping no longer keeps the device's file open.
    pub(super) fn disconnect(&self) -> rustix::io::Result<()> {
        // SAFETY: registers are accessed only with volatile operations, and may change at any time.
        unsafe { self.mapping.replace_with_zeros() }
    }
}
