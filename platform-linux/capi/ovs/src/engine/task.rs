//! One I/O request from the program.

#![allow(unsafe_code, reason = "a task carries the C caller's buffer pointer between threads")]

use std::ops::Range;
use std::ptr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blkring::Op;

use crate::completion::Completion;
use crate::ffi::{Errno, Result};
use crate::latch::Latch;

/// Whether the caller blocks until the task ends. An asynchronous task may have a completion.
pub(crate) enum Mode {
    Sync,
    Async(Option<Arc<Completion>>),
}

/// A read or a write at any alignment, or a flush.
pub(crate) struct Task {
    pub(crate) op: Op,
    pub(super) offset: u64,
    pub(super) memory: *mut u8,
    pub(super) len: usize,
    mode: Mode,
    /// For a flush: the first failure among the tasks that it waits for.
    pub(super) earlier_error: OnceLock<Errno>,
    result: OnceLock<Result<usize>>,
    pub(crate) latch: Latch,
}

// SAFETY: only the worker dereferences `memory`, and the caller of `new` guarantees that it stays
// valid until the task has ended.
unsafe impl Send for Task {}
// SAFETY: other threads never dereference `memory`, and the other fields are `Sync`.
unsafe impl Sync for Task {}

impl Task {
    /// # Safety
    /// The `len` bytes at `memory` must stay valid until the task has ended, and nothing else may
    /// modify them meanwhile. For a read they must be writable, and nothing else may read them.
    pub(crate) unsafe fn new(op: Op, offset: u64, memory: *mut u8, len: usize, mode: Mode) -> Self {
        let (earlier_error, result, latch) = Default::default();
        Self { op, offset, memory, len, mode, earlier_error, result, latch }
    }

    pub(super) fn flush() -> Self {
        // SAFETY: the task has no memory.
        unsafe { Self::new(Op::Flush, 0, ptr::null_mut(), 0, Mode::Sync) }
    }

    pub(crate) fn end(&self, result: Result<usize>) {
        let _ = self.result.set(result.and(self.earlier_error.get().map_or(result, |it| Err(*it))));
        self.latch.set();
    }

    pub(crate) fn result(&self) -> Option<Result<usize>> {
        self.result.get().copied()
    }

    /// Blocks until the task ends. There is no time-out here, because only the worker knows when
    /// the device has stopped using the memory.
    pub(crate) fn wait(&self) -> Result<usize> {
        self.latch.wait(Duration::MAX);
        self.result().unwrap_or(Err(Errno::IO))
    }

    pub(super) fn is_asynchronous(&self) -> bool {
        matches!(self.mode, Mode::Async(_))
    }

    pub(crate) fn completion(&self) -> Option<&Arc<Completion>> {
        match &self.mode {
            Mode::Sync => None,
            Mode::Async(completion) => completion.as_ref(),
        }
    }

    pub(super) fn is_aligned(&self, block_bytes: usize) -> bool {
        (self.offset | self.len as u64) & (block_bytes as u64 - 1) == 0
    }

    /// The task's byte range, rounded out to whole blocks.
    pub(super) fn block_range(&self, block_bytes: usize) -> Range<u64> {
        let mask = block_bytes as u64 - 1;
        self.offset & !mask..(self.offset + self.len as u64 + mask) & !mask
    }
}
