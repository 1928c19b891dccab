//! QEMU's `q35` machine. Its DMA is cache-coherent, so no cache maintenance is needed.
#![allow(unsafe_code, reason = "boot code, port I/O and the HPET")]

use core::arch::{asm, global_asm};
use core::ops::Range;

global_asm!(include_str!("x86_64.s"), options(att_syntax));

pub const PCI_ECAM_BASE: usize = 0xb000_0000;
pub const PCI_MMIO_WINDOW: Range<u64> = 0xc000_0000..0xe000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0..0;
pub const VIRTIO_MMIO_BYTES: usize = 0x200;

const HPET_COUNTER: *const u64 = 0xfed0_00f0_usize as _;
const HPET_TICK_NS: u64 = 10;

pub fn put_byte(byte: u8) {
    // SAFETY: this is the data port of the first UART, and writing to it affects no memory.
    unsafe { asm!("out dx, al", in("dx") 0x3f8_u16, in("al") byte) }
}

pub fn now_ns() -> u64 {
    // SAFETY: the boot stub has mapped and started the HPET.
    unsafe { HPET_COUNTER.read_volatile() * HPET_TICK_NS }
}

pub fn power_off(success: bool) {
    let (port, value): (u16, u16) = if success { (0x604, 0x2000) } else { (0xf4, 0) };
    // SAFETY: the ports are ACPI's sleep control register and QEMU's `isa-debug-exit`. Writing to
    // either exits QEMU.
    unsafe { asm!("out dx, ax", in("dx") port, in("ax") value) }
}
