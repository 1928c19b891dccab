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
/// under the key that it named.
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
}

/// Memory of the program's own that a device can reach until this is dropped.
/// [`Device::map`](crate::Device::map) makes one.
pub struct Mapping {
    header: RegionHeader,
    span: Span<'static>,
    mapped: Option<(Arc<dyn Mapper>, Mapped)>,
}

// SAFETY: it holds an address that it never dereferences, and a mapper that is `Send` and `Sync`.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// # Safety
    /// The memory stays valid until the mapping is dropped or [`unmap`](Self::unmap) has succeeded.
    pub(crate) unsafe fn new(mapper: Option<Arc<dyn Mapper>>, span: Span<'_>) -> Result<Self> {
        let kept = Span { start: span.start, len: span.len, file: None };
        let Some(mapper) = mapper else {
            return Ok(Self {
                header: RegionHeader::new(Domain::HOST, 0),
                span: kept,
                mapped: None,
            });
        };
        check(&mapper.rules(), span)?;
        // SAFETY: the caller guarantees that the memory stays valid until it is unmapped.
        let mapped = unsafe { mapper.map(span)? };
        Ok(Self { header: header(span, mapped), span: kept, mapped: Some((mapper, mapped)) })
    }

    /// A header like the mapping's own, for a region to count its buffers in.
    pub(super) fn new_header(&self) -> RegionHeader {
        match self.mapped {
            Some((_, mapped)) => header(self.span, mapped),
            None => RegionHeader::new(Domain::HOST, 0),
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

    /// Like dropping the mapping, but says whether that worked.
    ///
    /// # Errors
    /// If the device may still reach the memory, which must then not be reused.
    pub fn unmap(mut self) -> Result<()> {
        self.undo()
    }

    fn undo(&mut self) -> Result<()> {
        let Some((mapper, mapped)) = self.mapped.take() else { return Ok(()) };
        // SAFETY: `new` mapped this span. No request uses it any more: one with a buffer holds a
        // reference to the region, and the caller of `Request::raw` guaranteed that the mapping
        // outlives the request.
        unsafe { mapper.unmap(self.span, mapped) }
    }
}

fn header(span: Span<'_>, mapped: Mapped) -> RegionHeader {
    let dma_offset = mapped.dma_address.wrapping_sub(span.start.addr().get() as u64);
    RegionHeader::new(mapped.domain, dma_offset).with_key(mapped.key)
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
    }
}

impl fmt::Debug for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mapping({} bytes at {:p})", self.span.len, self.span.start)
    }
}
