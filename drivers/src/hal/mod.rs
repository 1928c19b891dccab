//! The hardware abstraction layer (HAL): what the NVMe and virtio drivers need from the platform.
//! docs/porting.md shows how to implement it.

pub mod barrier;
mod mmio;

use core::time::Duration;

use blkring_core::raw::Segment;
use blkring_core::{Buffer, Domain, Error};
pub use mmio::{Mmio, Register, Word};

/// Which way data moves in a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// The device reads the memory.
    ToDevice,
    /// The device writes the memory.
    FromDevice,
}

/// DMA memory and time, for one device or for several that share a [`Domain`].
///
/// # Safety
/// - The device can access every buffer of [`domain`](Self::domain) at the buffer's DMA address,
///   which equals its CPU address modulo the page size.
/// - Memory from [`alloc`](Self::alloc) is coherent: barriers are enough for the CPU and the device
///   to see each other's writes. Where DMA is not coherent, that means mapping it uncached.
/// - For all other buffers, [`before_dma`](Self::before_dma) and [`after_dma`](Self::after_dma) do
///   the cache maintenance that makes those writes visible.
/// - No method unwinds, because a driver would then free memory that the device is using.
/// - The drivers pass only the memory of a transfer to the two cache hooks, but safe code can make
///   a [`Segment`] with any address. If the hooks could do harm at an arbitrary address, the HAL
///   must be given only to drivers.
#[allow(unsafe_code, reason = "drivers program devices with the DMA addresses that it provides")]
pub unsafe trait Hal {
    /// Whether DMA is coherent with the caches. If so, drivers may skip the two cache hooks.
    const COHERENT: bool = true;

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
    /// lines, and wait for that to complete.
    fn before_dma(&self, _memory: Segment<'_>, _direction: Direction) {}

    /// Called after the device has written `memory`. It must invalidate the memory's cache lines,
    /// and wait for that to complete.
    fn after_dma(&self, _memory: Segment<'_>) {}
}

#[allow(unsafe_code, reason = "forwards an unsafe trait")]
// SAFETY: every method forwards to `H`, which upholds the contract.
unsafe impl<H: Hal> Hal for &H {
    const COHERENT: bool = H::COHERENT;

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
#[cfg(any(feature = "nvme", feature = "virtio"))]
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
