//! For a program that waits by its own means, as libblkio does: on the device's eventfd, and with
//! the same steps as on the core's queue.

use std::os::fd::OwnedFd;

use super::Queue;
use crate::RequestError;

impl Queue {
    /// A duplicate of the eventfd that the kernel or the device itself signals when a command
    /// completes, or `None` if there is no single such eventfd. The caller may read it and make it
    /// blocking, and makes it non-blocking again before the queue is dropped.
    ///
    /// Most event loops should use [`completion_fd`](Self::completion_fd) instead, which does the
    /// following for them. To sleep on this eventfd:
    ///
    /// 1. Turn [notifications](Self::set_notifications) on.
    /// 2. Call [`poll`](Self::poll) and then [`tick`](Self::tick).
    /// 3. Sleep only if the queue neither [has completions](Self::has_completions) nor
    ///    [is runnable](Self::is_runnable), and for at most 200 ms, so that time-outs are detected.
    pub fn event_fd(&self) -> Option<OwnedFd> {
        self.inner.driver().channel.event_fd().filter(|_| !self.is_polled)
    }

    /// Turns the device's notifications on or off. [`wait`](Self::wait) turns them off after it has
    /// slept. They stay on while the completion fd is enabled, and off on a poll queue.
    pub fn set_notifications(&mut self, on: bool) {
        if !self.completion_fd_enabled && !self.is_polled {
            self.inner.set_notifications(on);
        }
    }

    /// Checks now for time-outs and for a removed device. Polling does so periodically, and every
    /// way of waiting that the queue offers does so after each sleep.
    pub fn tick(&mut self) {
        self.inner.tick();
    }

    /// Whether [`pop`](Self::pop) has something. Unlike `poll`, this does no work.
    #[inline]
    pub fn has_completions(&self) -> bool {
        self.inner.has_completions()
    }

    /// Whether another poll would make progress at once, so that the caller must not sleep.
    #[inline]
    pub fn is_runnable(&self) -> bool {
        self.inner.is_runnable()
    }

    /// The error, if the driver has ever given up on a request without being able to quiesce the
    /// device. A request on [raw](crate::Request::raw) memory may then never complete.
    pub fn abandonment(&self) -> Option<RequestError> {
        self.inner.abandonment()
    }
}
