//! QEMU's `q35` machine. Its DMA is cache-coherent, so no cache maintenance is needed.
#![allow(unsafe_code, reason = "boot code, port I/O, the HPET and interrupts")]

use core::arch::{asm, global_asm, naked_asm};
use core::ops::Range;

use crate::interrupts::{self, Source, TICKS_PER_SECOND};

global_asm!(include_str!("x86_64.s"), options(att_syntax));

pub const PCI_ECAM_BASE: usize = 0xb000_0000;
pub const PCI_MMIO_WINDOW: Range<u64> = 0xc000_0000..0xe000_0000;
pub const VIRTIO_MMIO: Range<usize> = 0..0;
pub const VIRTIO_MMIO_BYTES: usize = 0x200;

const HPET_COUNTER: *const u64 = 0xfed0_00f0_usize as _;
const HPET_TICK_NS: u64 = 10;

const TIMER_VECTOR: u32 = 0x20;
const DEVICE_VECTOR: u32 = 0x21;
const SPURIOUS_VECTOR: u32 = 0x2f;
/// A write here sends the vector in its data to the first CPU.
pub const MSI_ADDRESS: u32 = 0xfee0_0000;
pub const MSI_DATA: u32 = DEVICE_VECTOR;

const APIC_BASE: usize = 0xfee0_0000;
const APIC_EOI: usize = 0xb0;
const APIC_SPURIOUS: usize = 0xf0;
const APIC_LVT_TIMER: usize = 0x320;
const APIC_INITIAL_COUNT: usize = 0x380;
const APIC_DIVIDER: usize = 0x3e0;
const APIC_ENABLE: u32 = 1 << 8;
const APIC_PERIODIC: u32 = 1 << 17;
const APIC_DIVIDE_BY_1: u32 = 0b1011;
const APIC_TIMER_HERTZ: u64 = 1_000_000_000;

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

/// Loads the interrupt descriptor table, and starts the local APIC and its timer.
pub fn start_interrupt_controller() {
    static mut IDT: [u128; SPURIOUS_VECTOR as usize + 1] = [0; _];
    #[repr(C, packed)]
    struct TablePointer(u16, *const u128);

    let table = &raw mut IDT;
    // SAFETY: interrupts are masked, and the table is static. The two ports are the mask registers of
    // the legacy interrupt controllers.
    unsafe {
        (*table)[TIMER_VECTOR as usize] = gate(entry::<TIMER_VECTOR>);
        (*table)[DEVICE_VECTOR as usize] = gate(entry::<DEVICE_VECTOR>);
        (*table)[SPURIOUS_VECTOR as usize] = gate(entry::<SPURIOUS_VECTOR>);
        asm!("lidt [{}]", in(reg) &TablePointer(size_of_val(&*table) as u16 - 1, table.cast()));
        asm!("out 0x21, al", "out 0xa1, al", in("al") u8::MAX);
    }
    write_apic(APIC_SPURIOUS, APIC_ENABLE | SPURIOUS_VECTOR);
    write_apic(APIC_DIVIDER, APIC_DIVIDE_BY_1);
    write_apic(APIC_LVT_TIMER, APIC_PERIODIC | TIMER_VECTOR);
    write_apic(APIC_INITIAL_COUNT, (APIC_TIMER_HERTZ / TICKS_PER_SECOND) as u32);
}

/// This machine has no virtio-mmio slots.
pub fn enable_virtio_mmio_interrupt(_slot: usize) {}

/// Halts until an interrupt has been handled.
pub fn wait_for_interrupt() {
    // SAFETY: a handler clobbers only what a call does. `sti` takes effect after `hlt` has begun.
    unsafe { asm!("sti", "hlt", "cli", clobber_abi("C")) }
}

/// An interrupt gate into the boot stub's code segment.
fn gate(entry: extern "C" fn()) -> u128 {
    let address = entry as usize as u128;
    address & 0xffff | 8 << 16 | 0x8e << 40 | address >> 16 << 48
}

/// The CPU has pushed five words, so one more aligns the stack for the call.
#[unsafe(naked)]
extern "C" fn entry<const VECTOR: u32>() {
    naked_asm!("push rax", "mov edi, {}", "call {}", "pop rax", "iretq", const VECTOR, sym handle)
}

extern "C" fn handle(vector: u32) {
    match vector {
        TIMER_VECTOR => interrupts::dispatch(Source::Timer),
        DEVICE_VECTOR => interrupts::dispatch(Source::Device),
        _ => return,
    }
    write_apic(APIC_EOI, 0);
}

fn write_apic(offset: usize, value: u32) {
    // SAFETY: the boot stub has mapped the local APIC, and callers pass the offset of a register.
    unsafe { ((APIC_BASE + offset) as *mut u32).write_volatile(value) }
}
