//! A connection's access to its device: a queue and data buffers, held only while it is busy.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::ServerState;
use super::buffers::BufferCache;
use super::clients::ConnectionGuard;
use super::flushes::Flushes;
use crate::sys::clock::now;
use crate::sys::deadline::{Deadline, sleep_on};
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Buffer, Completion, Device, ErrorKind, Op, Queue, Request, Result};

/// The maximum number of requests that one worker has in flight.
pub(super) const QUEUE_DEPTH: usize = 128;
/// How long a connection keeps polling after it last had work.
const BUSY_POLL_TIME: Duration = Duration::from_micros(50);
/// How long an idle worker keeps its queue and its buffers.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a worker may keep a queue while other workers are waiting for one.
const QUEUE_TIME_SLICE: Duration = Duration::from_millis(50);
/// How often a request that is waiting for a buffer or a queue is retried.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// Submits one connection's requests to its device.
///
/// A worker is not a thread: its front end polls it. Only [`wait`](Self::wait),
/// [`sleep`](Self::sleep) and dropping it wait for anything, so one thread can drive many workers.
/// Such a thread calls [`release_idle`](Self::release_idle) in place of `sleep`.
pub(super) struct Worker<'a> {
    server: &'a ServerState,
    pub(super) device: Device,
    queue: Option<Queue>,
    queue_created_at: Duration,
    /// The earliest time for the next attempt to create a queue.
    queue_retry_at: Duration,
    /// When to give up waiting for a queue. While this is `Some`, the worker is counted in
    /// `ServerState::queue_waiters`.
    queue_deadline: Option<Deadline<'static>>,
    /// Whether a request has been held back for lack of a queue since the last `release_idle`.
    needs_queue: bool,
    buffers: BufferCache<'a>,
    flushes: Flushes,
    /// When polling first found no work. `None` while there is work.
    idle_since: Option<Duration>,
}

impl<'a> Worker<'a> {
    /// `device` is the export that the connection of `guard` has claimed.
    pub(super) fn new(
        server: &'a ServerState,
        guard: &ConnectionGuard<'_>,
        device: Device,
    ) -> Self {
        Self {
            server,
            device,
            queue: None,
            queue_created_at: Duration::ZERO,
            queue_retry_at: Duration::ZERO,
            queue_deadline: None,
            needs_queue: false,
            buffers: BufferCache::new(&server.budget),
            flushes: Flushes::new(server.exports.flush_failure(guard)),
            idle_since: None,
        }
    }

    /// Whether [`submit`](Self::submit) may be called now. This creates a queue if there is none,
    /// so call it only when a request is ready, and call it again for as long as that one waits.
    ///
    /// # Errors
    /// If a queue cannot be created, or the device has had no free queue for [`DEFAULT_TIMEOUT`].
    #[inline]
    pub(super) fn can_submit(&mut self) -> Result<bool> {
        match &self.queue {
            Some(queue) if self.server.queue_waiters.load(Relaxed) == 0 => {
                Ok(queue.outstanding() < queue.depth())
            }
            _ => self.can_submit_slow(),
        }
    }

    /// Creates the queue. If the device has fewer queues than busy workers, each worker drains and
    /// gives up its queue after a time slice.
    #[cold]
    fn can_submit_slow(&mut self) -> Result<bool> {
        match &self.queue {
            Some(queue) if now() < self.queue_created_at + QUEUE_TIME_SLICE => {
                return Ok(queue.outstanding() < queue.depth());
            }
            Some(queue) if queue.outstanding() != 0 => return Ok(false),
            Some(_) => {
                // Pause for longer than the waiters' retry interval, so that one of them gets it.
                self.queue = None;
                self.queue_retry_at = now() + 2 * RETRY_INTERVAL;
            }
            None if now() >= self.queue_retry_at => self.try_create_queue()?,
            None => {}
        }
        self.needs_queue = self.queue.is_none();
        Ok(self.queue.is_some())
    }

    /// Leaves `queue` empty, and registers as a waiter, if all of the device's queues are in use.
    fn try_create_queue(&mut self) -> Result<()> {
        let result = self.device.queue(QUEUE_DEPTH);
        let now = now();
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy) {
            let deadline = self.queue_deadline.get_or_insert_with(|| {
                self.server.queue_waiters.fetch_add(1, Relaxed);
                Deadline::after(DEFAULT_TIMEOUT)
            });
            if !deadline.has_expired() {
                self.queue_retry_at = now + RETRY_INTERVAL;
                return Ok(());
            }
        }
        self.end_queue_wait();
        (self.queue, self.queue_created_at) = (Some(result?), now);
        Ok(())
    }

    fn end_queue_wait(&mut self) {
        if self.queue_deadline.take().is_some() {
            self.server.queue_waiters.fetch_sub(1, Relaxed);
        }
    }

    /// Whether a request has been held back for lack of a queue since the worker last slept.
    pub(super) fn needs_queue(&self) -> bool {
        self.needs_queue
    }

    /// Stages a request. Panics unless [`can_submit`](Self::can_submit) has just returned true.
    /// Requests in flight together must differ in their user data.
    #[inline]
    pub(super) fn submit(&mut self, mut request: Request) {
        if request.command().op == Op::Flush {
            self.flushes.add(&mut request);
        }
        let accepted = self.queue.as_mut().is_some_and(|queue| queue.submit(request).is_ok());
        assert!(accepted, "`submit` was called although `can_submit` had not returned true");
    }

    #[inline]
    pub(super) fn outstanding(&self) -> usize {
        self.queue.as_ref().map_or(0, Queue::outstanding)
    }

    /// Polls the device, and returns whether there are completions to [`pop`](Self::pop).
    #[inline]
    pub(super) fn poll(&mut self) -> bool {
        self.queue.as_mut().is_some_and(|queue| queue.outstanding() != 0 && queue.poll())
    }

    /// Waits for a completion, or returns false if no request is in flight. The device's time-out
    /// bounds the wait.
    pub(super) fn wait(&mut self) -> bool {
        self.queue.as_mut().is_some_and(|queue| queue.wait(Duration::MAX))
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Completion> {
        let mut completion = self.queue.as_mut()?.pop()?;
        if !self.flushes.is_empty() {
            self.flushes.check(&mut completion);
        }
        Some(completion)
    }

    /// Allocates a buffer, or returns `None` if the request has to wait for memory.
    #[inline]
    pub(super) fn alloc_buffer(&mut self, len: usize) -> Result<Option<Buffer>> {
        self.buffers.alloc(&self.device, len)
    }

    #[inline]
    pub(super) fn recycle_buffer(&mut self, buffer: Option<Buffer>) {
        buffer.into_iter().for_each(|buffer| self.buffers.recycle(buffer));
    }

    /// Records whether the last polling pass found work. Once busy polling has found none for long
    /// enough that the caller should sleep, returns how long the worker has been idle.
    #[inline]
    pub(super) fn track_idle(&mut self, had_work: bool) -> Option<Duration> {
        if had_work {
            self.idle_since = None;
            return None;
        }
        let now = now();
        Some(now - *self.idle_since.get_or_insert(now)).filter(|idle| *idle >= BUSY_POLL_TIME)
    }

    /// Sleeps until `fd` is ready for `events`, a request completes, `stop_event` becomes readable
    /// or `timeout` passes. It may return earlier. Returns the events that `fd` is ready for.
    pub(super) fn sleep(
        &mut self,
        fd: BorrowedFd<'_>,
        events: PollFlags,
        stop_event: BorrowedFd<'_>,
        timeout: Option<Duration>,
    ) -> Result<PollFlags> {
        let timeout = self.release_idle().into_iter().chain(timeout).min();
        // The stop event stays readable, so a draining connection must ignore it or it would spin.
        let stop_events = match self.server.is_stopping() {
            false => PollFlags::IN,
            true if timeout.is_none() && self.outstanding() == 0 => return Ok(PollFlags::empty()),
            true => PollFlags::empty(),
        };
        let stop = PollFd::from_borrowed_fd(stop_event, stop_events);
        let caller_fd = PollFd::from_borrowed_fd(fd, events);
        let Some(queue) = self.queue.as_mut().filter(|queue| queue.outstanding() != 0) else {
            let mut fds = [caller_fd, stop];
            sleep_on(&mut fds, timeout);
            return Ok(fds[0].revents());
        };
        queue.completion_fd()?;
        let mut ready = PollFlags::empty();
        if !queue.poll() {
            let completions = queue.completion_fd()?;
            let mut fds =
                [caller_fd, stop, PollFd::from_borrowed_fd(completions.as_fd(), PollFlags::IN)];
            sleep_on(&mut fds, timeout);
            ready = fds[0].revents();
        }
        queue.enable_completion_fd(false);
        Ok(ready)
    }

    /// Frees the queue and the buffers of an idle worker. Call it after a polling pass that found no
    /// work. Returns the time after which the worker needs another pass, if it does.
    pub(super) fn release_idle(&mut self) -> Option<Duration> {
        let needs_queue = std::mem::take(&mut self.needs_queue);
        if !needs_queue {
            // The request that was waiting may have been withdrawn, as when its ring is stopped.
            self.end_queue_wait();
        }
        if self.outstanding() != 0 {
            return None;
        }
        let is_idle = self.idle_since.is_some_and(|since| now() >= since + IDLE_TIMEOUT);
        if is_idle || self.server.queue_waiters.load(Relaxed) != 0 {
            self.queue = None;
        }
        if is_idle {
            self.buffers.trim();
        }
        if needs_queue {
            return Some(RETRY_INTERVAL);
        }
        (self.queue.is_some() || !self.buffers.is_empty()).then_some(IDLE_TIMEOUT / 4)
    }
}

impl Drop for Worker<'_> {
    /// Waits for the requests in flight. Otherwise a write could land after the next writer has
    /// claimed the volume, or the device could access client memory that has been unmapped.
    fn drop(&mut self) {
        self.end_queue_wait();
        while self.outstanding() != 0 {
            self.wait();
            while self.pop().is_some() {}
        }
    }
}
