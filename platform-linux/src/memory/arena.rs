//! Small buffers cut from shared chunks of memory, whose space is reused when they are dropped.

#![allow(unsafe_code, reason = "makes buffers of raw memory")]

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use super::free_space::FreeSpace;
use super::mapped_pages::MappedPages;
use super::{Mapper, allocate};
use crate::raw::RegionHeader;
use crate::sys::mmap::page_size;
use crate::sys::sync::lock;
use crate::{Buffer, Error, ErrorKind, Region, Result};

/// Allocates small buffers from shared chunks, because a device supports only a limited number of
/// mappings.
pub struct Arena {
    mapper: Option<Arc<dyn Mapper>>,
    /// Held throughout an allocation, so that racing threads do not each map a chunk. Dropping a
    /// buffer needs only `chunks`, which is never locked while the mapper is called.
    allocating: Mutex<()>,
    chunks: Arc<Mutex<Chunks>>,
}

#[derive(Default)]
struct Chunks {
    by_address: BTreeMap<usize, Chunk>,
    free: FreeSpace,
    /// The chunk that is kept even when it is empty, for as long as the arena exists.
    newest: Option<usize>,
    /// The chunks in which a buffer was dropped since free pages were last given to the kernel.
    untrimmed: BTreeSet<usize>,
    /// An estimate of how much of their free space is resident.
    untrimmed_bytes: usize,
}

struct Chunk {
    memory: MappedPages,
    buffers: usize,
    /// No buffer has reached this address yet, so the bytes from here on are still zeros.
    unused_from: usize,
}

/// What one buffer owns. The header comes first, so that a pointer to it leads back here.
#[repr(C)]
struct Allocation {
    header: RegionHeader,
    addresses: Range<usize>,
    chunks: Arc<Mutex<Chunks>>,
}

/// Space that has been set aside for a buffer.
struct Reserved {
    start: NonNull<u8>,
    header: RegionHeader,
    /// How many of its first bytes an earlier buffer may have written.
    dirty_bytes: usize,
}

impl Arena {
    const CHUNK_BYTES: usize = 512 << 10;
    /// The chunk size for a device that supports few mappings. Pages take no memory until they are
    /// used.
    const LARGE_CHUNK_BYTES: usize = 16 << 20;
    /// How much freed space may stay resident, so that reusing it costs no page fault.
    const UNTRIMMED_BYTES: usize = 4 << 20;

    /// An arena whose memory `mapper` maps.
    pub fn new(mapper: Option<Arc<dyn Mapper>>) -> Self {
        Self { mapper, allocating: Mutex::new(()), chunks: Arc::default() }
    }

    /// A zeroed buffer at a multiple of `alignment`.
    pub fn take(&self, len: usize, alignment: usize) -> Result<Buffer> {
        if !alignment.is_power_of_two() {
            return Err(Error::new(ErrorKind::InvalidInput, "the alignment is not a power of two"));
        }
        let rules = self.mapper.as_ref().map(|mapper| mapper.rules()).unwrap_or_default();
        let has_few_mappings = rules.max_mappings < 64;
        // SPDK's vfio-user target supports few mappings. When a region is unmapped, it also drops a
        // ring that lies at the very start of the following region. The first page is therefore
        // left unused.
        let gap = if has_few_mappings { page_size() } else { 0 };
        let needed = len.max(1).saturating_add(gap + alignment.saturating_sub(page_size()));
        let usual = if has_few_mappings { Self::LARGE_CHUNK_BYTES } else { Self::CHUNK_BYTES };
        let usual = usual.max(rules.alignment);
        if needed >= usual {
            let mut region = allocate(self.mapper.clone(), needed)?;
            drop(region.take_aligned(gap, 1)?);
            return Ok(region.take_aligned(len, alignment)?);
        }

        // Rounding up keeps slivers that are too small to use from lying between buffers.
        let reserved_len = len.max(1).next_multiple_of(64);
        let allocating = lock(&self.allocating);
        let found = lock(&self.chunks).reserve(reserved_len, alignment);
        let Reserved { start, header, dirty_bytes } = match found {
            Some(reserved) => reserved,
            None => {
                let memory = MappedPages::new(self.mapper.clone(), usual)?;
                let mut chunks = lock(&self.chunks);
                let retired = chunks.add(memory, gap);
                let reserved = chunks.reserve(reserved_len, alignment);
                drop(chunks);
                drop(retired);
                reserved.ok_or(ErrorKind::OutOfMemory)?
            }
        };
        drop(allocating);

        let allocation = Box::new(Allocation {
            header: header.on_release(release),
            addresses: start.addr().get()..start.addr().get() + reserved_len,
            chunks: self.chunks.clone(),
        });
        // SAFETY: the space is ours alone. Its chunk stays mapped until `release` gives it back.
        let mut region = unsafe {
            start.write_bytes(0, dirty_bytes);
            Region::from_raw(start, len, NonNull::from(Box::leak(allocation)).cast())
        };
        Ok(region.take_aligned(len, 1)?)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let retired = lock(&self.chunks).set_newest(None);
        drop(retired);
    }
}

unsafe fn release(header: NonNull<RegionHeader>) {
    // SAFETY: `take` leaked this box, and the last part of its buffer is gone.
    let allocation = unsafe { Box::from_raw(header.cast::<Allocation>().as_ptr()) };
    let retired = lock(&allocation.chunks).give_back(allocation.addresses.clone());
    drop(retired);
}

// A method that retires a chunk returns it, so that the caller unmaps it after unlocking.
impl Chunks {
    /// Adds a chunk, whose first `gap` bytes are never used.
    fn add(&mut self, memory: MappedPages, gap: usize) -> Option<Chunk> {
        let Range { start, end } = memory.addresses();
        self.free.insert(start + gap..end, &(start..end));
        self.by_address.insert(start, Chunk { memory, buffers: 0, unused_from: start });
        self.set_newest(Some(start))
    }

    fn set_newest(&mut self, newest: Option<usize>) -> Option<Chunk> {
        let previous = std::mem::replace(&mut self.newest, newest)?;
        self.retire_if_empty(previous)
    }

    fn reserve(&mut self, len: usize, alignment: usize) -> Option<Reserved> {
        let address = self.free.take(len, alignment)?;
        let chunk = self.holding(address);
        let dirty_bytes = chunk.unused_from.saturating_sub(address).min(len);
        chunk.unused_from = chunk.unused_from.max(address + len);
        chunk.buffers += 1;
        let (start, header) = (chunk.memory.pointer_to(address), chunk.memory.new_header());
        self.untrimmed_bytes = self.untrimmed_bytes.saturating_sub(dirty_bytes);
        Some(Reserved { start, header, dirty_bytes })
    }

    fn give_back(&mut self, addresses: Range<usize>) -> Option<Chunk> {
        let chunk = self.holding(addresses.start);
        chunk.buffers -= 1;
        let bounds = chunk.memory.addresses();
        if chunk.memory.can_discard() {
            self.untrimmed.insert(bounds.start);
            self.untrimmed_bytes += addresses.len();
        }
        self.free.insert(addresses, &bounds);
        let retired = self.retire_if_empty(bounds.start);
        if self.untrimmed_bytes > Arena::UNTRIMMED_BYTES {
            self.trim();
        }
        retired
    }

    fn holding(&mut self, address: usize) -> &mut Chunk {
        self.by_address.range_mut(..=address).next_back().expect("the address is in a chunk").1
    }

    fn retire_if_empty(&mut self, start: usize) -> Option<Chunk> {
        if self.newest == Some(start) || self.by_address[&start].buffers != 0 {
            return None;
        }
        let chunk = self.by_address.remove(&start)?;
        self.free.remove_within(chunk.memory.addresses());
        self.untrimmed.remove(&start);
        Some(chunk)
    }

    /// Gives the kernel the pages that are wholly free.
    fn trim(&mut self) {
        self.untrimmed_bytes = 0;
        for start in std::mem::take(&mut self.untrimmed) {
            let memory = &self.by_address[&start].memory;
            // SAFETY: only a chunk that can discard pages is listed. No buffer has these bytes, and
            // none can get them while the lock is held.
            unsafe { memory.discard(self.free.within(memory.addresses())) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::{Mapped, MemoryRules, Span};

    struct FewMappings;

    // SAFETY: no device is given the addresses.
    unsafe impl Mapper for FewMappings {
        fn rules(&self) -> MemoryRules {
            MemoryRules { max_mappings: 16, ..MemoryRules::default() }
        }

        unsafe fn map(&self, _: Span<'_>) -> Result<Mapped> {
            Ok(Mapped { domain: crate::Domain::unique(), dma_address: 0, key: 0 })
        }

        unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn no_ring_starts_a_region_that_spdk_may_map() {
        for len in [4096, Arena::LARGE_CHUNK_BYTES] {
            let buffer = Arena::new(Some(Arc::new(FewMappings))).take(len, 4096).unwrap();
            assert_eq!(buffer.segment().dma_address(), page_size() as u64);
        }
    }
}
