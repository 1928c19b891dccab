//! Asynchronous I/O on objects, in the shape of the block queue.

mod flight;
mod request;

use std::collections::HashSet;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

use flight::{Flight, Landed};
pub use request::{Completion, Full, Request};

use super::Pool;
use super::sys::Handle;
use crate::device::check_depth;
use crate::memory::allocate;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Buffer, ErrorKind, Result};

/// Requests on their way to one pool. It is used as a [block queue](crate::Queue) is.
///
/// Each accepted request completes exactly once. Changes to one object take effect in the order in
/// which they were submitted; other requests complete in any order.
///
/// The queue may be dropped with requests in flight. Each change among them takes effect wholly
/// or not at all.
pub struct Queue {
    pool: Arc<Pool>,
    depth: usize,
    /// The time after which librados fails a request.
    longest_request: Duration,
    outstanding: usize,
    staged: Vec<Request>,
    /// The completion handles of the requests that have started and not been popped.
    started: HashSet<Handle>,
    landed: Arc<Landed>,
}

// SAFETY: the handles belong to no thread, and the rest is `Send`.
unsafe impl Send for Queue {}

impl Pool {
    /// A queue for `depth` requests, with a copy of the pool's settings.
    ///
    /// # Errors
    /// If `depth` is 0 or above [`MAX_DEPTH`](crate::MAX_DEPTH).
    pub fn queue(&self, depth: usize) -> Result<Queue> {
        check_depth(depth)?;
        Ok(Queue {
            pool: Arc::new(self.try_clone()?),
            depth,
            longest_request: self.cluster().0.limit("rados_osd_op_timeout"),
            outstanding: 0,
            staged: Vec::with_capacity(depth),
            started: HashSet::with_capacity(depth),
            landed: Arc::new(Landed::new()),
        })
    }

    /// `count` zeroed buffers of `len` bytes. A queue takes those of any [`Device`](crate::Device)
    /// as well.
    ///
    /// # Errors
    /// If memory cannot be had, or `len` is 4 GiB or more.
    pub fn buffers(&self, count: usize, len: usize) -> Result<Vec<Buffer>> {
        let total = len.checked_mul(count).ok_or(ErrorKind::OutOfMemory)?;
        let mut region = allocate(None, total)?;
        (0..count).map(|_| Ok(region.take_aligned(len, 1)?)).collect()
    }
}

impl Queue {
    /// Stages a request for the next `poll` or `wait`. A bad one is accepted too, and completes
    /// with an error without reaching the cluster.
    ///
    /// # Errors
    /// Hands the request back if [`depth`](Self::depth) requests are outstanding.
    pub fn submit(&mut self, request: Request) -> Result<(), Full> {
        if self.outstanding == self.depth {
            return Err(Full(request));
        }
        self.outstanding += 1;
        self.staged.push(request);
        Ok(())
    }

    /// Sends what is staged. Does not wait for the cluster. Returns whether [`pop`](Self::pop) has
    /// something.
    pub fn poll(&mut self) -> bool {
        self.wait(Duration::ZERO)
    }

    /// Polls, and sleeps until [`pop`](Self::pop) has something. Returns false if `timeout` passes
    /// first, and at once if nothing is outstanding.
    ///
    /// A lone request is fastest if `timeout` is at least the request's own, 30 s by default.
    pub fn wait(&mut self, timeout: Duration) -> bool {
        if self.outstanding == 1
            && timeout >= self.longest_request
            && let Some(request) = self.staged.pop()
        {
            self.landed.push(Flight::run(request, &self.pool));
        }
        for request in self.staged.drain(..) {
            // SAFETY: dropping the queue takes every request back, or else leaks the pool.
            self.started.extend(unsafe { Flight::start(request, &self.pool, &self.landed) });
        }
        self.outstanding != 0 && self.landed.wait(timeout)
    }

    /// Takes the oldest completion.
    pub fn pop(&mut self) -> Option<Completion> {
        let flight = self.landed.pop()?;
        self.outstanding -= 1;
        if let Some(handle) = flight.handle() {
            self.started.remove(&handle);
        }
        Some(flight.into_completion())
    }

    /// A descriptor for an event loop, readable while [`pop`](Self::pop) has something.
    /// Call [`poll`](Self::poll) after submitting. Never read from the descriptor.
    ///
    /// # Errors
    /// If the process is out of descriptors.
    pub fn completion_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.landed.fd()
    }

    /// How many requests have been submitted and not yet popped.
    pub fn outstanding(&self) -> usize {
        self.outstanding
    }

    /// How many requests can be outstanding.
    pub fn depth(&self) -> usize {
        self.depth
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        for &handle in &self.started {
            // SAFETY: a completion is released only when it is popped. Cancelling one that has
            // ended does nothing.
            unsafe { self.pool.rados().rados_aio_cancel(self.pool.raw, handle) };
        }
        while !self.started.is_empty() {
            if !self.landed.wait(DEFAULT_TIMEOUT) {
                log::warn!("leaking {} requests that librados keeps", self.started.len());
                return mem::forget((self.pool.clone(), self.landed.clone()));
            }
            drop(self.pop());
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
