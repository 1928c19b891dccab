//! The memory regions that a client shares. Every address from the client is translated and
//! bounds-checked here.

#![allow(unsafe_code, reason = "maps the client's memory for DMA, and computes pointers into it")]

use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;
use std::rc::Rc;

use rustix::fs::{FileType, SealFlags, fcntl_get_seals, fstat, fstatfs};

use super::sigbus::SigbusGuard;
use crate::raw::Segment;
use crate::sys::mmap::{Mmap, page_size};
use crate::wire::vhost_user::MemoryRegion;
use crate::wire::violation;
use crate::{Context, Device, Domain, ErrorKind, Mapping, Result};

pub(super) const MAX_REGIONS: usize = 256;
/// Keeps one client from using up the server's address space.
const MAX_TOTAL_BYTES: u64 = 4 << 40;

/// One region, which stays mapped until it is dropped.
pub(super) struct Region {
    layout: MemoryRegion,
    start: NonNull<u8>,

    /// The DMA mapping. It is boxed because requests in flight point at it. `None` if the device
    /// needs no mapping, or if mapping failed, in which case data is copied.
    mapping: Option<Box<Mapping>>,
    /// Declared before `pages`, so that it is unregistered before they are unmapped.
    _guard: Option<SigbusGuard>,
    /// The region, rounded out to whole pages. `None` only once `drop` has leaked it.
    pages: Option<Mmap>,
}

impl Region {
    fn new(layout: MemoryRegion, file: &OwnedFd, device: &Device) -> Result<Self> {
        let status = fstat(file)?;
        let end = layout.file_offset.checked_add(layout.len);
        if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile
            || layout.len == 0
            || end.is_none_or(|end| end > status.st_size as u64)
        {
            return Err(violation("a memory region is empty, or is not inside a regular file"));
        }
        let is_huge = fstatfs(file)?.f_type as u32 == libc::HUGETLBFS_MAGIC as u32;
        let page_bytes = if is_huge { status.st_blksize as u64 } else { page_size() as u64 };
        let skip = layout.file_offset % page_bytes;
        let len = usize::try_from((skip + layout.len).next_multiple_of(page_bytes));
        let (len, offset) = (len.map_err(|_| ErrorKind::TooLarge)?, layout.file_offset - skip);
        let mapped = Mmap::shared(file, offset, len)?;
        let (start, pages) =
            (mapped.at(skip as usize), NonNull::slice_from_raw_parts(mapped.at(0), len));
        // An access raises SIGBUS if the client shrinks the file. With hugetlbfs it also does so
        // when the system has no huge page left, even if the file is sealed.
        let may_fault =
            is_huge || !fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        // SAFETY: the pages are a mapping of the client's file, and the region drops the guard first.
        let _guard = may_fault.then(|| unsafe { SigbusGuard::new(pages) }).transpose()?;
        let mut region = Self { layout, start, mapping: None, _guard, pages: Some(mapped) };
        // Only a device with its own DMA domain needs a mapping. For others it would merely pin the
        // pages, which a guest may want to free.
        if device.limits().domain != Domain::HOST && !device.backend().needs_private_memory() {
            // SAFETY: the pages outlive the mapping, because `drop` removes the mapping first and
            // leaks them if that fails. A region is dropped only with no request in flight.
            let mapping = unsafe { device.map(pages, Some((file.as_fd(), offset))) };
            region.mapping = mapping
                .inspect_err(|it| {
                    log::warn!("cannot map a client's memory for DMA, so its data is copied: {it}")
                })
                .ok()
                .map(Box::new);
        }
        Ok(region)
    }

    /// The segment of up to `len` bytes at `offset`, or `None` if `offset` is outside the region.
    #[inline]
    fn segment(&self, offset: u64, len: u32) -> Option<Segment<'_>> {
        let remaining = self.layout.len.checked_sub(offset).filter(|remaining| *remaining != 0)?;
        // SAFETY: `offset` is less than the region's length, as checked above, and the whole region
        // is mapped.
        let start = unsafe { self.start.add(offset as usize) };
        let len = remaining.min(len.into()) as u32;
        match &self.mapping {
            None => Some(Segment::host(start, len)),
            Some(mapping) => mapping.segment(start, len),
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.mapping.take().map(|mapping| mapping.unmap()) {
            std::mem::forget(self.pages.take());
            log::warn!(
                "leaking a client's memory, because the device may still access it: {error}"
            );
        }
    }
}

pub(super) struct Memory {
    regions: Vec<Rc<Region>>,
    device: Device,
}

impl Memory {
    pub(super) fn new(device: Device) -> Self {
        Self { regions: Vec::new(), device }
    }

    pub(super) fn add(&mut self, layout: MemoryRegion, file: &OwnedFd) -> Result<()> {
        let total_bytes: u64 = self.regions.iter().map(|region| region.layout.len).sum();
        if self.regions.len() == MAX_REGIONS || layout.len > MAX_TOTAL_BYTES - total_bytes {
            return Err(violation("the client shares too many memory regions, or too much memory"));
        }
        let region =
            Region::new(layout, file, &self.device).context("cannot map the client's memory")?;
        self.regions.push(Rc::new(region));
        Ok(())
    }

    /// Removes the regions for which `keep` returns false. One that holds a running ring stays mapped
    /// until that ring is remapped.
    pub(super) fn retain(&mut self, keep: impl Fn(MemoryRegion) -> bool) {
        self.regions.retain(|region| keep(region.layout));
    }

    /// Translates a guest physical address. The segment is shorter than `len` if the region ends
    /// first.
    #[inline]
    pub(super) fn segment(&self, address: u64, len: u32) -> Result<Segment<'_>> {
        let mut regions = self.regions.iter();
        let found =
            regions.find_map(|it| it.segment(address.wrapping_sub(it.layout.guest_address), len));
        found.ok_or_else(|| violation("a descriptor points outside the client's memory"))
    }

    /// Translates the user address of a part of a virtqueue, if that part is aligned and inside one
    /// region. The pointer is valid for as long as the returned region is kept.
    pub(super) fn ring_part(
        &self,
        address: u64,
        len: usize,
        alignment: usize,
    ) -> Option<(*mut u8, Rc<Region>)> {
        let (segment, region) = self.regions.iter().find_map(|it| {
            Some((it.segment(address.wrapping_sub(it.layout.user_address), len as u32)?, it))
        })?;
        let is_usable = segment.len() == len && segment.as_ptr().addr().is_multiple_of(alignment);
        is_usable.then(|| (segment.as_ptr(), region.clone()))
    }
}
