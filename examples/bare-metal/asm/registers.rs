//! Register accesses in loops, where the compiler prefers instructions that also advance the address.
//! A test compiles this for AArch64 and reads the assembly.
#![no_std]
#![allow(unsafe_code, reason = "the test finds the functions by their unmangled names")]

use blkring_drivers::hal::{Mmio, Register, Word};

/// The register at the start of `window`, and the rest of the window.
fn split_first<W: Word>(window: Mmio) -> Option<(Register<W>, Mmio)> {
    let rest = window.window(size_of::<W>(), window.size().checked_sub(size_of::<W>())?)?;
    Some((window.register(0)?, rest))
}

macro_rules! accesses {
    ($($word:ty: $read:ident $write:ident),*) => {$(
        #[unsafe(no_mangle)]
        pub fn $read(mut window: Mmio) -> $word {
            let mut sum = 0;
            while let Some((register, rest)) = split_first::<$word>(window) {
                (sum, window) = (sum ^ register.read(), rest);
            }
            sum
        }

        #[unsafe(no_mangle)]
        pub fn $write(mut window: Mmio, value: $word) {
            while let Some((register, rest)) = split_first(window) {
                register.write(value);
                window = rest;
            }
        }
    )*};
}
accesses!(u8: read_u8 write_u8, u16: read_u16 write_u16, u32: read_u32 write_u32);

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
