//! A write-back data cache between the CPU and a device model, since QEMU has none.
//!
//! Each data buffer exists twice: the CPU uses one copy, which stands for the cache, and the device
//! the other, which stands for RAM. Every line is always cached, so the CPU sees stale data until it
//! invalidates the line. A dirty line is evicted at the worst moment: just after the device has
//! written to RAM.
#![allow(unsafe_code, reason = "implements `Hal`, and copies cache lines by address")]

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr::NonNull;
use std::time::Duration;

use blkring_core::raw::{RegionHeader, Segment};
use blkring_core::{Buffer, Domain, Error, Region};
use blkring_drivers::hal::{Direction, Hal};

/// Twice the default, so that a driver which ignores the HAL's value fails.
pub const LINE_BYTES: usize = 128;
const MEMORY_BYTES: usize = 2 << 20;

/// A HAL whose data buffers are cached. Memory from `alloc` is that of `H`, and so uncached.
pub struct CachedHal<H> {
    inner: H,
    /// The memory that buffers are cut from, which is the CPU's copy.
    region: RefCell<Region>,
    cache: NonNull<u8>,
    /// Owns both copies.
    _memory: [Buffer; 2],
    ram: NonNull<u8>,
    /// What each line held when it was last cleaned or filled. A line that differs is dirty.
    clean_lines: RefCell<Vec<u8>>,
    /// Makes `sync_for_device` do nothing, to show that the model notices.
    pub skips_clean: Cell<bool>,
    /// Makes `sync_for_cpu` invalidate nothing, to show that the model notices.
    pub skips_invalidate: Cell<bool>,
}

impl<H: Hal> CachedHal<H> {
    /// Puts a cache in front of the memory of `inner`.
    ///
    /// # Safety
    /// No buffer from [`buffer`](Self::buffer) outlives the result.
    pub unsafe fn new(inner: H) -> Self {
        let mut memory = [(); 2].map(|()| inner.alloc(MEMORY_BYTES, 4096).unwrap());
        memory.iter_mut().for_each(|copy| copy.fill(0));
        let [cache, ram] =
            memory.each_ref().map(|copy| NonNull::new(copy.segment().as_ptr()).unwrap());
        let dma_offset = memory[1].segment().dma_address().wrapping_sub(cache.addr().get() as u64);
        let header = Box::leak(Box::new(RegionHeader::new(inner.domain(), dma_offset)));
        // SAFETY: the caller keeps the memory alive, and the device finds RAM at its DMA addresses.
        let region = unsafe { Region::from_raw(cache, MEMORY_BYTES, header.into()) };
        Self {
            inner,
            region: region.into(),
            cache,
            _memory: memory,
            ram,
            clean_lines: vec![0; MEMORY_BYTES].into(),
            skips_clean: false.into(),
            skips_invalidate: false.into(),
        }
    }

    /// A cached buffer that starts on a page.
    pub fn buffer(&self, len: usize) -> Buffer {
        self.region.borrow_mut().take_aligned(len, 4096).unwrap()
    }

    /// The address of the device's copy of a buffer from [`buffer`](Self::buffer).
    pub fn ram_of(&self, buffer: &Buffer) -> *mut u8 {
        let offset = buffer.as_ptr().addr().wrapping_sub(self.cache.addr().get());
        assert!(offset < MEMORY_BYTES, "the buffer is not cached");
        self.ram.as_ptr().wrapping_add(offset)
    }

    /// Whether the CPU and the device see different contents in `buffer`.
    pub fn differs_from_ram(&self, buffer: &Buffer) -> bool {
        // SAFETY: the buffer lies in the CPU's copy, RAM is as long, and no device has the buffer.
        buffer[..] != *unsafe { std::slice::from_raw_parts(self.ram_of(buffer), buffer.len()) }
    }

    /// The offsets of the lines that `memory` touches, which are none if it is uncached.
    fn lines(&self, memory: Segment<'_>) -> impl Iterator<Item = usize> {
        let start = memory.as_ptr().addr().wrapping_sub(self.cache.addr().get());
        let Range { start, end } =
            if start < MEMORY_BYTES { start..start + memory.len() } else { 0..0 };
        (start - start % LINE_BYTES..end).step_by(LINE_BYTES)
    }

    fn write_back_if_dirty(&self, offset: usize) {
        let clean = &mut self.clean_lines.borrow_mut()[offset..][..LINE_BYTES];
        // SAFETY: the line lies inside both copies, and nothing else accesses it during the call.
        unsafe {
            let line = self.cache.add(offset).cast::<[u8; LINE_BYTES]>().read();
            if line != *clean {
                self.ram.add(offset).cast().write(line);
                clean.copy_from_slice(&line);
            }
        }
    }

    fn refill(&self, offset: usize) {
        // SAFETY: the line lies inside both copies, and nothing else accesses it during the call.
        unsafe {
            let line = self.ram.add(offset).cast::<[u8; LINE_BYTES]>().read();
            self.cache.add(offset).cast().write(line);
            self.clean_lines.borrow_mut()[offset..][..LINE_BYTES].copy_from_slice(&line);
        }
    }
}

// SAFETY: memory and time come from `H`, and the hooks move whole lines between the two copies.
unsafe impl<H: Hal> Hal for CachedHal<H> {
    const COHERENT: bool = false;
    const CACHE_LINE_BYTES: usize = LINE_BYTES;

    fn domain(&self) -> Domain {
        self.inner.domain()
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        self.inner.alloc(len, alignment)
    }

    fn now(&self) -> Duration {
        self.inner.now()
    }

    fn pause(&self) {
        self.inner.pause();
    }

    unsafe fn sync_for_device(&self, memory: Segment<'_>, _: Direction) {
        if !self.skips_clean.get() {
            self.lines(memory).for_each(|offset| self.write_back_if_dirty(offset));
        }
    }

    unsafe fn sync_for_cpu(&self, memory: Segment<'_>) {
        for offset in self.lines(memory) {
            self.write_back_if_dirty(offset);
            if !self.skips_invalidate.get() {
                self.refill(offset);
            }
        }
    }
}
