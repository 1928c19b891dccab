//! A client's memory. Every address that the client gives is looked up here.

use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;

use rustix::fs::{FileType, SealFlags, fcntl_get_seals, fstat, fstatfs};

use super::truncation::Guard;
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

    /// Boxed, since requests in flight point at it. Absent if the device does no DMA, or cannot
    /// reach this memory.
    mapping: Option<Box<Mapping>>,
    /// Dropped before the pages that it covers.
    _guard: Option<Guard>,
    /// The whole pages around the region, unless they have been leaked.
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
            return Err(violation("a memory region does not lie inside its file"));
        }
        let is_huge = fstatfs(file)?.f_type as u32 == libc::HUGETLBFS_MAGIC as u32;
        let unit = if is_huge { status.st_blksize as u64 } else { page_size() as u64 };
        let skip = layout.file_offset % unit;
        let len = usize::try_from((skip + layout.len).next_multiple_of(unit));
        let (len, offset) = (len.map_err(|_| ErrorKind::TooLarge)?, layout.file_offset - skip);
        let mapped = Mmap::shared(file, offset, len)?;
        let (start, pages) =
            (mapped.at(skip as usize), NonNull::slice_from_raw_parts(mapped.at(0), len));
        // Touching a huge page faults too when the machine has none left.
        let may_fault =
            is_huge || !fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        let _guard = may_fault.then(|| Guard::new(pages)).transpose()?;
        let mut region = Self { layout, start, mapping: None, _guard, pages: Some(mapped) };
        // For any other device a mapping would only pin the pages, which a guest may want to free.
        if device.limits().domain != Domain::HOST {
            // SAFETY: `drop` undoes the mapping first, and runs only with no request in flight.
            let mapping = unsafe { device.map(pages, Some((file.as_fd(), offset))) };
            region.mapping =
                mapping.inspect_err(|it| log::warn!("copying data: {it}")).ok().map(Box::new);
        }
        Ok(region)
    }

    /// At most `len` bytes from `offset`, if that lies inside.
    #[inline]
    fn segment(&self, offset: u64, len: u32) -> Option<Segment<'static>> {
        let room = self.layout.len.checked_sub(offset).filter(|room| *room != 0)?;
        // SAFETY: the offset lies inside the region.
        let start = unsafe { self.start.add(offset as usize) };
        let len = room.min(len.into()) as u32;
        match &self.mapping {
            None => Some(Segment::host(start, len)),
            // SAFETY: a region is removed only with no request in flight, and rings are located
            // again before they are next used.
            Some(mapping) => mapping.segment(start, len).map(|it| unsafe { it.detach() }),
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.mapping.take().map(|mapping| mapping.unmap()) {
            std::mem::forget(self.pages.take());
            log::warn!("leaking a client's memory, which the device may reach: {error}");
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
            return Err(violation("it shares too much memory"));
        }
        let region = Region::new(layout, file, &self.device).context("cannot map its memory")?;
        self.regions.push(region);
        Ok(())
    }

    /// No request may be in flight.
    pub(super) fn remove(&mut self, layout: MemoryRegion) {
        let name = |it: MemoryRegion| (it.guest_address, it.user_address, it.len);
        self.regions.retain(|it| name(it.layout) != name(layout));
    }

    /// No request may be in flight.
    pub(super) fn clear(&mut self) {
        self.regions.clear();
    }

    /// As much of a descriptor's bytes as lies in the region of the first.
    #[inline]
    pub(super) fn segment(&self, address: u64, len: u32) -> Result<Segment<'static>> {
        let inside = |it: &Region| it.segment(address.wrapping_sub(it.layout.guest_address), len);
        let found = self.regions.iter().find_map(inside);
        found.ok_or_else(|| violation("a descriptor points outside its memory"))
    }

    /// A part of a ring, if it lies inside one region and is aligned.
    pub(super) fn ring_part(&self, address: u64, len: usize, alignment: usize) -> Option<*mut u8> {
        let inside =
            |it: &Region| it.segment(address.wrapping_sub(it.layout.user_address), len as u32);
        let segment = self.regions.iter().find_map(inside).filter(|it| it.len() == len)?;
        Some(segment.as_ptr()).filter(|start| start.addr().is_multiple_of(alignment))
    }
}
