//! Turns any `Driver` into a backend whose queues busy-poll.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use std::sync::Arc;

use crate::backend::{Backend, Channel, QueueOptions, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::{Limits, Result};

/// A backend whose queues run the drivers that `new_driver` makes.
pub(crate) fn busy_poll_backend<D: Driver + Send + 'static>(
    name: &'static str,
    new_driver: impl Fn() -> D + Send + Sync + 'static,
) -> Arc<dyn Backend> {
    Arc::new(BusyPollBackend { name, limits: new_driver().limits(), new_driver })
}

struct BusyPollBackend<F> {
    name: &'static str,
    limits: Limits,
    new_driver: F,
}

impl<D: Driver + Send + 'static, F: Fn() -> D + Send + Sync + 'static> Backend
    for BusyPollBackend<F>
{
    fn driver(&self) -> &'static str {
        self.name
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn has_cheap_queues(&self) -> bool {
        true
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(BusyPollAdapter((self.new_driver)())))
    }
}

/// Wraps a driver that has no descriptor to sleep on, and so always asks to be polled again.
// Aligned so that the channels of two threads never share a cache line.
#[repr(align(64))]
struct BusyPollAdapter<D>(D);

// SAFETY: every job goes to the inner driver, which upholds the contract of `Driver` itself.
unsafe impl<D: Driver> Driver for BusyPollAdapter<D> {
    forward_driver!(0, except poll);

    fn poll(&mut self, jobs: &mut Jobs) {
        self.0.poll(jobs);
        jobs.poll_again();
    }
}

impl<D: Driver + Send> Channel for BusyPollAdapter<D> {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}
