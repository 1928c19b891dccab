//! The model's view of host memory. Like an IOMMU, it allows access only to what was mapped.

#![allow(
    unsafe_code,
    reason = "the model performs DMA through raw pointers into mapped host memory"
)]

use std::collections::BTreeMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;

use rustix::mm::{MapFlags, ProtFlags};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A shared mapping of a file.
#[derive(Debug)]
pub(super) struct Mapping(NonNull<[u8]>);

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub(super) fn new(fd: BorrowedFd<'_>, offset: u64, len: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no existing mapping is replaced.
        let start = unsafe {
            rustix::mm::mmap(ptr::null_mut(), len, access, MapFlags::SHARED, fd, offset)
        }?;
        let start = NonNull::new(start.cast()).expect("mmap succeeded");
        Ok(Self(NonNull::slice_from_raw_parts(start, len)))
    }

    pub(super) fn bytes(&self) -> NonNull<[u8]> {
        self.0
    }

    pub(super) fn word(&self, offset: usize) -> &AtomicU32 {
        assert!(offset + 4 <= self.0.len() && offset.is_multiple_of(4));
        // SAFETY: the assertion above shows that the word is aligned and inside the mapping, which
        // stays valid while `self` is borrowed.
        unsafe { AtomicU32::from_ptr(self.0.cast::<u8>().add(offset).cast().as_ptr()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `new` made this mapping, and nothing borrows it any more.
        unsafe { rustix::mm::munmap(self.0.cast().as_ptr(), self.0.len()) }.expect("munmap");
    }
}

/// An access to an address that is not mapped.
#[derive(Debug)]
pub(super) struct Unmapped(pub(super) u64);

/// Host memory by DMA address.
#[derive(Debug, Default)]
pub(super) struct HostMemory(BTreeMap<u64, NonNull<[u8]>>);

// SAFETY: `map` requires memory that is valid on every thread.
unsafe impl Send for HostMemory {}

impl HostMemory {
    /// # Safety
    /// `bytes` must stay valid until `unmap(address)`.
    pub(super) unsafe fn map(&mut self, address: u64, bytes: NonNull<[u8]>) {
        self.0.insert(address, bytes);
    }

    pub(super) fn unmap(&mut self, address: u64) {
        self.0.remove(&address);
    }

    pub(super) fn regions(&self) -> usize {
        self.0.len()
    }

    fn find(&self, address: u64, len: usize) -> Result<*mut u8, Unmapped> {
        let (start, bytes) = self.0.range(..=address).next_back().ok_or(Unmapped(address))?;
        let offset = (address - start) as usize;
        if offset.saturating_add(len) > bytes.len() {
            return Err(Unmapped(address));
        }
        Ok(bytes.cast::<u8>().as_ptr().wrapping_add(offset))
    }

    pub(super) fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Unmapped> {
        let from = self.find(address, into.len())?;
        // SAFETY: `find` checked the range, and `into` is the model's own memory.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) };
        Ok(())
    }

    pub(super) fn write(&self, address: u64, from: &[u8]) -> Result<(), Unmapped> {
        let into = self.find(address, from.len())?;
        // SAFETY: `find` checked the range, and `from` is the model's own memory.
        unsafe { into.copy_from_nonoverlapping(from.as_ptr(), from.len()) };
        Ok(())
    }

    pub(super) fn get<T: FromBytes + IntoBytes + Immutable>(
        &self,
        address: u64,
    ) -> Result<T, Unmapped> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes())?;
        Ok(value)
    }

    pub(super) fn word(&self, address: u64) -> Result<&AtomicU32, Unmapped> {
        let word = self.find(address, 4)?.cast::<u32>();
        assert!(word.is_aligned());
        // SAFETY: the word is aligned, and `find` checked that it is mapped. Unmapping needs `&mut
        // self`, so it stays mapped while `self` is borrowed.
        Ok(unsafe { AtomicU32::from_ptr(word) })
    }
}
