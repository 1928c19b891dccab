//! Memory that a server can share. It comes in a few large chunks, because a device takes only so
//! many mappings, and it outlives any one connection.

use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use blkring::MemoryRules;
use blkring::backend::Pages;
use rustix::mm::{MapFlags, MremapFlags, ProtFlags, mmap, mremap_fixed, munmap};

use crate::call::{Result, given, lock};

const MIN_BLOCK_BYTES: usize = 4096;
const MAX_BLOCK_BYTES: usize = 1 << 30;
const FIRST_CHUNK_BYTES: usize = 16 << 20;
/// Chunks double up to this size, unless one block needs more.
const LAST_CHUNK_BYTES: usize = 256 << 20;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Heap(Mutex<State>);

#[derive(Default)]
struct State {
    chunks: Vec<Arc<Pages>>,
    /// How much of the last chunk has been given out.
    used_bytes: usize,
    /// Freed blocks, by the logarithm of their size.
    free: [Vec<Address>; MAX_BLOCK_BYTES.ilog2() as usize + 1],
}

#[derive(Clone, Copy)]
struct Address(NonNull<u8>);

// SAFETY: it points into a chunk, which any thread may use.
unsafe impl Send for Address {}

/// A power of two of bytes, at a multiple of 4096.
pub(crate) struct Block {
    start: Address,
    len: usize,
    heap: Arc<Heap>,
}

impl Heap {
    /// At least `len` bytes.
    pub(crate) fn take(self: &Arc<Self>, len: usize) -> Option<Block> {
        let len = (len <= MAX_BLOCK_BYTES).then(|| len.max(MIN_BLOCK_BYTES).next_power_of_two())?;
        let mut state = lock(&self.0);
        let start = state.free[len.ilog2() as usize].pop().or_else(|| state.cut(len))?;
        Some(Block { start, len, heap: self.clone() })
    }

    /// The chunk that has all of the `len` bytes at `start`.
    pub(crate) fn chunk_of(&self, start: NonNull<u8>, len: usize) -> Option<Arc<Pages>> {
        let holds = |chunk: &&Arc<Pages>| {
            let span = chunk.span();
            let skip = start.addr().get().wrapping_sub(span.start.addr().get());
            span.len.checked_sub(skip).is_some_and(|room| len <= room)
        };
        lock(&self.0).chunks.iter().find(holds).cloned()
    }

    /// Parts the chunks from a device that will not let go of them. They keep their addresses and
    /// contents, but the first store to a page now makes a copy of it that the device cannot reach.
    /// This waits if the kernel is short of memory.
    ///
    /// # Safety
    /// It is called once at most, and no device is given any of the heap afterwards.
    pub(crate) unsafe fn withdraw(&self) {
        let chunks = lock(&self.0).chunks.clone();
        for chunk in chunks {
            // SAFETY: the caller's promise.
            while unsafe { make_private(&chunk) }.is_err() {
                thread::sleep(SHORTAGE_PAUSE);
            }
        }
    }
}

/// The new mapping is made aside, because `MAP_FIXED` may leave a hole when it fails.
///
/// # Safety
/// The chunk is still mapped shared.
unsafe fn make_private(chunk: &Pages) -> Result<()> {
    let span = chunk.span();
    let ((file, offset), len) = (given(span.file)?, span.len);
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE);
    // SAFETY: both mappings show the same file, and one replaces the other in a single step. So a
    // thread that uses the chunk meanwhile loses no store.
    unsafe {
        let private =
            mmap(ptr::null_mut(), len, access, flags | MapFlags::NORESERVE, file, offset)?;
        let moved =
            mremap_fixed(private, len, len, MremapFlags::MAYMOVE, span.start.as_ptr().cast());
        moved.map(drop).inspect_err(|_| _ = munmap(private, len))
    }
}

impl State {
    fn cut(&mut self, len: usize) -> Option<Address> {
        let last_bytes = self.chunks.last().map_or(0, |chunk| chunk.span().len);
        if last_bytes - self.used_bytes < len {
            let mut rules = MemoryRules::default();
            rules.needs_fd = true;
            let chunk_bytes = (2 * last_bytes).clamp(FIRST_CHUNK_BYTES, LAST_CHUNK_BYTES).max(len);
            self.chunks.push(Arc::new(Pages::new(chunk_bytes, &rules).ok()?));
            self.used_bytes = 0;
        }
        // SAFETY: the last chunk has `len` bytes after those that are used.
        let start = unsafe { self.chunks.last()?.span().start.add(self.used_bytes) };
        self.used_bytes += len;
        Some(Address(start))
    }
}

impl Block {
    pub(crate) fn start(&self) -> NonNull<u8> {
        self.start.0
    }
}

impl Drop for Block {
    /// The pages stay. A device may have pinned them, and would not see their successors.
    fn drop(&mut self) {
        lock(&self.heap.0).free[self.len.ilog2() as usize].push(self.start);
    }
}
