//! The `timeout` key. A command that is overdue is cancelled. The kernel cannot cancel one that a
//! device or a file system is working on, so if it does not end soon, the queue abandons its jobs.

use std::time::Duration;

use crate::driver::{Job, Jobs, Tag, Watchdog};
use crate::sys::clock::now;
use crate::{ErrorKind, RequestError};

pub(super) const TIMED_OUT: RequestError = RequestError::new(
    ErrorKind::TimedOut,
    &"the kernel has not completed a command on this file within the time-out",
);

/// The longest wait for a command to end after it has been cancelled.
const MAX_CANCEL_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Timeouts {
    watchdog: Watchdog,
    cancel_wait: Duration,
    /// When overdue jobs were last cancelled, until `cancel_wait` has passed.
    cancelled_at: Option<Duration>,
}

impl Timeouts {
    pub(super) fn new(timeout: Duration) -> Self {
        let cancel_wait = timeout.min(MAX_CANCEL_WAIT);
        Self { watchdog: Watchdog::new(timeout), cancel_wait, cancelled_at: None }
    }

    /// Whether [`check`](Self::check) has cancelled `job` for being overdue.
    pub(super) fn is_overdue(&self, job: &Job<'_>) -> bool {
        self.cancelled_at.is_some_and(|time| self.watchdog.is_overdue(time, job))
    }

    /// Calls `cancel` for the jobs that are overdue. Returns true if one of them has not ended in
    /// spite of that, and the caller must abandon the jobs in flight.
    pub(super) fn check(
        &mut self,
        jobs: &mut Jobs,
        mut cancel: impl FnMut(&mut Jobs, Tag),
    ) -> bool {
        let (now, indexes) = (now(), 0..jobs.depth());
        let is_stuck = match self.cancelled_at {
            Some(time) if now < time + self.cancel_wait => return false,
            Some(_) => {
                indexes.clone().any(|at| jobs.at(at).is_some_and(|job| self.is_overdue(&job)))
            }
            None => false,
        };
        self.cancelled_at = self.watchdog.overdue(now, jobs).map(|_| now);
        if is_stuck || self.cancelled_at.is_some() {
            // Before all jobs are abandoned, all are cancelled, which saves the buffers of some.
            for index in indexes {
                let job = jobs.at(index).filter(|job| is_stuck || self.is_overdue(job));
                job.map(|job| job.tag()).into_iter().for_each(|tag| cancel(jobs, tag));
            }
        }
        is_stuck
    }
}
