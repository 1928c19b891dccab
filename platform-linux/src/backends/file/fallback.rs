//! The queue that is used without io_uring. Each poll executes the staged jobs with blocking system
//! calls.

#![allow(unsafe_code, reason = "implements the unsafe Driver trait")]

use std::sync::Arc;

use super::OpenFile;
use crate::Limits;
use crate::backend::{CapacityQuery, Channel, Waker};
use crate::driver::{Driver, Jobs};

pub(super) struct Fallback {
    file: Arc<OpenFile>,
    size_query: CapacityQuery,
}

impl Fallback {
    pub(super) fn new(file: Arc<OpenFile>) -> Self {
        Self { file, size_query: CapacityQuery::Idle }
    }
}

// SAFETY: a job's memory is accessed only within one call of `poll`, after the job has started and
// before it is finished or staged again.
unsafe impl Driver for Fallback {
    fn limits(&self) -> Limits {
        self.file.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.size_query.start() {
            self.size_query.finish(jobs, self.file.size().ok());
        }
        // The loop needs a bound, because finishing one piece of a large request stages the next.
        for _ in 0..jobs.depth() {
            let Some(job) = jobs.start() else { break };
            let epoch = self.file.flusher.epoch();
            // SAFETY: the command and the segments come from `job`, which is in flight until
            // `complete` below.
            let (tag, outcome) =
                (job.tag(), unsafe { self.file.execute(job.command(), job.segments(), epoch) });
            self.file.complete(jobs, tag, outcome);
        }
    }

    fn request_capacity(&mut self) -> bool {
        self.size_query.request()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for Fallback {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}
