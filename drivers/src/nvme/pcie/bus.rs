//! Access to a controller's registers.

#![allow(
    unsafe_code,
    reason = "an implementation of `Bus` guarantees that its registers stay mapped"
)]

use core::task::Poll;

use blkring_core::{Error, ErrorKind};

use crate::hal::{Mmio, Register};

/// Access to BAR 0 of a controller. [`Mmio`] implements it for a memory-mapped BAR. Every access is
/// 32 bits wide.
///
/// # Safety
/// All methods must reach the same controller, and none may unwind. A register from
/// [`map`](Self::map) must stay valid for as long as the bus exists. [`isolate`](Self::isolate) may
/// return true only if the controller can no longer access memory.
pub unsafe trait Bus {
    /// The size of the BAR in bytes.
    fn size(&self) -> usize;

    /// Reads the register at `offset`.
    ///
    /// # Errors
    /// If the controller cannot be reached. The driver then treats it as failed.
    fn read(&self, offset: usize) -> Result<u32, Error>;

    /// Writes the register at `offset`.
    ///
    /// # Errors
    /// The same as for [`read`](Self::read).
    fn write(&self, offset: usize, value: u32) -> Result<(), Error>;

    /// The doorbell at `offset`, if it is memory-mapped. Otherwise the driver uses
    /// [`write`](Self::write).
    fn map(&self, offset: usize) -> Option<Register<u32>>;

    /// Permanently stops a failed controller's DMA, for example by clearing Bus Master Enable.
    /// Returns whether that succeeded. If not, the driver leaks the memory that it gave to the
    /// controller.
    fn isolate(&self) -> bool {
        false
    }

    /// Reads several registers, for a bus on which [`read`](Self::read) has to wait for an answer.
    /// The driver repeats the call until it is ready, which must happen within a deadline. The
    /// values must have been read after every earlier write to a register other than a doorbell.
    #[doc(hidden)]
    fn poll_read(&self, offsets: [usize; 4]) -> Poll<Result<[u32; 4], Error>> {
        let mut values = [0; 4];
        for (value, &offset) in values.iter_mut().zip(&offsets) {
            *value = self.read(offset)?;
        }
        Poll::Ready(Ok(values))
    }

    /// The same for [`isolate`](Self::isolate).
    #[doc(hidden)]
    fn poll_isolate(&self) -> Poll<bool> {
        Poll::Ready(self.isolate())
    }
}

const OUTSIDE_BAR: Error =
    Error::new(ErrorKind::Protocol, &"BAR 0 is too small for an NVMe controller");

// SAFETY: `Mmio::new` requires the registers of one device, mapped for as long as the window or a
// register from it is used. `isolate` always returns false.
unsafe impl Bus for Mmio {
    fn size(&self) -> usize {
        Mmio::size(self)
    }

    fn read(&self, offset: usize) -> Result<u32, Error> {
        Ok(self.map(offset).ok_or(OUTSIDE_BAR)?.read())
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), Error> {
        self.map(offset).map(|register| register.write(value)).ok_or(OUTSIDE_BAR)
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        self.register(offset)
    }
}
