//! What the hardware drivers need from the machine. docs/porting.md shows how to supply it.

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
/// - The device reaches every buffer of [`domain`](Self::domain) at its DMA address, which equals
///   its CPU address modulo the page size.
/// - The CPU and the device see each other's writes to memory from [`alloc`](Self::alloc) with
///   barriers alone. Where DMA is not coherent, that means mapping it uncached.
/// - For other buffers, the two cache hooks make that so.
/// - No method unwinds: a driver would then free memory that the device has been given.
/// - The drivers give the hooks only memory of a transfer, but safe code can make a [`Segment`] of
///   any address. A HAL whose hooks could do harm there goes only to drivers.
pub unsafe trait Hal {
    /// Whether DMA is coherent with the caches. If so, drivers may skip the two cache hooks.
    const COHERENT: bool = true;

    /// The domain of the buffers that the device can reach. Not [`Domain::HOST`].
    fn domain(&self) -> Domain;

    /// Memory of that domain for rings and tables, at a multiple of `alignment`, with any contents.
    /// Called to set up a device or a queue, and for a raw NVMe admin command of over 4 KiB.
    ///
    /// # Errors
    /// If there is none left.
    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error>;

    /// The time since any fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// Called while a driver waits for the device, outside the data path. It may yield or sleep.
    fn pause(&self) {
        core::hint::spin_loop();
    }

    /// Called before the device is given `memory`. Writes back its cache lines, and waits for that.
    fn before_dma(&self, _memory: Segment<'_>, _direction: Direction) {}

    /// Called after the device has written `memory`. Invalidates its cache lines, and waits for that.
    fn after_dma(&self, _memory: Segment<'_>) {}
}

// SAFETY: every call goes to `H`.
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

/// Calls `check` until it gives a value or `timeout` has passed. The last call comes after the
/// deadline, so a caller that was held up does not blame the device.
#[cfg(any(feature = "nvme", feature = "virtio"))]
pub(crate) fn wait_for<T>(
    hal: &impl Hal,
    timeout: Duration,
    mut check: impl FnMut() -> Option<T>,
) -> Option<T> {
    let deadline = hal.now().saturating_add(timeout);
    loop {
        let is_late = hal.now() >= deadline;
        match check() {
            None if !is_late => hal.pause(),
            outcome => return outcome,
        }
    }
}
