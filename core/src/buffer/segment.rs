//! Unowned views of memory, like the entries of a scatter-gather list.

#![allow(unsafe_code, reason = "turns raw pointers into slices")]

use core::marker::PhantomData;
use core::ptr::NonNull;
use core::slice;

use super::region::{Domain, HOST_MEMORY, RegionHeader};

/// Contiguous bytes of one region. It borrows the region's header, but not the bytes: like a raw
/// pointer, it needs `unsafe` to follow.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    pub(super) start: NonNull<u8>,
    pub(super) sizes: Sizes,
    pub(super) region: NonNull<RegionHeader>,
    pub(super) borrow: PhantomData<&'a RegionHeader>,
}

/// A segment's length, and the capacity of the buffer that it may stand for.
///
/// They share one word. As two fields, the compiler takes them apart and joins them again in every
/// read, because the return of a range from its request changes only the length.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sizes(u64);

impl Sizes {
    #[inline]
    pub(super) const fn new(len: u32, capacity: u32) -> Self {
        Self((capacity as u64) << 32 | len as u64)
    }

    #[inline]
    pub(super) fn len(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub(super) fn capacity(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub(super) fn with_len(self, len: u32) -> Self {
        Self::new(len, self.capacity())
    }
}

// SAFETY: a segment is an address and a shared reference to a header, which is `Sync`.
unsafe impl Send for Segment<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Segment<'_> {}

impl<'a> Segment<'a> {
    /// No bytes.
    pub const EMPTY: Self = Self::host(NonNull::dangling(), 0);

    /// Bytes of ordinary memory, for devices that do no DMA.
    #[inline]
    pub const fn host(start: NonNull<u8>, len: u32) -> Self {
        Self::new(start, len, &HOST_MEMORY)
    }

    /// Bytes of the memory that `region` describes.
    #[inline]
    pub const fn new(start: NonNull<u8>, len: u32, region: &'a RegionHeader) -> Self {
        Self {
            start,
            sizes: Sizes::new(len, len),
            region: NonNull::from_ref(region),
            borrow: PhantomData,
        }
    }

    /// The first byte's address for the CPU.
    #[inline]
    pub fn as_ptr(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    /// The first byte's address for devices of the segment's domain.
    #[inline]
    pub fn dma_address(&self) -> u64 {
        (self.start.addr().get() as u64).wrapping_add(self.region().dma_offset)
    }

    /// Which devices can reach the bytes.
    #[inline]
    pub fn domain(&self) -> Domain {
        self.region().domain
    }

    /// The same bytes as the devices of `domain` address them. If the memory is not also mapped
    /// there (see [`RegionHeader::with_aliases`]), the segment is returned as it is.
    #[inline]
    #[must_use]
    pub fn for_domain(self, domain: Domain) -> Self {
        if domain == Domain::HOST || domain == self.domain() {
            return self;
        }
        self.region().alias(domain).map_or(self, |alias| Self { region: alias.into(), ..self })
    }

    /// The number given to [`RegionHeader::with_key`].
    #[inline]
    pub fn key(&self) -> u32 {
        self.region().key
    }

    /// The length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.sizes.len() as usize
    }

    /// Whether the length is zero.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sizes.len() == 0
    }

    /// At most `max_len` bytes from `from` on; empty if `from` is beyond the end.
    #[inline]
    #[must_use]
    pub fn slice(&self, from: usize, max_len: usize) -> Self {
        let from = from.min(self.len());
        let len = max_len.min(self.len() - from) as u32;
        let start = self.start.map_addr(|address| address.saturating_add(from));
        Self { start, sizes: Sizes::new(len, len), ..*self }
    }

    /// The same segment without its lifetime.
    ///
    /// # Safety
    /// The result is not used after its region is released.
    #[inline]
    pub unsafe fn detach(self) -> Segment<'static> {
        let Self { start, sizes, region, .. } = self;
        Segment { start, sizes, region, borrow: PhantomData }
    }

    /// The bytes.
    ///
    /// # Safety
    /// They are initialised, and nothing writes them, while the result lives.
    #[inline]
    pub unsafe fn as_slice(&self) -> &'a [u8] {
        // SAFETY: the caller guarantees that the bytes are initialised and not written meanwhile.
        unsafe { slice::from_raw_parts(self.as_ptr(), self.len()) }
    }

    /// The bytes, for writing.
    ///
    /// # Safety
    /// They are initialised and writable, and nothing else touches them, while the result lives.
    #[inline]
    pub unsafe fn as_mut_slice(&self) -> &'a mut [u8] {
        // SAFETY: the caller guarantees exclusive access to initialised, writable bytes.
        unsafe { slice::from_raw_parts_mut(self.as_ptr(), self.len()) }
    }

    #[inline]
    pub(super) fn region(&self) -> &'a RegionHeader {
        // SAFETY: the header is borrowed for `'a`.
        unsafe { self.region.as_ref() }
    }
}

/// The segments that one command transfers, in order. None is empty or longer than the device's
/// [`max_segment_len`](crate::Limits::max_segment_len).
#[derive(Clone, Debug)]
pub struct Segments<'a> {
    current: Segment<'a>,
    later: slice::Iter<'a, Segment<'a>>,
    remaining: u64,
    max_len: u32,
    /// The domain of the device that the segments are for.
    domain: Domain,
}

impl<'a> Segments<'a> {
    /// No memory at all.
    pub(crate) fn none() -> Self {
        Self::new(Segment::EMPTY, &[], (0, 0), u32::MAX)
    }

    /// The `len` bytes that follow the first `skip` bytes of `current` and `later`.
    pub(super) fn new(
        mut current: Segment<'a>,
        later: &'a [Segment<'a>],
        (mut skip, len): (u64, u64),
        max_len: u32,
    ) -> Self {
        let (mut later, domain) = (later.iter(), Domain::HOST);
        while skip > current.len() as u64 {
            skip -= current.len() as u64;
            let Some(next) = later.next() else {
                return Self { current: Segment::EMPTY, later, remaining: 0, max_len, domain };
            };
            current = *next;
        }
        Self {
            current: current.slice(skip as usize, usize::MAX),
            later,
            remaining: len,
            max_len,
            domain,
        }
    }

    /// Applies [`Segment::for_domain`] to each segment.
    pub(crate) fn for_domain(self, domain: Domain) -> Self {
        Self { domain, ..self }
    }
}

impl<'a> Iterator for Segments<'a> {
    type Item = Segment<'a>;

    fn next(&mut self) -> Option<Segment<'a>> {
        if self.remaining == 0 {
            return None;
        }
        while self.current.is_empty() {
            self.current = *self.later.next()?;
        }
        let piece = self.current.slice(0, self.remaining.min(self.max_len.into()) as usize);
        self.current = self.current.slice(piece.len(), usize::MAX);
        self.remaining -= piece.len() as u64;
        Some(piece.for_domain(self.domain))
    }
}
