//! Lets a kernel use its existing implementation of virtio-drivers' `Hal`.
#![allow(unsafe_code, reason = "implements `Hal` on the strength of another crate's unsafe trait")]

use core::time::Duration;

use blkring_core::{Buffer, Domain, Error};
use virtio_drivers::BufferDirection;

use crate::hal::{Caching, Hal, PAGE_BYTES, PageSource, Pages};

const _: () = assert!(virtio_drivers::PAGE_SIZE == PAGE_BYTES);

/// A [`virtio_drivers::Hal`] as a [`Hal`].
///
/// All memory comes from `dma_alloc`, data buffers included, so get those from [`Hal::alloc`]. A
/// queue refuses any others. `share` and `unshare` are never called: they may move a buffer for each
/// request, while a blkring buffer keeps one DMA address.
///
/// Each allocation takes whole pages, and one more for its reference count.
#[derive(Clone, Copy, Debug)]
pub struct HalAdapter {
    source: PageSource,
    domain: Domain,
    now: fn() -> Duration,
}

impl HalAdapter {
    /// An adapter for `H`, with the monotonic clock `now`. Its copies share one [`Domain`].
    ///
    /// # Safety
    /// `H`'s own contract leaves out these requirements.
    /// - Memory from `dma_alloc` is coherent with the device, as virtio-drivers' rings also assume.
    /// - It is fit for the driver's own state: atomic operations work on it, which they may not on
    ///   uncached memory, and it is not shared with an untrusted host, as in a confidential VM.
    /// - `dma_alloc`, `dma_dealloc` and `now` do not unwind.
    pub unsafe fn new<H: virtio_drivers::Hal>(now: fn() -> Duration) -> Self {
        let domain = Domain::unique();
        // SAFETY: `H` gives exclusive, page-aligned, contiguous memory until it is deallocated, and
        // the caller guarantees the rest.
        let source = unsafe { PageSource::new(alloc_pages::<H>, free_pages::<H>, domain) };
        Self { source, domain, now }
    }
}

fn alloc_pages<H: virtio_drivers::Hal>(count: usize, _: Caching) -> Option<Pages> {
    // That trait reports a failure as DMA address 0.
    let (dma_address, start) = H::dma_alloc(count, BufferDirection::Both);
    (dma_address != 0).then_some(Pages { start, dma_address })
}

/// # Safety
/// `pages` came from `alloc_pages::<H>(count, _)`, and is not used again.
unsafe fn free_pages<H: virtio_drivers::Hal>(pages: Pages, count: usize, _: Caching) {
    // SAFETY: these are the values of that call of `dma_alloc`. If this fails, the pages are leaked.
    unsafe { H::dma_dealloc(pages.dma_address, pages.start, count) };
}

// SAFETY: the domain is unique, so all its buffers come from `dma_alloc`. The caller of `new`
// guarantees that they are coherent, and that nothing unwinds.
unsafe impl Hal for HalAdapter {
    fn domain(&self) -> Domain {
        self.domain
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        self.source.buffer(len, alignment, Caching::Cached)
    }

    fn now(&self) -> Duration {
        (self.now)()
    }
}
