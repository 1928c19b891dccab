//! The queue on Linux, with its three ways of waiting.

mod block_queue;
mod boxed_driver;
mod event_fd;
mod futures;
mod poller;
mod set;
mod shared;
mod sleeper;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use boxed_driver::BoxedDriver;
pub use futures::{AsyncQueue, Pending};
use poller::{Poller, Trigger, WatchList};
pub use set::{QueueId, QueueSet};
use shared::Interrupt;
pub(crate) use shared::SharedQueue;
use sleeper::Sleeper;

use crate::sys::clock::now;
use crate::{Completion, Context, Error, ErrorKind, Full, Limits, Request, RequestError, Result};

/// The longest sleep between two checks for time-outs and removed devices.
const TICK: Duration = Duration::from_millis(200);

/// How long a poll queue spins before it yields the CPU. A device that is emulated on another core
/// answers sooner than this. Yielding earlier would cost each request a system call, and on a busy
/// machine a whole time slice.
const SPIN_BEFORE_YIELDING: Duration = Duration::from_micros(50);

/// A queue of requests to one device, and of their completions. One thread uses it at a time, and
/// it has no locks.
///
/// [`submit`](Self::submit) stages requests, and [`pop`](Self::pop) takes their completions. In
/// between, the queue is driven in any of three ways: by [`poll`](Self::poll), by
/// [`wait`](Self::wait), or by polling whenever the [`completion_fd`](Self::completion_fd) is readable.
///
/// Each accepted request completes exactly once. The queue keeps its device open, and may be
/// dropped with requests in flight.
pub struct Queue {
    inner: blkring_core::Queue<'static, BoxedDriver>,
    is_polled: bool,
    completion_fd_enabled: bool,
    completion_fd: Option<(Poller, WatchList)>,
    sleeper: Sleeper,
    /// Only the queue that blocking calls share has one.
    interrupt: Option<Arc<Interrupt>>,
}

/// What [`Queue::shutdown`] found in a queue.
#[derive(Debug)]
#[must_use = "a request may have failed"]
#[non_exhaustive]
pub struct Shutdown {
    /// The completions that had not been popped. A request that did not finish in time has the
    /// error `Aborted`, and may have been carried out in part or in full.
    pub completions: Vec<Completion>,
    /// Whether the device has stopped accessing the requests' memory. If not, the aborted requests'
    /// buffers are leaked, and a request on [raw](Request::raw) memory has no completion.
    pub is_quiesced: bool,
}

/// The error for a wait in which none of a queue's `outstanding` requests completed.
#[cold]
pub(crate) fn timeout_error(timeout: Duration, outstanding: usize) -> Error {
    let message =
        format!("timed out after {timeout:?} waiting for {outstanding} outstanding requests");
    Error::new(ErrorKind::TimedOut, message)
}

/// The latest time at which a queue that has requests outstanding at `time` must be polled again.
fn next_check(queue: &blkring_core::Queue<'static, BoxedDriver>, time: Duration) -> Duration {
    queue.next_deadline().unwrap_or(Duration::MAX).min(time + TICK)
}

impl Queue {
    pub(crate) fn new(
        mut inner: blkring_core::Queue<'static, BoxedDriver>,
        is_polled: bool,
    ) -> Self {
        inner.set_clock(&now);
        Self {
            inner,
            is_polled,
            completion_fd_enabled: false,
            completion_fd: None,
            sleeper: Sleeper::new(),
            interrupt: None,
        }
    }

    /// Stages a request for the next `poll` or `wait`. A bad one is accepted too, and completes
    /// with an error without reaching the device.
    ///
    /// # Errors
    /// Hands the request back if [`depth`](Self::depth) requests are outstanding.
    #[inline(always)]
    pub fn submit(&mut self, request: Request) -> Result<(), Full> {
        self.inner.submit(request)
    }

    /// Sends what is staged, notifying the device once, and collects what it has finished.
    /// Does not wait for the device. Returns whether [`pop`](Self::pop) has something.
    #[inline]
    pub fn poll(&mut self) -> bool {
        if self.completion_fd_enabled { self.poll_with_completion_fd() } else { self.inner.poll() }
    }

    /// Takes the oldest completion that has been collected.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Completion> {
        self.inner.pop()
    }

    /// Polls, and sleeps until [`pop`](Self::pop) has something. Returns false if `timeout` passes
    /// first, and at once if nothing is outstanding. A poll queue spins instead of sleeping.
    ///
    /// False therefore does not mean that the work is done. [`next_completion`](Self::next_completion)
    /// tells the two cases apart.
    #[inline]
    pub fn wait(&mut self, timeout: Duration) -> bool {
        self.poll() || self.block(timeout, None).unwrap_or(false)
    }

    /// Takes the next completion, and waits for one if need be. Returns `None`, at once, if nothing
    /// is outstanding.
    ///
    /// # Errors
    /// `TimedOut` if no request completes within `timeout`. The requests stay outstanding.
    #[inline]
    pub fn next_completion(&mut self, timeout: Duration) -> Result<Option<Completion>> {
        if self.inner.has_completions() || self.wait(timeout) || self.outstanding() == 0 {
            return Ok(self.pop());
        }
        Err(timeout_error(timeout, self.outstanding()))
    }

    /// Like [`wait`](Self::wait), but sleeps with `mask` as the thread's signal mask, which is
    /// set and restored atomically, as `ppoll` does.
    ///
    /// # Errors
    /// `Interrupted` if a signal handler ran.
    pub fn wait_interruptible(
        &mut self,
        timeout: Duration,
        mask: &libc::sigset_t,
    ) -> Result<bool, RequestError> {
        if self.poll() { Ok(true) } else { self.block(timeout, Some(mask)) }
    }

    /// Submits one request to an empty queue, and waits for it.
    ///
    /// # Errors
    /// Hands the request back if another is outstanding.
    pub fn execute(&mut self, request: Request) -> Result<Completion, Full> {
        if self.outstanding() != 0 {
            return Err(Full(request));
        }
        self.submit(request)?;
        loop {
            self.wait(Duration::MAX);
            if let Some(completion) = self.pop() {
                return Ok(completion);
            }
        }
    }

    /// A descriptor for an event loop, which this call also [enables](Self::enable_completion_fd).
    ///
    /// Call [`poll`](Self::poll) after submitting and whenever the descriptor is readable. Never
    /// read from it: polling clears it. It may be readable when there is nothing to pop.
    ///
    /// It stays the same for the life of the queue. Give the event loop a duplicate, which does not
    /// borrow the queue:
    ///
    /// ```
    /// let mut queue = blkring::open("mem:")?.queue(32)?;
    /// let fd = queue.completion_fd()?.try_clone_to_owned()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// On a poll queue, or if the process is out of descriptors.
    pub fn completion_fd(&mut self) -> Result<BorrowedFd<'_>> {
        if self.is_polled {
            return Err(Error::new(ErrorKind::Unsupported, "a poll queue has no completion fd"));
        }
        if self.completion_fd.is_none() {
            let poller = Poller::new().context("cannot make a completion fd")?;
            self.completion_fd = Some((poller, WatchList::new(0, Trigger::Level)));
        }
        self.enable_completion_fd(true);
        Ok(self.completion_fd.as_ref().expect("it has just been made").0.as_fd())
    }

    /// Turns the completion fd off, which makes polling as cheap as without one, or on again.
    pub fn enable_completion_fd(&mut self, on: bool) {
        let Some((fd, watched)) =
            self.completion_fd.as_mut().filter(|_| on != self.completion_fd_enabled)
        else {
            return;
        };
        self.completion_fd_enabled = on;
        self.inner.set_notifications(on);
        if !on {
            fd.watch(watched, &[]);
            fd.clear();
        } else if self.inner.outstanding() != 0 {
            // Requests that finished while notifications were off have not signalled the
            // descriptor.
            fd.set_readable();
            // Adding a counter that was ever signalled makes an event. The next poll clears that
            // one too, where adding it after the poll would wake the caller for nothing.
            self.arm_completion_fd();
        }
    }

    /// How many requests have been submitted and not yet popped.
    #[inline]
    pub fn outstanding(&self) -> usize {
        self.inner.outstanding()
    }

    /// How many requests can be outstanding.
    #[inline]
    pub fn depth(&self) -> usize {
        self.inner.depth()
    }

    /// The device's limits, with its size as this queue last saw it.
    pub fn limits(&self) -> &Limits {
        self.inner.limits()
    }

    /// Sends what is staged, waits at most `timeout` for the outstanding requests, and closes the
    /// queue. Returns every completion that has not been popped, so no request ends unnoticed.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let device = blkring::open("mem:")?;
    /// let mut queue = device.queue(8)?;
    /// queue.submit(blkring::Request::write(0, device.buffer(4096)?))?;
    /// for completion in queue.shutdown(Duration::from_secs(30)).completions {
    ///     completion.result?;
    /// }
    /// # Ok::<(), blkring::Error>(())
    /// ```
    pub fn shutdown(mut self, timeout: Duration) -> Shutdown {
        let deadline = now().saturating_add(timeout);
        let mut completions = Vec::with_capacity(self.outstanding());
        while self.wait(deadline.saturating_sub(now())) {
            completions.extend(std::iter::from_fn(|| self.pop()));
        }
        let is_quiesced = self.inner.close_with(|completion| completions.push(completion));
        Shutdown { completions, is_quiesced }
    }

    /// Like dropping the queue, but returns whether the device was quiesced, so that it accesses no
    /// request's memory any more. That says nothing of the outstanding requests: they are aborted,
    /// with a warning in the log. [`shutdown`](Self::shutdown) finishes them and returns their results.
    pub fn close(self) -> bool {
        let mut failed = 0;
        let is_quiesced = self.inner.close_with(|done| failed += usize::from(done.result.is_err()));
        if failed != 0 {
            log::warn!("a queue was closed with {failed} requests that were aborted or had failed");
        }
        is_quiesced
    }

    /// The inner queue, for the fuzzer.
    #[doc(hidden)]
    pub fn core(&mut self) -> &mut blkring_core::Queue<'static, BoxedDriver> {
        &mut self.inner
    }

    #[inline(never)]
    fn poll_with_completion_fd(&mut self) -> bool {
        if let Some((fd, _)) = &self.completion_fd {
            fd.clear();
        }
        self.inner.poll();
        self.inner.tick();
        self.arm_completion_fd();
        self.inner.has_completions()
    }

    /// Ensures that the completion fd becomes readable when the queue next needs a poll.
    fn arm_completion_fd(&mut self) {
        self.collect_wakers();
        let Some((fd, watched)) = &mut self.completion_fd else { return };
        if self.inner.outstanding() == 0 {
            // A dead peer's socket stays readable, and must not keep an idle event loop spinning.
            self.sleeper.wakers.retain(|waker| waker.is_counter);
        }
        fd.watch(watched, &self.sleeper.wakers);
        self.sleeper.wakers.clear();
        if self.inner.outstanding() == 0 {
            return;
        }
        if self.inner.has_completions() || self.inner.is_runnable() {
            fd.set_readable();
        } else {
            let time = now();
            fd.wake_by(time, next_check(&self.inner, time));
        }
    }

    /// Prepares the queue for an owner that waits on its wakers with a poller of its own.
    fn keep_notifications_on(&mut self) {
        self.enable_completion_fd(false);
        self.completion_fd = None;
        if !self.is_polled {
            self.inner.set_notifications(true);
        }
    }

    /// Makes `poller` watch the channel's present wakers.
    fn watch_wakers(&mut self, poller: &Poller, watched: &mut WatchList) {
        self.collect_wakers();
        poller.watch(watched, &self.sleeper.wakers);
        self.sleeper.wakers.clear();
    }

    /// Whether a waker other than a counter is ready now.
    fn has_ready_waker(&mut self) -> bool {
        self.collect_wakers();
        self.sleeper.wakers.retain(|waker| !waker.is_counter);
        let is_ready = !self.sleeper.wakers.is_empty() && self.sleeper.is_any_ready();
        self.sleeper.wakers.clear();
        is_ready
    }

    fn collect_wakers(&mut self) {
        self.sleeper.wakers.clear();
        self.inner.driver().channel.wakers(&mut self.sleeper.wakers);
    }

    #[inline(never)]
    fn block(
        &mut self,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<bool, RequestError> {
        if self.outstanding() == 0 || timeout.is_zero() {
            return Ok(false);
        }
        let deadline = now().saturating_add(timeout);
        if self.is_polled {
            return Ok(self.spin_until(deadline));
        }
        if !self.completion_fd_enabled {
            self.inner.set_notifications(true);
        }
        let outcome = self.sleep_until(deadline, mask);
        if self.completion_fd_enabled {
            self.arm_completion_fd();
        } else {
            self.inner.set_notifications(false);
        }
        outcome
    }

    fn spin_until(&mut self, deadline: Duration) -> bool {
        let start = now();
        loop {
            if (0..256).any(|_| self.inner.poll()) {
                return true;
            }
            let time = now();
            if time >= deadline {
                return false;
            }
            // The device may be a thread that is waiting for this very core.
            if time - start > SPIN_BEFORE_YIELDING {
                std::thread::yield_now();
            }
        }
    }

    fn sleep_until(
        &mut self,
        deadline: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<bool, RequestError> {
        let mut has_slept = false;
        while !self.inner.poll() {
            if has_slept {
                self.inner.tick();
            }
            let time = now();
            let is_interrupted = self.interrupt.as_ref().is_some_and(|it| it.is_raised());
            if self.inner.has_completions() || time >= deadline || is_interrupted {
                break;
            }
            let left = deadline.min(next_check(&self.inner, time)).saturating_sub(time);
            has_slept = !self.inner.is_runnable();
            if has_slept
                && let Err(error) = self.sleep(left, mask)
                && error.kind() == ErrorKind::Interrupted
                && mask.is_some()
            {
                return Err(error);
            }
        }
        Ok(self.inner.has_completions())
    }

    #[allow(unsafe_code, reason = "gives the channel access to its jobs")]
    fn sleep(
        &mut self,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Result<(), RequestError> {
        let channel_sleep = match self.interrupt {
            Some(_) => None,
            // SAFETY: `Channel::sleep` is bound by the contract of `Driver`, and the closure neither
            // moves nor replaces the driver.
            None => unsafe {
                self.inner.drive(|boxed, jobs| boxed.channel.sleep(jobs, timeout, mask))
            },
        };
        channel_sleep.unwrap_or_else(|| {
            self.collect_wakers();
            self.sleeper.wakers.extend(self.interrupt.as_deref().map(Interrupt::waker));
            let outcome = self.sleeper.sleep(timeout, mask);
            // A waker would otherwise keep open a socket that the channel has closed.
            self.sleeper.wakers.clear();
            outcome
        })
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
