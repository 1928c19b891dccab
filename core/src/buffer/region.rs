//! Regions: ranges of memory that are mapped once and reference counted.

#![allow(unsafe_code, reason = "carves buffers out of raw memory and counts references to it")]

use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering};

use super::count::RefCount;
use super::segment::Sizes;
use super::{Buffer, Segment};
use crate::{Error, ErrorKind};

/// A DMA address space, such as an IOMMU domain. A device that does DMA accepts only buffers of its
/// own domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Domain(pub(crate) usize);

impl Domain {
    /// Ordinary memory that no device can reach by itself. A device of this domain takes any buffer.
    pub const HOST: Self = Self(0);
    /// Physical addresses, on a machine whose devices all see the same ones.
    pub const PHYSICAL: Self = Self(1);

    /// Creates a domain that differs from every other.
    ///
    /// # Panics
    /// After `usize::MAX` calls.
    pub fn unique() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(2);
        let id = NEXT.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |id| id.checked_add(1));
        Self(id.expect("every domain has been used"))
    }
}

/// The mapping and the reference count that all buffers of a region share. It is stored outside the
/// memory that is handed to devices.
#[derive(Debug)]
pub struct RegionHeader {
    /// A byte's DMA address minus its CPU address, wrapping.
    pub(super) dma_offset: u64,
    pub(super) domain: Domain,
    pub(super) key: u32,
    /// Whether this header was allocated to count the clones of a shared buffer.
    #[cfg(feature = "std")]
    pub(super) is_clone_count: bool,
    aliases: Aliases,
    pub(super) references: RefCount,
    on_release: Option<unsafe fn(NonNull<Self>)>,
}

/// The headers of the same memory in other domains.
#[derive(Clone, Copy, Debug)]
struct Aliases(NonNull<[RegionHeader]>);

// SAFETY: it is equivalent to a shared reference to headers, which are `Sync`.
unsafe impl Send for Aliases {}
// SAFETY: as for `Send`.
unsafe impl Sync for Aliases {}

/// The header for ordinary memory that belongs to no region.
pub(super) static HOST_MEMORY: RegionHeader = RegionHeader::new(Domain::HOST, 0);

impl RegionHeader {
    /// A header for memory whose DMA addresses in `domain` are its CPU addresses plus
    /// `dma_offset`, wrapping.
    pub const fn new(domain: Domain, dma_offset: u64) -> Self {
        let aliases = Aliases(NonNull::slice_from_raw_parts(NonNull::dangling(), 0));
        Self {
            dma_offset,
            domain,
            key: 0,
            #[cfg(feature = "std")]
            is_clone_count: false,
            aliases,
            references: RefCount::new(),
            on_release: None,
        }
    }

    /// Adds a number for the domain's driver, such as an index of registered buffers.
    #[must_use]
    pub const fn with_key(mut self, key: u32) -> Self {
        self.key = key;
        self
    }

    /// Adds headers that describe the same memory in other domains, so that their devices accept
    /// its buffers too. The array may include this header.
    ///
    /// # Safety
    /// The array is initialised before this header is first used, and stays valid and unchanged for
    /// as long as the header does. The memory is mapped as each of its headers says.
    #[must_use]
    pub const unsafe fn with_aliases(mut self, aliases: NonNull<[Self]>) -> Self {
        self.aliases = Aliases(aliases);
        self
    }

    /// The header that describes this memory in `domain`, if it is mapped there too.
    #[inline]
    pub(super) fn alias(&self, domain: Domain) -> Option<&Self> {
        // SAFETY: the array is empty, or the caller of `with_aliases` guaranteed that it is valid.
        unsafe { self.aliases.0.as_ref() }.iter().find(|alias| alias.domain == domain)
    }

    /// Sets the function that is called with this header, on any thread, once the [`Region`] and
    /// all its buffers have been dropped.
    #[must_use]
    pub const fn on_release(mut self, release: unsafe fn(NonNull<Self>)) -> Self {
        self.on_release = Some(release);
        self
    }

    /// A header for a part of the same memory, with a count and a release function of its own.
    ///
    /// # Safety
    /// The result is not used after `self` is released, because they share their aliases.
    pub(super) unsafe fn with_new_count(&self, release: unsafe fn(NonNull<Self>)) -> Self {
        let mapping = Self::new(self.domain, self.dma_offset).with_key(self.key);
        Self { aliases: self.aliases, on_release: Some(release), ..mapping }
    }

    /// Whether the memory is mapped for no device, under this header or an alias.
    pub(super) fn is_host_only(&self) -> bool {
        self.domain == Domain::HOST && self.aliases.0.is_empty()
    }

    /// # Safety
    /// The caller gives up one reference that it holds.
    pub(super) unsafe fn release(this: NonNull<Self>) {
        // SAFETY: the caller's reference keeps the header alive until the count drops.
        let (references, on_release) =
            unsafe { (&this.as_ref().references, this.as_ref().on_release) };
        if references.decrement()
            && let Some(release) = on_release
        {
            // SAFETY: that was the last reference, and the caller of `Region::from_raw` guaranteed
            // that the release function may be called then.
            unsafe { release(this) };
        }
    }
}

/// Mapped memory from which [`Buffer`]s are cut, front to back.
///
/// A dropped buffer does not return to the region: cut the buffers once and reuse them, or put them
/// in a [`BufferPool`](crate::BufferPool).
#[derive(Debug)]
pub struct Region {
    rest: NonNull<u8>,
    rest_len: usize,
    header: NonNull<RegionHeader>,
}

// SAFETY: a region alone owns the bytes not yet taken, and the header's count is atomic.
unsafe impl Send for Region {}
// SAFETY: a shared region gives access to no bytes.
unsafe impl Sync for Region {}

impl Region {
    /// A region of [`Domain::HOST`]. Its header takes the last few bytes of `memory`.
    ///
    /// # Errors
    /// If `memory` cannot hold the header.
    pub fn from_static(memory: &'static mut [u8]) -> Result<Self, Error> {
        // SAFETY: memory of the host domain has no DMA address that could be wrong.
        unsafe { Self::from_static_dma(memory, Domain::HOST, 0) }
    }

    /// A region that devices of `domain` can reach. Its header takes the last few bytes of `memory`.
    ///
    /// # Errors
    /// If `memory` cannot hold the header.
    ///
    /// # Safety
    /// Devices of `domain` see all of `memory`, contiguous, from `dma_address`, for ever.
    pub unsafe fn from_static_dma(
        memory: &'static mut [u8],
        domain: Domain,
        dma_address: u64,
    ) -> Result<Self, Error> {
        let total = memory.len();
        let start = NonNull::from(memory).cast::<u8>();
        let padding = (start.addr().get() + total) % align_of::<RegionHeader>();
        let len = total
            .checked_sub(size_of::<RegionHeader>() + padding)
            .ok_or(Error::new(ErrorKind::OutOfMemory, &"too little memory for a region"))?;
        let dma_offset = dma_address.wrapping_sub(start.addr().get() as u64);
        // SAFETY: the header lies aligned inside `memory`, after the `len` bytes that the region
        // hands out, and `memory` is ours for ever.
        unsafe {
            let header = start.add(len).cast::<RegionHeader>();
            header.write(RegionHeader::new(domain, dma_offset));
            Ok(Self::from_raw(start, len, header))
        }
    }

    /// A region of any memory, described by `header`.
    ///
    /// # Safety
    /// The `len` bytes at `start` are initialised, used by nothing else, and mapped as `header`
    /// says. `header` serves no other region. Both stay valid until its release function is
    /// called, or for ever if it has none, and that function is sound to call then.
    pub unsafe fn from_raw(start: NonNull<u8>, len: usize, header: NonNull<RegionHeader>) -> Self {
        Self { rest: start, rest_len: len, header }
    }

    /// The bytes not yet taken.
    pub fn remaining(&self) -> usize {
        self.rest_len
    }

    /// Cuts a buffer of `len` bytes, aligned to the largest power of two that divides `len`,
    /// up to 4096.
    ///
    /// # Errors
    /// As [`take_aligned`](Self::take_aligned).
    pub fn take(&mut self, len: usize) -> Result<Buffer, Error> {
        self.take_aligned(len, 1 << len.trailing_zeros().min(12))
    }

    /// Cuts a buffer of `len` bytes whose address is a multiple of `alignment`.
    ///
    /// # Errors
    /// If too little remains, `len` is 4 GiB or more, or `alignment` is not a power of two.
    pub fn take_aligned(&mut self, len: usize, alignment: usize) -> Result<Buffer, Error> {
        if !alignment.is_power_of_two() {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"the alignment is not a power of two",
            ));
        }
        let capacity = u32::try_from(len)
            .map_err(|_| Error::new(ErrorKind::TooLarge, &"a buffer must be smaller than 4 GiB"))?;
        let padding = self.rest.addr().get().wrapping_neg() & (alignment - 1);
        self.rest_len = (self.rest_len.checked_sub(padding))
            .and_then(|rest| rest.checked_sub(len))
            .ok_or(Error::new(ErrorKind::OutOfMemory, &"the region has too little memory left"))?;
        // SAFETY: the padding and the buffer fit in what remained; `self` holds the header alive.
        let start = unsafe {
            self.header.as_ref().references.increment();
            self.rest = self.rest.add(padding + len);
            self.rest.sub(len)
        };
        Ok(Buffer(Segment {
            start,
            sizes: Sizes::new(capacity, capacity),
            region: self.header,
            borrow: PhantomData,
        }))
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the region holds the header's first reference, and this is its last use.
        unsafe { RegionHeader::release(self.header) }
    }
}
