//! Blocking calls on plain slices, at any offset. Calls from several threads are serialised by a
//! lock.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::Device;
use crate::backend::QueueOptions;
use crate::sys::sync::lock;
use crate::{Buffer, Completion, Context, Error, ErrorKind, Flags, Limits, Queue, Request, Result};

const BOUNCE_BYTES: usize = 256 << 10;

/// The queue of the blocking calls, and a bounce buffer that the device can access.
pub(super) struct SyncQueue {
    queue: Queue,
    /// Absent while it is in flight.
    bounce: Option<Buffer>,
}

impl SyncQueue {
    /// The first `len` bytes of the bounce buffer.
    fn bytes(&mut self, len: usize) -> &mut [u8] {
        let bounce = self.bounce.as_mut().expect("no transfer is in flight");
        bounce.set_len(len);
        bounce
    }

    /// Reads or writes the bounce buffer, with the length that `bytes` last set.
    fn transfer(&mut self, request: fn(u64, Buffer) -> Request, offset: u64) -> Result<()> {
        let bounce = self.bounce.take().expect("no transfer is in flight");
        let completion = self.queue.execute(request(offset, bounce))?;
        let result = completion.result;
        self.bounce = completion.into_buffer();
        Ok(result.map(drop)?)
    }

    fn read(&mut self, transfer: &Transfer) -> Result<&mut [u8]> {
        self.bytes(transfer.len);
        self.transfer(Request::read, transfer.offset)?;
        Ok(self.bytes(transfer.len))
    }
}

/// One aligned transfer, of which the caller's bytes are a part.
struct Transfer {
    offset: u64,
    len: usize,
    /// Where the caller's bytes lie in the transfer.
    inner: Range<usize>,
    /// Where they lie in the caller's slice.
    outer: Range<usize>,
}

fn block_bytes(limits: &Limits) -> usize {
    limits.request_alignment.max(limits.buffer_alignment) as usize
}

/// Cuts a range into transfers. A block that is covered only in part gets one of its own.
fn transfers(block: usize, offset: u64, len: usize) -> impl Iterator<Item = Transfer> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (position, left) = (offset + done as u64, len - done);
        let skip = (position % block as u64) as usize;
        let whole = if skip == 0 { left.min(BOUNCE_BYTES.max(block)) / block * block } else { 0 };
        let (len, used) = if whole == 0 { (block, left.min(block - skip)) } else { (whole, whole) };
        done += used;
        let (inner, outer) = (skip..skip + used, done - used..done);
        (used != 0).then_some(Transfer { offset: position - skip as u64, len, inner, outer })
    })
}

fn check_range(limits: &Limits, offset: u64, len: u64) -> Result<()> {
    let end =
        offset.checked_add(len).filter(|end| *end <= i64::MAX as u64).ok_or(ErrorKind::Overflow)?;
    if end > limits.capacity && !limits.can_grow {
        let message = format!("beyond the end of the device, which has {} bytes", limits.capacity);
        return Err(Error::new(ErrorKind::OutOfRange, message));
    }
    Ok(())
}

impl Device {
    fn with_sync_queue<T>(&self, work: impl FnOnce(&mut SyncQueue) -> Result<T>) -> Result<T> {
        let mut slot = lock(&self.0.sync_queue);
        let mut sync_queue = match slot.take() {
            Some(sync_queue) => sync_queue,
            None => SyncQueue {
                queue: Queue::new(self.new_queue(QueueOptions { depth: 1, polled: false })?, false),
                bounce: Some(self.buffer(BOUNCE_BYTES.max(block_bytes(&self.limits())))?),
            },
        };
        let outcome = work(&mut sync_queue);
        // If the device could not be quiesced, the bounce buffer was leaked, and the next call
        // makes a new queue.
        *slot = Some(sync_queue).filter(|sync_queue| sync_queue.bounce.is_some());
        outcome
    }

    /// Closes the queue of the blocking calls, so that a new queue can take its connection. The
    /// next blocking call makes another.
    #[doc(hidden)]
    pub fn close_sync_queue(&self) {
        *lock(&self.0.sync_queue) = None;
    }

    /// Carries out one request and waits for it.
    ///
    /// # Errors
    /// If no queue can be made. The request's own outcome is in the completion.
    pub fn execute(&self, request: Request) -> Result<Completion> {
        self.with_sync_queue(|sync_queue| Ok(sync_queue.queue.execute(request)?))
    }

    /// Fills all of `bytes` from `offset`. Neither needs to be aligned.
    ///
    /// # Errors
    /// If the range passes the end, or the device fails.
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let (limits, len) = (self.limits(), bytes.len());
        let read = |sync_queue: &mut SyncQueue| {
            check_range(&limits, offset, len as u64)?;
            transfers(block_bytes(&limits), offset, len).try_for_each(|transfer| {
                bytes[transfer.outer.clone()]
                    .copy_from_slice(&sync_queue.read(&transfer)?[transfer.inner]);
                Ok(())
            })
        };
        self.with_sync_queue(read).context(format_args!("cannot read {len} bytes at {offset}"))
    }

    /// Makes every check of [`write_at`](Self::write_at) that concerns the end of a range, for a
    /// caller that writes the range in several calls.
    #[doc(hidden)]
    pub fn check_write_end(&self, offset: u64, len: u64) -> Result<()> {
        self.tail_writer(&self.limits(), offset, len).map(drop)
    }

    /// Checks a range that is to be written. If it ends inside a block that reaches past the end of
    /// a direct file, writing that whole block would lengthen the file too much. This then returns
    /// a descriptor that can write just the part.
    fn tail_writer(&self, limits: &Limits, offset: u64, len: u64) -> Result<Option<File>> {
        check_range(limits, offset, len)?;
        let (end, block) = (offset + len, block_bytes(limits) as u64);
        if len == 0 || end.is_multiple_of(block) || end.next_multiple_of(block) <= limits.capacity {
            return Ok(None);
        }
        if limits.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        match self.backend().open_buffered() {
            Some(file) => file.map(Some).context("a partial last block needs buffered I/O"),
            None if limits.can_grow => Ok(None),
            None => Err(Error::new(
                ErrorKind::Misaligned,
                format_args!(
                    "the device ends inside a block of {block} bytes, which cannot be written"
                ),
            )),
        }
    }

    /// Stores all of `bytes` at `offset`. Neither needs to be aligned: a block that is covered in
    /// part is read first, so no queue may write that block meanwhile.
    ///
    /// A file that can grow ends exactly where the write does. The partial last block of a direct
    /// file is written through the page cache, so no queue may write that page meanwhile.
    ///
    /// # Errors
    /// If the range passes the end or a sequential zone's capacity, in which case nothing is
    /// written, or the device fails.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (limits, len) = (self.limits(), bytes.len());
        let block = block_bytes(&limits);
        let write = |sync_queue: &mut SyncQueue| {
            let tail_writer = self.tail_writer(&limits, offset, len as u64)?;
            if limits.zones.is_some_and(|zones| zones.is_overrun_by(offset, len as u64)) {
                return Err(ErrorKind::ZoneBoundary.into());
            }
            transfers(block, offset, len).try_for_each(|transfer| {
                if let Some(file) = tail_writer.as_ref().filter(|_| transfer.outer.end == len) {
                    let start = offset + transfer.outer.start as u64;
                    return Ok(file.write_all_at(&bytes[transfer.outer], start)?);
                }
                let is_partial = transfer.inner.len() < transfer.len;
                let target = if is_partial {
                    sync_queue.read(&transfer)?
                } else {
                    sync_queue.bytes(transfer.len)
                };
                target[transfer.inner].copy_from_slice(&bytes[transfer.outer]);
                sync_queue.transfer(Request::write, transfer.offset)
            })
        };
        self.with_sync_queue(write).context(format_args!("cannot write {len} bytes at {offset}"))
    }

    /// Makes every completed write durable.
    ///
    /// # Errors
    /// If the device fails.
    pub fn flush(&self) -> Result<()> {
        self.execute(Request::flush())?.result.map(drop).context("cannot flush")
    }

    /// Makes an aligned range read as zeros.
    ///
    /// # Errors
    /// If the range is misaligned or passes the end, or the device fails.
    pub fn write_zeroes(&self, offset: u64, len: u64, flags: Flags) -> Result<()> {
        let result = self.execute(Request::write_zeroes(offset, len).flags(flags))?.result;
        result.map(drop).context(format_args!("cannot zero {len} bytes at {offset}"))
    }

    /// Lets the device free an aligned range, whose contents are unspecified afterwards.
    ///
    /// # Errors
    /// If the range is misaligned or passes the end, or the device fails or has no discard.
    pub fn discard(&self, offset: u64, len: u64) -> Result<()> {
        let result = self.execute(Request::discard(offset, len))?.result;
        result.map(drop).context(format_args!("cannot discard {len} bytes at {offset}"))
    }
}
