//! The HALs that are made from a page allocator.
#![allow(unsafe_code, reason = "implements the page allocators")]

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::time::Duration;

use blkring_core::{Disk, Error, ErrorKind, Request, Slot};
use blkring_drivers::hal::{Caching, Hal, PAGE_BYTES, PageAllocator, PageHal, Pages};
use blkring_drivers::virtio::HalAdapter;
use blkring_tests::virtio_model::{Geometry, Model};
use virtio_drivers::{BufferDirection, PhysAddr};

use crate::fixture::{kind, start};

thread_local! {
    /// The count and the caching of each allocation, by address.
    static ALLOCATED: RefCell<BTreeMap<u64, (usize, Caching)>> = RefCell::default();
    static ALLOCATIONS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) };
}

fn layout(count: usize) -> Option<Layout> {
    Layout::from_size_align(count * PAGE_BYTES, PAGE_BYTES).ok()
}

fn allocations() -> Vec<(usize, Caching)> {
    let mut all = ALLOCATED.with_borrow(|allocated| Vec::from_iter(allocated.values().copied()));
    all.sort_by_key(|(count, _)| *count);
    all
}

struct Heap<const COHERENT: bool = true>;

// SAFETY: the model treats a DMA address as a pointer in this process, and so is coherent. The
// assertion unwinds only in a test that fails.
unsafe impl<const COHERENT: bool> PageAllocator for Heap<COHERENT> {
    const COHERENT: bool = COHERENT;

    fn alloc_pages(count: usize, caching: Caching) -> Option<Pages> {
        ALLOCATIONS_LEFT.set(ALLOCATIONS_LEFT.get().checked_sub(1)?);
        // SAFETY: `count` is at least 1.
        let start = NonNull::new(unsafe { alloc::alloc(layout(count)?) })?;
        // SAFETY: the memory was just allocated with this size.
        unsafe { start.write_bytes(0x81, count * PAGE_BYTES) };
        let dma_address = start.as_ptr().expose_provenance() as u64;
        ALLOCATED.with_borrow_mut(|allocated| allocated.insert(dma_address, (count, caching)));
        Some(Pages { start, dma_address })
    }

    unsafe fn free_pages(pages: Pages, count: usize, caching: Caching) {
        let recorded = ALLOCATED.with_borrow_mut(|allocated| allocated.remove(&pages.dma_address));
        assert_eq!(recorded, Some((count, caching)));
        // SAFETY: the record shows that the memory was allocated with this layout.
        unsafe { alloc::dealloc(pages.start.as_ptr(), layout(count).unwrap()) }
    }

    fn now() -> Duration {
        Duration::ZERO
    }
}

// SAFETY: the pages come from `alloc_pages`, and are zeroed. The other functions never return.
unsafe impl virtio_drivers::Hal for Heap {
    fn dma_alloc(count: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let Some(Pages { start, dma_address }) = Self::alloc_pages(count, Caching::Cached) else {
            return (0, NonNull::dangling());
        };
        // SAFETY: the memory was just allocated with this size.
        unsafe { start.write_bytes(0, count * PAGE_BYTES) };
        (dma_address, start)
    }

    unsafe fn dma_dealloc(dma_address: PhysAddr, start: NonNull<u8>, count: usize) -> i32 {
        // SAFETY: the preconditions are the same.
        unsafe { Self::free_pages(Pages { start, dma_address }, count, Caching::Cached) };
        0
    }

    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        panic!("the adapter maps no registers")
    }

    unsafe fn share(_: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        panic!("the adapter shares no buffers")
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {
        panic!("the adapter shares no buffers")
    }
}

fn adapter() -> HalAdapter {
    // SAFETY: the memory is ordinary and coherent, and the functions unwind only in a test that fails.
    unsafe { HalAdapter::new::<Heap>(|| Duration::ZERO) }
}

fn write_to_a_new_device(hal: impl Hal + Copy) -> Result<(), Error> {
    let model = Model::new(Geometry { capacity: 1 << 20, ..Geometry::default() });
    let (device, mut slots) = (start(&model, hal)?, [Slot::new()]);
    Disk::new(device.queue(&mut slots)?, hal.alloc(4096, 64)?)?.write_at(510, b"hello")?;
    assert_eq!(&model.lock().disk.bytes[510..515], b"hello");
    Ok(())
}

/// Lets each allocation in turn be the one that fails, until none does.
fn check_frees_everything(hal: impl Hal + Copy) {
    for allowed in 0.. {
        ALLOCATIONS_LEFT.set(allowed);
        let outcome = kind(write_to_a_new_device(hal));
        assert_eq!(allocations(), [], "with {allowed} allocations");
        if outcome.is_none() {
            return assert!(allowed > 4);
        }
        assert_eq!(outcome, Some(ErrorKind::OutOfMemory));
    }
}

#[test]
fn a_page_allocator_gets_back_every_page_even_when_it_runs_out() {
    check_frees_everything(PageHal::<Heap>::new());
    check_frees_everything(PageHal::<Heap<false>>::new());
}

#[test]
fn a_virtio_drivers_hal_gets_back_every_page_even_when_it_runs_out() {
    check_frees_everything(adapter());
}

#[test]
fn the_adapter_refuses_buffers_that_dma_alloc_did_not_supply() {
    let (device, mut slots) =
        (start(&Model::new(Geometry::default()), adapter()).unwrap(), [Slot::new()]);
    let request = Request::read(0, PageHal::<Heap>::new().buffer(512).unwrap());
    let completion = device.queue(&mut slots).unwrap().execute(request).unwrap();
    assert_eq!(kind(completion.result), Some(ErrorKind::ForeignBuffer));
}

#[test]
fn pages_are_zeroed_aligned_and_freed_with_their_last_buffer() {
    let hal = PageHal::<Heap>::new();
    let mut region = hal.region(2 * PAGE_BYTES + 1).unwrap();
    let buffer = region.take(3 * PAGE_BYTES).unwrap().split_off(100);
    drop(region);
    assert!(buffer.iter().all(|byte| *byte == 0));
    assert_eq!(allocations(), [(1, Caching::Cached), (3, Caching::Cached)]);
    drop(buffer);
    assert!(hal.alloc(100, 1 << 16).unwrap().as_ptr().addr().is_multiple_of(1 << 16));
    assert_eq!(hal.buffer(0).unwrap().len(), 0);
    assert_eq!(kind(hal.buffer(usize::MAX)), Some(ErrorKind::OutOfMemory));
    assert_eq!(allocations(), []);
}

#[test]
fn without_coherent_dma_only_the_rings_are_uncached() {
    let hal = PageHal::<Heap<false>>::new();
    let _memory = (hal.alloc(2 * PAGE_BYTES, 64).unwrap(), hal.buffer(3 * PAGE_BYTES).unwrap());
    let header = (1, Caching::Cached);
    assert_eq!(allocations(), [header, header, (2, Caching::Uncached), (3, Caching::Cached)]);
}
