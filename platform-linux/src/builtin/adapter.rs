//! Any core driver as a backend.

use std::sync::Arc;

use crate::backend::{Backend, Channel, QueueOptions, Waker};
use crate::driver::{Driver, Jobs};
use crate::raw::Segment;
use crate::{Limits, Result};

/// A backend whose queues run the drivers that `new_driver` makes.
pub(crate) fn backend<D: Driver + Send + 'static>(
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
        Ok(Box::new(Restless((self.new_driver)())))
    }
}

/// A driver that has nothing to sleep on, and so always asks to be polled again.
// Aligned so that the channels of two threads never share a cache line.
#[repr(align(64))]
struct Restless<D>(D);

// SAFETY: every call goes to the driver.
unsafe impl<D: Driver> Driver for Restless<D> {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        self.0.poll(jobs);
        jobs.poll_again();
    }

    fn depth(&self) -> usize {
        self.0.depth()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.0.tick(jobs);
    }

    fn capacity(&mut self) -> Option<u64> {
        self.0.capacity()
    }

    fn zeroes(&self) -> Segment<'_> {
        self.0.zeroes()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

impl<D: Driver + Send> Channel for Restless<D> {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}
