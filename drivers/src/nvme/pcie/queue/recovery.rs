//! Time-out handling. A slow command first causes a check of CSTS, then an Abort, then a reset.
//!
//! A reset deletes every I/O queue. Each queue recreates itself, on its own thread, when it sees
//! the new epoch. A doorbell write that races with the reset therefore addresses a queue that does
//! not exist, and cannot make the controller run old commands.

use core::time::Duration;

use blkring_core::driver::{Jobs, Tag, Watchdog};
use blkring_core::{Error, ErrorKind, Op};

use super::IoQueue;
use crate::hal::Hal;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::controller::{AdminGuard, Failure};

const TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the I/O command did not complete within the configured time-out",
);
const INTERRUPTED: Error = Error::new(
    ErrorKind::Aborted,
    &"the controller was reset; the command may or may not have taken effect",
);
/// CSTS is checked while any command has been in flight for this long.
const SLOW_THRESHOLD: Duration = Duration::from_secs(1);

pub(super) struct Recovery {
    slow_watchdog: Watchdog,
    timeout_watchdog: Watchdog,
    /// The command that is being aborted, and the time at which the controller is reset if that
    /// command still has not completed.
    aborting: Option<(Tag, Duration)>,
    /// Until this time, a reset fails the commands in flight instead of retrying them, because one
    /// of the commands retried last time may be causing the resets.
    no_retries_until: Duration,
    failure: Option<Failure>,
}

impl Recovery {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            slow_watchdog: Watchdog::new(SLOW_THRESHOLD.min(timeout / 2)),
            timeout_watchdog: Watchdog::new(timeout),
            aborting: None,
            no_retries_until: Duration::ZERO,
            failure: None,
        }
    }

    /// Reports an aborted command as timed out if it was this queue that sent the Abort.
    pub(super) fn map_abort_to_timeout(&self, tag: Tag, error: Error) -> Error {
        let was_aborted_here = self.aborting.is_some_and(|(aborted, _)| aborted == tag);
        match error.status() {
            Some(status) if was_aborted_here && error.kind() == ErrorKind::Aborted => {
                TIMED_OUT.with_status(status)
            }
            _ => error,
        }
    }
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Checks the commands in flight for time-outs.
    #[cold]
    pub(super) fn check_timeouts(&mut self, jobs: &mut Jobs) {
        let now = self.controller.hal.now();
        let is_slow = self.recovery.slow_watchdog.overdue(now, jobs).is_some();
        // If the lock is taken, its holder is using the controller and will notice a failure.
        if (is_slow || self.recovery.aborting.is_some())
            && let Some(mut admin) = self.controller.try_lock()
        {
            if is_slow {
                admin.check_status();
            }
            if !self.is_stale() {
                self.abort_or_reset(&mut admin, jobs, now);
            }
        }
        if self.is_stale() {
            self.recover_after_reset(jobs);
        }
    }

    fn abort_or_reset(&mut self, admin: &mut AdminGuard<'_, B, H>, jobs: &mut Jobs, now: Duration) {
        let Some(qid) = self.qid else { return };
        let timeout = self.controller.config.timeout;
        // The command may have completed since the last poll.
        let consumed = self.reap(jobs);
        self.release_cqes(consumed);
        if consumed > 0 {
            jobs.poll_again();
        }
        if let Some((tag, deadline)) = self.recovery.aborting {
            if jobs.get(tag).is_some() {
                if now >= deadline {
                    // If the reset fails, `recover_after_reset` finds the recorded failure.
                    _ = admin.reset();
                }
                return;
            }
            // Other commands may have timed out too, and a new watchdog checks at once.
            (self.recovery.aborting, self.recovery.timeout_watchdog) =
                (None, Watchdog::new(timeout));
        }
        if let Some(tag) = self.recovery.timeout_watchdog.overdue(now, jobs) {
            admin.abort(qid, tag.0);
            let deadline = self.controller.hal.now().saturating_add(timeout / 4);
            self.recovery.aborting = Some((tag, deadline));
        }
    }

    /// Recreates the queue after a reset, or fails its jobs if the controller has failed.
    #[cold]
    pub(super) fn recover_after_reset(&mut self, jobs: &mut Jobs) {
        if self.recovery.failure.is_none() {
            let Some(mut admin) = self.controller.try_lock() else { return jobs.poll_again() };
            self.recovery.failure =
                admin.failure().or_else(|| self.recreate(&mut admin, jobs).err());
        }
        if let Some(failure) = self.recovery.failure {
            self.fail_jobs(jobs, failure);
        }
    }

    fn recreate(
        &mut self,
        admin: &mut AdminGuard<'_, B, H>,
        jobs: &mut Jobs,
    ) -> Result<(), Failure> {
        let Some(qid) = self.qid else { return Ok(()) };
        self.reap(jobs);
        self.requeue_or_fail_jobs(jobs);
        (self.free_sqes, self.unreleased_cqes, self.recovery.aborting) = (self.capacity, 0, None);
        let created = admin.create_queue(qid, &mut self.queues, self.vector);
        created.map_err(|error| Failure { error, is_quiesced: true })?;
        self.epoch = admin.epoch();
        jobs.poll_again();
        Ok(())
    }

    /// Handles the jobs that a reset interrupted. Those that have timed out fail, idempotent ones
    /// are staged again, and the rest fail with `Aborted`.
    fn requeue_or_fail_jobs(&mut self, jobs: &mut Jobs) {
        let (now, timeout) = (self.controller.hal.now(), self.controller.config.timeout);
        while let Some(job) =
            Watchdog::new(timeout).overdue(now, jobs).and_then(|tag| jobs.get(tag))
        {
            job.finish(Err(TIMED_OUT));
        }
        let may_retry = now >= self.recovery.no_retries_until;
        let is_zoned = self.namespace.limits.zones.is_some();
        for index in (0..jobs.depth()).rev() {
            let Some(job) = jobs.at(index) else { continue };
            let is_idempotent = match job.command().op {
                Op::Read | Op::Flush | Op::ZoneReport => true,
                Op::Write | Op::WriteZeroes | Op::Discard => !is_zoned,
                _ => false,
            };
            if may_retry && is_idempotent {
                job.put_back();
                self.recovery.no_retries_until = now.saturating_add(timeout.saturating_mul(2));
            } else {
                job.finish(Err(INTERRUPTED));
            }
        }
    }

    fn fail_jobs(&mut self, jobs: &mut Jobs, Failure { error, is_quiesced }: Failure) {
        if self.free_sqes < self.capacity {
            self.reap(jobs);
            if is_quiesced {
                jobs.fail_in_flight(error);
            } else {
                jobs.abandon_in_flight(error);
            }
            self.free_sqes = self.capacity - jobs.in_flight();
        }
        jobs.fail_staged(error);
    }
}
