//! DMA memory that the driver shares with the device, and typed access to it.
//!
//! Array indexes are masked, so an index that the device supplies cannot lead out of bounds.
#![allow(unsafe_code, reason = "makes typed references into DMA memory")]

use core::alloc::Layout;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;

use blkring_core::{Buffer, Error};

use super::spec::VolatileLe;
use super::spec::ring::{Descriptor, RingHeader, UsedElement};
use crate::hal::Hal;

/// Areas that different sides write are kept this far apart to avoid false sharing. It is two cache
/// lines because CPUs prefetch lines in pairs.
pub(super) const CACHE_LINE_PAIR_BYTES: usize = 128;

/// A type that can be placed in memory that the device accesses concurrently.
///
/// # Safety
/// The type must consist only of [`VolatileLe`] integers, so that every bit pattern is valid and
/// its bytes may change behind a shared reference.
pub(super) unsafe trait DeviceShared {}

// SAFETY: the type is a single `VolatileLe` integer.
unsafe impl DeviceShared for VolatileLe<u16> {}
// SAFETY: the type is a single `VolatileLe` integer.
unsafe impl DeviceShared for VolatileLe<u32> {}
// SAFETY: the type is a single `VolatileLe` integer.
unsafe impl DeviceShared for VolatileLe<u64> {}
// SAFETY: every field is a `VolatileLe` integer.
unsafe impl DeviceShared for Descriptor {}
// SAFETY: every field is a `VolatileLe` integer.
unsafe impl DeviceShared for RingHeader {}
// SAFETY: every field is a `VolatileLe` integer.
unsafe impl DeviceShared for UsedElement {}
// SAFETY: every element is `DeviceShared`.
unsafe impl<T: DeviceShared, const N: usize> DeviceShared for [T; N] {}

/// Zeroed DMA memory. It is leaked unless it is [freed](Self::free) explicitly, so that an early
/// return or a panic cannot free memory that the device is still using.
pub(super) struct DmaMemory(ManuallyDrop<Buffer>);

impl DmaMemory {
    pub(super) fn new(hal: &impl Hal, len: usize, alignment: usize) -> Result<Self, Error> {
        let mut dma = Self(ManuallyDrop::new(hal.alloc(len, alignment)?));
        dma.clear();
        Ok(dma)
    }

    /// Zeroes the memory. Neither the device nor a [`DmaView`] may be using it.
    pub(super) fn clear(&mut self) {
        self.0.fill(0);
    }

    pub(super) fn buffer(&self) -> &Buffer {
        &self.0
    }

    /// Returns an empty buffer whose reference keeps the underlying region mapped, even after
    /// [`free`](Self::free).
    pub(super) fn keep_alive(&mut self) -> Buffer {
        let len = self.buffer().segment().len();
        self.0.split_off(len)
    }

    /// Returns a view of the whole memory.
    ///
    /// # Safety
    /// Nothing derived from the view may be used after the memory has been freed and every buffer
    /// from [`keep_alive`](Self::keep_alive) has been dropped. Each byte of the view may be used by
    /// only one thread at a time.
    pub(super) unsafe fn view(&self) -> DmaView {
        let memory = self.0.segment();
        let start = NonNull::new(memory.as_ptr()).expect("a buffer is not at address 0");
        DmaView { start, len: memory.len(), address: memory.dma_address() }
    }

    /// Frees the memory. The device must no longer be able to access it.
    pub(super) fn free(self) {
        drop(ManuallyDrop::into_inner(self.0));
    }
}

/// A byte range of a [`DmaMemory`]. Its methods panic if a layout does not fit. The driver computes
/// all layouts itself, so a device cannot cause that.
#[derive(Clone, Copy)]
pub(super) struct DmaView {
    start: NonNull<u8>,
    len: usize,
    address: u64,
}

// SAFETY: the caller of `DmaMemory::view` guarantees that only one thread uses the memory at a
// time, and nothing ties it to a particular thread.
unsafe impl Send for DmaView {}

impl DmaView {
    /// The DMA address of the first byte.
    pub(super) fn address(self) -> u64 {
        self.address
    }

    /// The view without its first `offset` bytes.
    pub(super) fn skip(self, offset: usize) -> Self {
        assert!(offset <= self.len);
        // SAFETY: the assertion above keeps the offset within the memory.
        let start = unsafe { self.start.add(offset) };
        Self { start, len: self.len - offset, address: self.address + offset as u64 }
    }

    /// The `T` at `offset`.
    pub(super) fn one<T: DeviceShared>(&self, offset: usize) -> SharedRef<T> {
        SharedRef(self.array(offset, 1).start)
    }

    /// The `count` elements at `offset`. `count` must be a power of two.
    pub(super) fn array<T: DeviceShared>(&self, offset: usize, count: usize) -> SharedArray<T> {
        let start = self.checked_start(offset, count, Layout::new::<T>()).cast();
        SharedArray { start, mask: count - 1, address: self.address + offset as u64 }
    }

    /// The checks of [`array`](Self::array), in one copy for all element types.
    #[inline(never)]
    fn checked_start(&self, offset: usize, count: usize, element: Layout) -> NonNull<u8> {
        let rest = self.skip(offset);
        assert!(
            count.is_power_of_two()
                && count.saturating_mul(element.size()) <= rest.len
                && rest.start.addr().get() & (element.align() - 1) == 0
        );
        rest.start
    }
}

/// One `T` in shared memory.
pub(super) struct SharedRef<T>(NonNull<T>);

// SAFETY: the caller of `DmaMemory::view` guarantees that only one thread uses the memory at a
// time, and nothing ties it to a particular thread.
unsafe impl<T> Send for SharedRef<T> {}

impl<T: DeviceShared> Deref for SharedRef<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `DmaView::array` checked the bounds and alignment, any bytes are a valid `T`, and
        // the caller of `DmaMemory::view` keeps the memory allocated.
        unsafe { self.0.as_ref() }
    }
}

/// An array in shared memory. Indexes are taken modulo its length, which is a power of two.
pub(super) struct SharedArray<T> {
    start: NonNull<T>,
    mask: usize,
    address: u64,
}

// SAFETY: the caller of `DmaMemory::view` guarantees that only one thread uses the memory at a
// time, and nothing ties it to a particular thread.
unsafe impl<T> Send for SharedArray<T> {}

impl<T: DeviceShared> SharedArray<T> {
    #[inline]
    pub(super) fn at(&self, index: impl Into<usize>) -> &T {
        // SAFETY: the masked index is below the count whose bounds and alignment `DmaView::array`
        // checked. Any bytes are a valid `T`, and the caller of `DmaMemory::view` keeps the memory
        // allocated.
        unsafe { self.start.add(index.into() & self.mask).as_ref() }
    }

    /// The DMA address of the element at `index`.
    #[inline]
    pub(super) fn address(&self, index: impl Into<usize>) -> u64 {
        self.address + ((index.into() & self.mask) * size_of::<T>()) as u64
    }
}
