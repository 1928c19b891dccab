//! An I/O queue. A read goes through [`IoQueue::submit`] and comes back through [`IoQueue::reap`].
//!
//! The queue keeps nothing per command: the job's tag is the command id, and the slot table owns
//! the buffer. `general.rs` has the commands that are not short transfers, `recovery.rs` what
//! happens when one is late, and `setup.rs` the queue's beginning and end.

mod general;
mod recovery;
mod setup;

use core::fmt;
use core::sync::atomic::Ordering;

use blkring_core::driver::{Driver, Job, Jobs, Tag};
use blkring_core::raw::Segment;
use blkring_core::{Limits, Op};
use recovery::Recovery;

use super::data_pointer::short_prps;
use super::dma::{Dma, DmaMemory};
use super::rings::{Posted, Rings};
use super::spec::Command;
use super::{Bus, Controller, Namespace};
use crate::hal::Hal;

/// A pair of rings on one namespace; see [`Controller::queue`].
pub struct IoQueue<'c, B: Bus, H: Hal> {
    controller: &'c Controller<B, H>,
    /// The controller's epoch when it was given the rings.
    epoch: u32,
    rings: Rings,
    /// How many more commands may be in flight.
    room: usize,
    /// How many may be in flight in all.
    capacity: usize,
    /// Completions taken since the head doorbell was last rung.
    unacknowledged: usize,
    /// How many of those leave the controller room to complete everything in flight.
    max_unacknowledged: usize,
    page_mask: u64,
    namespace: Namespace,

    /// `None` once the queue has been deleted.
    qid: Option<u16>,
    vector: Option<u16>,
    depth: usize,
    /// `scratch_bytes` for each job: its PRP list, SGL, discard range or short zone report.
    scratch: Dma,
    scratch_bytes: usize,
    recovery: Recovery,
    memory: DmaMemory,
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// How many commands the controller has.
    #[inline]
    pub fn occupied(&self) -> usize {
        self.capacity - self.room
    }

    /// Turns staged jobs into commands, and rings once for all of them.
    #[inline(always)]
    fn submit(&mut self, jobs: &mut Jobs) {
        let room = self.room;
        while jobs.has_staged() && self.room > 0 {
            let filled = self.fill(jobs);
            self.rings.fill(filled);
            self.room -= filled;
        }
        if self.room != room {
            self.rings.ring_tail(self.controller.bus());
        }
    }

    /// Fills one run of vacant entries, and returns how many.
    #[inline(always)]
    fn fill(&self, jobs: &mut Jobs) -> usize {
        let mut vacant = self.rings.vacant(self.room);
        let offered = vacant.len();
        while let [entry, rest @ ..] = vacant
            && let Some(job) = jobs.start()
        {
            let tag = job.tag();
            if let Some(command) = self.short_transfer(&job) {
                entry.set(command);
            } else if !self.fill_general(entry, jobs, tag) {
                break;
            }
            vacant = rest;
        }
        offered - vacant.len()
    }

    /// The command for a read, write or append of one buffer that touches one page or two.
    #[inline(always)]
    fn short_transfer(&self, job: &Job<'_>) -> Option<Command> {
        let address = job.plain_address().filter(|_| H::COHERENT)?;
        let request = job.command();
        let dptr = short_prps(address, request.len, self.page_mask)?;
        let mut command = self.namespace.encode_transfer(request)?;
        (command.cid, command.dptr) = (job.tag().0.into(), dptr);
        Some(command)
    }

    /// Finishes the jobs whose completions have been posted, and returns how many entries it took.
    #[inline(always)]
    fn reap(&mut self, jobs: &mut Jobs) -> usize {
        let mut total = 0;
        loop {
            let (taken, strays) = self.take(jobs);
            self.room += taken - strays;
            total += taken;
            // Only a controller that invents completions can go round more than once.
            if taken == 0 || !self.rings.consume(taken) || total > self.capacity {
                return total;
            }
        }
    }

    /// Goes through one run of completions. Returns how many, and how many of them had no job.
    #[inline(always)]
    fn take(&self, jobs: &mut Jobs) -> (usize, usize) {
        let (mut unread, phase) = self.rings.unread();
        let (offered, mut strays) = (unread.len(), 0);
        while let [entry, rest @ ..] = unread {
            if !entry.succeeded(phase).is_some_and(|posted| self.complete_transfer(jobs, posted)) {
                let Some(posted) = entry.posted(phase) else { break };
                strays += usize::from(!self.complete_general(jobs, posted));
            }
            unread = rest;
        }
        (offered - unread.len(), strays)
    }

    /// Finishes a job that has succeeded if it is a read, a write or an append, and says so.
    #[inline(always)]
    fn complete_transfer(&self, jobs: &mut Jobs, posted: Posted<'_>) -> bool {
        let Some(job) = jobs.get(Tag(posted.cid())).filter(|_| H::COHERENT) else { return false };
        let request = job.command();
        match request.op {
            Op::Read | Op::Write => job.finish(Ok(0)),
            Op::Append => job.finish(self.namespace.decode_append(request, posted.result())),
            _ => return false,
        }
        true
    }

    /// Rings the head doorbell, but only when the controller could otherwise run out of entries.
    #[inline(always)]
    fn acknowledge(&mut self, taken: usize) {
        self.unacknowledged += taken;
        if self.unacknowledged > self.max_unacknowledged {
            self.unacknowledged = 0;
            self.rings.ring_head(self.controller.bus());
        }
    }

    /// Whether the controller has lost this queue to a reset or a failure.
    #[inline(always)]
    fn is_behind(&self) -> bool {
        self.controller.epoch.load(Ordering::Relaxed) != self.epoch
    }
}

// SAFETY: a job ends only on its own completion, after a reset or the deletion of the queue, or
// once the controller is cut off; otherwise its memory is leaked. The controller's zeros are never
// written.
unsafe impl<B: Bus, H: Hal> Driver for IoQueue<'_, B, H> {
    fn limits(&self) -> Limits {
        self.namespace.limits
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        if self.is_behind() {
            return self.catch_up(jobs);
        }
        self.submit(jobs);
        let taken = self.reap(jobs);
        if taken > 0 {
            self.acknowledge(taken);
            if jobs.has_staged() || taken > self.capacity {
                jobs.poll_again();
            }
        }
    }

    fn depth(&self) -> usize {
        self.depth
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        if self.room < self.capacity {
            self.watch(jobs);
        }
    }

    fn zeroes(&self) -> Segment<'_> {
        self.controller.zeroes()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        self.delete()
    }
}

impl<B: Bus, H: Hal> fmt::Debug for IoQueue<'_, B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IoQueue").field("id", &self.qid).finish_non_exhaustive()
    }
}
