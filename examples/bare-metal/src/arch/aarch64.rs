//! QEMU's `virt` machine for ARM. DMA is treated as non-coherent, to demonstrate cache maintenance.
#![allow(
    unsafe_code,
    reason = "boot code, system registers, cache maintenance, interrupts and the UART"
)]

use core::arch::{asm, global_asm};
use core::ops::Range;

use blkring_drivers::hal::{Register, Word};

use crate::interrupts::{self, Source, TICKS_PER_SECOND};
use crate::machine;

global_asm!(include_str!("aarch64.s"), handle = sym handle);

pub const PCI_ECAM_BASE: usize = 0x3f00_0000;
pub const PCI_MMIO_WINDOW: Range<u64> = 0x1000_0000..0x3000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0x0a00_0000..0x0a00_4000;
pub const VIRTIO_MMIO_BYTES: usize = 0x200;

const UART: *mut u8 = 0x0900_0000 as _;

// Interrupt IDs.
const VIRTUAL_TIMER_ID: u32 = 27;
const FIRST_VIRTIO_MMIO_ID: u32 = 48;
const FIRST_MSI_ID: u32 = 80;
const SPURIOUS_ID: u32 = 1023;
/// GICv2m's `MSI_SETSPI_NS`, which raises the interrupt whose ID is written to it.
pub const MSI_ADDRESS: u32 = 0x0802_0040;
pub const MSI_DATA: u32 = FIRST_MSI_ID;

// The GICv2's distributor and CPU interface, as offsets from its base.
const GIC_BASE: usize = 0x0800_0000;
const GIC_BYTES: usize = 0x2_0000;
const GICD_CTLR: usize = 0;
const GICD_ISENABLER: usize = 0x100;
const GICD_ITARGETSR: usize = 0x800;
const GICD_ICFGR: usize = 0xc00;
const GICC_CTLR: usize = 0x1_0000;
const GICC_PMR: usize = 0x1_0004;
const GICC_IAR: usize = 0x1_000c;
const GICC_EOIR: usize = 0x1_0010;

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

/// Starts the GIC and the timer.
pub fn start_interrupt_controller() {
    gic(GICC_PMR).write(0xff_u32);
    gic(GICC_CTLR).write(1_u32);
    gic(GICD_CTLR).write(1_u32);
    gic(GICD_ISENABLER).write(1_u32 << VIRTUAL_TIMER_ID);
    enable_edge_triggered(FIRST_MSI_ID as usize);
    restart_timer();
}

pub fn enable_virtio_mmio_interrupt(slot: usize) {
    enable_edge_triggered(FIRST_VIRTIO_MMIO_ID as usize + slot);
}

/// Halts until an interrupt has been handled.
pub fn wait_for_interrupt() {
    // SAFETY: a handler clobbers only what a call does. `wfi` also ends for a masked interrupt.
    unsafe { asm!("wfi", "msr daifclr, #2", "isb", "msr daifset, #2", clobber_abi("C")) }
}

fn enable_edge_triggered(id: usize) {
    let configuration = gic::<u32>(GICD_ICFGR + id / 16 * 4);
    configuration.write(configuration.read() | 0b10 << (id % 16 * 2));
    gic(GICD_ITARGETSR + id).write(1_u8);
    gic(GICD_ISENABLER + id / 32 * 4).write(1_u32 << (id % 32));
}

fn restart_timer() {
    let hertz: u64;
    // SAFETY: the timer registers affect nothing but the timer's interrupt.
    unsafe {
        asm!("mrs {}, cntfrq_el0", out(reg) hertz);
        asm!("msr cntv_tval_el0, {}", in(reg) hertz / TICKS_PER_SECOND);
        asm!("msr cntv_ctl_el0, {}", "isb", in(reg) 1_u64);
    }
}

extern "C" fn handle() {
    let id = gic(GICC_IAR).read();
    match id {
        SPURIOUS_ID => return,
        VIRTUAL_TIMER_ID => {
            restart_timer();
            interrupts::dispatch(Source::Timer);
        }
        _ => interrupts::dispatch(Source::Device),
    }
    gic(GICC_EOIR).write(id);
}

fn gic<W: Word>(offset: usize) -> Register<W> {
    // SAFETY: these are the GIC's registers, and this file is its driver.
    let registers = unsafe { machine::registers(GIC_BASE, GIC_BYTES) };
    registers.register(offset).expect("the offset is that of a register")
}
