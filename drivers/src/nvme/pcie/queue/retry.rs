//! The commands that need more than their completion: those that are retried, and those that are
//! aborted. `commands/status.rs` decides which errors are retried.
//!
//! A job stays in flight, and keeps its command id and its place in the submission queue, while it
//! waits for a retry. All its attempts therefore share one time-out.

use blkring_core::driver::{Job, Jobs, Tag};
use blkring_core::{Buffer, Error, ErrorKind};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::IoQueue;
use super::recovery::TIMED_OUT;
use crate::hal::{Hal, cache};
use crate::nvme::commands::Repeatable;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::controller::{AdminGuard, nanoseconds};
use crate::nvme::spec::Status;

/// The values of [`Entry::state`].
mod state {
    /// The command has been sent again.
    pub(super) const RETRIED: u16 = 0;
    /// The controller has been sent an Abort for the command.
    pub(super) const ABORT_SENT: u16 = 1;
    /// The controller has the command, and is yet to be sent an Abort for it.
    pub(super) const ABORT_WANTED: u16 = 2;
    /// The command has failed, and is sent again at `retry_at_ns`.
    pub(super) const DELAYED: u16 = 3;
    /// The command has failed as it would on a detached namespace. Its error is reported once the
    /// queue has found out whether that was the cause.
    pub(super) const UNEXPLAINED: u16 = 4;
    /// The command has failed as it would during a format, and its delay is over. It is sent again
    /// once the namespace has been identified, since larger blocks would overrun its buffer.
    pub(super) const IDENTIFYING: u16 = 5;
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Entry {
    retry_at_ns: u64,
    tag: u16,
    state: u16,
    /// The status field of the last attempt.
    status_field: u16,
    retries: u16,
}

impl Entry {
    /// Whether the controller has completed the command, so that the job may be finished.
    fn is_parked(&self) -> bool {
        self.state >= state::DELAYED
    }
}

/// The jobs that are being retried or aborted, in the order in which they first failed.
///
/// The fast path finishes a job without looking here. So while the list has entries, each poll
/// removes those of finished jobs before it starts any job that could reuse their tags.
pub(super) struct RetryList {
    memory: Buffer,
    len: usize,
}

impl RetryList {
    pub(super) fn new(hal: &impl Hal, capacity: usize) -> Result<Self, Error> {
        Ok(Self { memory: hal.alloc(capacity * size_of::<Entry>(), align_of::<Entry>())?, len: 0 })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    #[inline(never)]
    fn entries(&mut self) -> &mut [Entry] {
        <[Entry]>::mut_from_bytes(&mut self.memory).unwrap_or_default()
    }

    /// The entry of a job in flight, which is added if there is none. There is space for them all.
    #[inline(never)]
    fn entry(&mut self, tag: Tag) -> Option<&mut Entry> {
        let len = self.len;
        let found = self.entries().iter().take(len).position(|entry| entry.tag == tag.0);
        if found.is_none() {
            *self.entries().get_mut(len)? = Entry {
                retry_at_ns: 0,
                tag: tag.0,
                state: state::RETRIED,
                status_field: 0,
                retries: 0,
            };
            self.len += 1;
        }
        self.entries().get_mut(found.unwrap_or(len))
    }
}

/// What the jobs that remain in the list are waiting for.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    /// One needs another poll although no I/O command completes.
    pub(super) needs_poll: bool,
    pub(super) has_delayed_retry: bool,
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Handles a completion with an error status. Returns whether that has finished the job.
    #[inline(never)]
    pub(super) fn fail_or_retry(&mut self, job: Job<'_>, status_field: u16) -> bool {
        let (controller, tag) = (self.controller, job.tag());
        cache::sync_for_cpu(&controller.hal, &job);
        let repeatable = Repeatable::of(job.command().op, self.namespace.limits.zones.is_some());
        let is_overdue = self.recovery.is_timing_out(tag);
        self.mark_stale();
        let entry = self.retries.entry(tag);
        let is_aborting =
            |entry: &&mut Entry| matches!(entry.state, state::ABORT_SENT | state::ABORT_WANTED);
        if let Some(entry) = entry.filter(|entry| !is_aborting(entry)) {
            entry.status_field = status_field;
            let delay_ns =
                controller.retry_policy.delay_ns(status_field, repeatable, entry.retries as u8);
            if let Some(delay_ns) =
                delay_ns.filter(|&ns| ns < nanoseconds(controller.config.timeout))
            {
                entry.retry_at_ns = controller.now_ns().saturating_add(delay_ns);
                (entry.state, entry.retries) = (state::DELAYED, entry.retries + 1);
                return false;
            }
            if let Status::INVALID_NAMESPACE | Status::INVALID_FIELD =
                Status::from_field(status_field)
            {
                entry.state = state::UNEXPLAINED;
                return false;
            }
        }
        let result = Status::check_field(status_field).map_err(|error| match error.status() {
            Some(status) if is_overdue && error.kind() == ErrorKind::Aborted => {
                TIMED_OUT.with_status(status)
            }
            _ => error,
        });
        job.finish(result.map(|()| 0));
        true
    }

    /// Has the controller abort the job's command. A job that only waits for a retry is finished at
    /// once: with `error` if there is one, and otherwise with the error of its last attempt.
    #[inline(never)]
    pub(super) fn abort(&mut self, jobs: &mut Jobs, tag: Tag, error: Option<Error>) {
        let Some(job) = jobs.get(tag) else { return };
        self.mark_stale();
        let Some(entry) = self.retries.entry(tag) else { return };
        if entry.is_parked() {
            job.finish(error.map_or(Status::check_field(entry.status_field), Err).map(|()| 0));
            self.free_sqes += 1;
        } else if entry.state == state::RETRIED {
            entry.state = state::ABORT_WANTED;
        }
    }

    /// Sends the retries that are due and the next Abort, and forgets the jobs that have finished.
    /// The queue must exist on the controller, unless the list is empty.
    #[inline(never)]
    pub(super) fn advance_retries(
        &mut self,
        admin: &mut AdminGuard<'_, B, H>,
        jobs: &mut Jobs,
    ) -> Backlog {
        let (now_ns, mut backlog, mut kept) = (self.controller.now_ns(), Backlog::default(), 0);
        for index in 0..self.retries.len {
            let Some(&(mut entry)) = self.retries.entries().get(index) else { break };
            let tag = Tag(entry.tag);
            if jobs.get(tag).is_none() {
                continue;
            }
            let is_explained = entry.state == state::UNEXPLAINED && self.is_up_to_date();
            if is_explained || entry.is_parked() && self.recovery.error.is_some() {
                self.abort(jobs, tag, self.recovery.error);
                continue;
            }
            let is_due = entry.state == state::DELAYED && now_ns >= entry.retry_at_ns;
            if is_due && Status::from_field(entry.status_field).is_not_ready() {
                self.lifecycle.request_refresh();
                entry.state = state::IDENTIFYING;
            } else if is_due || entry.state == state::IDENTIFYING && self.is_up_to_date() {
                self.resubmit(jobs, tag);
                entry.state = state::RETRIED;
            } else if entry.state == state::ABORT_WANTED && admin.try_abort(self.qid, entry.tag) {
                entry.state = state::ABORT_SENT;
            }
            backlog.needs_poll |= entry.state >= state::ABORT_WANTED;
            backlog.has_delayed_retry |= matches!(entry.state, state::DELAYED | state::IDENTIFYING);
            if let Some(place) = self.retries.entries().get_mut(kept) {
                (*place, kept) = (entry, kept + 1);
            }
        }
        self.retries.len = kept;
        backlog
    }

    fn resubmit(&mut self, jobs: &mut Jobs, tag: Tag) {
        let [sqe, ..] = self.queues.sq.free_entries(1) else { return };
        if self.fill_sqe_slow(sqe, jobs, tag) {
            self.queues.sq.advance_tail(1);
            self.queues.sq.ring_doorbell(self.controller.bus());
        } else {
            self.free_sqes += 1;
        }
    }
}
