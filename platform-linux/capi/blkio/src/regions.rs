//! Memory regions, and the lookup of the region that contains a buffer.
//!
//! Regions are mapped and unmapped while queues run on other threads. Each queue therefore searches
//! its own copy of the region table, a [`RegionCache`]. It takes the lock only to refresh that
//! copy, when a generation counter shows that the table has changed.

#![allow(unsafe_code, reason = "maps memory that C owns for DMA, and builds segments in it")]

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::mem::forget;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use blkring::backend::Pages;
use blkring::raw::{RegionHeader, Segment};
use blkring::{Device, Domain, Mapping};
use blkring_capi_common::lock;

use crate::drivers::borrow_fd;
use crate::error::{ApiError, Result};

/// `struct blkio_mem_region`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub(crate) struct Region {
    addr: *mut u8,
    len: usize,
    iova: u64,
    fd_offset: i64,
    fd: c_int,
    flags: u32,
}

/// The header for memory outside every mapped region. A device that needs regions rejects it.
static UNMAPPED: RegionHeader = RegionHeader::new(Domain::HOST, 0);

/// An address range that is either one mapped region or the gap between two. It never includes
/// address 0.
#[derive(Clone, Copy)]
struct AddressRange {
    start: usize,
    len: usize,
    /// Dereferenced only for a buffer inside the range, whose region C may not unmap while the
    /// request is in flight.
    header: NonNull<RegionHeader>,
}

// SAFETY: `header` is only used as a shared reference, and `RegionHeader` is `Sync`.
unsafe impl Send for AddressRange {}

impl AddressRange {
    const EMPTY: Self = Self { start: 1, len: 0, header: NonNull::from_ref(&UNMAPPED) };

    /// Returns the buffer as a segment, if it is not empty and lies entirely inside this range.
    ///
    /// # Safety
    /// If the buffer lies inside, the range's region must stay mapped while the segment is in use.
    #[inline(always)]
    unsafe fn segment(&self, start: *mut u8, len: u32) -> Option<Segment<'static>> {
        let offset = start.addr().wrapping_sub(self.start);
        // A single comparison of the last byte's offset also rejects an empty buffer and one that
        // starts below the range: both wrap to a huge value, and the addition saturates.
        if offset.saturating_add((len as usize).wrapping_sub(1)) >= self.len {
            return None;
        }
        // SAFETY: `start` is inside the range, which never includes address 0. The caller keeps the
        // region mapped, so its header stays alive.
        Some(unsafe { Segment::new(NonNull::new_unchecked(start), len, self.header.as_ref()) })
    }
}

/// The region table that an instance shares with its queues.
#[derive(Default)]
struct RegionTable {
    generation: AtomicU64,
    /// The mapped regions, by address.
    ranges: Mutex<Vec<AddressRange>>,
}

impl RegionTable {
    fn update(&self, edit: impl FnOnce(&mut Vec<AddressRange>)) {
        let mut ranges = lock(&self.ranges);
        edit(&mut ranges);
        // Relaxed is enough: the C program must itself order mapping a region before using it on
        // another thread, and the lock orders access to the table.
        self.generation.fetch_add(1, Ordering::Relaxed);
    }
}

/// The memory regions of one instance, keyed by start address.
#[derive(Default)]
pub(crate) struct Regions {
    table: Arc<RegionTable>,
    /// Each mapping is in an `Arc` of its own, because the table points to its header.
    mapped: BTreeMap<usize, (Region, Arc<Mapping>)>,
    allocated: BTreeMap<usize, (Region, Pages)>,
    /// Set if closing a queue or unmapping a region failed. The device may then still access the
    /// memory, so allocated regions are leaked instead of freed.
    must_leak: bool,
}

fn check_multiple(name: &str, value: usize, alignment: usize) -> Result<()> {
    if value != 0 && value.is_multiple_of(alignment) {
        return Ok(());
    }
    Err(ApiError::invalid(format!(
        "a region's {name} must be a non-zero multiple of mem-region-alignment, {alignment}; \
         this is {value:#x}"
    )))
}

impl Regions {
    pub(crate) fn region_cache(&self) -> RegionCache {
        RegionCache {
            latest: AddressRange::EMPTY,
            generation: 0,
            table: self.table.clone(),
            ranges: vec![],
        }
    }

    pub(crate) fn leak_allocations(&mut self) {
        self.must_leak = true;
    }

    pub(crate) fn allocate(&mut self, device: &Device, len: usize) -> Result<Region> {
        let mut rules = device.memory_rules();
        check_multiple("len", len, rules.alignment)?;
        // Always back the region with a descriptor. Avoid huge pages, so that it has exactly the
        // requested length.
        (rules.needs_fd, rules.pins) = (true, false);
        let pages = Pages::new(len, &rules)?;
        let span = pages.span();
        let (fd, fd_offset) = span.file.map_or((-1, 0), |(fd, at)| (fd.as_raw_fd(), at as i64));
        let region = Region { addr: span.start.as_ptr(), len, iova: 0, fd_offset, fd, flags: 0 };
        self.allocated.insert(region.addr.addr(), (region, pages));
        Ok(region)
    }

    pub(crate) fn free(&mut self, region: &Region) {
        let start = region.addr.addr();
        if self.allocated.get(&start).is_none_or(|(known, _)| known != region) {
            return;
        }
        let inside = self.mapped.range(start..start + region.len).map(|(_, (part, ..))| *part);
        for part in inside.collect::<Vec<_>>() {
            self.unmap(&part);
        }
        let pages = self.allocated.remove(&start);
        if self.must_leak {
            forget(pages);
        }
    }

    pub(crate) fn map(&mut self, device: &Device, region: &Region) -> Result<()> {
        let (rules, start, len) = (device.memory_rules(), region.addr.addr(), region.len);
        check_multiple("addr", start, rules.alignment)?;
        check_multiple("len", len, rules.alignment)?;
        self.check_placement(region)?;
        if self.mapped.len() as u64 >= rules.max_mappings {
            let message = format!("the limit of {} max-mem-regions is reached", rules.max_mappings);
            return Err(ApiError::new(libc::ENOSPC, message));
        }
        let file = match u64::try_from(region.fd_offset) {
            _ if !rules.needs_fd || region.fd == -1 => None,
            Ok(offset) => Some((borrow_fd(region.fd)?, offset)),
            Err(_) => return Err(ApiError::invalid("a region's fd_offset cannot be negative")),
        };
        let memory = NonNull::new(region.addr).expect("the address has been checked");
        // SAFETY: the C API requires the memory to stay valid until the region is unmapped, and no
        // request to use the region after that.
        let mapping = unsafe { device.map(NonNull::slice_from_raw_parts(memory, len), file)? };
        let mapping = Arc::new(mapping);
        let range = AddressRange { start, len, header: NonNull::from(mapping.header()) };
        self.mapped.insert(start, (*region, mapping));
        self.table.update(|all| all.insert(all.partition_point(|it| it.start < start), range));
        Ok(())
    }

    fn check_placement(&self, region: &Region) -> Result<()> {
        let start = region.addr.addr();
        if region.iova != 0 || region.flags != 0 {
            return Err(ApiError::invalid("a region's iova and flags must be 0"));
        }
        let Some(end) = start.checked_add(region.len) else {
            return Err(ApiError::invalid("the region passes the end of the address space"));
        };
        match self.mapped.range(..end).next_back() {
            Some((other, (known, ..))) if other + known.len > start => {
                Err(ApiError::invalid(format!("the region overlaps the one mapped at {other:#x}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn unmap(&mut self, region: &Region) {
        let start = region.addr.addr();
        if self.mapped.get(&start).is_some_and(|(known, ..)| known == region) {
            self.table.update(|all| all.retain(|range| range.start != start));
            let removed = self.mapped.remove(&start).and_then(|(_, it)| Arc::into_inner(it));
            self.must_leak |= removed.is_some_and(|mapping| mapping.unmap().is_err());
        }
    }
}

impl Drop for Regions {
    fn drop(&mut self) {
        while let Some((_, &(region, ..))) = self.mapped.first_key_value() {
            self.unmap(&region);
        }
        if self.must_leak {
            forget(std::mem::take(&mut self.allocated));
        }
    }
}

/// One queue's copy of the region table, with the result of its latest lookup.
pub(crate) struct RegionCache {
    /// The range that contained the previous buffer.
    latest: AddressRange,
    generation: u64,
    table: Arc<RegionTable>,
    ranges: Vec<AddressRange>,
}

impl RegionCache {
    /// Returns the buffer as a segment if it lies in the same range as the previous one, and the
    /// region table has not changed since.
    ///
    /// # Safety
    /// The buffer's region must stay mapped while the segment is in use.
    #[inline(always)]
    pub(crate) unsafe fn lookup_cached(
        &self,
        start: *mut u8,
        len: u32,
    ) -> Option<Segment<'static>> {
        // SAFETY: the generation is current, so `latest` is still mapped, and the caller keeps it
        // mapped while the segment is in use.
        if self.is_current() { unsafe { self.latest.segment(start, len) } } else { None }
    }

    /// Returns the buffer as a segment of its region, or of ordinary host memory if no single
    /// region contains all of it.
    ///
    /// # Safety
    /// The buffer's region must stay mapped while the segment is in use.
    pub(crate) unsafe fn find(&mut self, start: NonNull<u8>, len: u32) -> Segment<'static> {
        self.select_range(start.addr().get());
        // SAFETY: `select_range` has just taken `latest` from the current table, and the caller
        // keeps the region mapped while the segment is in use.
        unsafe { self.latest.segment(start.as_ptr(), len) }.unwrap_or(Segment::host(start, len))
    }

    #[inline(always)]
    fn is_current(&self) -> bool {
        self.table.generation.load(Ordering::Relaxed) == self.generation
    }

    /// Refreshes the copy if it is stale, and sets `latest` to the range that contains `address`.
    fn select_range(&mut self, address: usize) {
        if !self.is_current() {
            let ranges = lock(&self.table.ranges);
            self.ranges.clone_from(&ranges);
            self.generation = self.table.generation.load(Ordering::Relaxed);
        }
        let (below, above) =
            self.ranges.split_at(self.ranges.partition_point(|it| it.start <= address));
        let before = below.last().copied().unwrap_or(AddressRange::EMPTY);
        let start = before.start + before.len;
        let len = above.first().map_or(usize::MAX, |next| next.start) - start;
        self.latest = if address < start {
            before
        } else {
            AddressRange { start, len, ..AddressRange::EMPTY }
        };
    }
}
