//! The way to a controller's registers.

use blkring_core::{Error, ErrorKind};

use crate::hal::{Mmio, Register};

/// BAR 0 of a controller. A mapped BAR, an [`Mmio`], is one. Every access has 32 bits.
///
/// # Safety
/// All methods reach the same controller, a register from [`map`](Self::map) is valid for as long
/// as the bus, and [`isolate`](Self::isolate) tells the truth. No method unwinds.
pub unsafe trait Bus {
    /// The size of the BAR in bytes.
    fn size(&self) -> usize;

    /// Reads the register at `offset`.
    ///
    /// # Errors
    /// If the controller cannot be reached. The driver then gives it up.
    fn read(&self, offset: usize) -> Result<u32, Error>;

    /// Writes the register at `offset`.
    ///
    /// # Errors
    /// As [`read`](Self::read).
    fn write(&self, offset: usize, value: u32) -> Result<(), Error>;

    /// The doorbell at `offset`, if it can be written directly.
    fn map(&self, offset: usize) -> Option<Register<u32>>;

    /// Cuts a controller that has failed off from memory for good, say by clearing bus mastering.
    /// Returns whether that worked. If not, the memory that it was given is leaked.
    fn isolate(&self) -> bool {
        false
    }
}

const OUTSIDE: Error =
    Error::new(ErrorKind::Protocol, &"BAR 0 is too small for an NVMe controller");

// SAFETY: `Mmio::new` was promised one device's registers, which stay mapped.
unsafe impl Bus for Mmio {
    fn size(&self) -> usize {
        Mmio::size(self)
    }

    fn read(&self, offset: usize) -> Result<u32, Error> {
        Ok(self.map(offset).ok_or(OUTSIDE)?.read())
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), Error> {
        self.map(offset).map(|register| register.write(value)).ok_or(OUTSIDE)
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        self.register(offset)
    }
}
