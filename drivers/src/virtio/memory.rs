//! Memory that the driver shares with the device. No index can lead outside it.

use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;

use blkring_core::{Buffer, Error};

use super::spec::VolatileLe;
use super::spec::ring::{Descriptor, RingHeader, UsedElement};
use crate::hal::Hal;

/// Parts that different sides write are kept this far apart. CPUs fetch cache lines in pairs.
pub(super) const APART_BYTES: usize = 128;

/// A type that can lie in shared memory.
///
/// # Safety
/// It consists of [`VolatileLe`] integers, so that any bytes are valid and may change at any time.
pub(super) unsafe trait Plain {}

// SAFETY: the type is a single `VolatileLe` integer.
unsafe impl Plain for VolatileLe<u16> {}
// SAFETY: the type is a single `VolatileLe` integer.
unsafe impl Plain for VolatileLe<u32> {}
// SAFETY: the type is a single `VolatileLe` integer.
unsafe impl Plain for VolatileLe<u64> {}
// SAFETY: every field is a `VolatileLe` integer.
unsafe impl Plain for Descriptor {}
// SAFETY: every field is a `VolatileLe` integer.
unsafe impl Plain for RingHeader {}
// SAFETY: every field is a `VolatileLe` integer.
unsafe impl Plain for UsedElement {}
// SAFETY: every element is `Plain`.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

/// Zeroed DMA memory. It is leaked unless it is [freed](Self::free), so that no early return or
/// panic takes it from under the device.
pub(super) struct Dma(ManuallyDrop<Buffer>);

impl Dma {
    pub(super) fn new(hal: &impl Hal, len: usize, alignment: usize) -> Result<Self, Error> {
        let mut dma = Self(ManuallyDrop::new(hal.alloc(len, alignment)?));
        dma.clear();
        Ok(dma)
    }

    /// Zeroes it. Neither the device nor a [`View`] may be in use.
    pub(super) fn clear(&mut self) {
        self.0.fill(0);
    }

    pub(super) fn buffer(&self) -> &Buffer {
        &self.0
    }

    /// An empty buffer that keeps this memory mapped after it is freed.
    pub(super) fn hold(&mut self) -> Buffer {
        let len = self.buffer().segment().len();
        self.0.split_off(len)
    }

    /// # Safety
    /// Nothing that is made from the view is used once the memory is freed and no longer held,
    /// and each part of it is used by one thread at a time.
    pub(super) unsafe fn view(&self) -> View {
        let memory = self.0.segment();
        let start = NonNull::new(memory.as_ptr()).expect("a buffer is not at address 0");
        View { start, len: memory.len(), address: memory.dma_address() }
    }

    /// Frees memory that the device has let go of.
    pub(super) fn free(self) {
        drop(ManuallyDrop::into_inner(self.0));
    }
}

/// A stretch of a [`Dma`]. Its methods panic on a layout that does not fit, which no device chooses.
#[derive(Clone, Copy)]
pub(super) struct View {
    start: NonNull<u8>,
    len: usize,
    address: u64,
}

// SAFETY: promised to `Dma::view`.
unsafe impl Send for View {}

impl View {
    /// Where the device finds it.
    pub(super) fn address(self) -> u64 {
        self.address
    }

    /// What follows the first `offset` bytes.
    pub(super) fn skip(self, offset: usize) -> Self {
        assert!(offset <= self.len);
        // SAFETY: the offset is inside the memory.
        let start = unsafe { self.start.add(offset) };
        Self { start, len: self.len - offset, address: self.address + offset as u64 }
    }

    /// The `T` that it starts with.
    pub(super) fn one<T: Plain>(self) -> One<T> {
        One(self.array(1).start)
    }

    /// The `count` elements that it starts with: a power of two.
    pub(super) fn array<T: Plain>(self, count: usize) -> Array<T> {
        let start = self.start.cast::<T>();
        assert!(
            count.is_power_of_two() && count <= self.len / size_of::<T>() && start.is_aligned()
        );
        Array { start, mask: count - 1, address: self.address }
    }
}

/// One `T` in shared memory.
pub(super) struct One<T>(NonNull<T>);

// SAFETY: promised to `Dma::view`.
unsafe impl<T> Send for One<T> {}

impl<T: Plain> Deref for One<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `View::array` checked the place, which lives as `Dma::view` was promised.
        unsafe { self.0.as_ref() }
    }
}

/// Elements in shared memory, whose indexes wrap around.
pub(super) struct Array<T> {
    start: NonNull<T>,
    mask: usize,
    address: u64,
}

// SAFETY: promised to `Dma::view`.
unsafe impl<T> Send for Array<T> {}

impl<T: Plain> Array<T> {
    #[inline]
    pub(super) fn at(&self, index: impl Into<usize>) -> &T {
        // SAFETY: as for `One`, and the masked index is below the count.
        unsafe { self.start.add(index.into() & self.mask).as_ref() }
    }

    /// Where the device finds that element.
    #[inline]
    pub(super) fn address(&self, index: impl Into<usize>) -> u64 {
        self.address + ((index.into() & self.mask) * size_of::<T>()) as u64
    }
}
