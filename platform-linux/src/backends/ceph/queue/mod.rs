//! Asynchronous I/O on objects, with the same interface as the block queue.

mod in_flight;
mod request;

use std::collections::HashSet;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

use in_flight::{CompletedRequests, InFlight};
pub use request::{Completion, Full, Request};

use super::Pool;
use super::sys::Handle;
use crate::device::check_depth;
use crate::memory::allocate;
use crate::queue::timeout_error;
use crate::sys::clock::now;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Buffer, ErrorKind, Result};

/// A queue of asynchronous requests on one pool. It is used like a [block queue](crate::Queue).
///
/// Each accepted request completes exactly once. Changes to one object take effect in the order in
/// which they were submitted; other requests complete in any order.
///
/// Dropping the queue aborts its outstanding requests. Each change among them takes effect either
/// completely or not at all. [`shutdown`](Self::shutdown) finishes them and returns their results.
pub struct Queue {
    pool: Arc<Pool>,
    depth: usize,
    /// The time after which librados fails a request.
    request_timeout: Duration,
    outstanding: usize,
    staged: Vec<Request>,
    /// The completion handles of the requests that have started and not been popped.
    started: HashSet<Handle>,
    completed: Arc<CompletedRequests>,
}

/// What [`Queue::shutdown`] found in a queue.
#[derive(Debug)]
#[must_use = "a request may have failed"]
#[non_exhaustive]
pub struct Shutdown {
    /// The completions that had not been popped. A request that did not finish in time has the
    /// error `Aborted`, and may still take effect.
    pub completions: Vec<Completion>,
    /// Whether librados has let go of every request. If not, those that it still holds have no
    /// completion, and their buffers are leaked.
    pub is_quiesced: bool,
}

#[allow(unsafe_code, reason = "the queue holds raw librados completion handles")]
// SAFETY: the raw pointers in `started` are librados completions, which have no thread affinity,
// and all other fields are `Send`.
unsafe impl Send for Queue {}

impl Pool {
    /// Creates a queue for `depth` requests, with a copy of the pool's settings.
    ///
    /// # Errors
    /// `InvalidInput` if `depth` is 0 or above [`MAX_DEPTH`](crate::MAX_DEPTH), or as
    /// [`try_clone`](Self::try_clone).
    pub fn queue(&self, depth: usize) -> Result<Queue> {
        check_depth(depth)?;
        Ok(Queue {
            pool: Arc::new(self.try_clone()?),
            depth,
            request_timeout: self.cluster().0.timeout_option("rados_osd_op_timeout"),
            outstanding: 0,
            staged: Vec::with_capacity(depth),
            started: HashSet::with_capacity(depth),
            completed: Arc::new(CompletedRequests::new()),
        })
    }

    /// Allocates `count` zeroed buffers of `len` bytes. A queue also accepts the buffers of any
    /// [`Device`](crate::Device).
    ///
    /// # Errors
    /// If the memory cannot be allocated, or `len` is 4 GiB or more.
    pub fn buffers(&self, count: usize, len: usize) -> Result<Vec<Buffer>> {
        let total = len.checked_mul(count).ok_or(ErrorKind::OutOfMemory)?;
        let mut region = allocate(None, total)?;
        (0..count).map(|_| Ok(region.take_aligned(len, 1)?)).collect()
    }
}

impl Queue {
    /// Stages a request for the next `poll` or `wait`. An invalid request is accepted too, and
    /// completes with an error without reaching the cluster.
    ///
    /// # Errors
    /// [`Full`], which holds the request, if [`depth`](Self::depth) requests are outstanding.
    pub fn submit(&mut self, request: Request) -> Result<(), Full> {
        if self.outstanding == self.depth {
            return Err(Full(request));
        }
        self.outstanding += 1;
        self.staged.push(request);
        Ok(())
    }

    /// Sends the staged requests, without waiting for the cluster. Returns whether a completion is
    /// ready for [`pop`](Self::pop).
    pub fn poll(&mut self) -> bool {
        self.wait(Duration::ZERO)
    }

    /// Polls, and sleeps until a completion is ready for [`pop`](Self::pop). Returns false if
    /// `timeout` passes first, and immediately if nothing is outstanding.
    /// [`next_completion`](Self::next_completion) tells the two cases apart.
    ///
    /// A single outstanding request completes fastest if `timeout` is at least the request
    /// time-out, 30 s by default, because it can then be executed synchronously.
    #[allow(unsafe_code, reason = "starts requests that must not outlive the pool")]
    pub fn wait(&mut self, timeout: Duration) -> bool {
        if self.outstanding == 1
            && timeout >= self.request_timeout
            && let Some(request) = self.staged.pop()
        {
            self.completed.push(InFlight::run(request, &self.pool));
        }
        for request in self.staged.drain(..) {
            // SAFETY: the pool outlives the request, because `cancel` either pops every started
            // request or leaks the pool.
            self.started.extend(unsafe { InFlight::start(request, &self.pool, &self.completed) });
        }
        self.outstanding != 0 && self.completed.wait(timeout)
    }

    /// Takes the oldest completion.
    pub fn pop(&mut self) -> Option<Completion> {
        let in_flight = self.completed.pop()?;
        self.outstanding -= 1;
        if let Some(handle) = in_flight.handle() {
            self.started.remove(&handle);
        }
        Some(in_flight.into_completion())
    }

    /// Sends the staged requests and takes the next completion, waiting for one if need be. Returns
    /// `None`, at once, if nothing is outstanding.
    ///
    /// # Errors
    /// `TimedOut` if no request completes within `timeout`. The requests stay outstanding.
    pub fn next_completion(&mut self, timeout: Duration) -> Result<Option<Completion>> {
        if self.wait(timeout) || self.outstanding == 0 {
            return Ok(self.pop());
        }
        Err(timeout_error(timeout, self.outstanding))
    }

    /// Sends the staged requests, waits at most `timeout` for all that are outstanding, and closes
    /// the queue. Returns every completion that has not been popped, so no request ends unnoticed.
    pub fn shutdown(mut self, timeout: Duration) -> Shutdown {
        let deadline = now().saturating_add(timeout);
        let mut completions = Vec::with_capacity(self.outstanding);
        while self.wait(deadline.saturating_sub(now())) {
            completions.extend(self.pop());
        }
        // librados reports success for a flush whose writes it has cancelled, so no result is
        // trusted from here on.
        let result = Err(ErrorKind::Aborted.into());
        let is_quiesced =
            self.cancel(|it| completions.push(Completion { result, stat: None, ..it }));
        Shutdown { completions, is_quiesced }
    }

    /// A descriptor for an event loop, readable while a completion is ready for [`pop`](Self::pop).
    /// Call [`poll`](Self::poll) after submitting. Never read from the descriptor.
    ///
    /// # Errors
    /// If the eventfd cannot be created, because the process is out of descriptors.
    pub fn completion_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.completed.fd()
    }

    /// How many requests have been submitted and not yet popped.
    pub fn outstanding(&self) -> usize {
        self.outstanding
    }

    /// How many requests can be outstanding.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Cancels the requests that have started, and passes their completions to `report`. Returns
    /// false if librados did not give them all back.
    #[allow(unsafe_code, reason = "calls rados_aio_cancel")]
    fn cancel(&mut self, mut report: impl FnMut(Completion)) -> bool {
        for &handle in &self.started {
            // SAFETY: a handle in `started` is valid, because it is released only when its request
            // is popped. Cancelling a finished operation does nothing.
            unsafe { self.pool.rados().rados_aio_cancel(self.pool.raw, handle) };
        }
        while !self.started.is_empty() {
            if !self.completed.wait(DEFAULT_TIMEOUT) {
                log::warn!(
                    "timed out after {} s waiting for librados to cancel {} requests; leaking them",
                    DEFAULT_TIMEOUT.as_secs(),
                    self.started.len()
                );
                self.started.clear();
                mem::forget((self.pool.clone(), self.completed.clone()));
                return false;
            }
            self.pop().into_iter().for_each(&mut report);
        }
        true
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        let mut failed = self.staged.len();
        self.cancel(|completion| failed += usize::from(completion.result.is_err()));
        if failed != 0 {
            log::warn!(
                "a Ceph queue was dropped with {failed} requests that were aborted or had failed"
            );
        }
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Queue({} of {} requests in pool {})",
            self.outstanding,
            self.depth,
            self.pool.id()
        )
    }
}
