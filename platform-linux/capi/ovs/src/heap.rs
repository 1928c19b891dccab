//! An allocator of memory that can be shared with a server. It takes memory in a few large chunks,
//! because a device accepts only a limited number of mappings. The memory outlives any one
//! connection.

#![allow(unsafe_code, reason = "carves up shared mappings, and remaps them in place")]

use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use blkring::MemoryRules;
use blkring::backend::Pages;
use blkring_capi_common::lock;
use rustix::mm::{MapFlags, MremapFlags, ProtFlags, mmap, mremap_fixed, munmap};

use crate::ffi::{Result, required};

const MIN_ALLOCATION_BYTES: usize = 4096;
const MAX_ALLOCATION_BYTES: usize = 1 << 30;
const FIRST_CHUNK_BYTES: usize = 16 << 20;
/// Chunks double up to this size, unless one allocation needs more.
const MAX_CHUNK_BYTES: usize = 256 << 20;
const REMAP_RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Heap(Mutex<State>);

#[derive(Default)]
struct State {
    chunks: Vec<Arc<Pages>>,
    /// How much of the last chunk has been allocated.
    used_bytes: usize,
    /// Free lists, indexed by the base-2 logarithm of the allocation size.
    free: [Vec<Address>; MAX_ALLOCATION_BYTES.ilog2() as usize + 1],
}

#[derive(Clone, Copy)]
struct Address(NonNull<u8>);

// SAFETY: the address points into a chunk, which is plain memory that any thread may use.
unsafe impl Send for Address {}

/// Memory from the heap. Its size is a power of two, and it is aligned to 4096 bytes.
pub(crate) struct Allocation {
    start: Address,
    len: usize,
    heap: Arc<Heap>,
}

impl Heap {
    /// Allocates at least `len` bytes.
    pub(crate) fn alloc(self: &Arc<Self>, len: usize) -> Option<Allocation> {
        let len = (len <= MAX_ALLOCATION_BYTES)
            .then(|| len.max(MIN_ALLOCATION_BYTES).next_power_of_two())?;
        let mut state = lock(&self.0);
        let start =
            state.free[len.ilog2() as usize].pop().or_else(|| state.alloc_from_chunk(len))?;
        Some(Allocation { start, len, heap: self.clone() })
    }

    /// The chunk that contains all of the `len` bytes at `start`, if any does.
    pub(crate) fn chunk_of(&self, start: NonNull<u8>, len: usize) -> Option<Arc<Pages>> {
        let contains = |chunk: &&Arc<Pages>| {
            let span = chunk.span();
            let offset = start.addr().get().wrapping_sub(span.start.addr().get());
            span.len.checked_sub(offset).is_some_and(|remaining| len <= remaining)
        };
        lock(&self.0).chunks.iter().find(contains).cloned()
    }

    /// Remaps all chunks copy-on-write, to protect them from a device that has not stopped using
    /// them. They keep their addresses and contents, but the first store to a page now makes a
    /// private copy that the device cannot access. If the kernel is short of memory, this retries
    /// until it succeeds.
    ///
    /// # Safety
    /// It must be called at most once, and no heap memory may be given to a device afterwards.
    pub(crate) unsafe fn unshare(&self) {
        let chunks = lock(&self.0).chunks.clone();
        for chunk in chunks {
            // SAFETY: the chunk is still mapped shared, because `unshare` runs only once and a
            // failed attempt leaves the mapping as it was.
            while unsafe { make_private(&chunk) }.is_err() {
                thread::sleep(REMAP_RETRY_INTERVAL);
            }
        }
    }
}

/// Replaces a chunk's shared mapping with a private mapping of the same file. The new mapping is
/// made elsewhere and then moved into place, because a failed `MAP_FIXED` may leave a hole.
///
/// # Safety
/// The chunk must still be mapped shared. Otherwise its private changes would be lost.
unsafe fn make_private(chunk: &Pages) -> Result<()> {
    let span = chunk.span();
    let ((file, offset), len) = (required(span.file)?, span.len);
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE);
    // SAFETY: both mappings show the same file contents, and `mremap` replaces one with the other
    // atomically. A thread that uses the chunk meanwhile therefore loses no store.
    unsafe {
        let private =
            mmap(ptr::null_mut(), len, access, flags | MapFlags::NORESERVE, file, offset)?;
        let moved =
            mremap_fixed(private, len, len, MremapFlags::MAYMOVE, span.start.as_ptr().cast());
        moved.map(drop).inspect_err(|_| _ = munmap(private, len))
    }
}

impl State {
    fn alloc_from_chunk(&mut self, len: usize) -> Option<Address> {
        let last_bytes = self.chunks.last().map_or(0, |chunk| chunk.span().len);
        if last_bytes - self.used_bytes < len {
            let mut rules = MemoryRules::default();
            rules.needs_fd = true;
            let chunk_bytes = (2 * last_bytes).clamp(FIRST_CHUNK_BYTES, MAX_CHUNK_BYTES).max(len);
            self.chunks.push(Arc::new(Pages::new(chunk_bytes, &rules).ok()?));
            self.used_bytes = 0;
        }
        // SAFETY: the check above ensures that the last chunk has `len` bytes after `used_bytes`.
        let start = unsafe { self.chunks.last()?.span().start.add(self.used_bytes) };
        self.used_bytes += len;
        Some(Address(start))
    }
}

impl Allocation {
    pub(crate) fn start(&self) -> NonNull<u8> {
        self.start.0
    }
}

impl Drop for Allocation {
    /// Keeps the pages for reuse and does not return them to the kernel. A device may have pinned
    /// them, and would not see the pages that replaced them.
    fn drop(&mut self) {
        lock(&self.heap.0).free[self.len.ilog2() as usize].push(self.start);
    }
}
