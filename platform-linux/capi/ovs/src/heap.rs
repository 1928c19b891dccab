//! Memory that a server can share. It comes in a few large chunks, because a device takes only so
//! many mappings, and it outlives any one connection.

use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use blkring::MemoryRules;
use blkring::backend::Pages;

use crate::call::lock;

const MIN_BLOCK_BYTES: usize = 4096;
const MAX_BLOCK_BYTES: usize = 1 << 30;
const FIRST_CHUNK_BYTES: usize = 16 << 20;
/// Chunks double up to this size, unless one block needs more.
const LAST_CHUNK_BYTES: usize = 256 << 20;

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
