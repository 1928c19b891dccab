//! Blocking calls on plain slices, at any offset. Calls from several threads run in parallel, unless
//! they touch the same block and one of them changes it.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use blkring_core::AlignedTransfer;

use super::Device;
use super::callers::Caller;
use crate::sys::mmap::page_size;
use crate::{Completion, Context, Error, ErrorKind, Flags, Limits, Op, Request, Result};

pub(super) const BOUNCE_BYTES: usize = 256 << 10;

pub(super) fn block_bytes(limits: &Limits) -> usize {
    AlignedTransfer::block_bytes(limits)
}

/// Cuts a range into transfers. A block that is covered only in part gets one of its own.
pub(super) fn transfers(
    block: usize,
    offset: u64,
    len: usize,
) -> impl Iterator<Item = AlignedTransfer> {
    let next = move |done| AlignedTransfer::next(offset, done..len, block, BOUNCE_BYTES.max(block));
    std::iter::successors(next(0), move |transfer| next(transfer.outer.end))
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

/// The whole blocks that a range touches.
fn blocks_of(block: usize, offset: u64, len: u64) -> Range<u64> {
    let end = offset.saturating_add(len).checked_next_multiple_of(block as u64);
    offset - offset % block as u64..end.unwrap_or(u64::MAX)
}

/// Whether a write that ends at `end` may end inside the device's last block, or beyond it.
pub(super) fn may_write_tail(limits: &Limits, end: u64) -> bool {
    let block = block_bytes(limits) as u64;
    !end.is_multiple_of(block)
        && (limits.can_grow || end.saturating_add(block - end % block) > limits.capacity)
}

impl Device {
    /// The limits for a call whose range ends at `end`. They cost no system call, unless the range
    /// would be refused.
    pub(super) fn limits_up_to(&self, end: u64) -> Limits {
        let limits = self.cached_limits();
        if end > limits.capacity && !limits.can_grow { self.limits() } else { limits }
    }

    /// Closes the idle queues of the blocking calls, so that a new queue can take their connection.
    /// The next blocking call makes another.
    #[doc(hidden)]
    pub fn close_sync_queue(&self) {
        self.0.callers.close_idle_queues();
    }

    /// Carries out one request and waits for it.
    ///
    /// # Errors
    /// If no queue can be made. The request's own outcome is in the completion.
    pub fn execute(&self, request: Request) -> Result<Completion> {
        let command = request.command();
        let has_range = matches!(command.op, Op::Read | Op::Write | Op::Discard | Op::WriteZeroes);
        let range = command.offset..command.offset.saturating_add(command.len);
        let _locked = has_range.then(|| self.0.callers.ranges.lock(range, command.op.modifies()));
        Caller::enter(self, false)?.execute(request)
    }

    /// Fills all of `bytes` from `offset`. Neither needs to be aligned.
    ///
    /// Calls from several threads run in parallel. A call waits only for an earlier blocking call
    /// that changes one of its blocks, so it sees all of that change.
    ///
    /// # Errors
    /// If the range passes the end, or the device fails.
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let len = bytes.len();
        let mut read = || {
            let limits = self.limits_up_to(offset.saturating_add(len as u64));
            check_range(&limits, offset, len as u64)?;
            let block = block_bytes(&limits);
            let _locked = self.0.callers.ranges.lock(blocks_of(block, offset, len as u64), false);
            let mut caller = Caller::enter(self, true)?;
            transfers(block, offset, len).try_for_each(|transfer| -> Result<()> {
                let found = caller.read(transfer.offset, transfer.len)?;
                bytes[transfer.outer].copy_from_slice(&found[transfer.inner]);
                Ok(())
            })
        };
        read().context(format_args!("cannot read {len} bytes at {offset}"))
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
    pub(super) fn tail_writer(
        &self,
        limits: &Limits,
        offset: u64,
        len: u64,
    ) -> Result<Option<File>> {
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
    /// part is read first, so no queue may write that block meanwhile. Other blocking calls may:
    /// those that touch the same block take turns, and the rest run in parallel.
    ///
    /// A file that can grow ends exactly where the write does. The partial last block of a direct
    /// file is written through the page cache, so no queue may write that page meanwhile.
    ///
    /// # Errors
    /// If the range passes the end or a sequential zone's capacity, in which case nothing is
    /// written, or the device fails.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (len, end) = (bytes.len(), offset.saturating_add(bytes.len() as u64));
        let write = || {
            let mut limits = self.limits_up_to(end);
            let (block, may_write_tail) = (block_bytes(&limits), may_write_tail(&limits, end));
            let mut range = blocks_of(block, offset, len as u64);
            if may_write_tail {
                // The tail goes through the page cache, and depends on the exact size of the file.
                range = range.start - range.start % page_size() as u64..u64::MAX;
            }
            let _locked = self.0.callers.ranges.lock(range, true);
            if may_write_tail {
                limits = self.limits();
            }
            let tail_writer = self.tail_writer(&limits, offset, len as u64)?;
            if limits.zones.is_some_and(|zones| zones.is_overrun_by(offset, len as u64)) {
                return Err(ErrorKind::ZoneBoundary.into());
            }
            let mut caller = Caller::enter(self, true)?;
            transfers(block, offset, len).try_for_each(|transfer| -> Result<()> {
                if let Some(file) = tail_writer.as_ref().filter(|_| transfer.outer.end == len) {
                    let start = offset + transfer.outer.start as u64;
                    return Ok(file.write_all_at(&bytes[transfer.outer], start)?);
                }
                let is_partial = transfer.inner.len() < transfer.len;
                let target = if is_partial {
                    caller.read(transfer.offset, transfer.len)?
                } else {
                    caller.bytes(transfer.len)?
                };
                target[transfer.inner].copy_from_slice(&bytes[transfer.outer]);
                caller.transfer(Request::write, transfer.offset)
            })
        };
        write().context(format_args!("cannot write {len} bytes at {offset}"))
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
