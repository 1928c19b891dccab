//! The HAL: everything that blkring needs from a kernel. docs/porting.md gives the contract.
#![allow(unsafe_code, reason = "turns static memory into DMA regions, and implements `Hal`")]

use core::cell::{Cell, RefCell};
use core::ptr::{self, NonNull};
use core::time::Duration;

use blkring_core::raw::RegionHeader;
#[cfg(target_arch = "aarch64")]
use blkring_core::raw::Segment;
use blkring_core::{Buffer, Domain, Error, Region};
#[cfg(target_arch = "aarch64")]
use blkring_drivers::hal::Direction;
use blkring_drivers::hal::{Hal, Mmio};

use crate::arch;
use crate::exercise::{DEPTH, REQUEST_BYTES};

const RING_BYTES: usize = 2 << 20;
const DATA_BYTES: usize = DEPTH * REQUEST_BYTES;

#[repr(align(4096))]
struct Pages<const BYTES: usize>([u8; BYTES]);

/// For the drivers' rings and tables. Where DMA is not coherent, the boot stub maps it uncached.
#[unsafe(link_section = ".rings")]
static mut RINGS: Pages<RING_BYTES> = Pages([0; _]);
static mut DATA: Pages<DATA_BYTES> = Pages([0; _]);

// Memory is identity-mapped, so the offset from CPU address to DMA address is zero. The headers
// hold atomic reference counts, which must be in cached memory.
static RINGS_HEADER: RegionHeader = RegionHeader::new(Domain::PHYSICAL, 0);
static DATA_HEADER: RegionHeader = RegionHeader::new(Domain::PHYSICAL, 0);

pub struct Machine {
    rings: RefCell<Region>,
    unreported_bytes: Cell<usize>,
}

impl Machine {
    /// Returns the HAL, and the memory for data buffers.
    ///
    /// # Safety
    /// It must be called only once, because it takes ownership of the static memory.
    pub unsafe fn new() -> (Self, Region) {
        // SAFETY: this function runs once and nothing else uses the statics. Their DMA addresses
        // equal their CPU addresses, as the headers say.
        let (rings, data) = unsafe {
            let rings = NonNull::new_unchecked(&raw mut RINGS.0).cast();
            let data = NonNull::new_unchecked(&raw mut DATA.0).cast();
            (
                Region::from_raw(rings, RING_BYTES, NonNull::from_ref(&RINGS_HEADER)),
                Region::from_raw(data, DATA_BYTES, NonNull::from_ref(&DATA_HEADER)),
            )
        };
        (Self { rings: RefCell::new(rings), unreported_bytes: Cell::new(0) }, data)
    }

    /// Prints the memory that the last driver used: the DMA memory allocated since the previous
    /// report, and `state_bytes` plus the slots on the stack.
    pub fn report_memory(&self, state_bytes: usize) {
        let state_bytes = state_bytes + DEPTH * size_of::<blkring_core::Slot>();
        let dma_bytes = self.unreported_bytes.take();
        println!(
            "  depth {DEPTH} takes {dma_bytes} bytes of DMA memory and {state_bytes} of state"
        );
    }
}

// SAFETY: there is no IOMMU, and memory is identity-mapped. DMA is coherent except on ARM, where
// the rings are uncached and the two hooks do the cache maintenance for data buffers.
unsafe impl Hal for Machine {
    const COHERENT: bool = !cfg!(target_arch = "aarch64");

    fn domain(&self) -> Domain {
        Domain::PHYSICAL
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        self.unreported_bytes.update(|bytes| bytes + len);
        self.rings.borrow_mut().take_aligned(len, alignment)
    }

    fn now(&self) -> Duration {
        Duration::from_nanos(arch::now_ns())
    }

    // This is needed before a read too, because a dirty line that is evicted later would overwrite
    // what the device wrote.
    #[cfg(target_arch = "aarch64")]
    unsafe fn sync_for_device(&self, memory: Segment<'_>, _direction: Direction) {
        arch::flush_cache(memory.as_ptr(), memory.len());
    }

    // The CPU may have prefetched stale lines while the device was writing.
    #[cfg(target_arch = "aarch64")]
    unsafe fn sync_for_cpu(&self, memory: Segment<'_>) {
        arch::flush_cache(memory.as_ptr(), memory.len());
    }
}

/// The registers at a physical address, which the boot stub has mapped uncached.
///
/// # Safety
/// The range must be the registers of one device, and the result must be given only to its driver.
pub unsafe fn registers(address: usize, len: usize) -> Mmio {
    let base = NonNull::new(ptr::with_exposed_provenance_mut(address));
    // SAFETY: the caller guarantees that these are one device's registers and that only its driver
    // gets them. The boot stub's mapping is permanent.
    unsafe { Mmio::new(base.expect("no registers are at address 0"), len) }
}
