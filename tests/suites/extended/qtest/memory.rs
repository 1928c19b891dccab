//! DMA memory that lies in the file which QEMU uses as its machine's RAM.
#![allow(unsafe_code, reason = "implements `Hal` and `Mapper`, and maps QEMU's RAM")]

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use blkring::backend::{Arena, Mapped, Mapper, Span};
use blkring::{Buffer, Domain, MemoryRules, RequestError};
use blkring_drivers::hal::Hal;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::mm::{MapFlags, ProtFlags, mmap};

/// Addresses are not reused, so this bounds the sum of all allocations. The file is sparse.
pub(super) const RAM_BYTES: u64 = 2 << 30;
/// The firmware lies below this address.
const FIRST_ADDRESS: u64 = 1 << 20;

pub(super) struct Ram {
    file: File,
    domain: Domain,
    next_address: AtomicU64,
}

// SAFETY: `map` puts the file's pages in the place of the span's, and the offset in the file is the
// guest physical address at which the device reaches them.
unsafe impl Mapper for Ram {
    fn rules(&self) -> MemoryRules {
        MemoryRules::default()
    }

    /// This zeroes the span, so it suits only new regions.
    unsafe fn map(&self, span: Span<'_>) -> blkring::Result<Mapped> {
        let dma_address = self.next_address.fetch_add(span.len as u64, Ordering::Relaxed);
        assert!(dma_address + span.len as u64 <= RAM_BYTES, "the machine's RAM is used up");
        let (start, access) = (span.start.as_ptr().cast(), ProtFlags::READ | ProtFlags::WRITE);
        let flags = MapFlags::SHARED | MapFlags::FIXED;
        // SAFETY: the span is the whole of a new region, to which no reference exists yet.
        unsafe { mmap(start, span.len, access, flags, &self.file, dma_address) }.unwrap();
        Ok(Mapped { domain: self.domain, dma_address, key: 0 })
    }

    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> blkring::Result<()> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&self.file, punch, mapped.dma_address, span.len as u64).unwrap();
        Ok(())
    }
}

pub(super) struct RamHal {
    pub ram: Arc<Ram>,
    arena: Arena,
}

impl RamHal {
    pub(super) fn new(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let ram =
            Arc::new(Ram { file, domain: Domain::unique(), next_address: FIRST_ADDRESS.into() });
        Self { arena: Arena::new(Some(ram.clone())), ram }
    }
}

// SAFETY: the memory is mapped by `Ram`, and the device is a process that sees the same caches.
unsafe impl Hal for RamHal {
    fn domain(&self) -> Domain {
        self.ram.domain
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        Ok(self.arena.take(len, alignment)?)
    }

    fn now(&self) -> Duration {
        blkring::backend::now()
    }

    /// Sleeps, because QEMU may need this CPU to make progress.
    fn pause(&self) {
        std::thread::sleep(Duration::from_micros(200));
    }
}
