//! The queue that is used without io_uring if there is a time-out. Worker threads execute every
//! command, because a blocking call in `poll` could not be given up.

#![allow(unsafe_code, reason = "implements the unsafe Driver trait")]

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use super::OpenFile;
use super::timeouts::{TIMED_OUT, Timeouts};
use super::worker_pool::WorkerPool;
use super::workers::Workers;
use crate::backend::{Channel, Waker};
use crate::driver::{Driver, Jobs, Tag};
use crate::{ErrorKind, Limits, Result};

pub(super) struct ThreadedChannel {
    file: Arc<OpenFile>,
    workers: Workers,
    timeouts: Timeouts,
    /// Whether a thread is still executing an abandoned job. New jobs fail until it has returned, so
    /// that an old command is not taken for a new one, and cannot land on top of it.
    has_abandoned: bool,
}

impl ThreadedChannel {
    pub(super) fn new(file: Arc<OpenFile>, depth: usize, timeout: Duration) -> Result<Self> {
        let workers = Workers::new(WorkerPool::for_queue(depth)?, file.clone(), depth, None);
        Ok(Self { file, workers, timeouts: Timeouts::new(timeout), has_abandoned: false })
    }
}

// SAFETY: a job is finished only before a thread has started it, or after the thread has returned
// from the system call, which `stop` waits for. A job that times out before that is abandoned, which
// leaks its buffer.
unsafe impl Driver for ThreadedChannel {
    fn limits(&self) -> Limits {
        self.file.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.workers.is_busy() {
            self.workers.reap(jobs);
        }
        self.has_abandoned &= self.workers.job_count() != 0;
        if self.has_abandoned {
            return jobs.fail_staged(TIMED_OUT);
        }
        while let Some(tag) = jobs.start().map(|job| job.tag()) {
            self.workers.submit(jobs, tag);
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        let withdraw = |jobs: &mut Jobs, tag| _ = self.workers.withdraw(jobs, tag, TIMED_OUT);
        if !self.has_abandoned && self.timeouts.check(jobs, withdraw) {
            self.has_abandoned = true;
            jobs.abandon_in_flight(TIMED_OUT);
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        self.workers.withdraw(jobs, tag, ErrorKind::Aborted.into());
    }

    fn request_capacity(&mut self) -> bool {
        self.workers.request_capacity()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.workers.stop()
    }
}

impl Channel for ThreadedChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(self.workers.waker());
    }

    fn event_fd(&self) -> Option<OwnedFd> {
        self.workers.share_event_fd()
    }
}
