//! Ordering as a device sees it.
//!
//! Rust's fences order memory among CPUs. On ARM a device may lie outside the domain that they
//! reach, and on RISC-V they leave out register accesses, so those two get their own instructions.

use core::sync::atomic::Ordering;

macro_rules! barrier {
    ($(#[$doc:meta])* $name:ident: $ordering:ident, aarch64 $aarch64:literal, riscv $riscv:literal) => {
        $(#[$doc])*
        #[inline(always)]
        pub fn $name() {
            // Also keeps the compiler from moving accesses across, on every architecture.
            core::sync::atomic::compiler_fence(Ordering::$ordering);
            #[cfg(target_arch = "aarch64")]
            // SAFETY: a barrier changes no memory and no register.
            unsafe { core::arch::asm!($aarch64, options(nostack, preserves_flags)) };
            #[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
            // SAFETY: as above.
            unsafe { core::arch::asm!($riscv, options(nostack, preserves_flags)) };
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            core::sync::atomic::fence(Ordering::$ordering);
            #[cfg(not(any(
                target_arch = "aarch64",
                target_arch = "riscv32",
                target_arch = "riscv64",
                target_arch = "x86",
                target_arch = "x86_64"
            )))]
            core::sync::atomic::fence(Ordering::SeqCst);
        }
    };
}

barrier! {
    /// Earlier reads and writes come before later writes, to memory or to registers.
    /// Goes between filling entries and publishing them by an index or a doorbell.
    release: Release, aarch64 "dmb osh", riscv "fence rw, ow"
}

barrier! {
    /// Earlier reads, of memory or of registers, come before later accesses.
    /// Goes between seeing that an entry is ready and reading the rest of it.
    acquire: Acquire, aarch64 "dmb oshld", riscv "fence ir, rw"
}

barrier! {
    /// Everything earlier comes before everything later, even a write before a read.
    /// Goes between publishing an index and reading whether the device wants to be told.
    full: SeqCst, aarch64 "dmb osh", riscv "fence iorw, iorw"
}
