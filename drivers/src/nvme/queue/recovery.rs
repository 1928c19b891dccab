//! What happens when a command is late: a look at the status, an abort, and then a reset.
//!
//! A reset deletes every queue, and each queue creates itself again, on its own thread, when it
//! sees the new epoch. So a doorbell that is rung meanwhile belongs to no queue, and cannot make
//! the controller run old commands.

use core::time::Duration;

use blkring_core::driver::{Jobs, Tag, Watchdog};
use blkring_core::{Error, ErrorKind, Op};

use super::IoQueue;
use crate::hal::Hal;
use crate::nvme::Bus;
use crate::nvme::controller::{Admin, Failure};

const TIMED_OUT: Error = Error::new(ErrorKind::TimedOut, &"the command timed out");
const INTERRUPTED: Error = Error::new(
    ErrorKind::Aborted,
    &"the controller was reset; the command may or may not have taken effect",
);
/// A command in flight for this long is a reason to read the status register.
const SLOW: Duration = Duration::from_secs(1);

pub(super) struct Recovery {
    slow: Watchdog,
    late: Watchdog,
    /// The command that is being aborted, and when its time is up.
    aborting: Option<(Tag, Duration)>,
    /// Until then, a reset fails commands and does not repeat them: one of them may be its cause.
    no_repeats_until: Duration,
    failure: Option<Failure>,
}

impl Recovery {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            slow: Watchdog::new(SLOW.min(timeout / 2)),
            late: Watchdog::new(timeout),
            aborting: None,
            no_repeats_until: Duration::ZERO,
            failure: None,
        }
    }

    /// Names the time-out as the cause if it was this queue that aborted the command.
    pub(super) fn explain(&self, tag: Tag, error: Error) -> Error {
        let is_ours = self.aborting.is_some_and(|(aborted, _)| aborted == tag);
        match error.status() {
            Some(status) if is_ours && error.kind() == ErrorKind::Aborted => {
                TIMED_OUT.with_status(status)
            }
            _ => error,
        }
    }
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Looks after the commands in flight.
    #[cold]
    pub(super) fn watch(&mut self, jobs: &mut Jobs) {
        let now = self.controller.hal.now();
        let is_slow = self.recovery.slow.overdue(now, jobs).is_some();
        // Whoever holds the lock is talking to the controller, and will notice if it has failed.
        if (is_slow || self.recovery.aborting.is_some())
            && let Some(mut admin) = self.controller.try_lock()
        {
            if is_slow {
                admin.check();
            }
            if !self.is_behind() {
                self.escalate(&mut admin, jobs, now);
            }
        }
        if self.is_behind() {
            self.catch_up(jobs);
        }
    }

    fn escalate(&mut self, admin: &mut Admin<'_, B, H>, jobs: &mut Jobs, now: Duration) {
        let Some(qid) = self.qid else { return };
        let timeout = self.controller.config.timeout;
        // The command may have completed since the last poll.
        let taken = self.reap(jobs);
        self.acknowledge(taken);
        if taken > 0 {
            jobs.poll_again();
        }
        if let Some((tag, deadline)) = self.recovery.aborting {
            if jobs.get(tag).is_some() {
                if now >= deadline {
                    // If it fails, `catch_up` learns why.
                    _ = admin.reset();
                }
                return;
            }
            // Others may be as late, so the watchdog is to look again at once.
            (self.recovery.aborting, self.recovery.late) = (None, Watchdog::new(timeout));
        }
        if let Some(tag) = self.recovery.late.overdue(now, jobs) {
            admin.abort(qid, tag.0);
            let deadline = self.controller.hal.now().saturating_add(timeout / 4);
            self.recovery.aborting = Some((tag, deadline));
        }
    }

    /// Brings the queue back after a reset, or fails its jobs if the controller is lost.
    #[cold]
    pub(super) fn catch_up(&mut self, jobs: &mut Jobs) {
        if self.recovery.failure.is_none() {
            let Some(mut admin) = self.controller.try_lock() else { return jobs.poll_again() };
            self.recovery.failure = admin.failure().or_else(|| self.rejoin(&mut admin, jobs).err());
        }
        if let Some(failure) = self.recovery.failure {
            self.fail(jobs, failure);
        }
    }

    fn rejoin(&mut self, admin: &mut Admin<'_, B, H>, jobs: &mut Jobs) -> Result<(), Failure> {
        let Some(qid) = self.qid else { return Ok(()) };
        self.reap(jobs);
        self.take_back(jobs);
        (self.room, self.unacknowledged, self.recovery.aborting) = (self.capacity, 0, None);
        let created = admin.create_queue(qid, &mut self.rings, self.vector);
        created.map_err(|error| Failure { error, has_let_go: true })?;
        self.epoch = admin.epoch();
        jobs.poll_again();
        Ok(())
    }

    /// Settles the jobs that a reset has cut off: the late ones fail, and harmless ones go again.
    fn take_back(&mut self, jobs: &mut Jobs) {
        let (now, timeout) = (self.controller.hal.now(), self.controller.config.timeout);
        while let Some(job) =
            Watchdog::new(timeout).overdue(now, jobs).and_then(|tag| jobs.get(tag))
        {
            job.finish(Err(TIMED_OUT));
        }
        let may_repeat = now >= self.recovery.no_repeats_until;
        let is_zoned = self.namespace.limits.zones.is_some();
        for index in (0..jobs.depth()).rev() {
            let Some(job) = jobs.at(index) else { continue };
            let is_harmless = match job.command().op {
                Op::Read | Op::Flush | Op::ZoneReport => true,
                Op::Write | Op::WriteZeroes | Op::Discard => !is_zoned,
                _ => false,
            };
            if may_repeat && is_harmless {
                job.put_back();
                self.recovery.no_repeats_until = now.saturating_add(timeout.saturating_mul(2));
            } else {
                job.finish(Err(INTERRUPTED));
            }
        }
    }

    fn fail(&mut self, jobs: &mut Jobs, Failure { error, has_let_go }: Failure) {
        if self.room < self.capacity {
            self.reap(jobs);
            if has_let_go {
                jobs.fail_in_flight(error);
            } else {
                jobs.abandon_in_flight(error);
            }
            self.room = self.capacity - jobs.in_flight();
        }
        jobs.fail_staged(error);
    }
}
