//! Memory from the kernel.

#![allow(unsafe_code, reason = "calls madvise")]

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};
use rustix::mm::{Advice, madvise};

use super::{MemoryRules, Span};
use crate::sys::mmap::{HUGE_PAGE_BYTES, Mmap, page_size};
use crate::sys::numa;
use crate::{Context, ErrorKind, Result};

/// Zeroed pages, returned to the kernel on drop.
#[derive(Debug)]
pub struct Pages {
    memory: Mmap,
    /// What is left unused at the start, for an alignment above the page size.
    skipped: usize,
    len: usize,
    file: Option<OwnedFd>,
}

impl Pages {
    /// Allocates at least `len` bytes that satisfy `rules`. Memory that a device pins comes from
    /// huge pages if any are available, which reduces IOTLB misses. It is placed on the device's NUMA
    /// node, unless the calling thread has a memory policy of its own.
    pub fn new(len: usize, rules: &MemoryRules) -> Result<Self> {
        let len = len.max(1).checked_next_multiple_of(rules.preferred_granularity);
        let len = len.ok_or(ErrorKind::OutOfMemory)?;
        let numa_node = rules.numa_node.filter(|_| !numa::thread_has_policy());
        let rules = &MemoryRules { numa_node, ..*rules };
        #[cfg(feature = "vfio")]
        if rules.is_physical {
            return super::physical::allocate(len, rules);
        }
        let is_large = rules.pins && len >= HUGE_PAGE_BYTES;
        // Ordinary pages on the right node are better than reserved huge pages on another.
        let fits_on_node = || {
            let free = numa_node.and_then(numa::free_huge_pages);
            free.is_none_or(|free| free >= len.div_ceil(HUGE_PAGE_BYTES))
        };
        if is_large
            && fits_on_node()
            && let Ok(pages) = Self::map(len, rules, true)
        {
            return Ok(pages);
        }
        let pages =
            Self::map(len, rules, false).context(format_args!("cannot allocate {len} bytes"))?;
        if is_large {
            let Span { start, len, .. } = pages.span();
            // SAFETY: the advice changes no contents. It is only a hint, so failure is fine.
            let _ = unsafe { madvise(start.as_ptr().cast(), len, Advice::LinuxHugepage) };
        }
        Ok(pages)
    }

    /// Maps pages that have not been touched yet, from the reserved huge pages if `huge`.
    pub(super) fn map(len: usize, rules: &MemoryRules, huge: bool) -> Result<Self> {
        let page = if huge { HUGE_PAGE_BYTES } else { page_size() };
        let unit = rules.alignment.max(page);
        let len = len.checked_next_multiple_of(unit).ok_or(ErrorKind::OutOfMemory)?;
        // The kernel aligns only to a page, and a disk's blocks may be larger.
        let total = len.checked_add(unit - page).ok_or(ErrorKind::OutOfMemory)?;
        let file = rules.needs_fd.then(|| sealed_file(total, huge)).transpose()?;
        let memory = match &file {
            Some(file) => Mmap::shared(file, 0, total)?,
            None => Mmap::private(total, huge)?,
        };
        if let Some(node) = rules.numa_node {
            numa::prefer_node(memory.at(0), total, node);
        }
        let start = memory.at::<u8>(0).addr().get();
        Ok(Self { memory, skipped: start.next_multiple_of(unit) - start, len, file })
    }

    /// Where the pages are.
    pub fn span(&self) -> Span<'_> {
        Span {
            start: self.memory.at(self.skipped),
            len: self.len,
            file: self.file.as_ref().map(|file| (file.as_fd(), self.skipped as u64)),
        }
    }
}

/// Creates a memfd. It is sealed against shrinking, so that a process that receives it cannot
/// truncate it and cause a SIGBUS here.
fn sealed_file(len: usize, huge: bool) -> Result<OwnedFd> {
    let size = if huge { MemfdFlags::HUGETLB | MemfdFlags::HUGE_2MB } else { MemfdFlags::empty() };
    let file = memfd_create("blkring", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING | size)?;
    ftruncate(&file, len as u64)?;
    fcntl_add_seals(&file, SealFlags::SHRINK)?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alignment_above_the_page_size_is_kept() {
        for needs_fd in [false, true] {
            let rules = MemoryRules { alignment: 1 << 20, needs_fd, ..MemoryRules::default() };
            let all = [1, 1 << 20, 3 << 19].map(|len| Pages::new(len, &rules).unwrap());
            assert_eq!(all.each_ref().map(|pages| pages.span().len >> 20), [1, 1, 2]);
            for Span { start, len, file } in all.iter().map(Pages::span) {
                assert_eq!(start.addr().get() % rules.alignment, 0);
                // SAFETY: it is the span's last byte.
                unsafe { start.add(len - 1).write(7) };
                if let Some((file, offset)) = file {
                    let mut last = [0];
                    rustix::io::pread(file, &mut last, offset + len as u64 - 1).unwrap();
                    assert_eq!(last, [7]);
                }
            }
        }
    }
}
