//! Memory-mapped registers. Offsets often come from the device, so each one is bounds-checked.
#![allow(unsafe_code, reason = "volatile access to memory-mapped registers")]

use core::ptr::NonNull;

/// The integer type of a register. `u64` is left out because some devices cannot decode 64-bit
/// accesses.
pub trait Word: Copy + sealed::Access {}

mod sealed {
    use core::ptr::NonNull;

    /// Both functions convert from or to little-endian, and require the address of a register that
    /// is aligned and mapped.
    pub trait Access: Sized {
        unsafe fn load(address: NonNull<Self>) -> Self;
        unsafe fn store(address: NonNull<Self>, value: Self);
    }
}

/// Implements the accesses to each type, given its AArch64 load and store instructions.
///
/// On AArch64 the compiler may turn a volatile access into an instruction that also updates its base
/// register. The trap of such an instruction does not describe the access (ESR_EL2.ISV is 0), so a
/// hypervisor cannot emulate it. The instructions are therefore spelled out there.
macro_rules! words {
    ($($word:ty: $load:literal $store:literal),*) => {$(
        impl Word for $word {}

        #[cfg(not(target_arch = "aarch64"))]
        impl sealed::Access for $word {
            #[inline]
            unsafe fn load(address: NonNull<Self>) -> Self {
                // SAFETY: the caller guarantees that the register is aligned and mapped.
                Self::from_le(unsafe { volatile::VolatilePtr::new(address) }.read())
            }

            #[inline]
            unsafe fn store(address: NonNull<Self>, value: Self) {
                // SAFETY: the caller guarantees that the register is aligned and mapped.
                unsafe { volatile::VolatilePtr::new(address) }.write(value.to_le());
            }
        }

        #[cfg(target_arch = "aarch64")]
        impl sealed::Access for $word {
            #[inline]
            unsafe fn load(address: NonNull<Self>) -> Self {
                let value: Self;
                // SAFETY: the caller guarantees that the register is aligned and mapped.
                unsafe {
                    core::arch::asm!(
                        concat!($load, " {value:w}, [{address}]"),
                        value = lateout(reg) value,
                        address = in(reg) address.as_ptr(),
                        options(nostack, preserves_flags),
                    );
                }
                Self::from_le(value)
            }

            #[inline]
            unsafe fn store(address: NonNull<Self>, value: Self) {
                // SAFETY: the caller guarantees that the register is aligned and mapped.
                unsafe {
                    core::arch::asm!(
                        concat!($store, " {value:w}, [{address}]"),
                        value = in(reg) value.to_le(),
                        address = in(reg) address.as_ptr(),
                        options(nostack, preserves_flags),
                    );
                }
            }
        }
    )*};
}
words!(u8: "ldrb" "strb", u16: "ldrh" "strh", u32: "ldr" "str");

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
    /// the device write to any memory, so it must be given only to that device's driver, and to
    /// only one instance of it at a time.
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

/// One register of an [`Mmio`] window. An access is one plain load or store, with no barrier.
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
        // SAFETY: `Mmio::register` checked that the address is aligned and inside the window, and
        // the caller of `Mmio::new` keeps the window mapped.
        unsafe { W::load(self.0) }
    }

    /// Writes the register.
    #[inline]
    pub fn write(&self, value: W) {
        // SAFETY: as in `read`.
        unsafe { W::store(self.0, value) }
    }
}
