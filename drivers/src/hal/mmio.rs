//! Mapped registers. Offsets often come from the device, so each is checked.

use core::ptr::NonNull;

use volatile::VolatilePtr;

/// The width of a register. There is none of 64 bits, which some devices fail to decode.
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
// SAFETY: as for `Send`.
unsafe impl Sync for Mmio {}

impl Mmio {
    /// The `len` bytes at `base`.
    ///
    /// # Safety
    /// They are one device's registers, mapped uncached for as long as the window, a copy of it or
    /// a register from it is used. Whoever holds the window can make the device write any memory,
    /// so it goes only to that device's driver.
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
        // SAFETY: the offset is inside the mapping.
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

// SAFETY: as for `Mmio`.
unsafe impl<W> Send for Register<W> {}
// SAFETY: as for `Mmio`.
unsafe impl<W> Sync for Register<W> {}

impl<W: Word> Register<W> {
    /// Reads it.
    #[inline]
    pub fn read(&self) -> W {
        self.pointer().read().little()
    }

    /// Writes it.
    #[inline]
    pub fn write(&self, value: W) {
        self.pointer().write(value.little());
    }

    #[inline]
    fn pointer(&self) -> VolatilePtr<'_, W> {
        // SAFETY: the address is aligned, inside the window, and mapped as `Mmio::new` was promised.
        unsafe { VolatilePtr::new(self.0) }
    }
}
