//! QEMU's `q35` machine. Its devices see the caches, so there is no cache maintenance.

use core::arch::{asm, global_asm};
use core::ops::Range;

global_asm!(include_str!("x86_64.s"), options(att_syntax));

pub const PCI_CONFIG: usize = 0xb000_0000;
pub const PCI_WINDOW: Range<u64> = 0xc000_0000..0xe000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0..0;
pub const VIRTIO_MMIO_BYTES: usize = 0x200;

const HPET_COUNTER: *const u64 = 0xfed0_00f0_usize as _;
const HPET_TICK_NS: u64 = 10;

pub fn put_byte(byte: u8) {
    // SAFETY: the port is the first UART's.
    unsafe { asm!("out dx, al", in("dx") 0x3f8_u16, in("al") byte) }
}

pub fn now_ns() -> u64 {
    // SAFETY: the boot stub has mapped and started the HPET.
    unsafe { HPET_COUNTER.read_volatile() * HPET_TICK_NS }
}

pub fn power_off(success: bool) {
    let (port, value): (u16, u16) = if success { (0x604, 0x2000) } else { (0xf4, 0) };
    // SAFETY: these are ACPI's sleep control and QEMU's `isa-debug-exit`; both end the machine.
    unsafe { asm!("out dx, ax", in("dx") port, in("ax") value) }
}
