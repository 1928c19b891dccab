//! The port: everything that blkring needs from a kernel. docs/porting.md gives the contract.
#![allow(unsafe_code, reason = "implements `PageAllocator`, and makes register windows")]

use core::ptr::{self, NonNull};
use core::time::Duration;

#[cfg(target_arch = "aarch64")]
use blkring_core::raw::Segment;
#[cfg(target_arch = "aarch64")]
use blkring_drivers::hal::Direction;
use blkring_drivers::hal::{Caching, Mmio, PageAllocator, PageHal, Pages};

use crate::{arch, pages};

pub struct Machine;

pub const HAL: PageHal<Machine> = PageHal::new();

// SAFETY: there is no IOMMU, and memory is identity-mapped. DMA is coherent except on ARM, where one
// pool is uncached and the two hooks do the cache maintenance for the other. A panic does not unwind.
unsafe impl PageAllocator for Machine {
    const COHERENT: bool = !cfg!(target_arch = "aarch64");

    fn alloc_pages(count: usize, caching: Caching) -> Option<Pages> {
        let start = pages::allocate(count, caching)?;
        Some(Pages { start, dma_address: start.addr().get() as u64 })
    }

    unsafe fn free_pages(pages: Pages, count: usize, caching: Caching) {
        // SAFETY: the preconditions are the same.
        unsafe { pages::free(pages.start, count, caching) }
    }

    fn now() -> Duration {
        Duration::from_nanos(arch::now_ns())
    }

    // This is needed before a read too, because a dirty line that is evicted later would overwrite
    // what the device wrote.
    #[cfg(target_arch = "aarch64")]
    unsafe fn sync_for_device(memory: Segment<'_>, _direction: Direction) {
        arch::flush_cache(memory.as_ptr(), memory.len());
    }

    // The CPU may have prefetched stale lines while the device was writing.
    #[cfg(target_arch = "aarch64")]
    unsafe fn sync_for_cpu(memory: Segment<'_>) {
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
