//! One connection's data buffers, which are reused, and bounded alone and together.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::{Buffer, Device, Result};

/// The largest buffer, which is what an NBD client may assume without asking.
pub(super) const MAX_BYTES: usize = 32 << 20;
const MIN_BYTES: usize = 4096;
/// What a connection can have whatever the others do.
const OWN_BYTES: usize = 1 << 20;
/// What all connections together can have beyond their own.
const COMMON_BYTES: usize = 256 << 20;
const SIZES: usize = (MAX_BYTES / MIN_BYTES).ilog2() as usize + 1;

/// The memory that connections share.
#[derive(Default)]
pub(super) struct Budget {
    used_bytes: AtomicUsize,
    /// Asks connections to give back what they do not need at the moment.
    is_short: AtomicBool,
}

pub(super) struct Buffers<'a> {
    budget: &'a Budget,
    /// Made on first use and dropped when idle, with the memory that it cuts buffers from.
    source: Option<Device>,
    /// By size, each a power of two.
    spare: [Vec<Buffer>; SIZES],
    /// In all buffers, spare or in use.
    held_bytes: usize,
}

fn size_index(len: usize) -> usize {
    (len.max(MIN_BYTES).next_power_of_two() / MIN_BYTES).ilog2() as usize
}

impl<'a> Buffers<'a> {
    pub(super) fn new(budget: &'a Budget) -> Self {
        Self { budget, source: None, spare: Default::default(), held_bytes: 0 }
    }

    /// A buffer of up to [`MAX_BYTES`], or `None` if the connection has to wait for memory.
    #[inline]
    pub(super) fn take(&mut self, device: &Device, len: usize) -> Result<Option<Buffer>> {
        let index = size_index(len);
        let mut buffer = match self.spare[index].pop() {
            None => self.make(device, MIN_BYTES << index)?,
            spare => spare,
        };
        buffer.iter_mut().for_each(|buffer| buffer.set_len(len));
        Ok(buffer)
    }

    #[inline]
    pub(super) fn give(&mut self, buffer: Buffer) {
        if self.held_bytes > OWN_BYTES && self.budget.is_short.load(Relaxed) {
            self.hold(self.held_bytes - buffer.capacity());
        } else {
            self.spare[size_index(buffer.capacity())].push(buffer);
        }
    }

    /// Frees the spare buffers.
    pub(super) fn trim(&mut self) {
        let spare = self.spare.iter_mut().flat_map(std::mem::take);
        let freed_bytes: usize = spare.map(|buffer| buffer.capacity()).sum();
        self.hold(self.held_bytes - freed_bytes);
        self.source.take_if(|_| self.held_bytes == 0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held_bytes == 0
    }

    #[cold]
    fn make(&mut self, device: &Device, bytes: usize) -> Result<Option<Buffer>> {
        if !self.hold(self.held_bytes + bytes) {
            self.trim();
            if !self.hold(self.held_bytes + bytes) {
                return Ok(None);
            }
        }
        let source = match &self.source {
            Some(source) => source,
            None => self.source.insert(Device::from_backend(device.backend().clone(), false)?),
        };
        source.buffer(bytes).map(Some)
    }

    /// Changes what this connection holds, if the limits allow.
    fn hold(&mut self, bytes: usize) -> bool {
        if bytes > MAX_BYTES {
            return false;
        }
        let [before, after] = [self.held_bytes, bytes].map(|it| it.saturating_sub(OWN_BYTES));
        let change = |used: usize| Some(used - before + after).filter(|it| *it <= COMMON_BYTES);
        let is_granted = self.budget.used_bytes.fetch_update(Relaxed, Relaxed, change).is_ok();
        if after > before {
            self.budget.is_short.store(!is_granted, Relaxed);
        }
        if is_granted {
            self.held_bytes = bytes;
        }
        is_granted
    }
}

impl Drop for Buffers<'_> {
    fn drop(&mut self) {
        self.hold(0);
    }
}
