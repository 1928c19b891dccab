//! Cancellation, counters, and the trait that this queue shares with the core's.

use super::Queue;
use crate::{BlockQueue, Completion, Counters, Full, Limits, Request};

impl Queue {
    /// Cancels every unfinished request with this user data, as far as that is possible, and
    /// returns whether there was one. Poll or wait afterwards, as after `submit`.
    ///
    /// Each still completes exactly once: with `Aborted`, or with its usual result if it was too
    /// late. A request that the device has not seen completes at once. Any other completes when the
    /// device has finished with its memory, and may have been carried out in part or in full.
    ///
    /// ```
    /// use blkring::{ErrorKind, Request};
    ///
    /// let device = blkring::open("mem:")?;
    /// let mut queue = device.queue(8)?;
    /// queue.submit(Request::read(0, device.buffer(4096)?).user_data(7))?;
    /// assert!(queue.cancel(7));
    /// assert_eq!(queue.pop().unwrap().result.unwrap_err().kind(), ErrorKind::Aborted);
    /// # Ok::<(), blkring::Error>(())
    /// ```
    pub fn cancel(&mut self, user_data: u64) -> bool {
        self.inner.cancel(user_data)
    }

    /// The totals of the requests that have completed, whether popped or not. Its cost grows with
    /// the depth.
    pub fn counters(&self) -> Counters {
        self.inner.counters()
    }
}

impl BlockQueue for Queue {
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
