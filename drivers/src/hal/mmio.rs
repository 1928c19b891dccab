//! Memory-mapped registers. Offsets often come from the device, so each one is bounds-checked.
#![allow(unsafe_code, reason = "volatile access to memory-mapped registers")]

use core::ptr::NonNull;

use volatile::VolatilePtr;

/// The integer type of a register. `u64` is left out because some devices cannot decode 64-bit
/// accesses.
pub trait Word: Copy + sealed::Endian {}

mod sealed {
    pub trait Endian {
        /// Converts to or from little-endian.
        fn little(self) -> Self;
    }
}

macro_rules! words {
    ($($word:ty),*) => {$(
        impl Word for $word {}
        impl sealed::Endian for $word {
            #[inline]
            fn little(self) -> Self {
                self.to_le()
            }
        }
    )*};
}
words!(u8, u16, u32);

/// A window of little-endian registers, such as a PCI BAR.
#[derive(Clone, Copy, Debug)]
pub struct Mmio {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: registers may be accessed from any CPU, and every access is a single volatile one.
unsafe impl Send for Mmio {}
// SAFETY: every access is a single volatile one, so concurrent accesses do not tear.
unsafe impl Sync for Mmio {}

impl Mmio {
    /// The `len` bytes at `base`.
    ///
    /// # Safety
    /// The bytes must be the registers of one device, and must stay mapped uncached for as long as
    /// the window, a copy of it or a register from it is used. Whoever holds the window can make
    /// the device write to any memory, so it must be given only to that device's driver.
    pub const unsafe fn new(base: NonNull<u8>, len: usize) -> Self {
        Self { base, len }
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// The `len` bytes at `offset`, if they lie inside.
    pub fn window(&self, offset: usize, len: usize) -> Option<Self> {
        if offset.checked_add(len)? > self.len {
            return None;
        }
        // SAFETY: the check above keeps the offset inside the mapping.
        Some(Self { base: unsafe { self.base.add(offset) }, len })
    }

    /// The register at `offset`, if it lies inside and is aligned.
    pub fn register<W: Word>(&self, offset: usize) -> Option<Register<W>> {
        let address = self.window(offset, size_of::<W>())?.base.cast::<W>();
        address.is_aligned().then_some(Register(address))
    }
}

/// One register of an [`Mmio`] window. An access is one instruction, with no barrier.
#[derive(Clone, Copy, Debug)]
pub struct Register<W>(NonNull<W>);

// SAFETY: a register may be accessed from any CPU, and every access is a single volatile one.
unsafe impl<W> Send for Register<W> {}
// SAFETY: a register may be accessed from any CPU, and every access is a single volatile one.
unsafe impl<W> Sync for Register<W> {}

impl<W: Word> Register<W> {
    /// Reads the register.
    #[inline]
    pub fn read(&self) -> W {
        self.pointer().read().little()
    }

    /// Writes the register.
    #[inline]
    pub fn write(&self, value: W) {
        self.pointer().write(value.little());
    }

    #[inline]
    fn pointer(&self) -> VolatilePtr<'_, W> {
        // SAFETY: `Mmio::register` checked that the address is aligned and inside the window, and
        // the caller of `Mmio::new` keeps the window mapped.
        unsafe { VolatilePtr::new(self.0) }
    }
}
