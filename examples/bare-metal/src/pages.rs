//! The kernel's page allocator: first fit, in two static pools.
#![allow(unsafe_code, reason = "places one pool in a section of its own")]

use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use blkring_drivers::hal::{Caching, PAGE_BYTES};

const POOL_PAGES: usize = 256;

#[repr(align(4096))]
struct Memory(
    #[expect(dead_code, reason = "it is used by address")] [[u8; PAGE_BYTES]; POOL_PAGES],
);

static mut CACHED: Memory = Memory([[0; _]; _]);
/// Where DMA is not coherent, the boot stub maps this section uncached.
#[unsafe(link_section = ".rings")]
static mut UNCACHED: Memory = Memory([[0; _]; _]);

/// A flag for each page of each pool. There is one CPU, and handlers do not allocate, so there is no
/// lock.
static IS_USED: [[AtomicBool; POOL_PAGES]; 2] =
    [const { [const { AtomicBool::new(false) }; _] }; _];

fn pool(caching: Caching) -> (*mut u8, &'static [AtomicBool]) {
    match caching {
        Caching::Cached => ((&raw mut CACHED).cast(), &IS_USED[0]),
        Caching::Uncached => ((&raw mut UNCACHED).cast(), &IS_USED[1]),
    }
}

pub fn allocate(count: usize, caching: Caching) -> Option<NonNull<u8>> {
    let (base, is_used) = pool(caching);
    let first =
        is_used.windows(count).position(|run| !run.iter().any(|used| used.load(Relaxed)))?;
    is_used[first..][..count].iter().for_each(|used| used.store(true, Relaxed));
    NonNull::new(base.wrapping_add(first * PAGE_BYTES))
}

/// # Safety
/// `start` came from `allocate(count, caching)`, and is not used again.
pub unsafe fn free(start: NonNull<u8>, count: usize, caching: Caching) {
    let (base, is_used) = pool(caching);
    let first = (start.addr().get() - base.addr()) / PAGE_BYTES;
    for used in &is_used[first..][..count] {
        assert!(used.swap(false, Relaxed), "a page was freed twice");
    }
}

/// The number of pages that are allocated.
pub fn in_use() -> usize {
    IS_USED.iter().flatten().filter(|used| used.load(Relaxed)).count()
}
