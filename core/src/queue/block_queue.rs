//! The interface that the queues of all platforms share.

use super::{Counters, Driver, Full, Queue};
use crate::{Completion, Limits, Request};

/// A queue of requests to one device. Both this crate's [`Queue`] and the Linux crate's implement
/// it, so code that is generic over it runs unchanged in a process and in a kernel.
///
/// ```
/// use blkring_core::{BlockQueue, Error, Request};
///
/// /// Flushes the device of an idle queue.
/// fn flush(queue: &mut impl BlockQueue) -> Result<(), Error> {
///     queue.submit(Request::flush())?;
///     loop {
///         queue.poll();
///         if let Some(completion) = queue.pop() {
///             return completion.result.map(drop);
///         }
///     }
/// }
/// ```
pub trait BlockQueue {
    /// Stages a request for the next poll. See [`Queue::submit`].
    ///
    /// # Errors
    /// Hands the request back if [`depth`](Self::depth) requests are outstanding.
    fn submit(&mut self, request: Request) -> Result<(), Full>;

    /// Sends what is staged and collects what has finished, without blocking. Returns whether
    /// [`pop`](Self::pop) has something.
    fn poll(&mut self) -> bool;

    /// Takes the oldest completion that has been collected.
    fn pop(&mut self) -> Option<Completion>;

    /// Cancels the unfinished requests with this user data, as far as that is possible, and returns
    /// whether there were any. See [`Queue::cancel`].
    fn cancel(&mut self, user_data: u64) -> bool;

    /// The device's limits, with its size as last seen.
    fn limits(&self) -> &Limits;

    /// How many requests can be outstanding.
    fn depth(&self) -> usize;

    /// How many requests have been submitted and not yet popped.
    fn outstanding(&self) -> usize;

    /// The totals of the requests that have completed.
    fn counters(&self) -> Counters;
}

impl<D: Driver> BlockQueue for Queue<'_, D> {
    #[inline(always)]
    fn submit(&mut self, request: Request) -> Result<(), Full> {
        Self::submit(self, request)
    }

    #[inline]
    fn poll(&mut self) -> bool {
        Self::poll(self)
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<Completion> {
        Self::pop(self)
    }

    fn cancel(&mut self, user_data: u64) -> bool {
        Self::cancel(self, user_data)
    }

    #[inline]
    fn limits(&self) -> &Limits {
        Self::limits(self)
    }

    #[inline]
    fn depth(&self) -> usize {
        Self::depth(self)
    }

    #[inline]
    fn outstanding(&self) -> usize {
        Self::outstanding(self)
    }

    fn counters(&self) -> Counters {
        Self::counters(self)
    }
}
