//! One request as a layer sees it, and the parts that it sends to the devices beneath.

#![allow(unsafe_code, reason = "lends a request's memory to the devices beneath")]

use std::fmt;
use std::ops::Range;

use super::parts::{Lower, PartSender, Parts};
use crate::driver::Job;
use crate::{Buffer, Command, ErrorKind, Request, RequestError};

const NO_SUCH_DEVICE: RequestError =
    RequestError::new(ErrorKind::InvalidInput, &"the layer names a device that it does not have");

/// What a call of the layer has sent so far.
#[derive(Clone, Copy)]
pub(super) enum Sent {
    /// Nothing, and the job is a plain transfer that can take the fast path.
    Nothing,
    /// The whole job, once. That is only noted here until the call returns. If nothing else has been
    /// sent by then, the job goes straight into the queue beneath, and its [`Parts`] stay unused.
    Whole { device: usize, offset: u64 },
    /// Whatever the job's [`Parts`] say.
    Parts,
}

/// A request to a layer.
///
/// The parts that it sends start only after the layer's method has returned, and that method is
/// next called only after they have all completed. No device therefore accesses the request's
/// memory while the layer can.
pub struct Io<'a> {
    pub(super) job: Job<'a>,
    /// One entry for each job index.
    pub(super) parts: &'a mut [Parts],
    pub(super) lowers: &'a mut [Lower],
    pub(super) sent: Sent,
}

impl Io<'_> {
    /// What the request asks for.
    #[inline]
    pub fn command(&self) -> Command {
        self.job.command()
    }

    /// A number below the queue's depth that no other request in flight has, for the layer's own
    /// table of requests.
    #[inline]
    pub fn index(&self) -> usize {
        self.job.index()
    }

    /// Whether the request has been cancelled or has passed its deadline. The parts that were in
    /// flight then have been cancelled too. Parts that are sent later are not, so do not retry.
    pub fn is_cancelled(&self) -> bool {
        self.job.is_cancelled()
    }

    /// The request's memory. Each slice's length is a multiple of the buffer alignment.
    pub fn bytes(&self) -> impl Iterator<Item = &[u8]> {
        self.job.bytes()
    }

    /// The memory that the request fills. A write has none, so its data cannot be changed.
    pub fn bytes_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.job.bytes_mut()
    }

    /// Sends the whole request, with its memory and flags, to `offset` on a device.
    ///
    /// # Errors
    /// As [`forward_range`](Self::forward_range).
    #[inline(always)]
    pub fn forward(&mut self, device: usize, offset: u64) -> Result<(), RequestError> {
        self.forward_range(device, offset, 0..self.command().len)
    }

    /// Sends the bytes in `range`, which counts from the request's start, to `offset` on a device.
    /// The data is not copied. For an extents request, the range must start at 0.
    ///
    /// # Errors
    /// `InvalidInput` if there is no such device, the range is not within the request, or a part of
    /// a read starts before the end of the one sent before it. `Unsupported` for a passthrough.
    #[inline(always)]
    pub fn forward_range(
        &mut self,
        device: usize,
        offset: u64,
        range: Range<u64>,
    ) -> Result<(), RequestError> {
        #[cold]
        #[inline(never)]
        fn forward_part(
            io: Io<'_>,
            device: usize,
            offset: u64,
            range: Range<u64>,
        ) -> Result<(), RequestError> {
            PartSender::from(io).forward_range(device, offset, range)
        }
        self.lowers.get(device).ok_or(NO_SUCH_DEVICE)?;
        if matches!(self.sent, Sent::Nothing) && range == (0..self.command().len) {
            self.sent = Sent::Whole { device, offset };
            return Ok(());
        }
        forward_part(self.copy_for_parts(), device, offset, range)
    }

    /// Sends a request of the layer's own to a device, as a part of this one. Its buffer comes back
    /// through [`take_buffer`](Self::take_buffer). It shares this request's deadline, and fails with
    /// `Unsupported` if it has a [time-out](Request::timeout) of its own.
    ///
    /// # Errors
    /// `InvalidInput` if there is no such device.
    pub fn submit(&mut self, device: usize, request: Request) -> Result<(), RequestError> {
        self.lowers.get(device).ok_or(NO_SUCH_DEVICE)?;
        PartSender::from(self.copy_for_parts()).send(device, request);
        Ok(())
    }

    /// Takes the buffer of a part that was [submitted](Self::submit) and has completed, the latest
    /// first. A buffer that is not taken is dropped when the request completes.
    pub fn take_buffer(&mut self) -> Option<Buffer> {
        self.parts[self.job.index()].buffers.pop()
    }

    /// A copy for the general way of sending parts, which this request takes from now on. Passing a
    /// copy to a function that is not inlined lets the original stay in registers.
    #[inline(always)]
    fn copy_for_parts(&mut self) -> Io<'_> {
        let sent = std::mem::replace(&mut self.sent, Sent::Parts);
        Io { job: self.job.reborrow(), parts: self.parts, lowers: self.lowers, sent }
    }

    /// Acts on the `result` of [`LayerQueue::start`](super::LayerQueue::start).
    #[inline(always)]
    pub(super) fn dispatch_started(self, result: Result<(), RequestError>) {
        if let (Sent::Whole { device, offset }, Ok(())) = (self.sent, result) {
            // This overtakes no part in the backlog, because the queue is full while there is one.
            // SAFETY: the channel starts with `Sent::Nothing` only for a plain transfer, and only if
            // every queue beneath accepts its jobs. The job stays in flight until the completion is
            // popped, and no other part uses its memory.
            if unsafe { self.lowers[device].queue.forward(&self.job, offset) } {
                return;
            }
        }
        self.dispatch_parts(result.map(|()| 0));
    }

    /// Acts on the `result` of [`LayerQueue::finish`](super::LayerQueue::finish). Returns whether
    /// the job has parts in flight; if not, it has been completed.
    #[inline(always)]
    pub(super) fn dispatch_finished(self, result: Result<u64, RequestError>) -> bool {
        if let Sent::Nothing = self.sent {
            self.job.finish(result);
            return false;
        }
        self.dispatch_parts(result)
    }

    #[inline(always)]
    fn dispatch_parts(mut self, result: Result<u64, RequestError>) -> bool {
        #[cold]
        #[inline(never)]
        fn dispatch(io: Io<'_>, result: Result<u64, RequestError>) -> bool {
            PartSender::from(io).complete_unless_pending(result)
        }
        dispatch(self.copy_for_parts(), result)
    }
}

impl<'a> From<Io<'a>> for PartSender<'a> {
    fn from(Io { job, parts, lowers, sent }: Io<'a>) -> Self {
        let mut sender = Self { parts: &mut parts[job.index()], job, lowers };
        if let Sent::Whole { device, offset } = sent {
            // This cannot fail, because it is the first part and covers a plain transfer exactly.
            _ = sender.forward_range(device, offset, 0..sender.job.command().len);
        }
        sender
    }
}

impl fmt::Debug for Io<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Io").field(&self.command()).finish()
    }
}
