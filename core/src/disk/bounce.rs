//! The state machine behind the calls on slices, which the blocking and the asynchronous disk share.
//!
//! The device only ever sees the bounce buffer, and all state of a request in flight is here rather
//! than in a future. A future can therefore be dropped or forgotten at any point.

use core::task::{Poll, ready};

use super::AlignedTransfer;
use crate::driver::Driver;
use crate::{Buffer, Error, ErrorKind, Flags, Limits, Queue, Request};

/// How far one operation has come. Each operation starts with a new one from `default`.
#[derive(Debug, Default)]
#[cfg_attr(not(feature = "async"), allow(unreachable_pub))]
pub struct Progress {
    done_bytes: usize,
    step: Step,
    /// The number of the request that `step` waits for.
    request_number: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Step {
    /// The operation has no request in flight.
    #[default]
    Idle,
    Reading,
    /// A write or a flush is in flight.
    Writing,
}

/// Polls a queue once, having arranged to be called again if that finds nothing.
pub(super) type PollQueue<'f, 'a, D> = &'f mut dyn FnMut(&mut Queue<'a, D>);

/// A queue with at most one request outstanding, and its bounce buffer.
pub(super) struct BounceQueue<'a, D: Driver> {
    pub queue: Queue<'a, D>,
    /// Absent while it is in flight, and for ever once it has been leaked.
    pub bounce: Option<Buffer>,
    bounce_bytes: usize,
    /// The number of the latest request, wrapping.
    request_number: u32,
}

impl<'a, D: Driver> BounceQueue<'a, D> {
    pub(super) fn new(queue: Queue<'a, D>, bounce: Buffer) -> Result<Self, Error> {
        let bounce_bytes = bounce.capacity();
        if queue.outstanding() != 0 {
            return Err(Error::new(ErrorKind::Busy, &"the queue has requests outstanding"));
        }
        if bounce_bytes < AlignedTransfer::block_bytes(queue.limits()) {
            let detail = &"the bounce buffer is smaller than one block";
            return Err(Error::new(ErrorKind::InvalidInput, detail));
        }
        Ok(Self { queue, bounce: Some(bounce), bounce_bytes, request_number: 0 })
    }

    pub(super) fn poll_read(
        &mut self,
        poll_queue: PollQueue<'_, 'a, D>,
        progress: &mut Progress,
        offset: u64,
        bytes: &mut [u8],
    ) -> Poll<Result<(), Error>> {
        check_range(self.queue.limits(), offset, bytes.len())?;
        while let Some(transfer) = self.next_transfer(progress, offset, bytes.len()) {
            if ready!(self.poll_step(poll_queue, progress))? == Step::Idle {
                let request = Request::read(transfer.offset, self.take_bounce(transfer.len)?);
                self.submit(progress, Step::Reading, request)?;
            } else {
                progress.done_bytes = transfer.outer.end;
                bytes[transfer.outer].copy_from_slice(&self.bounce(transfer.len)?[transfer.inner]);
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_write(
        &mut self,
        poll_queue: PollQueue<'_, 'a, D>,
        progress: &mut Progress,
        (offset, flags): (u64, Flags),
        bytes: &[u8],
    ) -> Poll<Result<(), Error>> {
        check_write(self.queue.limits(), offset, bytes.len())?;
        while let Some(transfer) = self.next_transfer(progress, offset, bytes.len()) {
            match ready!(self.poll_step(poll_queue, progress))? {
                Step::Idle if transfer.is_partial() => {
                    let request = Request::read(transfer.offset, self.take_bounce(transfer.len)?);
                    self.submit(progress, Step::Reading, request)?;
                }
                Step::Idle | Step::Reading => {
                    let mut bounce = self.take_bounce(transfer.len)?;
                    bounce[transfer.inner].copy_from_slice(&bytes[transfer.outer]);
                    let request = Request::write(transfer.offset, bounce).flags(flags);
                    self.submit(progress, Step::Writing, request)?;
                }
                Step::Writing => progress.done_bytes = transfer.outer.end,
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_flush(
        &mut self,
        poll_queue: PollQueue<'_, 'a, D>,
        progress: &mut Progress,
    ) -> Poll<Result<(), Error>> {
        while ready!(self.poll_step(poll_queue, progress))? == Step::Idle {
            self.submit(progress, Step::Writing, Request::flush())?;
        }
        Poll::Ready(Ok(()))
    }

    /// Waits until no request is outstanding, and returns the step that has then succeeded. With
    /// `Idle`, any request was left behind by an operation that was abandoned, and its result is
    /// ignored. Waiting for it keeps it from overwriting newer data.
    pub(super) fn poll_step(
        &mut self,
        poll_queue: PollQueue<'_, 'a, D>,
        progress: &mut Progress,
    ) -> Poll<Result<Step, Error>> {
        let is_outstanding = self.queue.outstanding() != 0;
        if progress.step != Step::Idle
            && !(is_outstanding && progress.request_number == self.request_number)
        {
            let detail = &"another operation has used the disk since this one was last polled";
            return Poll::Ready(Err(Error::new(ErrorKind::Aborted, detail)));
        }
        if !is_outstanding {
            return Poll::Ready(Ok(Step::Idle));
        }
        poll_queue(&mut self.queue);
        let Some(completion) = self.queue.pop() else { return Poll::Pending };
        let result = completion.result;
        if let Some(bounce) = completion.into_buffer() {
            self.bounce = Some(bounce);
        }
        Poll::Ready(match core::mem::take(&mut progress.step) {
            Step::Idle => Ok(Step::Idle),
            step => result.map(|_| step),
        })
    }

    fn next_transfer(
        &self,
        progress: &Progress,
        offset: u64,
        len: usize,
    ) -> Option<AlignedTransfer> {
        let block_bytes = AlignedTransfer::block_bytes(self.queue.limits());
        AlignedTransfer::next(offset, progress.done_bytes..len, block_bytes, self.bounce_bytes)
    }

    fn bounce(&mut self, len: usize) -> Result<&mut Buffer, Error> {
        let bounce = self.bounce.as_mut().ok_or(LEAKED)?;
        bounce.set_len(len);
        Ok(bounce)
    }

    fn take_bounce(&mut self, len: usize) -> Result<Buffer, Error> {
        self.bounce(len)?;
        self.bounce.take().ok_or(LEAKED)
    }

    fn submit(
        &mut self,
        progress: &mut Progress,
        step: Step,
        request: Request,
    ) -> Result<(), Error> {
        self.queue.submit(request)?;
        self.request_number = self.request_number.wrapping_add(1);
        (progress.step, progress.request_number) = (step, self.request_number);
        Ok(())
    }
}

const LEAKED: Error = Error::new(
    ErrorKind::Gone,
    &"the bounce buffer was leaked, because the device failed and could not be stopped",
);

pub(super) fn check_range(limits: &Limits, offset: u64, len: usize) -> Result<(), Error> {
    let end = offset.checked_add(len as u64).filter(|end| *end <= i64::MAX as u64);
    if end.ok_or(ErrorKind::Overflow)? > limits.capacity && !limits.can_grow {
        return Err(ErrorKind::OutOfRange.into());
    }
    Ok(())
}

/// Refuses a write that would fail only after some of its transfers had been done.
pub(super) fn check_write(limits: &Limits, offset: u64, len: usize) -> Result<(), Error> {
    check_range(limits, offset, len)?;
    let end = (offset + len as u64).next_multiple_of(AlignedTransfer::block_bytes(limits) as u64);
    if len != 0 && end > limits.capacity && !limits.can_grow {
        let detail = &"the device ends inside a block, which cannot be written";
        return Err(Error::new(ErrorKind::Misaligned, detail));
    }
    if limits.zones.is_some_and(|zones| zones.is_overrun_by(offset, len as u64)) {
        return Err(ErrorKind::ZoneBoundary.into());
    }
    Ok(())
}
