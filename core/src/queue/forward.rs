//! The fast path of a device that is stacked on another: a job of one queue becomes a request of the
//! queue beneath, with only the checks that the first queue has not made already.

#![allow(unsafe_code, reason = "lends a job's memory to another queue")]

use core::hint::assert_unchecked;

use super::slot::UNSEEN;
use super::{Driver, Job, Jobs, Queue};
use crate::buffer::RawPayload;
use crate::{Command, Domain, Error, Limits};

#[doc(hidden)]
impl<D: Driver> Queue<'_, D> {
    /// Whether [`forward`](Self::forward) may be given the jobs of a queue with the limits `above`.
    pub fn accepts_jobs_of(&self, above: &Limits) -> bool {
        let limits = self.limits();
        above.request_alignment >= limits.request_alignment
            && above.buffer_alignment >= limits.buffer_alignment
    }

    /// Submits `job`, moved to `offset`, with its ticket as the user data. Returns false, and does
    /// nothing, unless the request takes the fast path here. Its bytes are not counted.
    ///
    /// # Safety
    /// `job` has a [plain segment](Job::plain_segment), and [`accepts_jobs_of`](Self::accepts_jobs_of)
    /// holds for its queue's limits. The rules of [`Request::raw`](crate::Request::raw) apply to its
    /// memory.
    #[inline(always)]
    pub unsafe fn forward(&mut self, job: &Job<'_>, offset: u64) -> bool {
        let (jobs, above) = (&mut self.jobs, job.slot);
        let Some(slot) = jobs.ring.first_free() else { return false };
        let command = Command { offset, ..above.command() };
        if !jobs.fast_path.passes_aligned(command) {
            return false;
        }
        slot.data.set(RawPayload::raw(above.data.get().segment()));
        if jobs.limits.domain != Domain::HOST {
            let memory = slot.data.get().segment().for_domain(jobs.limits.domain);
            if memory.domain() != jobs.limits.domain {
                return false;
            }
            slot.data.set(RawPayload::raw(memory));
        }
        slot.set_direct_command_like(&above, offset, command.len);
        slot.user_data.set(job.ticket());
        jobs.submitted += 1;
        jobs.ring.stage_free(slot);
        true
    }

    /// Pops the oldest completion if it is a success without a value and its user data is even, and
    /// returns the job that it was forwarded for.
    ///
    /// # Safety
    /// Each request with even user data came from [`forward`](Self::forward), for a job that is
    /// still in flight in `above`.
    #[inline(always)]
    pub unsafe fn pop_forwarded<'j>(&mut self, above: &'j mut Jobs) -> Option<Job<'j>> {
        let slot = self.jobs.ring.first_done()?;
        let ticket = slot.user_data.get();
        if ticket & 1 != 0 || !slot.stage.get().is_plain() {
            return None;
        }
        self.jobs.ring.free_done();
        self.jobs.totals.requests += 1;
        // SAFETY: the caller guarantees that the ticket is that of a job in flight. The job was plain
        // when it was forwarded, and only ending it changes that.
        unsafe {
            let job = above.redeem(ticket);
            assert_unchecked(job.slot.stage.get().is_plain());
            Some(job)
        }
    }
}

#[doc(hidden)]
impl Jobs {
    /// Like [`start`](Self::start), but only if the job has a [plain segment](Job::plain_segment).
    /// The job keeps the tag of its slot's last one, so that tag must not be given to a device.
    #[inline]
    pub fn start_plain(&mut self) -> Option<Job<'_>> {
        let slot = self.ring.first_staged().filter(|slot| slot.stage.get().is_plain())?;
        self.ring.take_staged();
        slot.seen_at_ns.set(UNSEEN);
        Some(Job { jobs: self, slot, tag: slot.tag.get() })
    }

    /// Like [`abandon_in_flight`](Self::abandon_in_flight), after a queue beneath has done that. It
    /// is recorded even if no job is in flight, because the abandoned ones may have ended already.
    pub fn inherit_abandonment(&mut self, error: Error) {
        self.abandonment.get_or_insert(error);
        self.abandon_in_flight(error);
    }
}

#[doc(hidden)]
impl Job<'_> {
    /// A second handle to the job, which borrows this one.
    #[inline]
    pub fn reborrow(&mut self) -> Job<'_> {
        Job { jobs: self.jobs, slot: self.slot, tag: self.tag }
    }
}
