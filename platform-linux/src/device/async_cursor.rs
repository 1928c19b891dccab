//! A device as a tokio stream.
//!
//! At most one request is in flight. It owns the cursor's buffer, and belongs to the cursor rather
//! than to the caller's future. A call changes the position only at the moment that it returns
//! `Ready`, so a future that is dropped has consumed nothing.

use std::io::{self, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};
use tokio::task::coop;

use super::Device;
use super::cursor::{end_of_device, moved};
use super::synchronous::{BOUNCE_BYTES, block_bytes, may_write_tail, transfers};
use crate::{
    AsyncQueue, Buffer, Context as _, Error, ErrorKind, Limits, Pending, Request, RequestError,
    Result,
};

/// The pieces of a split request use the free slots to run in parallel.
const DEPTH: usize = 8;

/// A position in a device, for code that wants tokio's [`AsyncRead`], [`AsyncWrite`] and
/// [`AsyncSeek`]. Nothing needs to be aligned, and it runs on tokio's event loop with no thread.
///
/// A write returns as soon as its bytes have been copied and sent. The next call of any kind waits
/// for that write, and fails if it did. `flush` and `shutdown` also make the writes durable. Call
/// one of them last: if the cursor is dropped instead, an error is only logged.
///
/// Every call is cancel-safe: a read or a write that has not returned has transferred no bytes and
/// has not moved the position.
///
/// A block that a write covers only in part is read first, so nothing else may write that block
/// meanwhile.
///
/// ```
/// use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let mut cursor = blkring::AsyncCursor::new(&blkring::open("mem:?size=1M")?)?;
/// cursor.write_u32(7).await?;
/// cursor.flush().await?;
/// cursor.rewind().await?;
/// assert_eq!(cursor.read_u32().await?, 7);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct AsyncCursor {
    device: Device,
    queue: AsyncQueue,
    /// The limits, with the size as the cursor last saw it.
    limits: Limits,
    position: u64,
    /// The distance of a seek from the end that has not been carried out yet.
    seek_from_end: Option<i64>,
    /// Absent while it is in flight, and until it is first needed.
    buffer: Option<Buffer>,
    in_flight: Option<(Operation, Pending)>,
    /// The range that has been read into the buffer and not used yet, and how that read ended.
    fetched: Option<(Range<u64>, Result<u64, RequestError>)>,
    /// Whether the size has just been measured through the queue, and no call has used it yet.
    is_size_fresh: bool,
    has_unflushed_writes: bool,
}

#[derive(Debug)]
enum Operation {
    Read(Range<u64>),
    Write(Range<u64>),
    Flush,
    MeasureSize,
}

fn write_error(error: RequestError, range: &Range<u64>) -> Error {
    let (len, offset) = (range.end - range.start, range.start);
    Error::from(error).context(format_args!("an earlier write of {len} bytes at {offset} failed"))
}

/// Charges a call to the task's budget. A device that completes every request at once would
/// otherwise keep the runtime's other tasks from running.
fn cooperatively<T>(
    context: &mut Context<'_>,
    call: impl FnOnce(&mut Context<'_>) -> Poll<Result<T>>,
) -> Poll<io::Result<T>> {
    let budget = ready!(coop::poll_proceed(context));
    let outcome = ready!(call(context));
    budget.made_progress();
    Poll::Ready(Ok(outcome?))
}

impl AsyncCursor {
    /// A stream that starts at offset 0, with a queue of its own.
    ///
    /// # Errors
    /// If the device has no queue left, or as [`AsyncQueue::with_tokio`].
    pub fn new(device: &Device) -> Result<Self> {
        Ok(Self::with_queue(device, AsyncQueue::with_tokio(device.queue(DEPTH)?)?))
    }

    /// A stream that uses `queue`, which must be a queue of `device`. Any number of cursors and
    /// futures can share one queue.
    pub fn with_queue(device: &Device, queue: AsyncQueue) -> Self {
        Self {
            device: device.clone(),
            queue,
            limits: device.limits(),
            position: 0,
            seek_from_end: None,
            buffer: None,
            in_flight: None,
            fetched: None,
            is_size_fresh: false,
            has_unflushed_writes: false,
        }
    }

    fn start(&mut self, operation: Operation, request: Request) {
        self.in_flight = Some((operation, self.queue.submit(request)));
    }

    /// Waits for the request in flight. Fails if that was a write or a flush, and it failed.
    fn poll_idle(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        let Some((_, pending)) = &mut self.in_flight else { return Poll::Ready(Ok(())) };
        let completion = ready!(Pin::new(pending).poll(context));
        let (operation, _) = self.in_flight.take().expect("it has just been polled");
        let result = completion.result;
        self.buffer = completion.into_buffer().or(self.buffer.take());
        match operation {
            Operation::Read(range) => self.fetched = Some((range, result)),
            Operation::Write(range) => _ = result.map_err(|error| write_error(error, &range))?,
            Operation::Flush => {
                result.context("cannot flush")?;
                self.has_unflushed_writes = false;
            }
            Operation::MeasureSize => {
                (self.limits.capacity, self.is_size_fresh) = (self.queue.capacity(), true);
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Finishes what earlier calls have begun.
    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_idle(context)).inspect_err(|_| self.seek_from_end = None)?;
        if let Some(distance) = self.seek_from_end {
            ready!(self.poll_size(context))?;
            self.seek_from_end = None;
            self.position = moved(self.limits.capacity, distance)?;
        }
        Poll::Ready(Ok(()))
    }

    /// Brings the size up to date. Nothing may be in flight.
    fn poll_size(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        if self.device.backend().has_cheap_queues() {
            self.limits.capacity = self.device.capacity();
        } else if !self.is_size_fresh {
            // Asking a remote device would block. A queue asks without blocking before it refuses
            // a request that is out of range, as this one always is.
            let block = block_bytes(&self.limits) as u64;
            let last_block = (i64::MAX as u64 / block - 1) * block;
            self.start(Operation::MeasureSize, Request::prefetch(last_block, block));
            ready!(self.poll_idle(context))?;
        }
        self.is_size_fresh = false;
        Poll::Ready(Ok(()))
    }

    fn take_buffer(&mut self, len: usize) -> Result<Buffer> {
        let capacity = BOUNCE_BYTES.max(block_bytes(&self.limits));
        let mut buffer = self.buffer.take().map_or_else(|| self.device.buffer(capacity), Ok)?;
        buffer.set_len(len);
        Ok(buffer)
    }

    /// Fills the buffer from `offset`, and returns how many bytes it holds: `len`, unless a call
    /// that was cancelled had asked for another length. Nothing may be in flight.
    fn poll_fetch(
        &mut self,
        context: &mut Context<'_>,
        offset: u64,
        len: usize,
    ) -> Poll<Result<usize>> {
        loop {
            if let Some((range, result)) = self.fetched.take()
                && range.start == offset
            {
                let len = (range.end - offset) as usize;
                let result = result.context(format_args!("cannot read {len} bytes at {offset}"));
                return Poll::Ready(result.map(|_| len));
            }
            let buffer = self.take_buffer(len)?;
            self.start(Operation::Read(offset..offset + len as u64), Request::read(offset, buffer));
            ready!(self.poll_idle(context))?;
        }
    }

    /// How many of `len` bytes lie before the end.
    fn clamp_to_end(&self, len: usize) -> usize {
        self.limits.capacity.saturating_sub(self.position).min(len as u64) as usize
    }

    fn read(&mut self, context: &mut Context<'_>, bytes: &mut ReadBuf<'_>) -> Poll<Result<()>> {
        ready!(self.poll_ready(context))?;
        // A file that can grow gives zeros past its end, so its size has to be exact.
        if self.position >= self.limits.capacity || self.limits.can_grow {
            ready!(self.poll_size(context))?;
        }
        loop {
            let (wanted, block) = (self.clamp_to_end(bytes.remaining()), block_bytes(&self.limits));
            if wanted == 0 {
                return Poll::Ready(Ok(()));
            }
            let skip = (self.position % block as u64) as usize;
            let len = (skip + wanted).min(BOUNCE_BYTES).next_multiple_of(block);
            let len = match ready!(self.poll_fetch(context, self.position - skip as u64, len)) {
                // The read was the first to notice that the device has shrunk.
                Err(error)
                    if error.kind() == ErrorKind::OutOfRange
                        && self.queue.capacity() < self.limits.capacity =>
                {
                    self.limits.capacity = self.queue.capacity();
                    continue;
                }
                outcome => outcome?,
            };
            let buffer = self.take_buffer(len)?;
            let found = &self.buffer.insert(buffer)[skip..len.min(skip + wanted)];
            bytes.put_slice(found);
            self.position += found.len() as u64;
            return Poll::Ready(Ok(()));
        }
    }

    fn write(&mut self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        ready!(self.poll_ready(context))?;
        if bytes.is_empty() {
            return Poll::Ready(Ok(0));
        }
        if self.limits.read_only {
            return Poll::Ready(Err(ErrorKind::ReadOnly.into()));
        }
        let end = self.position.saturating_add(bytes.len() as u64);
        let is_at_end = self.position >= self.limits.capacity && !self.limits.can_grow;
        if is_at_end || self.limits.can_grow && may_write_tail(&self.limits, end) {
            ready!(self.poll_size(context))?;
        }
        let len = if self.limits.can_grow { bytes.len() } else { self.clamp_to_end(bytes.len()) };
        if self.position > i64::MAX as u64 && self.limits.can_grow {
            return Poll::Ready(Err(ErrorKind::Overflow.into()));
        }
        let transfer = transfers(block_bytes(&self.limits), self.position, len).next();
        let transfer = transfer.ok_or_else(end_of_device)?;
        let bytes = &bytes[transfer.outer];
        let range = self.position..self.position + bytes.len() as u64;
        if let Some(file) =
            self.device.tail_writer(&self.limits, range.start, bytes.len() as u64)?
        {
            // Only the page cache can take a write that ends inside a direct file's last block.
            file.write_all_at(bytes, range.start)?;
        } else {
            if transfer.inner.len() < transfer.len {
                ready!(self.poll_fetch(context, transfer.offset, transfer.len))?;
            }
            let mut buffer = self.take_buffer(transfer.len)?;
            buffer[transfer.inner].copy_from_slice(bytes);
            self.start(Operation::Write(range.clone()), Request::write(transfer.offset, buffer));
        }
        (self.fetched, self.has_unflushed_writes) = (None, true);
        // This sends the write. If it fails at once, its bytes do not count as written.
        if let Poll::Ready(Err(error)) = self.poll_idle(context) {
            return Poll::Ready(Err(error));
        }
        self.position = range.end;
        Poll::Ready(Ok(bytes.len()))
    }
}

impl AsyncRead for AsyncCursor {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        cooperatively(context, |context| self.get_mut().read(context, bytes))
    }
}

impl AsyncWrite for AsyncCursor {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        cooperatively(context, |context| self.get_mut().write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_idle(context))?;
        self.fetched = None;
        if self.has_unflushed_writes {
            self.start(Operation::Flush, Request::flush());
        }
        self.poll_idle(context).map_err(Into::into)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl AsyncSeek for AsyncCursor {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        if self.seek_from_end.is_some() {
            return Err(Error::new(ErrorKind::Busy, "an earlier seek has not completed").into());
        }
        match target {
            SeekFrom::Start(offset) => self.position = offset,
            SeekFrom::Current(distance) => self.position = moved(self.position, distance)?,
            SeekFrom::End(distance) => self.seek_from_end = Some(distance),
        }
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        ready!(self.poll_ready(context))?;
        self.fetched = None;
        Poll::Ready(Ok(self.position))
    }
}

impl Drop for AsyncCursor {
    /// Leaves a write that is in flight to a task, because closing the queue would abort it.
    fn drop(&mut self) {
        if let Some((Operation::Write(range), pending)) = self.in_flight.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                if let Err(error) = pending.await.result {
                    log::warn!("a cursor was dropped, and {}", write_error(error, &range));
                }
            });
        }
    }
}
