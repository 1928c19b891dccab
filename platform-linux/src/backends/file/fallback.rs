//! A queue without io_uring: each poll carries out what is staged, and blocks meanwhile.

use std::sync::Arc;

use super::Target;
use crate::Limits;
use crate::backend::{Channel, Waker};
use crate::driver::{Driver, Jobs};

pub(super) struct Fallback(pub(super) Arc<Target>);

// SAFETY: a job's memory is touched only inside `poll`, between its start and its end.
unsafe impl Driver for Fallback {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        // Bounded, since each piece of a large request stages the next.
        for _ in 0..jobs.depth() {
            let Some(job) = jobs.start() else { break };
            // SAFETY: the memory is this job's.
            let (tag, outcome) =
                (job.tag(), unsafe { self.0.perform(job.command(), job.segments()) });
            self.0.conclude(jobs, tag, outcome);
        }
    }

    fn capacity(&mut self) -> Option<u64> {
        self.0.size().ok()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for Fallback {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}
