//! A connection's cache of data buffers, with a memory limit for each connection and one for all.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::{Buffer, Device, Result};

/// The largest buffer, and the most that one connection can hold. It is the maximum payload that an
/// NBD client may assume without negotiating block sizes.
pub(super) const MAX_BUFFER_BYTES: usize = 32 << 20;
const MIN_BUFFER_BYTES: usize = 4096;
/// The memory that each connection is guaranteed, whatever the others use.
const RESERVED_BYTES: usize = 1 << 20;
/// The memory that all connections together may use beyond their reserved amounts.
const SHARED_BYTES: usize = 256 << 20;
const SIZE_CLASSES: usize = (MAX_BUFFER_BYTES / MIN_BUFFER_BYTES).ilog2() as usize + 1;

/// Accounts for the use of [`SHARED_BYTES`].
#[derive(Default)]
pub(super) struct Budget {
    used_bytes: AtomicUsize,
    /// Set when the last request for shared memory was refused. Connections that exceed their
    /// reserved amount then free buffers instead of caching them.
    is_exhausted: AtomicBool,
}

pub(super) struct BufferCache<'a> {
    budget: &'a Budget,
    /// A separate handle to the device, whose memory regions the buffers are carved from. It is
    /// dropped when the cache is empty, which frees those regions.
    allocator: Option<Device>,
    /// A free list for each size class. The sizes are powers of two.
    free: [Vec<Buffer>; SIZE_CLASSES],
    /// The total capacity of this connection's buffers, whether free or in use.
    held_bytes: usize,
}

fn size_class(len: usize) -> usize {
    (len.max(MIN_BUFFER_BYTES).next_power_of_two() / MIN_BUFFER_BYTES).ilog2() as usize
}

impl<'a> BufferCache<'a> {
    pub(super) fn new(budget: &'a Budget) -> Self {
        Self { budget, allocator: None, free: Default::default(), held_bytes: 0 }
    }

    /// Allocates a buffer of up to [`MAX_BUFFER_BYTES`], or returns `None` if a limit has been
    /// reached and the request has to wait.
    #[inline]
    pub(super) fn alloc(&mut self, device: &Device, len: usize) -> Result<Option<Buffer>> {
        let class = size_class(len);
        let mut buffer = match self.free[class].pop() {
            None => self.alloc_new(device, MIN_BUFFER_BYTES << class)?,
            free => free,
        };
        buffer.iter_mut().for_each(|buffer| buffer.set_len(len));
        Ok(buffer)
    }

    #[inline]
    pub(super) fn recycle(&mut self, buffer: Buffer) {
        if self.held_bytes > RESERVED_BYTES && self.budget.is_exhausted.load(Relaxed) {
            self.set_held_bytes(self.held_bytes - buffer.capacity());
        } else {
            self.free[size_class(buffer.capacity())].push(buffer);
        }
    }

    /// Frees the cached buffers.
    pub(super) fn trim(&mut self) {
        let free = self.free.iter_mut().flat_map(std::mem::take);
        let freed_bytes: usize = free.map(|buffer| buffer.capacity()).sum();
        self.set_held_bytes(self.held_bytes - freed_bytes);
        self.allocator.take_if(|_| self.held_bytes == 0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held_bytes == 0
    }

    #[cold]
    fn alloc_new(&mut self, device: &Device, bytes: usize) -> Result<Option<Buffer>> {
        if !self.set_held_bytes(self.held_bytes + bytes) {
            self.trim();
            if !self.set_held_bytes(self.held_bytes + bytes) {
                return Ok(None);
            }
        }
        let allocator = match &self.allocator {
            Some(allocator) => allocator,
            None => self.allocator.insert(Device::from_backend(device.backend().clone(), false)?),
        };
        allocator.buffer(bytes).map(Some)
    }

    /// Sets `held_bytes` and updates the budget. Returns false, leaving both amounts unchanged, if
    /// that would exceed a limit.
    fn set_held_bytes(&mut self, bytes: usize) -> bool {
        if bytes > MAX_BUFFER_BYTES {
            return false;
        }
        let [before, after] = [self.held_bytes, bytes].map(|it| it.saturating_sub(RESERVED_BYTES));
        let change = |used: usize| Some(used - before + after).filter(|it| *it <= SHARED_BYTES);
        let is_granted = self.budget.used_bytes.fetch_update(Relaxed, Relaxed, change).is_ok();
        if after > before {
            self.budget.is_exhausted.store(!is_granted, Relaxed);
        }
        if is_granted {
            self.held_bytes = bytes;
        }
        is_granted
    }
}

impl Drop for BufferCache<'_> {
    fn drop(&mut self) {
        self.set_held_bytes(0);
    }
}
