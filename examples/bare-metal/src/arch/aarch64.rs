//! QEMU's `virt` machine for ARM. DMA is treated as non-coherent, to demonstrate cache maintenance.
#![allow(unsafe_code, reason = "boot code, system registers, cache maintenance and the UART")]

use core::arch::{asm, global_asm};
use core::ops::Range;

global_asm!(include_str!("aarch64.s"));

pub const PCI_ECAM_BASE: usize = 0x3f00_0000;
pub const PCI_MMIO_WINDOW: Range<u64> = 0x1000_0000..0x3000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0x0a00_0000..0x0a00_4000;
pub const VIRTIO_MMIO_BYTES: usize = 0x200;

const UART: *mut u8 = 0x0900_0000 as _;

pub fn put_byte(byte: u8) {
    // SAFETY: the boot stub has mapped the UART.
    unsafe { UART.write_volatile(byte) }
}

pub fn now_ns() -> u64 {
    let (ticks, hertz): (u64, u64);
    // SAFETY: reading the timer registers has no side effects.
    unsafe { asm!("mrs {}, cntvct_el0", "mrs {}, cntfrq_el0", out(reg) ticks, out(reg) hertz) }
    (u128::from(ticks) * 1_000_000_000 / u128::from(hertz)) as u64
}

/// Cleans and invalidates every cache line of the memory, and waits for that to complete.
pub fn flush_cache(start: *const u8, len: usize) {
    let cache_type: usize;
    // SAFETY: reading the cache type register has no side effects.
    unsafe { asm!("mrs {}, ctr_el0", out(reg) cache_type) }
    let line_bytes = 4 << (cache_type >> 16 & 0xf);
    for line in (start.addr() & !(line_bytes - 1)..start.addr() + len).step_by(line_bytes) {
        // SAFETY: the line is cleaned before it is invalidated, so no data is lost.
        unsafe { asm!("dc civac, {}", in(reg) line) }
    }
    // SAFETY: a barrier changes no memory and no register.
    unsafe { asm!("dsb sy") }
}

pub fn power_off(success: bool) {
    let reason_and_status: [u64; 2] = [0x2_0026, u64::from(!success)];
    // SAFETY: this is the semihosting call SYS_EXIT, which reads the two words and exits QEMU.
    unsafe { asm!("hlt #0xf000", in("x0") 0x18, in("x1") &reason_and_status) }
}
