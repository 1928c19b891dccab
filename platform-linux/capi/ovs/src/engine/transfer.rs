//! A task as a series of aligned requests, one at a time.

use std::mem;
use std::ptr::NonNull;
use std::sync::Arc;

use blkring::backend::page_size;
use blkring::raw::Segment;
use blkring::{ErrorKind, Flags, Op, Request};

use super::{Link, Task};
use crate::heap::Block;

const MAX_DIRECT_BYTES: usize = 1 << 30;
const MAX_BOUNCE_BYTES: usize = 1 << 20;

pub(super) struct Transfer {
    pub(super) task: Arc<Task>,
    /// On how many lost connections it was in flight.
    pub(super) losses: u32,
    done_bytes: usize,
    /// How many of the task's bytes the request in flight covers.
    step_bytes: usize,
    bounce: Option<Bounce>,
}

/// Whole blocks that the task's bytes are copied through.
struct Bounce {
    block: Block,
    memory: Segment<'static>,
    offset: u64,
    /// Where in them the task's bytes start.
    skip_bytes: usize,
    /// What the device is doing with them. A write that covers them only in part reads first.
    op: Op,
}

impl Transfer {
    pub(super) fn new(task: Arc<Task>) -> Self {
        Self { task, losses: 0, done_bytes: 0, step_bytes: 0, bounce: None }
    }

    /// The first request for what is left. No earlier one may be in flight, and this transfer must
    /// stay until the request has completed or `link` has closed.
    pub(super) fn begin(&mut self, link: &mut Link) -> Result<Request, ErrorKind> {
        self.bounce = None;
        let (op, block_bytes) = (self.task.op, link.block_bytes());
        if op == Op::Flush {
            return Ok(Request::flush());
        }
        let position = self.task.offset + self.done_bytes as u64;
        let left_bytes = self.task.len - self.done_bytes;
        self.step_bytes = left_bytes.min(MAX_DIRECT_BYTES);
        if self.task.is_aligned(block_bytes)
            && let Some(start) = NonNull::new(self.cursor())
            && let Some(memory) = link.reach(start, self.step_bytes as u32)?
        {
            return Ok(request(op, position, memory, link));
        }
        let skip_bytes = position as usize & (block_bytes - 1);
        self.step_bytes = left_bytes.min(MAX_BOUNCE_BYTES - skip_bytes);
        let len = (skip_bytes + self.step_bytes).next_multiple_of(block_bytes);
        let block = link.heap.take(len).ok_or(ErrorKind::OutOfMemory)?;
        let memory = link.reach(block.start(), len as u32)?.ok_or(ErrorKind::Misaligned)?;
        let offset = position - skip_bytes as u64;
        let bounce = Bounce { block, memory, offset, skip_bytes, op: Op::Read };
        if op == Op::Write && self.step_bytes == len {
            return Ok(self.write_through(bounce, link));
        }
        self.bounce = Some(bounce);
        Ok(request(Op::Read, offset, memory, link))
    }

    /// The request that follows one that has succeeded, unless the task is done.
    pub(super) fn advance(&mut self, link: &mut Link) -> Result<Option<Request>, ErrorKind> {
        if let Some(bounce) = self.bounce.take().filter(|bounce| bounce.op == Op::Read) {
            if self.task.op == Op::Write {
                return Ok(Some(self.write_through(bounce, link)));
            }
            // SAFETY: both have `step_bytes` from there on, and the device is done with the bounce.
            unsafe { self.cursor().copy_from(bounce.inner(), self.step_bytes) };
        }
        self.done_bytes += self.step_bytes;
        (self.done_bytes < self.task.len).then(|| self.begin(link)).transpose()
    }

    /// Keeps a late answer out of the program's sight, once the heap has been withdrawn.
    pub(super) fn shield(&mut self) {
        if let Some(bounce) = self.bounce.take() {
            return mem::forget(bounce);
        }
        let len = if self.task.op == Op::Read { self.task.len } else { 0 };
        for at in (0..len).step_by(page_size()).chain(len.checked_sub(1)) {
            // SAFETY: the byte is the read's, which has not ended. The store copies its page.
            unsafe { self.task.memory.add(at).write_volatile(0) };
        }
    }

    fn write_through(&mut self, bounce: Bounce, link: &Link) -> Request {
        // SAFETY: both have `step_bytes` from there on, and the device does not have the bounce.
        unsafe { bounce.inner().copy_from(self.cursor(), self.step_bytes) };
        let bounce = self.bounce.insert(Bounce { op: Op::Write, ..bounce });
        request(Op::Write, bounce.offset, bounce.memory, link)
    }

    /// The first of the task's bytes that is not done.
    fn cursor(&self) -> *mut u8 {
        self.task.memory.wrapping_add(self.done_bytes)
    }
}

impl Bounce {
    fn inner(&self) -> *mut u8 {
        self.block.start().as_ptr().wrapping_add(self.skip_bytes)
    }
}

fn request(op: Op, offset: u64, memory: Segment<'_>, link: &Link) -> Request {
    let flags = if op == Op::Write { link.write_flags } else { Flags::empty() };
    // SAFETY: the memory is the task's or its bounce. The worker keeps both until it has taken the
    // completion or the queue has let go of them, and withdraws or leaks them otherwise.
    unsafe { Request::raw(op, offset, memory) }.flags(flags)
}
