//! Memory barriers that order accesses as a device observes them.
//!
//! Rust's fences order memory accesses only among CPUs. On ARM, a device may be outside the inner
//! shareable domain that they cover. On RISC-V, they do not cover I/O accesses. Those two
//! architectures therefore use their own barrier instructions.
#![allow(unsafe_code, reason = "barrier instructions in inline assembly")]

use core::sync::atomic::Ordering;

macro_rules! barrier {
    ($(#[$doc:meta])* $name:ident: $ordering:ident, aarch64 $aarch64:literal, riscv $riscv:literal) => {
        $(#[$doc])*
        #[inline(always)]
        pub fn $name() {
            // On every architecture, this keeps the compiler from moving accesses across the
            // barrier.
            core::sync::atomic::compiler_fence(Ordering::$ordering);
            #[cfg(target_arch = "aarch64")]
            // SAFETY: a barrier changes no memory and no register.
            unsafe { core::arch::asm!($aarch64, options(nostack, preserves_flags)) };
            #[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
            // SAFETY: a barrier changes no memory and no register.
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
    /// A write barrier: orders earlier reads and writes before later writes, to memory or to
    /// registers. Use it between filling in entries and publishing them with an index or a
    /// doorbell.
    release: Release, aarch64 "dmb osh", riscv "fence rw, ow"
}

barrier! {
    /// A read barrier: orders earlier reads, of memory or of registers, before later accesses. Use
    /// it between seeing that an entry is ready and reading the rest of the entry.
    acquire: Acquire, aarch64 "dmb oshld", riscv "fence ir, rw"
}

barrier! {
    /// A full barrier: orders all earlier accesses before all later ones, even a write before a
    /// read. Use it between publishing an index and reading whether the device wants a
    /// notification.
    full: SeqCst, aarch64 "dmb osh", riscv "fence iorw, iorw"
}
