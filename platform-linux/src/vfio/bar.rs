//! A device's registers, mapped into the process.

use std::fs::File;
use std::io;
use std::ptr::{self, NonNull};

use blkring_drivers::hal::Mmio;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use vfio_bindings::bindings::vfio::VFIO_REGION_INFO_FLAG_MMAP;

use super::ioctl;

pub(super) const BAR_COUNT: usize = 6;

pub(super) struct Bar {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping belongs to no thread, and is reached only through `Mmio`.
unsafe impl Send for Bar {}

impl Bar {
    pub(super) fn map(device: &File, index: u8) -> io::Result<Self> {
        let info = ioctl::region_info(device, index.into())?;
        if info.size == 0 || info.flags & VFIO_REGION_INFO_FLAG_MMAP == 0 {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "it is not a memory BAR"));
        }
        let len = usize::try_from(info.size).map_err(io::Error::other)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an unused address.
        let base =
            unsafe { mmap(ptr::null_mut(), len, access, MapFlags::SHARED, device, info.offset) }?;
        let base = NonNull::new(base.cast()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Self { base, len })
    }

    /// # Safety
    /// As [`Mmio::new`]: the window goes only to the driver, and is not used after `self` is dropped.
    pub(super) unsafe fn window(&self) -> Mmio {
        // SAFETY: VFIO maps a BAR uncached, and the caller promises the rest.
        unsafe { Mmio::new(self.base, self.len) }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no window is in use any more.
        let _ = unsafe { munmap(self.base.as_ptr().cast(), self.len) };
    }
}
