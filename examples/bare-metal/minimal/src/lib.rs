//! What the minimal kernels share: booting, finding the disk, memory, and measuring the stack.
//!
//! Each kernel reads the first block of the disk in PCI slot 3, whose BARs the firmware has assigned.
#![no_std]

use core::arch::{asm, global_asm};
use core::cell::RefCell;
use core::ptr::NonNull;
use core::time::Duration;

use blkring_core::{Buffer, Domain, Error, Region};
use blkring_drivers::hal::{Hal, Mmio};

global_asm!(include_str!("../../src/arch/x86_64.s"), options(att_syntax));

pub const PCI_ECAM_BASE: usize = 0xb000_0000;
pub const PCI_SLOT: u8 = 3;
pub const BLOCK_BYTES: usize = 512;
pub const DMA_BYTES: usize = 1 << 20;
/// The first byte of the disk that `sizes` makes.
const FIRST_BYTE: u8 = b'B';
/// The size of the NVMe controller's BAR 0, and of the virtio device's BAR 4.
const BAR_BYTES: usize = 16 << 10;
const HPET_COUNTER: *const u64 = 0xfed0_00f0_usize as _;
const HPET_TICK_NS: u64 = 10;
/// What the unused stack is filled with.
const STACK_FILLER: u64 = 0x5ac3_5ac3_5ac3_5ac3;

#[repr(align(4096))]
pub struct DmaPages(pub [u8; DMA_BYTES]);

pub static mut DMA_PAGES: DmaPages = DmaPages([0; _]);

unsafe extern "C" {
    static mut STACK_BOTTOM: u64;
}

/// Calls `read_first_byte`, prints how many bytes of stack that took, and exits QEMU.
pub fn measure(read_first_byte: fn() -> Result<u8, &'static str>) -> ! {
    let bottom = &raw mut STACK_BOTTOM;
    let top: *mut u64;
    // SAFETY: the stack below the stack pointer is unused, because this target has no red zone and
    // interrupts are off. The loop makes no call.
    unsafe {
        asm!("mov {}, rsp", out(reg) top);
        let mut word = bottom;
        while word < top {
            word.write_volatile(STACK_FILLER);
            word = word.wrapping_add(1);
        }
    }
    match core::hint::black_box(read_first_byte)() {
        Ok(FIRST_BYTE) => {}
        Ok(_) => exit("the block holds the wrong data"),
        Err(message) => exit(message),
    }
    let mut deepest = bottom;
    // SAFETY: the search ends inside the stack, at the latest at the call's return address.
    while unsafe { deepest.read_volatile() } == STACK_FILLER {
        deepest = deepest.wrapping_add(1);
    }
    let used_bytes = top.addr() - deepest.addr();
    for unit in [100_000, 10_000, 1000, 100, 10, 1] {
        put_byte(b'0' + (used_bytes / unit % 10) as u8);
    }
    exit("")
}

fn put_byte(byte: u8) {
    // SAFETY: this is the data port of the first UART, and writing to it affects no memory.
    unsafe { asm!("out dx, al", in("dx") 0x3f8_u16, in("al") byte) }
}

fn exit(message: &str) -> ! {
    message.bytes().for_each(put_byte);
    loop {
        // SAFETY: this is ACPI's sleep control register, and writing to it exits QEMU.
        unsafe { asm!("out dx, ax", in("dx") 0x604_u16, in("ax") 0x2000_u16) }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    exit("the kernel panicked")
}

fn config_word(offset: u8) -> *mut u32 {
    (PCI_ECAM_BASE + (usize::from(PCI_SLOT) << 15) + usize::from(offset & !3)) as _
}

/// Reads a word of the disk's PCI configuration space.
pub fn read_config(offset: u8) -> u32 {
    // SAFETY: the boot stub has mapped the configuration space.
    unsafe { config_word(offset).read_volatile() }
}

/// Turns on the disk's memory decoding and bus mastering.
pub fn enable_disk() {
    // SAFETY: the boot stub has mapped the configuration space, and this is the command register.
    unsafe { config_word(4).write_volatile(0b110) }
}

/// The disk's BAR with this index.
///
/// # Safety
/// It must be the BAR that holds the disk's registers, and only the disk's driver may get it.
pub unsafe fn bar(index: u8) -> Option<Mmio> {
    let address = read_config(0x10 + 4 * index) & !0xf;
    // SAFETY: the firmware has placed the BAR in the upper 2 GiB, which are mapped uncached.
    NonNull::new(address as *mut u8).map(|base| unsafe { Mmio::new(base, BAR_BYTES) })
}

/// A HAL that cuts all memory from [`DMA_PAGES`].
pub struct Machine(RefCell<Region>);

impl Machine {
    /// # Safety
    /// It must be called only once, and nothing else may use [`DMA_PAGES`].
    pub unsafe fn new() -> Result<Self, Error> {
        let pages = &raw mut DMA_PAGES;
        // SAFETY: the caller hands over the pages, which are identity-mapped.
        unsafe { Region::from_static_dma(&mut (*pages).0, Domain::PHYSICAL, pages.addr() as u64) }
            .map(|region| Self(RefCell::new(region)))
    }
}

// SAFETY: there is no IOMMU, memory is identity-mapped, and DMA is coherent.
unsafe impl Hal for Machine {
    fn domain(&self) -> Domain {
        Domain::PHYSICAL
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        self.0.borrow_mut().take_aligned(len, alignment)
    }

    fn now(&self) -> Duration {
        // SAFETY: the boot stub has mapped and started the HPET.
        Duration::from_nanos(unsafe { HPET_COUNTER.read_volatile() } * HPET_TICK_NS)
    }
}
