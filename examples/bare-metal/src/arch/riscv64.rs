//! QEMU's `virt` machine for RISC-V. Its DMA is cache-coherent. A board with non-coherent DMA needs
//! `cbo.clean` and `cbo.flush` where the ARM port uses `dc`.
#![allow(
    unsafe_code,
    reason = "boot code, and the registers of the UART, the timer and the test device"
)]

use core::arch::global_asm;
use core::ops::Range;

global_asm!(include_str!("riscv64.s"));

pub const PCI_ECAM_BASE: usize = 0x3000_0000;
pub const PCI_MMIO_WINDOW: Range<u64> = 0x4000_0000..0x8000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0x1000_1000..0x1000_9000;
pub const VIRTIO_MMIO_BYTES: usize = 0x1000;

const UART: *mut u8 = 0x1000_0000 as _;
const TIMER: *const u64 = 0x0200_bff8 as _;
const TIMER_TICK_NS: u64 = 100;
const TEST_FINISHER: *mut u32 = 0x10_0000 as _;

pub fn put_byte(byte: u8) {
    // SAFETY: this is the address of the machine's UART, and paging is off.
    unsafe { UART.write_volatile(byte) }
}

pub fn now_ns() -> u64 {
    // SAFETY: this is the address of the machine's `mtime` register, and paging is off.
    unsafe { TIMER.read_volatile() * TIMER_TICK_NS }
}

pub fn power_off(success: bool) {
    // SAFETY: this is the address of the machine's test device, and writing to it exits QEMU.
    unsafe { TEST_FINISHER.write_volatile(if success { 0x5555 } else { 0x1_3333 }) }
}
