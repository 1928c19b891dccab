//! QEMU's `virt` machine for RISC-V, with the Advanced Interrupt Architecture.
//!
//! Its DMA is cache-coherent. A board with non-coherent DMA needs
//! `cbo.clean` and `cbo.flush` where the ARM port uses `dc`.
#![allow(
    unsafe_code,
    reason = "boot code, interrupts, and the registers of the UART, the timer and the test device"
)]

use core::arch::{asm, global_asm};
use core::ops::Range;

use crate::interrupts::{self, Source, TICKS_PER_SECOND};

global_asm!(include_str!("riscv64.s"), handle = sym handle);

pub const PCI_ECAM_BASE: usize = 0x3000_0000;
pub const PCI_MMIO_WINDOW: Range<u64> = 0x4000_0000..0x8000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0x1000_1000..0x1000_9000;
pub const VIRTIO_MMIO_BYTES: usize = 0x1000;

const UART: *mut u8 = 0x1000_0000 as _;
const TIMER: *const u64 = 0x0200_bff8 as _;
const TIMER_TICK_NS: u64 = 100;
const TEST_FINISHER: *mut u32 = 0x10_0000 as _;
const TIMER_COMPARE: *mut u64 = 0x0200_4000 as _;

/// The IMSIC's interrupt file for machine mode, which raises the identity that is written to it.
pub const MSI_ADDRESS: u32 = 0x2400_0000;
pub const MSI_DATA: u32 = 2;
// The IMSIC's registers, which are reached through the CSRs `miselect` and `mireg`.
const IMSIC_EIDELIVERY: usize = 0x70;
const IMSIC_EIE0: usize = 0xc0;

// The APLIC, which turns wired interrupts into messages to the IMSIC.
const APLIC_BASE: usize = 0x0c00_0000;
const APLIC_DOMAINCFG: usize = 0;
const APLIC_SOURCECFG: usize = 0;
const APLIC_MMSIADDRCFG: usize = 0x1bc0;
const APLIC_SETIENUM: usize = 0x1edc;
const APLIC_TARGET: usize = 0x3000;
const APLIC_ENABLE_MSI_MODE: u32 = 1 << 8 | 1 << 2;
const APLIC_RISING_EDGE: u32 = 4;
const FIRST_VIRTIO_MMIO_SOURCE: usize = 1;

// Interrupt numbers, as in `mie` and `mcause`.
const TIMER_INTERRUPT: usize = 7;
const EXTERNAL_INTERRUPT: usize = 11;
const CAUSE_IS_INTERRUPT: usize = 1 << 63;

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

/// Starts the IMSIC, the APLIC and the timer.
pub fn start_interrupt_controller() {
    // SAFETY: these CSRs only enable interrupts, which stay masked in `mstatus`.
    unsafe {
        for (register, value) in [(IMSIC_EIDELIVERY, 1), (IMSIC_EIE0, 1_usize << MSI_DATA)] {
            asm!("csrw miselect, {}", "csrw mireg, {}", in(reg) register, in(reg) value);
        }
        asm!("csrs mie, {}", in(reg) 1 << TIMER_INTERRUPT | 1_usize << EXTERNAL_INTERRUPT);
    }
    write_aplic(APLIC_MMSIADDRCFG, MSI_ADDRESS >> 12);
    write_aplic(APLIC_DOMAINCFG, APLIC_ENABLE_MSI_MODE);
    restart_timer();
}

pub fn enable_virtio_mmio_interrupt(slot: usize) {
    let source = FIRST_VIRTIO_MMIO_SOURCE + slot;
    write_aplic(APLIC_SOURCECFG + 4 * source, APLIC_RISING_EDGE);
    write_aplic(APLIC_TARGET + 4 * source, MSI_DATA);
    write_aplic(APLIC_SETIENUM, source as u32);
}

/// Halts until an interrupt has been handled.
pub fn wait_for_interrupt() {
    // SAFETY: a handler clobbers only what a call does. `wfi` also ends for a masked interrupt.
    unsafe { asm!("wfi", "csrsi mstatus, 8", "csrci mstatus, 8", clobber_abi("C")) }
}

fn restart_timer() {
    let deadline_ns = now_ns() + 1_000_000_000 / TICKS_PER_SECOND;
    // SAFETY: this is the address of the machine's `mtimecmp` register, and paging is off.
    unsafe { TIMER_COMPARE.write_volatile(deadline_ns / TIMER_TICK_NS) }
}

extern "C" fn handle(cause: usize) {
    match cause ^ CAUSE_IS_INTERRUPT {
        TIMER_INTERRUPT => {
            restart_timer();
            interrupts::dispatch(Source::Timer);
        }
        EXTERNAL_INTERRUPT => {
            // SAFETY: this claims the pending interrupt, and has no other effect.
            unsafe { asm!("csrw mtopei, zero") }
            interrupts::dispatch(Source::Device);
        }
        _ => panic!("exception {cause}"),
    }
}

fn write_aplic(offset: usize, value: u32) {
    // SAFETY: callers pass the offset of one of the APLIC's registers, and paging is off.
    unsafe { ((APLIC_BASE + offset) as *mut u32).write_volatile(value) }
}
