//! Memory from the kernel.

use std::os::fd::{AsFd, OwnedFd};
use std::ptr::{self, NonNull};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, ftruncate, memfd_create};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};

use super::{MemoryRules, Span};
use crate::backend::Context;
use crate::{ErrorKind, Result};

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The size of an ordinary page.
pub fn page_size() -> usize {
    rustix::param::page_size()
}

/// Zeroed pages, returned to the kernel on drop.
#[derive(Debug)]
pub struct Pages {
    start: NonNull<u8>,
    len: usize,
    file: Option<OwnedFd>,
}

// SAFETY: it owns the mapping, and gives out only its address.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    /// At least `len` bytes that keep `rules`. Memory that a device pins comes from huge pages
    /// where there are some, which spares the IOMMU's cache.
    pub fn new(len: usize, rules: &MemoryRules) -> Result<Self> {
        let round_up =
            |unit| len.max(1).checked_next_multiple_of(unit).ok_or(ErrorKind::OutOfMemory);
        if rules.pins
            && len >= HUGE_PAGE_BYTES
            && let Ok(pages) = Self::map(round_up(HUGE_PAGE_BYTES)?, rules.needs_fd, true)
        {
            return Ok(pages);
        }
        let pages = Self::map(round_up(rules.alignment.max(page_size()))?, rules.needs_fd, false)
            .context(format_args!("cannot allocate {len} bytes"))?;
        if rules.pins && len >= HUGE_PAGE_BYTES {
            // SAFETY: the advice changes no contents. It is only a hint, so failure is fine.
            let _ =
                unsafe { madvise(pages.start.as_ptr().cast(), pages.len, Advice::LinuxHugepage) };
        }
        Ok(pages)
    }

    fn map(len: usize, shared: bool, huge: bool) -> Result<Self> {
        let file = shared.then(|| sealed_file(len, huge)).transpose()?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let size = if huge { MapFlags::HUGETLB | MapFlags::HUGE_2MB } else { MapFlags::NORESERVE };
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let start = unsafe {
            match &file {
                Some(file) => mmap(ptr::null_mut(), len, access, MapFlags::SHARED, file, 0)?,
                None => mmap_anonymous(ptr::null_mut(), len, access, MapFlags::PRIVATE | size)?,
            }
        };
        Ok(Self { start: NonNull::new(start.cast()).ok_or(ErrorKind::OutOfMemory)?, len, file })
    }

    /// Where the pages are.
    pub fn span(&self) -> Span<'_> {
        Span {
            start: self.start,
            len: self.len,
            file: self.file.as_ref().map(|file| (file.as_fd(), 0)),
        }
    }
}

/// The seal keeps a process that is sent the file from truncating it under us.
fn sealed_file(len: usize, huge: bool) -> Result<OwnedFd> {
    let size = if huge { MemfdFlags::HUGETLB | MemfdFlags::HUGE_2MB } else { MemfdFlags::empty() };
    let file = memfd_create("blkring", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING | size)?;
    ftruncate(&file, len as u64)?;
    fcntl_add_seals(&file, SealFlags::SHRINK)?;
    Ok(file)
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and whoever used its address has let go.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.len) };
    }
}
