//! What a poll does when the queue is not simply healthy. None of it waits.
//!
//! A slow command first causes a check of CSTS, then an Abort, then a reset. A reset deletes every
//! I/O queue. Each queue recreates itself, on its own thread, when it sees the new epoch. A doorbell
//! write that races with the reset therefore addresses a queue that does not exist, and cannot make
//! the controller run old commands.

use core::sync::atomic::Ordering;
use core::task::Poll;
use core::time::Duration;

use blkring_core::driver::{Job, Jobs, Tag, Watchdog};
use blkring_core::{Error, ErrorKind};

use super::IoQueue;
use super::lifecycle::Step;
use crate::hal::{Hal, cache};
use crate::nvme::commands::Repeatable;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::controller::{AdminGuard, Failure, INTERRUPTED, nanoseconds};
use crate::nvme::spec::Status;

pub(super) const TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the I/O command did not complete within the configured time-out",
);
/// CSTS is checked while any command has been in flight for this long.
const SLOW_THRESHOLD_NS: u64 = 1_000_000_000;

pub(super) struct Recovery {
    slow_watchdog: Watchdog,
    timeout_watchdog: Watchdog,
    /// The command that has timed out and is being aborted.
    timing_out: Option<Tag>,
    /// The time at which the controller is reset if that command still has not completed.
    reset_at_ns: u64,
    /// Until this time, a reset fails the commands in flight instead of retrying them, because one
    /// of the commands retried last time may be causing the resets.
    no_retries_until_ns: u64,
    /// Why the queue fails every request from now on, although the controller works.
    pub(super) error: Option<Error>,
    /// While requests that were out of range wait for `Jobs::resolve_capacity`, the most Identify
    /// commands that they still wait for. Otherwise 0.
    capacity_waits: u8,
    /// Whether the last poll left work that no I/O completion will announce.
    pub(super) needs_poll: bool,
    /// Whether the caller polls on a timer while `needs_poll` is set, and so need not spin.
    pub(super) has_timer: bool,
}

impl Recovery {
    pub(super) fn new(timeout: Duration) -> Self {
        let slow_ns = SLOW_THRESHOLD_NS.min(nanoseconds(timeout) / 2);
        Self {
            slow_watchdog: Watchdog::new(Duration::from_nanos(slow_ns)),
            timeout_watchdog: Watchdog::new(timeout),
            timing_out: None,
            reset_at_ns: 0,
            no_retries_until_ns: 0,
            error: None,
            capacity_waits: 0,
            needs_poll: false,
            has_timer: false,
        }
    }

    pub(super) fn is_timing_out(&self, tag: Tag) -> bool {
        self.timing_out == Some(tag)
    }
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Makes the next poll call [`recover`](Self::recover). The controller's epoch only increases.
    pub(super) fn mark_stale(&mut self) {
        self.epoch = self.controller.epoch.load(Ordering::Relaxed).wrapping_sub(1);
    }

    /// Lets polls take the fast path. The caller holds the lock, so the epoch cannot change.
    pub(super) fn mark_healthy(&mut self) {
        self.epoch = self.controller.epoch.load(Ordering::Relaxed);
    }

    /// Whether a request that is out of range has to wait, because the size may have changed.
    pub(super) fn await_capacity(&mut self) -> bool {
        let may_have_changed = self.is_stale() || self.controller.has_work();
        if may_have_changed {
            // An Identify that is already in flight may predate the change. Waiting for more than
            // one after it would let endless notices hold the request for ever.
            self.recovery.capacity_waits = 2;
            self.mark_stale();
        }
        may_have_changed
    }

    /// Looks for slow commands and for asynchronous events.
    #[cold]
    pub(super) fn check_health(&mut self, jobs: &mut Jobs) {
        let is_slow = self.free_sqes < self.capacity
            && self.recovery.slow_watchdog.overdue(self.controller.hal.now(), jobs).is_some();
        if (is_slow || self.is_stale() || self.controller.has_work())
            && self.recover(jobs, is_slow)
            && jobs.has_staged()
            && self.free_sqes > 0
        {
            jobs.poll_again();
        }
    }

    /// Takes every step of recovery that is possible now. Returns whether the queue can then submit
    /// new commands.
    #[cold]
    #[inline(never)]
    pub(super) fn recover(&mut self, jobs: &mut Jobs, is_slow: bool) -> bool {
        let Some(mut admin) = self.controller.try_lock() else {
            // The lock's holder is not waiting for anything, so it will be free again at once.
            jobs.poll_again();
            return false;
        };
        if is_slow {
            admin.check_status();
        }
        // After a reset, this finds the last completions of the old queue.
        self.unreleased_cqes += self.reap_slow(jobs);
        self.mark_stale();
        self.recovery.needs_poll = false;
        let can_submit = if let Some(failure) = admin.failure() {
            self.fail_jobs(jobs, failure);
            false
        } else {
            admin.is_settled() && self.advance(&mut admin, jobs)
        };
        self.recovery.needs_poll |= !admin.is_settled();
        if self.recovery.needs_poll && !self.recovery.has_timer {
            jobs.poll_again();
        }
        can_submit && admin.is_settled()
    }

    /// The part of recovery that needs a running controller.
    fn advance(&mut self, admin: &mut AdminGuard<'_, B, H>, jobs: &mut Jobs) -> bool {
        if self.was_reset(admin) {
            self.requeue_or_fail_jobs(jobs);
            if let Err(error) = self.restart(admin) {
                // The queue keeps trying, but its requests must not wait for ever.
                self.fail_unsent_jobs(jobs, error);
            }
        }
        if self.recovery.error.is_none() {
            match self.poll_lifecycle(admin) {
                Poll::Ready(Ok(()))
                    if self.recovery.capacity_waits > 1 && !self.is_up_to_date() =>
                {
                    self.recovery.capacity_waits -= 1;
                }
                Poll::Ready(Ok(())) => self.report_capacity(jobs),
                Poll::Ready(Err(error)) => self.recovery.error = Some(error),
                Poll::Pending => self.recovery.needs_poll = true,
            }
        }
        let mut can_submit = self.lifecycle.step >= Step::Ready;
        if can_submit {
            self.release_cqes(0);
            if self.check_timeouts(jobs).is_err() {
                admin.start_reset();
                return false;
            }
            let backlog = self.advance_retries(admin, jobs);
            self.recovery.needs_poll |= backlog.needs_poll;
            // A later write to a zone must not overtake one that waits for its retry.
            can_submit = !backlog.has_delayed_retry || self.namespace.limits.zones.is_none();
        }
        if let Some(error) = self.recovery.error {
            self.fail_unsent_jobs(jobs, error);
            return false;
        }
        let is_healthy = self.retries.is_empty() && self.recovery.timing_out.is_none();
        if self.is_up_to_date() && is_healthy {
            self.mark_healthy();
        } else if !self.is_up_to_date() {
            self.recovery.needs_poll = true;
        }
        can_submit
    }

    /// Processes the new completions one at a time, whatever they are, and returns their number.
    #[cold]
    #[inline(never)]
    pub(super) fn reap_slow(&mut self, jobs: &mut Jobs) -> usize {
        let mut consumed = 0;
        while let Some(cqe) = self.queues.cq.peek() {
            // Only spurious completions exceed the capacity. Stopping keeps a poll's work bounded.
            if consumed > self.capacity {
                jobs.poll_again();
                break;
            }
            let (tag, field, result) = (Tag(cqe.cid()), cqe.status_field(), cqe.result());
            self.queues.cq.advance_head(1);
            consumed += 1;
            // An entry with a stale or unknown command id is ignored. If it was meant for a command
            // in flight, that command will time out.
            let Some(job) = jobs.get(tag) else { continue };
            if Status::from_field(field) == Status::SUCCESS {
                self.complete_slow(job, result);
            } else if !self.fail_or_retry(job, field) {
                jobs.poll_again();
                continue;
            }
            self.free_sqes += 1;
        }
        consumed
    }

    /// Aborts the commands that have timed out, one at a time. Fails if only a reset can end one.
    fn check_timeouts(&mut self, jobs: &mut Jobs) -> Result<(), ()> {
        let (now, timeout) = (self.controller.hal.now(), self.controller.config.timeout);
        let recovery = &mut self.recovery;
        if let Some(tag) = recovery.timing_out {
            if jobs.get(tag).is_some() {
                return if nanoseconds(now) < recovery.reset_at_ns { Ok(()) } else { Err(()) };
            }
            // Other commands may have timed out too, and a new watchdog checks at once.
            (recovery.timing_out, recovery.timeout_watchdog) = (None, Watchdog::new(timeout));
        }
        if let Some(tag) = recovery.timeout_watchdog.overdue(now, jobs) {
            recovery.reset_at_ns = nanoseconds(now).saturating_add(nanoseconds(timeout) / 4);
            recovery.timing_out = Some(tag);
            self.abort(jobs, tag, None);
            // If the job was only waiting for a retry, it has ended, and its tag must be forgotten
            // before another job can get it.
            if jobs.get(tag).is_none() {
                (self.recovery.timing_out, self.recovery.timeout_watchdog) =
                    (None, Watchdog::new(timeout));
            }
        }
        Ok(())
    }

    /// Handles the jobs that a reset interrupted. Those that have timed out fail, idempotent ones
    /// are staged again, and the rest fail with `Aborted`.
    fn requeue_or_fail_jobs(&mut self, jobs: &mut Jobs) {
        let (now, timeout) = (self.controller.hal.now(), self.controller.config.timeout);
        self.retries.clear();
        self.recovery.timing_out = None;
        while let Some(job) =
            Watchdog::new(timeout).overdue(now, jobs).and_then(|tag| jobs.get(tag))
        {
            self.fail_interrupted(job, TIMED_OUT);
        }
        let may_retry = nanoseconds(now) >= self.recovery.no_retries_until_ns;
        let is_zoned = self.namespace.limits.zones.is_some();
        for index in (0..jobs.depth()).rev() {
            let Some(job) = jobs.at(index) else { continue };
            if may_retry && Repeatable::of(job.command().op, is_zoned) == Repeatable::Always {
                cache::sync_for_cpu(&self.controller.hal, &job);
                job.put_back();
                self.recovery.no_retries_until_ns =
                    nanoseconds(now).saturating_add(nanoseconds(timeout).saturating_mul(2));
            } else {
                self.fail_interrupted(job, INTERRUPTED);
            }
        }
    }

    fn fail_interrupted(&self, job: Job<'_>, error: Error) {
        cache::sync_for_cpu(&self.controller.hal, &job);
        job.finish(Err(error));
    }

    fn report_capacity(&mut self, jobs: &mut Jobs) {
        let capacity = self.namespace.limits.capacity;
        if core::mem::take(&mut self.recovery.capacity_waits) != 0
            || capacity != jobs.limits().capacity
        {
            jobs.resolve_capacity(capacity);
        }
    }

    #[inline(never)]
    fn fail_unsent_jobs(&mut self, jobs: &mut Jobs, error: Error) {
        self.report_capacity(jobs);
        jobs.fail_staged(error);
    }

    fn fail_jobs(&mut self, jobs: &mut Jobs, Failure { error, is_quiesced }: Failure) {
        if self.free_sqes < self.capacity {
            if is_quiesced {
                for index in 0..jobs.depth() {
                    if let Some(job) = jobs.at(index) {
                        self.fail_interrupted(job, error);
                    }
                }
            } else {
                jobs.abandon_in_flight(error);
            }
            self.free_sqes = self.capacity - jobs.in_flight();
        }
        self.retries.clear();
        self.fail_unsent_jobs(jobs, error);
    }
}
