//! Executes a task as a series of aligned requests, one at a time. Data that the device cannot
//! transfer in place goes through a bounce buffer.

#![allow(unsafe_code, reason = "copies to and from the C caller's buffer, and submits it raw")]

use std::mem;
use std::ptr::NonNull;
use std::sync::Arc;

use blkring::raw::Segment;
use blkring::{ErrorKind, Flags, Op, Request};
use rustix::param::page_size;

use super::{Connection, Task};
use crate::heap::Allocation;

const MAX_DIRECT_BYTES: usize = 1 << 30;
const MAX_BOUNCE_BYTES: usize = 1 << 20;

pub(super) struct Transfer {
    pub(super) task: Arc<Task>,
    /// The number of connections that were lost while it was in flight.
    pub(super) lost_connections: u32,
    done_bytes: usize,
    /// How many of the task's bytes the request in flight covers.
    step_bytes: usize,
    bounce: Option<Bounce>,
}

/// A bounce buffer of whole blocks, and the volume offset that it covers.
struct Bounce {
    allocation: Allocation,
    memory: Segment<'static>,
    offset: u64,
    /// The offset in the buffer at which the task's data starts.
    skip_bytes: usize,
    /// The operation in flight on the buffer. A write to part of a block reads it first.
    op: Op,
}

impl Transfer {
    pub(super) fn new(task: Arc<Task>) -> Self {
        Self { task, lost_connections: 0, done_bytes: 0, step_bytes: 0, bounce: None }
    }

    /// Builds the first request for the rest of the task. No earlier request may be in flight, and
    /// this transfer must be kept until the request has completed or `connection` has closed.
    pub(super) fn begin(&mut self, connection: &mut Connection) -> Result<Request, ErrorKind> {
        self.bounce = None;
        let (op, block_bytes) = (self.task.op, connection.block_bytes());
        if op == Op::Flush {
            return Ok(Request::flush());
        }
        let position = self.task.offset + self.done_bytes as u64;
        let left_bytes = self.task.len - self.done_bytes;
        self.step_bytes = left_bytes.min(MAX_DIRECT_BYTES);
        if self.task.is_aligned(block_bytes)
            && let Some(start) = NonNull::new(self.cursor())
            && let Some(memory) = connection.segment_for(start, self.step_bytes as u32)?
        {
            return Ok(request(op, position, memory, connection));
        }
        let skip_bytes = position as usize & (block_bytes - 1);
        self.step_bytes = left_bytes.min(MAX_BOUNCE_BYTES - skip_bytes);
        let len = (skip_bytes + self.step_bytes).next_multiple_of(block_bytes);
        let allocation = connection.heap.alloc(len).ok_or(ErrorKind::OutOfMemory)?;
        let memory =
            connection.segment_for(allocation.start(), len as u32)?.ok_or(ErrorKind::Misaligned)?;
        let offset = position - skip_bytes as u64;
        let bounce = Bounce { allocation, memory, offset, skip_bytes, op: Op::Read };
        if op == Op::Write && self.step_bytes == len {
            return Ok(self.write_from_bounce(bounce, connection));
        }
        self.bounce = Some(bounce);
        Ok(request(Op::Read, offset, memory, connection))
    }

    /// After a request has succeeded, builds the next one. Returns `None` if the task is done.
    pub(super) fn advance(
        &mut self,
        connection: &mut Connection,
    ) -> Result<Option<Request>, ErrorKind> {
        if let Some(bounce) = self.bounce.take().filter(|bounce| bounce.op == Op::Read) {
            if self.task.op == Op::Write {
                return Ok(Some(self.write_from_bounce(bounce, connection)));
            }
            // SAFETY: the task's buffer and the bounce buffer both have `step_bytes` at these
            // addresses, and the device's read into the bounce buffer has completed.
            unsafe { self.cursor().copy_from(bounce.payload(), self.step_bytes) };
        }
        self.done_bytes += self.step_bytes;
        (self.done_bytes < self.task.len).then(|| self.begin(connection)).transpose()
    }

    /// After the heap has been unshared, keeps a late read by the device from changing memory that
    /// the program can see. A bounce buffer is leaked, so that it is never reused. Otherwise each
    /// page of a read's buffer is written to, which gives the program a private copy of it.
    pub(super) fn isolate_from_device(&mut self) {
        if let Some(bounce) = self.bounce.take() {
            return mem::forget(bounce);
        }
        let len = if self.task.op == Op::Read { self.task.len } else { 0 };
        for at in (0..len).step_by(page_size()).chain(len.checked_sub(1)) {
            // SAFETY: `at` is within the buffer of a read that has not ended, so the task may write
            // that byte.
            unsafe { self.task.memory.add(at).write_volatile(0) };
        }
    }

    fn write_from_bounce(&mut self, bounce: Bounce, connection: &Connection) -> Request {
        // SAFETY: the task's buffer and the bounce buffer both have `step_bytes` at these
        // addresses, and no request is in flight on the bounce buffer.
        unsafe { bounce.payload().copy_from(self.cursor(), self.step_bytes) };
        let bounce = self.bounce.insert(Bounce { op: Op::Write, ..bounce });
        request(Op::Write, bounce.offset, bounce.memory, connection)
    }

    /// The address of the first byte of the task's buffer that has not been transferred.
    fn cursor(&self) -> *mut u8 {
        self.task.memory.wrapping_add(self.done_bytes)
    }
}

impl Bounce {
    fn payload(&self) -> *mut u8 {
        self.allocation.start().as_ptr().wrapping_add(self.skip_bytes)
    }
}

fn request(op: Op, offset: u64, memory: Segment<'_>, connection: &Connection) -> Request {
    let flags = if op == Op::Write { connection.write_flags } else { Flags::empty() };
    // SAFETY: the memory is the task's buffer or its bounce buffer. The worker keeps both until it
    // has taken the completion or the queue has closed cleanly, and otherwise unshares or leaks
    // them.
    unsafe { Request::raw(op, offset, memory) }.flags(flags)
}
