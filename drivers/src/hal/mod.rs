//! The hardware abstraction layer (HAL): what the NVMe and virtio drivers need from the platform.
//! docs/porting.md shows how to implement it.

pub mod barrier;
#[cfg(any(feature = "nvme", feature = "virtio-base"))]
pub(crate) mod cache;
mod mmio;
mod pages;

use core::time::Duration;

use blkring_core::raw::Segment;
use blkring_core::{Buffer, Domain, Error};
pub use mmio::{Mmio, Register, Word};
#[cfg(feature = "virtio-base")]
pub(crate) use pages::PageSource;
pub use pages::{Caching, PAGE_BYTES, PageAllocator, PageHal, Pages};

const DEFAULT_CACHE_LINE_BYTES: usize = if cfg!(target_arch = "arm") { 32 } else { 64 };

/// Which way data moves in a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The device reads the memory.
    ToDevice,
    /// The device writes the memory.
    FromDevice,
}

/// DMA memory and time, for one device or for several that share a [`Domain`]. Most kernels
/// implement the simpler [`PageAllocator`] instead.
///
/// # Safety
/// - The device can access every buffer of [`domain`](Self::domain) at the buffer's DMA address,
///   which equals its CPU address modulo the page size.
/// - Memory from [`alloc`](Self::alloc) is coherent: barriers are enough for the CPU and the device
///   to see each other's writes. Where DMA is not coherent, that means mapping it uncached.
/// - For all other buffers, [`sync_for_device`](Self::sync_for_device) and
///   [`sync_for_cpu`](Self::sync_for_cpu) do the cache maintenance that makes those writes visible,
///   and no cache has lines longer than [`CACHE_LINE_BYTES`](Self::CACHE_LINE_BYTES).
/// - No method unwinds, because a driver would then free memory that the device is using.
/// - Safe code can call [`before_dma`](Self::before_dma) and [`after_dma`](Self::after_dma) with
///   any address, so they must be harmless at any address. Leave them empty unless they are.
#[allow(unsafe_code, reason = "drivers program devices with the DMA addresses that it provides")]
pub unsafe trait Hal {
    /// Whether DMA is coherent with the caches. If so, drivers may skip the two cache hooks.
    const COHERENT: bool = true;

    /// The longest cache line, a power of two. Where DMA is not coherent, a request that makes the
    /// device write part of a line fails with `Misaligned`. The default is 32 on 32-bit ARM, and 64
    /// elsewhere.
    const CACHE_LINE_BYTES: usize = DEFAULT_CACHE_LINE_BYTES;

    /// The DMA address space of the buffers that the device can access. It must not be
    /// [`Domain::HOST`].
    fn domain(&self) -> Domain;

    /// Allocates DMA memory for rings and tables, aligned to `alignment` bytes. It need not be
    /// zeroed. Drivers call this to set up a device or a queue, and for a raw NVMe admin command of
    /// over 4 KiB.
    ///
    /// # Errors
    /// `OutOfMemory`, or an error of the implementation's choice, if the memory cannot be
    /// allocated.
    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error>;

    /// A monotonic clock: the time since any fixed moment.
    fn now(&self) -> Duration;

    /// Called while a driver waits for the device, outside the data path. It may yield or sleep.
    fn pause(&self) {
        core::hint::spin_loop();
    }

    /// Called before the device is given `memory`. It must write back (clean) the memory's cache
    /// lines, and wait for that to complete. By default it calls [`before_dma`](Self::before_dma).
    ///
    /// # Safety
    /// The caller owns `memory`. If the device is to write it, it consists of whole cache lines.
    #[inline]
    unsafe fn sync_for_device(&self, memory: Segment<'_>, direction: Direction) {
        self.before_dma(memory, direction);
    }

    /// Called after the device has written `memory`. It must invalidate the memory's cache lines,
    /// and wait for that to complete. By default it calls [`after_dma`](Self::after_dma).
    ///
    /// # Safety
    /// The caller owns `memory`, which consists of whole cache lines.
    #[inline]
    unsafe fn sync_for_cpu(&self, memory: Segment<'_>) {
        self.after_dma(memory);
    }

    /// A form of [`sync_for_device`](Self::sync_for_device) that safe code can call. Implement that
    /// method instead.
    fn before_dma(&self, _memory: Segment<'_>, _direction: Direction) {}

    /// A form of [`sync_for_cpu`](Self::sync_for_cpu) that safe code can call. Implement that method
    /// instead: invalidating the cache at an arbitrary address loses other code's writes.
    fn after_dma(&self, _memory: Segment<'_>) {}
}

#[allow(unsafe_code, reason = "forwards an unsafe trait")]
// SAFETY: every method forwards to `H`, which upholds the contract.
unsafe impl<H: Hal> Hal for &H {
    const COHERENT: bool = H::COHERENT;
    const CACHE_LINE_BYTES: usize = H::CACHE_LINE_BYTES;

    fn domain(&self) -> Domain {
        H::domain(self)
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        H::alloc(self, len, alignment)
    }

    fn now(&self) -> Duration {
        H::now(self)
    }

    fn pause(&self) {
        H::pause(self);
    }

    #[inline]
    unsafe fn sync_for_device(&self, memory: Segment<'_>, direction: Direction) {
        // SAFETY: the preconditions are the same.
        unsafe { H::sync_for_device(self, memory, direction) }
    }

    #[inline]
    unsafe fn sync_for_cpu(&self, memory: Segment<'_>) {
        // SAFETY: the preconditions are the same.
        unsafe { H::sync_for_cpu(self, memory) }
    }

    #[inline]
    fn before_dma(&self, memory: Segment<'_>, direction: Direction) {
        H::before_dma(self, memory, direction);
    }

    #[inline]
    fn after_dma(&self, memory: Segment<'_>) {
        H::after_dma(self, memory);
    }
}

/// Calls `check` until it returns a value or `timeout` has passed. The last call is made after the
/// deadline, so a caller that was descheduled does not report a false time-out.
#[cfg(any(feature = "nvme", feature = "virtio-base"))]
pub(crate) fn wait_for<T>(
    hal: &impl Hal,
    timeout: Duration,
    mut check: impl FnMut() -> Option<T>,
) -> Option<T> {
    let deadline = hal.now().saturating_add(timeout);
    loop {
        let has_expired = hal.now() >= deadline;
        match check() {
            None if !has_expired => hal.pause(),
            outcome => return outcome,
        }
    }
}
