//! The memory regions that a client shares. Every address from the client is translated and
//! bounds-checked here.

#![allow(unsafe_code, reason = "maps the client's memory for DMA, and computes pointers into it")]

use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;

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

struct Region {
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
        let _guard = may_fault.then(|| SigbusGuard::new(pages)).transpose()?;
        let mut region = Self { layout, start, mapping: None, _guard, pages: Some(mapped) };
        // Only a device with its own DMA domain needs a mapping. For others it would merely pin the
        // pages, which a guest may want to free.
        if device.limits().domain != Domain::HOST {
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
    fn segment(&self, offset: u64, len: u32) -> Option<Segment<'static>> {
        let remaining = self.layout.len.checked_sub(offset).filter(|remaining| *remaining != 0)?;
        // SAFETY: `offset` is less than the region's length, as checked above, and the whole region
        // is mapped.
        let start = unsafe { self.start.add(offset as usize) };
        let len = remaining.min(len.into()) as u32;
        match &self.mapping {
            None => Some(Segment::host(start, len)),
            // SAFETY: the segment is not used after the mapping is dropped. A region is removed
            // only with no request in flight, and the rings are remapped before their next use.
            Some(mapping) => mapping.segment(start, len).map(|it| unsafe { it.detach() }),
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
    regions: Vec<Region>,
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
        self.regions.push(region);
        Ok(())
    }

    /// The caller must first wait for all requests in flight, and remap the rings afterwards.
    pub(super) fn remove(&mut self, layout: MemoryRegion) {
        let key = |it: MemoryRegion| (it.guest_address, it.user_address, it.len);
        self.regions.retain(|it| key(it.layout) != key(layout));
    }

    /// The caller must first wait for all requests in flight, and remap the rings afterwards.
    pub(super) fn clear(&mut self) {
        self.regions.clear();
    }

    /// Translates a guest physical address. The segment is shorter than `len` if the region ends
    /// first.
    #[inline]
    pub(super) fn segment(&self, address: u64, len: u32) -> Result<Segment<'static>> {
        let translate =
            |it: &Region| it.segment(address.wrapping_sub(it.layout.guest_address), len);
        let found = self.regions.iter().find_map(translate);
        found.ok_or_else(|| violation("a descriptor points outside the client's memory"))
    }

    /// Translates the user address of a part of a virtqueue, if that part is aligned and inside one
    /// region.
    pub(super) fn ring_part(&self, address: u64, len: usize, alignment: usize) -> Option<*mut u8> {
        let translate =
            |it: &Region| it.segment(address.wrapping_sub(it.layout.user_address), len as u32);
        let segment = self.regions.iter().find_map(translate).filter(|it| it.len() == len)?;
        Some(segment.as_ptr()).filter(|start| start.addr().is_multiple_of(alignment))
    }
}
