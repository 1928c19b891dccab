//! A [`Hal`] made from a kernel's page allocator.
#![allow(unsafe_code, reason = "turns a kernel's pages into regions, and frees them again")]

use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::time::Duration;

use blkring_core::raw::{RegionHeader, Segment};
use blkring_core::{Buffer, Domain, Error, ErrorKind, Region};

use super::{DEFAULT_CACHE_LINE_BYTES, Direction, Hal};

/// The unit of a [`PageAllocator`]. A kernel with larger pages rounds up.
pub const PAGE_BYTES: usize = 4096;

const NO_PAGES: Error = Error::new(ErrorKind::OutOfMemory, &"the kernel has too few free pages");

/// Contiguous pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pages {
    /// The address of the first byte for the CPU.
    pub start: NonNull<u8>,
    /// The address of the first byte for devices.
    pub dma_address: u64,
}

/// How the CPU maps pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// As ordinary memory.
    Cached,
    /// Bypassing the caches. This is asked for only where DMA is not coherent, for rings and tables.
    Uncached,
}

/// A kernel's page allocator and clock, from which [`PageHal`] makes a [`Hal`]. It suits a machine
/// whose devices all see the same addresses. With an IOMMU domain for each device, implement `Hal`.
///
/// # Safety
/// - [`alloc_pages`](Self::alloc_pages) returns `count` times [`PAGE_BYTES`] bytes, mapped as
///   `caching` says, that nothing else uses until they are freed. Both addresses are multiples of
///   `PAGE_BYTES`.
/// - Every device whose registers are given to a driver reaches those bytes, contiguously, at their
///   DMA address. The same goes for all other buffers of [`Domain::PHYSICAL`].
/// - Where DMA is not coherent, the two constants say so, and the two hooks do what [`Hal`] requires.
/// - No function unwinds.
pub unsafe trait PageAllocator {
    /// As [`Hal::COHERENT`].
    const COHERENT: bool = true;

    /// As [`Hal::CACHE_LINE_BYTES`].
    const CACHE_LINE_BYTES: usize = DEFAULT_CACHE_LINE_BYTES;

    /// Allocates `count` contiguous pages, at least one, with any contents.
    fn alloc_pages(count: usize, caching: Caching) -> Option<Pages>;

    /// Frees pages that no device accesses any more. It is called wherever their last buffer is
    /// dropped, on any CPU.
    ///
    /// # Safety
    /// `pages` came from `alloc_pages(count, caching)`, and is not used again.
    unsafe fn free_pages(pages: Pages, count: usize, caching: Caching);

    /// As [`Hal::now`].
    fn now() -> Duration;

    /// As [`Hal::pause`].
    fn pause() {
        core::hint::spin_loop();
    }

    /// As [`Hal::sync_for_device`].
    ///
    /// # Safety
    /// As there.
    unsafe fn sync_for_device(_memory: Segment<'_>, _direction: Direction) {}

    /// As [`Hal::sync_for_cpu`].
    ///
    /// # Safety
    /// As there.
    unsafe fn sync_for_cpu(_memory: Segment<'_>) {}
}

/// The [`Hal`] of a [`PageAllocator`], which also allocates data buffers. With it, the drivers start
/// without `unsafe`.
///
/// Each allocation takes whole pages, and one more for its reference count. They are freed when its
/// last buffer is dropped.
pub struct PageHal<A>(PhantomData<fn() -> A>);

impl<A: PageAllocator> PageHal<A> {
    /// The HAL, which has no state.
    pub const fn new() -> Self {
        Self(PhantomData)
    }

    /// Allocates a zeroed data buffer that starts on a page.
    ///
    /// # Errors
    /// `OutOfMemory`, or `TooLarge` for 4 GiB or more.
    pub fn buffer(&self, len: usize) -> Result<Buffer, Error> {
        PageSource::of::<A>().buffer(len, PAGE_BYTES, Caching::Cached)
    }

    /// Allocates at least `len` zeroed bytes that start on a page, from which to cut many buffers.
    ///
    /// # Errors
    /// `OutOfMemory`.
    pub fn region(&self, len: usize) -> Result<Region, Error> {
        PageSource::of::<A>().region(len, Caching::Cached)
    }
}

// SAFETY: the contract of `PageAllocator` covers the addresses, the hooks and unwinding. Memory from
// `alloc` is uncached unless DMA is coherent.
unsafe impl<A: PageAllocator> Hal for PageHal<A> {
    const COHERENT: bool = A::COHERENT;
    const CACHE_LINE_BYTES: usize = A::CACHE_LINE_BYTES;

    fn domain(&self) -> Domain {
        Domain::PHYSICAL
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        let caching = if A::COHERENT { Caching::Cached } else { Caching::Uncached };
        PageSource::of::<A>().buffer(len, alignment, caching)
    }

    fn now(&self) -> Duration {
        A::now()
    }

    fn pause(&self) {
        A::pause();
    }

    #[inline]
    unsafe fn sync_for_device(&self, memory: Segment<'_>, direction: Direction) {
        // SAFETY: the preconditions are the same.
        unsafe { A::sync_for_device(memory, direction) }
    }

    #[inline]
    unsafe fn sync_for_cpu(&self, memory: Segment<'_>) {
        // SAFETY: the preconditions are the same.
        unsafe { A::sync_for_cpu(memory) }
    }
}

impl<A> Clone for PageHal<A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A> Copy for PageHal<A> {}

impl<A: PageAllocator> Default for PageHal<A> {
    fn default() -> Self {
        Self::new()
    }
}

impl<A> fmt::Debug for PageHal<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PageHal")
    }
}

/// The two functions of a page allocator, and the domain of its DMA addresses.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PageSource {
    alloc: fn(usize, Caching) -> Option<Pages>,
    free: unsafe fn(Pages, usize, Caching),
    domain: Domain,
}

/// What is needed to free a region. It has a cached page of its own, because atomic operations may
/// not work on uncached memory, and so that an allocation of a power of two stays one.
#[repr(C)]
struct Allocation {
    header: RegionHeader,
    own_page: Pages,
    pages: Pages,
    count: usize,
    caching: Caching,
    free: unsafe fn(Pages, usize, Caching),
}

const _: () = assert!(size_of::<Allocation>() <= PAGE_BYTES);

impl PageSource {
    /// # Safety
    /// The functions keep the contract of [`PageAllocator`] for the devices of `domain`.
    pub(crate) unsafe fn new(
        alloc: fn(usize, Caching) -> Option<Pages>,
        free: unsafe fn(Pages, usize, Caching),
        domain: Domain,
    ) -> Self {
        Self { alloc, free, domain }
    }

    fn of<A: PageAllocator>() -> Self {
        // SAFETY: this is the contract of the trait.
        unsafe { Self::new(A::alloc_pages, A::free_pages, Domain::PHYSICAL) }
    }

    pub(crate) fn buffer(
        self,
        len: usize,
        alignment: usize,
        caching: Caching,
    ) -> Result<Buffer, Error> {
        let padded_len = len.saturating_add(alignment.saturating_sub(PAGE_BYTES));
        self.region(padded_len, caching)?.take_aligned(len, alignment)
    }

    fn region(self, len: usize, caching: Caching) -> Result<Region, Error> {
        let Self { alloc, free, domain } = self;
        let count = len.div_ceil(PAGE_BYTES).max(1);
        let len = count.checked_mul(PAGE_BYTES).ok_or(NO_PAGES)?;
        let pages = alloc(count, caching).ok_or(NO_PAGES)?;
        let Some(own_page) = alloc(1, Caching::Cached) else {
            // SAFETY: the pages were just allocated with these arguments.
            unsafe { free(pages, count, caching) };
            return Err(NO_PAGES);
        };
        let dma_offset = pages.dma_address.wrapping_sub(pages.start.addr().get() as u64);
        let header = RegionHeader::new(domain, dma_offset).on_release(release);
        let allocation = own_page.start.cast::<Allocation>();
        // SAFETY: both allocations are ours, large enough and page-aligned. They stay valid until
        // `release` frees them, and the header is the first field of `Allocation`.
        unsafe {
            pages.start.write_bytes(0, len);
            allocation.write(Allocation { header, own_page, pages, count, caching, free });
            Ok(Region::from_raw(pages.start, len, allocation.cast()))
        }
    }
}

/// # Safety
/// `header` is that of an [`Allocation`] whose last buffer has been dropped.
unsafe fn release(header: NonNull<RegionHeader>) {
    // SAFETY: the record is read before its page is freed, and it holds the arguments with which
    // both allocations were made.
    unsafe {
        let Allocation { own_page, pages, count, caching, free, .. } = header.cast().read();
        free(pages, count, caching);
        free(own_page, 1, Caching::Cached);
    }
}
