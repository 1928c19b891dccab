//! A connection's use of the device: a queue and buffers while it is busy, and nothing when idle.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::Shared;
use super::buffers::Buffers;
use crate::sys::clock::now;
use crate::sys::deadline::sleep_on;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Buffer, Completion, Device, ErrorKind, Queue, Request, Result};

/// The most requests that one connection has in flight.
pub(super) const DEPTH: usize = 128;
/// How long a connection keeps polling after it last had work.
const SPIN: Duration = Duration::from_micros(50);
/// How long it keeps its queue and its buffers.
const LINGER: Duration = Duration::from_secs(1);
/// How long it keeps a queue that others wait for.
const TURN: Duration = Duration::from_millis(50);
/// How often it tries again for memory or a queue.
pub(super) const RETRY: Duration = Duration::from_millis(2);

pub(super) struct Engine<'a> {
    shared: &'a Shared,
    pub(super) device: Device,
    queue: Option<Queue>,
    queue_made: Duration,
    buffers: Buffers<'a>,
    /// When the last turn that did anything was found to be the last.
    quiet_since: Option<Duration>,
}

impl<'a> Engine<'a> {
    pub(super) fn new(shared: &'a Shared, device: Device) -> Self {
        let buffers = Buffers::new(&shared.budget);
        Self { shared, device, queue: None, queue_made: now(), buffers, quiet_since: None }
    }

    /// Whether [`submit`](Self::submit) may be called. Ask only with a request at hand.
    #[inline]
    pub(super) fn has_room(&mut self) -> Result<bool> {
        match &self.queue {
            Some(queue) if self.shared.queue_waiters.load(Relaxed) == 0 => {
                Ok(queue.outstanding() < queue.depth())
            }
            _ => self.contend(),
        }
    }

    /// Connections take turns with the queues of a device that has too few.
    #[cold]
    fn contend(&mut self) -> Result<bool> {
        match &self.queue {
            Some(queue) if now() < self.queue_made + TURN => {
                return Ok(queue.outstanding() < queue.depth());
            }
            Some(queue) if queue.outstanding() != 0 => return Ok(false),
            Some(_) => {
                self.queue = None;
                std::thread::sleep(2 * RETRY);
            }
            None => {}
        }
        let is_busy =
            |it: &Result<Queue>| it.as_ref().is_err_and(|it| it.kind() == ErrorKind::Busy);
        let (mut queue, deadline) = (self.device.queue(DEPTH), now() + DEFAULT_TIMEOUT);
        if is_busy(&queue) {
            self.shared.queue_waiters.fetch_add(1, Relaxed);
            while is_busy(&queue) && now() < deadline {
                std::thread::sleep(RETRY);
                queue = self.device.queue(DEPTH);
            }
            self.shared.queue_waiters.fetch_sub(1, Relaxed);
        }
        (self.queue, self.queue_made) = (Some(queue?), now());
        Ok(true)
    }

    #[inline]
    pub(super) fn submit(&mut self, request: Request) {
        let accepted = self.queue.as_mut().is_some_and(|queue| queue.submit(request).is_ok());
        assert!(accepted, "`has_room` comes first");
    }

    #[inline]
    pub(super) fn outstanding(&self) -> usize {
        self.queue.as_ref().map_or(0, Queue::outstanding)
    }

    #[inline]
    pub(super) fn poll(&mut self) -> bool {
        self.queue.as_mut().is_some_and(|queue| queue.outstanding() != 0 && queue.poll())
    }

    /// Waits for a completion, and returns false if none is due. The device's time-out bounds it.
    pub(super) fn wait(&mut self) -> bool {
        self.queue.as_mut().is_some_and(|queue| queue.wait(Duration::MAX))
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Completion> {
        self.queue.as_mut()?.pop()
    }

    /// A buffer, or `None` if the connection has to wait for memory.
    #[inline]
    pub(super) fn take_buffer(&mut self, len: usize) -> Result<Option<Buffer>> {
        self.buffers.take(&self.device, len)
    }

    #[inline]
    pub(super) fn give_buffer(&mut self, buffer: Option<Buffer>) {
        buffer.into_iter().for_each(|buffer| self.buffers.give(buffer));
    }

    /// Hears how a turn went, and says for how long there has been no work if it is time to sleep.
    #[inline]
    pub(super) fn pace(&mut self, had_work: bool) -> Option<Duration> {
        if had_work {
            self.quiet_since = None;
            return None;
        }
        let now = now();
        Some(now - *self.quiet_since.get_or_insert(now)).filter(|quiet| *quiet >= SPIN)
    }

    /// Sleeps until `fd` is ready for `events`, a request ends, or the server begins to stop.
    /// Returns what `fd` is ready for.
    pub(super) fn sleep(
        &mut self,
        fd: BorrowedFd<'_>,
        events: PollFlags,
        timeout: Option<Duration>,
    ) -> Result<PollFlags> {
        let timeout = self.let_go().into_iter().chain(timeout).min();
        // Once it is readable, the event would keep a draining connection from sleeping.
        let stop = match self.shared.is_stopping() {
            false => PollFd::new(&self.shared.stop_event, PollFlags::IN),
            true if timeout.is_none() && self.outstanding() == 0 => return Ok(PollFlags::empty()),
            true => PollFd::new(&self.shared.stop_event, PollFlags::empty()),
        };
        let own = PollFd::from_borrowed_fd(fd, events);
        let Some(queue) = self.queue.as_mut().filter(|queue| queue.outstanding() != 0) else {
            let mut fds = [own, stop];
            sleep_on(&mut fds, timeout);
            return Ok(fds[0].revents());
        };
        queue.completion_fd()?;
        let mut ready = PollFlags::empty();
        if !queue.poll() {
            let completions = queue.completion_fd()?;
            let mut fds = [own, stop, PollFd::from_borrowed_fd(completions.as_fd(), PollFlags::IN)];
            sleep_on(&mut fds, timeout);
            ready = fds[0].revents();
        }
        queue.enable_completion_fd(false);
        Ok(ready)
    }

    /// Frees what an idle connection holds, and says when to come back for the rest.
    fn let_go(&mut self) -> Option<Duration> {
        if self.outstanding() != 0 {
            return None;
        }
        let is_idle = self.quiet_since.is_some_and(|since| now() >= since + LINGER);
        if is_idle || self.shared.queue_waiters.load(Relaxed) != 0 {
            self.queue = None;
        }
        if is_idle {
            self.buffers.trim();
        }
        (self.queue.is_some() || !self.buffers.is_empty()).then_some(LINGER / 4)
    }
}

impl Drop for Engine<'_> {
    /// No request may land after the next writer has the volume, or touch memory that is unmapped.
    fn drop(&mut self) {
        while self.outstanding() != 0 {
            self.wait();
            while self.pop().is_some() {}
        }
    }
}
