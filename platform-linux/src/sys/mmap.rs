//! One `mmap`, and its `munmap`.

#![allow(unsafe_code, reason = "calls mmap and munmap")]

use std::ffi::c_void;
use std::os::fd::AsFd;
use std::ptr::{self, NonNull};

use rustix::io::{Errno, Result};
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};

const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// The size of the huge pages that are used.
pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The size of an ordinary page.
pub fn page_size() -> usize {
    rustix::param::page_size()
}

/// Readable and writable memory, mapped until this is dropped.
#[derive(Debug)]
pub(crate) struct Mmap {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it owns the mapping, and gives out only its address.
unsafe impl Send for Mmap {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mmap {}

impl Mmap {
    /// The `len` bytes at `offset` in `file`.
    pub(crate) fn shared(file: impl AsFd, offset: u64, len: usize) -> Result<Self> {
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        Self::own(
            unsafe { mmap(ptr::null_mut(), len, ACCESS, MapFlags::SHARED, file, offset)? },
            len,
        )
    }

    /// `len` zeros, in pages of 2 MiB if `huge`.
    pub(crate) fn private(len: usize, huge: bool) -> Result<Self> {
        let size = if huge { MapFlags::HUGETLB | MapFlags::HUGE_2MB } else { MapFlags::NORESERVE };
        let flags = MapFlags::PRIVATE | size;
        // SAFETY: as in `shared`.
        Self::own(unsafe { mmap_anonymous(ptr::null_mut(), len, ACCESS, flags)? }, len)
    }

    fn own(start: *mut c_void, len: usize) -> Result<Self> {
        Ok(Self { start: NonNull::new(start.cast()).ok_or(Errno::NOMEM)?, len })
    }

    /// The address of the byte at `offset`.
    pub(crate) fn at<T>(&self, offset: usize) -> NonNull<T> {
        self.start.map_addr(|start| start.saturating_add(offset)).cast()
    }

    /// Atomically replaces the mapping with private zeros at the same address.
    ///
    /// # Safety
    /// Nothing relies on the contents staying as they are.
    #[cfg(feature = "vfio")]
    pub(crate) unsafe fn replace_with_zeros(&self) -> Result<()> {
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE | MapFlags::FIXED;
        // SAFETY: `self` owns the range, which stays readable and writable.
        unsafe { mmap_anonymous(self.start.as_ptr().cast(), self.len, ACCESS, flags) }.map(drop)
    }

    /// The mapping as a device's registers.
    ///
    /// # Safety
    /// The mapping holds a device's registers. The result goes only to that device's driver, and is
    /// not used after `self` is dropped.
    #[cfg(any(feature = "vfio", feature = "nvme-vfio-user"))]
    pub(crate) unsafe fn registers(&self) -> blkring_drivers::hal::Mmio {
        // SAFETY: the caller guarantees that these are registers and that the mapping outlives the
        // result. The provider of the file, such as vfio-pci, maps registers uncached.
        unsafe { blkring_drivers::hal::Mmio::new(self.start, self.len) }
    }
}

impl Drop for Mmap {
    fn drop(&mut self) {
        // SAFETY: `self` owns the mapping. Code that dereferences its address must stop before it
        // is dropped.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.len) };
    }
}
