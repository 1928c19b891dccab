//! Mapping memory for a device's DMA.

#![allow(unsafe_code, reason = "maps raw memory for DMA")]

use std::fmt;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::raw::{RegionHeader, Segment};
use crate::sys::mmap::page_size;
use crate::{Domain, Error, ErrorKind, Result};

/// A device's requirements on the memory that is mapped for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryRules {
    /// A mapping's address and length are multiples of this.
    pub alignment: usize,
    /// How many mappings can exist at once.
    pub max_mappings: u64,
    /// Whether the memory must be a shared mapping of a file, such as a memfd.
    pub needs_fd: bool,
    /// Whether mapping may pin the pages.
    pub pins: bool,
    /// The length of a region that blkring allocates is rounded up to a multiple of this. Unlike
    /// `alignment`, it is not required of the program's own memory.
    pub(crate) preferred_granularity: usize,
    /// The NUMA node on which blkring allocates regions.
    pub(crate) numa_node: Option<u32>,
    /// Whether the device uses physical addresses, so that a mapping must consist of physically
    /// contiguous huge pages.
    pub(crate) is_physical: bool,
}

impl Default for MemoryRules {
    /// Any number of mappings of any whole pages.
    fn default() -> Self {
        Self {
            alignment: page_size(),
            max_mappings: u64::MAX,
            needs_fd: false,
            pins: false,
            preferred_granularity: 1,
            numa_node: None,
            is_physical: false,
        }
    }
}

/// Memory to be mapped.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    /// Its first byte.
    pub start: NonNull<u8>,
    /// Its length.
    pub len: usize,
    /// The file that it is a shared mapping of, and the offset there.
    pub file: Option<(BorrowedFd<'a>, u64)>,
}

/// Where a device sees a [`Span`].
#[derive(Clone, Copy, Debug)]
pub struct Mapped {
    /// The devices that can reach it.
    pub domain: Domain,
    /// Its first byte's address for them.
    pub dma_address: u64,
    /// A number that the mapper chooses, such as the index of a registered buffer. Each segment
    /// carries it.
    pub key: u32,
}

/// Maps memory for the devices of one domain. Buffers keep it alive, so it should not keep the
/// device open.
///
/// # Safety
/// Until a span is unmapped, devices of the domain that `map` named reach it at the address and
/// under the key that it named. The alignment in the `rules` is a power of two.
pub unsafe trait Mapper: Send + Sync {
    /// The requirements on the memory that is passed to [`map`](Self::map).
    fn rules(&self) -> MemoryRules;

    /// Maps a span that satisfies the [`rules`](Self::rules).
    ///
    /// # Safety
    /// The memory stays valid until [`unmap`](Self::unmap) has succeeded.
    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped>;

    /// Undoes `map`, for a span without its file. After an error the memory is leaked.
    ///
    /// # Safety
    /// `map` gave `mapped` for this span, and no request uses the mapping any more.
    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> Result<()>;

    /// The mappers of other domains, in each of which a span must be mapped as well.
    #[doc(hidden)]
    fn members(&self) -> &[(Domain, Arc<dyn Mapper>)] {
        &[]
    }
}

/// Memory of the program's own that a device can reach until this is dropped.
/// [`Device::map`](crate::Device::map) makes one.
pub struct Mapping {
    header: RegionHeader,
    span: Span<'static>,
    /// The mapper that was given, and then each of its [members](Mapper::members).
    mapped: Vec<(Arc<dyn Mapper>, Mapped)>,
    /// A header for each entry of `mapped`, if there are several. Each of them points to this array.
    aliases: Option<NonNull<[RegionHeader]>>,
}

// SAFETY: it never dereferences the span's address. It owns the aliases, and they and the mappers
// are `Send` and `Sync`.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// # Safety
    /// The memory stays valid until the mapping is dropped or [`unmap`](Self::unmap) has succeeded.
    pub(crate) unsafe fn new(mapper: Option<Arc<dyn Mapper>>, span: Span<'_>) -> Result<Self> {
        let mut this = Self::unmapped(span);
        if let Some(mapper) = mapper {
            // SAFETY: the caller guarantees that the memory stays valid until it is unmapped.
            unsafe { this.map(&mapper, span)? };
        }
        Ok(this)
    }

    /// `span` as memory of the host domain.
    pub(super) fn unmapped(span: Span<'_>) -> Self {
        Self {
            header: RegionHeader::new(Domain::HOST, 0),
            span: Span { start: span.start, len: span.len, file: None },
            mapped: Vec::new(),
            aliases: None,
        }
    }

    /// Maps the memory with `mapper` and its members. After an error, it stays mapped for those
    /// that accepted it until [`undo`](Self::undo) is called or `self` is dropped.
    ///
    /// # Safety
    /// As for [`new`](Self::new). `self` is the unchanged result of `unmapped(span)`.
    pub(super) unsafe fn map(&mut self, mapper: &Arc<dyn Mapper>, span: Span<'_>) -> Result<()> {
        check(&mapper.rules(), span)?;
        for each in [mapper].into_iter().chain(mapper.members().iter().map(|(_, member)| member)) {
            // SAFETY: the caller guarantees that the memory stays valid until it is unmapped.
            self.mapped.push((each.clone(), unsafe { each.map(span)? }));
        }
        if self.mapped.len() > 1 {
            let array = Box::<[RegionHeader]>::new_uninit_slice(self.mapped.len());
            let first = NonNull::from(Box::leak(array)).cast::<RegionHeader>();
            self.aliases = Some(NonNull::slice_from_raw_parts(first, self.mapped.len()));
            for (index, (_, mapped)) in self.mapped.iter().enumerate() {
                // SAFETY: the array has an element for each entry, and nothing reads it yet.
                unsafe { first.add(index).write(self.header_for(*mapped)) };
            }
        }
        self.header = self.new_header();
        Ok(())
    }

    /// Whether no device has mapped the memory, and io_uring has not registered it.
    pub(super) fn is_host_only(&self) -> bool {
        self.mapped.iter().all(|(_, mapped)| mapped.domain == Domain::HOST)
    }

    /// A header like the mapping's own, for a region to count its buffers in. It must not outlive
    /// the mapping.
    pub(super) fn new_header(&self) -> RegionHeader {
        match self.mapped.first() {
            Some((_, mapped)) => self.header_for(*mapped),
            None => RegionHeader::new(Domain::HOST, 0),
        }
    }

    fn header_for(&self, mapped: Mapped) -> RegionHeader {
        let dma_offset = mapped.dma_address.wrapping_sub(self.span.start.addr().get() as u64);
        let header = RegionHeader::new(mapped.domain, dma_offset).with_key(mapped.key);
        match self.aliases {
            // SAFETY: `map` fills the array before any header is used, and only `drop` frees it.
            Some(aliases) => unsafe { header.with_aliases(aliases) },
            None => header,
        }
    }

    /// The `len` bytes at `start`, for [`Request::raw`](crate::Request::raw), if they lie inside.
    /// The mapping must not move until that request has completed.
    #[inline]
    pub fn segment(&self, start: NonNull<u8>, len: u32) -> Option<Segment<'_>> {
        let bytes_to_end = self
            .span
            .len
            .checked_sub(start.addr().get().wrapping_sub(self.span.start.addr().get()))?;
        (len as usize <= bytes_to_end).then(|| Segment::new(start, len, &self.header))
    }

    /// The header of every [`segment`](Self::segment), for a caller that checks the bounds itself
    /// and calls [`Segment::new`].
    #[inline]
    pub fn header(&self) -> &RegionHeader {
        &self.header
    }

    /// Like dropping the mapping, but says whether that worked.
    ///
    /// # Errors
    /// If the device may still reach the memory, which must then not be reused.
    pub fn unmap(mut self) -> Result<()> {
        self.undo()
    }

    /// Unmaps the memory from every domain, and returns the first error.
    pub(super) fn undo(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for (mapper, mapped) in self.mapped.drain(..) {
            // SAFETY: `map` mapped this span. No request uses it any more: one with a buffer holds
            // a reference to the region, and the caller of `Request::raw` guaranteed that the
            // mapping outlives the request.
            outcome = outcome.and(unsafe { mapper.unmap(self.span, mapped) });
        }
        outcome
    }
}

fn check(rules: &MemoryRules, span: Span<'_>) -> Result<()> {
    let MemoryRules { alignment, needs_fd, .. } = *rules;
    if span.len == 0 || !(span.start.addr().get() | span.len).is_multiple_of(alignment) {
        let message =
            format!("a mapping's address and length must be non-zero multiples of {alignment}");
        return Err(Error::new(ErrorKind::Misaligned, message));
    }
    if needs_fd && span.file.is_none() {
        let message = "this device can map only memory that has a file descriptor";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Err(error) = self.undo() {
            log::warn!("{error}");
        }
        if let Some(aliases) = self.aliases {
            // SAFETY: `map` leaked this box and initialised it, and no segment outlives the mapping.
            drop(unsafe { Box::from_raw(aliases.as_ptr()) });
        }
    }
}

impl fmt::Debug for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mapping({} bytes at {:p})", self.span.len, self.span.start)
    }
}
