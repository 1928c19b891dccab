//! The physical addresses of huge pages, and what it takes to keep them valid without an IOMMU.

#![allow(unsafe_code, reason = "calls madvise, mlock and vmsplice")]

use std::fs::File;
use std::io::{self, BufRead, BufReader, PipeReader};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::sync::Mutex;

use rustix::io::Errno;
use rustix::mm::{Advice, madvise, mlock};

use super::system::missing_physical_addresses;
use crate::sys::mmap::{HUGE_PAGE_BYTES, page_size};
use crate::sys::sync::lock;
use crate::{Context, Error, ErrorKind, Result};

/// The fields of an entry of /proc/PID/pagemap.
const IS_PRESENT: u64 = 1 << 63;
const FRAME_NUMBER: u64 = (1 << 55) - 1;

/// A pagemap file that has shown an address, and the process that it describes. The kernel checks
/// the privileges of whoever opened it, so it keeps working when the program drops them.
static PAGEMAP: Mutex<Option<(u32, File)>> = Mutex::new(None);

/// Memory whose address and length are multiples of [`HUGE_PAGE_BYTES`].
#[derive(Clone, Copy)]
pub(crate) struct HugePages {
    pub(crate) start: NonNull<u8>,
    pub(crate) len: usize,
}

impl HugePages {
    fn addresses(self) -> Range<usize> {
        self.start.addr().get()..self.start.addr().get() + self.len
    }

    /// Whether all of it is hugetlb memory. The kernel never swaps, splits or merges such pages,
    /// as it does transparent huge pages.
    pub(crate) fn is_hugetlb(self) -> Result<bool> {
        let smaps = File::open("/proc/self/smaps").context("cannot open /proc/self/smaps")?;
        let (mut unchecked, mut area) = (self.addresses(), 0..0);
        for line in BufReader::new(smaps).split(b'\n') {
            let line = line.context("cannot read /proc/self/smaps")?;
            let line = String::from_utf8_lossy(&line);
            let mut words = line.split_whitespace();
            match words.next() {
                Some("KernelPageSize:") if area.contains(&unchecked.start) => {
                    let page_kib = words.next().and_then(|kib| kib.parse::<usize>().ok());
                    let is_huge = page_kib.is_some_and(|kib| kib >= HUGE_PAGE_BYTES / 1024);
                    if !is_huge || area.end >= unchecked.end {
                        return Ok(is_huge);
                    }
                    unchecked.start = area.end;
                }
                first_word => area = first_word.and_then(parse_range).unwrap_or(area),
            }
        }
        Ok(false)
    }

    /// Gives the memory physical pages that no other process shares by copy-on-write. It is left out
    /// of the child of a later `fork`, or the parent's next write would move it to a new page.
    pub(crate) fn populate(self) -> Result<()> {
        let start = self.start.as_ptr().cast();
        // SAFETY: none of these calls changes the memory's contents.
        let populated = unsafe {
            madvise(start, self.len, Advice::LinuxDontFork).and_then(|()| {
                match madvise(start, self.len, Advice::LinuxPopulateWrite) {
                    // That advice is new in Linux 5.14.
                    Err(Errno::INVAL) => mlock(start, self.len),
                    result => result,
                }
            })
        };
        populated.context("cannot populate the huge pages")
    }

    /// Keeps the pages at their physical addresses until the result is dropped.
    ///
    /// Locking memory does not stop the kernel from migrating it, but an extra reference to a page
    /// does. A pipe holds such a reference for each page that is spliced into it, until it is read.
    pub(crate) fn pin(self) -> Result<PipeReader> {
        let pin = || {
            let (reader, writer) = io::pipe()?;
            // A pipe has a slot for each page of its capacity.
            let capacity = self.len / HUGE_PAGE_BYTES * page_size();
            let capacity = libc::c_int::try_from(capacity).map_err(io::Error::other)?;
            // SAFETY: this command takes an integer.
            if unsafe { libc::fcntl(writer.as_raw_fd(), libc::F_SETPIPE_SZ, capacity) } < 0 {
                return Err(io::Error::last_os_error());
            }
            for offset in (0..self.len).step_by(HUGE_PAGE_BYTES) {
                let iov_base = self.start.as_ptr().wrapping_add(offset).cast();
                let byte = libc::iovec { iov_base, iov_len: 1 };
                // SAFETY: splicing to the write end of a pipe does not change the memory.
                if unsafe { libc::vmsplice(writer.as_raw_fd(), &byte, 1, libc::SPLICE_F_NONBLOCK) }
                    < 0
                {
                    return Err(io::Error::last_os_error());
                }
            }
            Ok(reader)
        };
        pin().context("cannot pin the huge pages")
    }

    /// The physical address of populated memory, or `None` unless it is physically contiguous.
    pub(crate) fn physical_address(self) -> Result<Option<u64>> {
        let mut kept = lock(&PAGEMAP);
        let look_up_all = |pagemap: &File| {
            let pages = self.addresses().step_by(HUGE_PAGE_BYTES);
            pages.map(|page| look_up(pagemap, page)).collect::<Result<Vec<_>>>()
        };
        let frames = match &*kept {
            // The file is kept after an error too, because the program may be unable to replace it.
            Some((process, pagemap)) if *process == std::process::id() => look_up_all(pagemap)?,
            _ => {
                let pagemap =
                    File::open("/proc/self/pagemap").context("cannot open /proc/self/pagemap")?;
                let frames = look_up_all(&pagemap)?;
                *kept = Some((std::process::id(), pagemap));
                frames
            }
        };
        let is_contiguous = frames.is_sorted_by(|a, b| a + HUGE_PAGE_BYTES as u64 == *b);
        Ok(frames.first().copied().filter(|_| is_contiguous))
    }
}

/// The physical address of the page at the virtual address `page`.
fn look_up(pagemap: &File, page: usize) -> Result<u64> {
    let mut entry = [0; 8];
    let offset = (page / page_size() * entry.len()) as u64;
    pagemap.read_exact_at(&mut entry, offset).context("cannot read /proc/self/pagemap")?;
    let entry = u64::from_ne_bytes(entry);
    if entry & IS_PRESENT == 0 {
        return Err(Error::new(ErrorKind::Busy, "the kernel is migrating a huge page; try again"));
    }
    match entry & FRAME_NUMBER {
        0 => Err(missing_physical_addresses().into_error()),
        frame => Ok(frame * page_size() as u64),
    }
}

/// Parses the `START-END` with which a memory area begins in smaps.
fn parse_range(word: &str) -> Option<Range<usize>> {
    let (start, end) = word.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

#[cfg(test)]
mod tests {
    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;

    #[test]
    fn the_privileged_pagemap_is_still_used_after_a_migration() {
        let pagemap = File::from(memfd_create("pagemap", MemfdFlags::CLOEXEC).unwrap());
        *lock(&PAGEMAP) = Some((std::process::id(), pagemap.try_clone().unwrap()));
        let start = NonNull::new(std::ptr::without_provenance_mut(HUGE_PAGE_BYTES)).unwrap();
        let look_up_with = |entry: u64| {
            let offset = (HUGE_PAGE_BYTES / page_size() * size_of::<u64>()) as u64;
            pagemap.write_all_at(&entry.to_ne_bytes(), offset).unwrap();
            HugePages { start, len: HUGE_PAGE_BYTES }.physical_address()
        };
        assert_eq!(look_up_with(0).unwrap_err().kind(), ErrorKind::Busy);
        assert_eq!(look_up_with(IS_PRESENT | 512).unwrap(), Some(512 * page_size() as u64));
        *lock(&PAGEMAP) = None;
    }
}
