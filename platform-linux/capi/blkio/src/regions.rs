//! Memory regions, and finding the one that holds a buffer.
//!
//! Regions come and go while queues run on other threads. Each queue therefore searches a copy of
//! the table, and takes the lock only to renew it, when a counter says that the table has changed.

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

use crate::drivers::borrow_fd;
use crate::error::{Failure, Result, lock};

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

/// Describes what lies between regions. A device that needs regions refuses it.
static UNMAPPED: RegionHeader = RegionHeader::new(Domain::HOST, 0);

/// A stretch of addresses, never with 0 among them, that is one region or lies between two.
#[derive(Clone, Copy)]
struct Window {
    start: usize,
    len: usize,
    /// Followed only for a buffer inside the window, which C may not unmap meanwhile.
    header: NonNull<RegionHeader>,
}

// SAFETY: a header is `Sync`.
unsafe impl Send for Window {}

impl Window {
    const EMPTY: Self = Self { start: 1, len: 0, header: NonNull::from_ref(&UNMAPPED) };

    /// The bytes, if there are some and all lie inside.
    ///
    /// # Safety
    /// If they do, the window's region stays mapped while the result is in use.
    #[inline(always)]
    unsafe fn segment(&self, start: *mut u8, len: u32) -> Option<Segment<'static>> {
        let skipped = start.addr().wrapping_sub(self.start);
        // One comparison, of the last byte's place. It saturates where it would wrap.
        if skipped.saturating_add((len as usize).wrapping_sub(1)) >= self.len {
            return None;
        }
        // SAFETY: no address of a window is 0, and the rest is the caller's promise.
        Some(unsafe { Segment::new(NonNull::new_unchecked(start), len, self.header.as_ref()) })
    }
}

/// What the segments of `mapping`, which begins at `start`, say about their memory.
fn header_of(mapping: &Mapping, start: NonNull<u8>) -> RegionHeader {
    let first = mapping.segment(start, 0).expect("a mapping holds its own start");
    let dma_offset = first.dma_address().wrapping_sub(start.addr().get() as u64);
    RegionHeader::new(first.domain(), dma_offset).with_key(first.key())
}

#[derive(Default)]
struct Table {
    changes: AtomicU64,
    /// The mapped regions, by address.
    windows: Mutex<Vec<Window>>,
}

impl Table {
    fn change(&self, edit: impl FnOnce(&mut Vec<Window>)) {
        let mut windows = lock(&self.windows);
        edit(&mut windows);
        // C orders a mapping before its use on another thread, and the lock orders the rest.
        self.changes.fetch_add(1, Ordering::Relaxed);
    }
}

/// The regions of one instance, each under its address.
#[derive(Default)]
pub(crate) struct Regions {
    table: Arc<Table>,
    mapped: BTreeMap<usize, (Region, Mapping, Arc<RegionHeader>)>,
    allocated: BTreeMap<usize, (Region, Pages)>,
    /// Whether a device may still touch memory that it was given.
    must_leak: bool,
}

fn check_multiple(name: &str, value: usize, alignment: usize) -> Result<()> {
    if value != 0 && value.is_multiple_of(alignment) {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "a region's {name} must be a non-zero multiple of mem-region-alignment, {alignment}; \
         this is {value:#x}"
    )))
}

impl Regions {
    pub(crate) fn finder(&self) -> Finder {
        Finder { latest: Window::EMPTY, changes: 0, table: self.table.clone(), copy: vec![] }
    }

    pub(crate) fn keep_memory_for_ever(&mut self) {
        self.must_leak = true;
    }

    pub(crate) fn allocate(&mut self, device: &Device, len: usize) -> Result<Region> {
        let mut rules = device.memory_rules();
        check_multiple("len", len, rules.alignment)?;
        // Every region has a descriptor, and ordinary pages so that it has the length asked for.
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
        self.check_place(region)?;
        if self.mapped.len() as u64 >= rules.max_mappings {
            let message = format!("all of max-mem-regions, {}, are mapped", rules.max_mappings);
            return Err(Failure::new(libc::ENOSPC, message));
        }
        let file = match u64::try_from(region.fd_offset) {
            _ if !rules.needs_fd || region.fd == -1 => None,
            Ok(offset) => Some((borrow_fd(region.fd)?, offset)),
            Err(_) => return Err(Failure::invalid("a region's fd_offset cannot be negative")),
        };
        let memory = NonNull::new(region.addr).expect("the address has been checked");
        // SAFETY: C keeps the memory until it unmaps the region, and uses it no more after that.
        let mapping = unsafe { device.map(NonNull::slice_from_raw_parts(memory, len), file)? };
        let header = Arc::new(header_of(&mapping, memory));
        let window = Window { start, len, header: NonNull::from(&*header) };
        self.mapped.insert(start, (*region, mapping, header));
        self.table.change(|all| all.insert(all.partition_point(|it| it.start < start), window));
        Ok(())
    }

    fn check_place(&self, region: &Region) -> Result<()> {
        let start = region.addr.addr();
        if region.iova != 0 || region.flags != 0 {
            return Err(Failure::invalid("a region's iova and flags must be 0"));
        }
        let Some(end) = start.checked_add(region.len) else {
            return Err(Failure::invalid("the region passes the end of the address space"));
        };
        match self.mapped.range(..end).next_back() {
            Some((other, (known, ..))) if other + known.len > start => {
                Err(Failure::invalid(format!("the region overlaps the one mapped at {other:#x}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn unmap(&mut self, region: &Region) {
        let start = region.addr.addr();
        if self.mapped.get(&start).is_some_and(|(known, ..)| known == region) {
            self.table.change(|all| all.retain(|window| window.start != start));
            let removed = self.mapped.remove(&start);
            self.must_leak |= removed.is_some_and(|(_, mapping, _)| mapping.unmap().is_err());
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

/// One queue's view of the regions.
pub(crate) struct Finder {
    /// Where the last buffer was.
    latest: Window,
    changes: u64,
    table: Arc<Table>,
    copy: Vec<Window>,
}

impl Finder {
    /// The bytes as part of their region, if that is where the last buffer was.
    ///
    /// # Safety
    /// The region stays mapped while the result is in use.
    #[inline(always)]
    pub(crate) unsafe fn near(&self, start: *mut u8, len: u32) -> Option<Segment<'static>> {
        // SAFETY: the caller's promise.
        if self.is_current() { unsafe { self.latest.segment(start, len) } } else { None }
    }

    /// The bytes as part of their region, or as ordinary memory if no one region holds them all.
    ///
    /// # Safety
    /// As for [`near`](Self::near).
    pub(crate) unsafe fn find(&mut self, start: NonNull<u8>, len: u32) -> Segment<'static> {
        self.seek(start.addr().get());
        // SAFETY: the caller's promise.
        unsafe { self.latest.segment(start.as_ptr(), len) }.unwrap_or(Segment::host(start, len))
    }

    #[inline(always)]
    fn is_current(&self) -> bool {
        self.table.changes.load(Ordering::Relaxed) == self.changes
    }

    fn seek(&mut self, address: usize) {
        if !self.is_current() {
            let windows = lock(&self.table.windows);
            self.copy.clone_from(&windows);
            self.changes = self.table.changes.load(Ordering::Relaxed);
        }
        let (below, above) =
            self.copy.split_at(self.copy.partition_point(|it| it.start <= address));
        let before = below.last().copied().unwrap_or(Window::EMPTY);
        let start = before.start + before.len;
        let len = above.first().map_or(usize::MAX, |next| next.start) - start;
        self.latest = if address < start { before } else { Window { start, len, ..Window::EMPTY } };
    }
}
