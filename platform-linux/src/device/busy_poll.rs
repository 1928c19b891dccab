//! Any core driver as a backend.

use std::sync::Arc;

use crate::backend::{Backend, Channel, QueueOptions, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::{Limits, Result};

/// A backend whose queues run the drivers that `new_driver` makes.
pub(crate) fn busy_poll_backend<D: Driver + Send + 'static>(
    name: &'static str,
    new_driver: impl Fn() -> D + Send + Sync + 'static,
) -> Arc<dyn Backend> {
    Arc::new(Adapter { name, limits: new_driver().limits(), new_driver })
}

struct Adapter<F> {
    name: &'static str,
    limits: Limits,
    new_driver: F,
}

impl<D: Driver + Send + 'static, F: Fn() -> D + Send + Sync + 'static> Backend for Adapter<F> {
    fn driver(&self) -> &'static str {
        self.name
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(BusyPollAdapter((self.new_driver)())))
    }
}

/// A driver that has nothing to sleep on, and so always asks to be polled again.
// Aligned so that the channels of two threads never share a cache line.
#[repr(align(64))]
struct BusyPollAdapter<D>(D);

// SAFETY: every call goes to the driver.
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
