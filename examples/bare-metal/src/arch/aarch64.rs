//! QEMU's `virt` machine for ARM, treated as one whose devices do not see the caches.

use core::arch::{asm, global_asm};
use core::ops::Range;

global_asm!(include_str!("aarch64.s"));

pub const PCI_CONFIG: usize = 0x3f00_0000;
pub const PCI_WINDOW: Range<u64> = 0x1000_0000..0x3000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0x0a00_0000..0x0a00_4000;
pub const VIRTIO_MMIO_BYTES: usize = 0x200;

const UART: *mut u8 = 0x0900_0000 as _;

pub fn put_byte(byte: u8) {
    // SAFETY: the boot stub has mapped the UART.
    unsafe { UART.write_volatile(byte) }
}

pub fn now_ns() -> u64 {
    let (ticks, hertz): (u64, u64);
    // SAFETY: reading the timer has no effect.
    unsafe { asm!("mrs {}, cntvct_el0", "mrs {}, cntfrq_el0", out(reg) ticks, out(reg) hertz) }
    (u128::from(ticks) * 1_000_000_000 / u128::from(hertz)) as u64
}

/// Writes back and drops every cache line of the memory, and waits until that is done.
pub fn flush_cache(start: *const u8, len: usize) {
    let cache_type: usize;
    // SAFETY: reading the register has no effect.
    unsafe { asm!("mrs {}, ctr_el0", out(reg) cache_type) }
    let line_bytes = 4 << (cache_type >> 16 & 0xf);
    for line in (start.addr() & !(line_bytes - 1)..start.addr() + len).step_by(line_bytes) {
        // SAFETY: a line that is written back before it is dropped loses nothing.
        unsafe { asm!("dc civac, {}", in(reg) line) }
    }
    // SAFETY: a barrier changes nothing.
    unsafe { asm!("dsb sy") }
}

pub fn power_off(success: bool) {
    let reason_and_status: [u64; 2] = [0x2_0026, u64::from(!success)];
    // SAFETY: this is semihosting's SYS_EXIT, which reads the two words and ends the machine.
    unsafe { asm!("hlt #0xf000", in("x0") 0x18, in("x1") &reason_and_status) }
}
