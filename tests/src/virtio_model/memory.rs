//! The model's DMA access to the driver's memory.
#![allow(unsafe_code, reason = "the model does DMA through raw pointers into the driver's memory")]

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
        // SAFETY: `Memory::add` created this mapping for the region, and no pointer into it
        // outlives a call on `Memory`.
        unsafe { munmap(self.start as *mut _, self.len as usize) }.unwrap();
    }
}

/// The regions that a vhost-user front end has shared. With `None`, a DMA address is a pointer in
/// this process.
#[derive(Default)]
pub(super) struct Memory(Option<Vec<Region>>);

impl Memory {
    pub(super) fn clear(&mut self) {
        self.0 = Some(Vec::new());
    }

    pub(super) fn add(&mut self, address: u64, len: u64, file: &OwnedFd, offset: u64) {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so no existing mapping is replaced.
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
        // SAFETY: the address comes from the driver, which must keep the memory valid while the
        // device has it. That is the property under test.
        unsafe { pointer.read_volatile() }
    }

    pub(super) fn set<T: IntoBytes>(&self, address: u64, value: T) {
        let pointer = self.pointer(address, size_of::<T>()).cast::<T>();
        assert!(pointer.is_aligned(), "{address:#x} is misaligned");
        // SAFETY: the driver must keep memory valid while the device has it, as in `get`.
        unsafe { pointer.write_volatile(value) }
    }

    pub(super) fn gather(&self, buffers: &[(u64, u32)]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for &(address, len) in buffers {
            let len = len as usize;
            // SAFETY: the driver must keep memory valid while the device has it, as in `get`.
            bytes.extend(unsafe { std::slice::from_raw_parts(self.pointer(address, len), len) });
        }
        bytes
    }

    /// Writes `bytes` over `buffers`, from `skip` bytes into them.
    pub(super) fn scatter(&self, buffers: &[(u64, u32)], mut skip: usize, mut bytes: &[u8]) {
        for &(address, len) in buffers {
            let skipped = skip.min(len as usize);
            let (chunk, rest) = bytes.split_at(bytes.len().min(len as usize - skipped));
            let target = self.pointer(address + skipped as u64, chunk.len());
            // SAFETY: the driver must keep memory valid while the device has it, as in `get`.
            unsafe { ptr::copy_nonoverlapping(chunk.as_ptr(), target, chunk.len()) };
            (skip, bytes) = (skip - skipped, rest);
        }
    }
}
