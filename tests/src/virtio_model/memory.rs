//! The driver's memory, as the model reaches it.

use std::os::fd::OwnedFd;
use std::ptr;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use zerocopy::{FromBytes, IntoBytes};

struct Region {
    address: u64,
    len: u64,
    start: usize,
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the mapping is the region's own.
        unsafe { munmap(self.start as *mut _, self.len as usize) }.unwrap();
    }
}

/// Without regions, a DMA address is an address in this process.
#[derive(Default)]
pub(super) struct Memory(Option<Vec<Region>>);

impl Memory {
    pub(super) fn clear(&mut self) {
        self.0 = Some(Vec::new());
    }

    pub(super) fn add(&mut self, address: u64, len: u64, file: &OwnedFd, offset: u64) {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address.
        let start =
            unsafe { mmap(ptr::null_mut(), len as usize, access, MapFlags::SHARED, file, offset) };
        self.0.get_or_insert_default().push(Region {
            address,
            len,
            start: start.unwrap() as usize,
        });
    }

    pub(super) fn remove(&mut self, address: u64) {
        let regions = self.0.get_or_insert_default();
        regions.remove(regions.iter().position(|region| region.address == address).unwrap());
    }

    fn pointer(&self, address: u64, len: usize) -> *mut u8 {
        let Some(regions) = &self.0 else { return address as *mut u8 };
        let holds = |region: &&Region| {
            region.address <= address && address + len as u64 <= region.address + region.len
        };
        let region =
            regions.iter().find(holds).unwrap_or_else(|| panic!("{address:#x} is not mapped"));
        (region.start + (address - region.address) as usize) as *mut u8
    }

    pub(super) fn get<T: FromBytes>(&self, address: u64) -> T {
        let pointer = self.pointer(address, size_of::<T>()).cast::<T>();
        assert!(pointer.is_aligned(), "{address:#x} is misaligned");
        // SAFETY: the driver has given the device this memory, which is what the tests check.
        unsafe { pointer.read_volatile() }
    }

    pub(super) fn set<T: IntoBytes>(&self, address: u64, value: T) {
        let pointer = self.pointer(address, size_of::<T>()).cast::<T>();
        assert!(pointer.is_aligned(), "{address:#x} is misaligned");
        // SAFETY: as in `get`.
        unsafe { pointer.write_volatile(value) }
    }

    pub(super) fn gather(&self, parts: &[(u64, u32)]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for &(address, len) in parts {
            let len = len as usize;
            // SAFETY: as in `get`.
            bytes.extend(unsafe { std::slice::from_raw_parts(self.pointer(address, len), len) });
        }
        bytes
    }

    /// Writes `bytes` over `parts`, from `skip` bytes into them.
    pub(super) fn scatter(&self, parts: &[(u64, u32)], mut skip: usize, mut bytes: &[u8]) {
        for &(address, len) in parts {
            let skipped = skip.min(len as usize);
            let (now, later) = bytes.split_at(bytes.len().min(len as usize - skipped));
            let target = self.pointer(address + skipped as u64, now.len());
            // SAFETY: as in `get`.
            unsafe { ptr::copy_nonoverlapping(now.as_ptr(), target, now.len()) };
            (skip, bytes) = (skip - skipped, later);
        }
    }
}
