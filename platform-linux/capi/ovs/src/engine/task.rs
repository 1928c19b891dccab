//! One request of the program's.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blkring::Op;

use crate::call::{Errno, Result};
use crate::completion::Completion;
use crate::latch::Latch;

/// What the caller does once it has submitted a task.
pub(crate) enum Caller {
    Waits,
    GoesOn(Option<Arc<Completion>>),
}

/// A read or a write at any alignment, or a flush.
pub(crate) struct Task {
    pub(super) op: Op,
    pub(super) offset: u64,
    pub(super) memory: *mut u8,
    pub(super) len: usize,
    caller: Caller,
    /// For a flush: the first failure among the tasks that it waits for.
    pub(super) earlier_failure: OnceLock<Errno>,
    result: OnceLock<Result<usize>>,
    pub(crate) latch: Latch,
}

// SAFETY: only the worker follows the pointer, as `new` allows.
unsafe impl Send for Task {}
// SAFETY: as for `Send`.
unsafe impl Sync for Task {}

impl Task {
    /// # Safety
    /// The `len` bytes at `memory` are the task's until it has ended, and writable for a read.
    pub(crate) unsafe fn new(
        op: Op,
        offset: u64,
        memory: *mut u8,
        len: usize,
        caller: Caller,
    ) -> Self {
        let (earlier_failure, result, latch) = Default::default();
        Self { op, offset, memory, len, caller, earlier_failure, result, latch }
    }

    pub(crate) fn end(&self, result: Result<usize>) {
        let _ =
            self.result.set(result.and(self.earlier_failure.get().map_or(result, |it| Err(*it))));
        self.latch.open();
    }

    pub(crate) fn result(&self) -> Option<Result<usize>> {
        self.result.get().copied()
    }

    /// The deadline is the worker's: only it knows when the memory can be handed back.
    pub(crate) fn wait(&self) -> Result<usize> {
        self.latch.wait(Duration::MAX);
        self.result().unwrap_or(Err(Errno::IO))
    }

    pub(super) fn is_asynchronous(&self) -> bool {
        matches!(self.caller, Caller::GoesOn(_))
    }

    pub(super) fn completion(&self) -> Option<&Arc<Completion>> {
        match &self.caller {
            Caller::Waits => None,
            Caller::GoesOn(completion) => completion.as_ref(),
        }
    }

    pub(super) fn is_aligned(&self, block_bytes: usize) -> bool {
        (self.offset | self.len as u64) & (block_bytes as u64 - 1) == 0
    }

    /// Whether it reads a block in order to write a part of it.
    pub(super) fn patches(&self, block_bytes: usize) -> bool {
        self.op == Op::Write && !self.is_aligned(block_bytes)
    }

    /// The whole blocks that it touches, in bytes.
    pub(super) fn cover(&self, block_bytes: usize) -> Range<u64> {
        let mask = block_bytes as u64 - 1;
        self.offset & !mask..(self.offset + self.len as u64 + mask) & !mask
    }
}
