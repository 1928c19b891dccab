//! An I/O queue. A read goes through [`IoQueue::submit`] and comes back through [`IoQueue::reap`].
//!
//! The queue has no per-command tracker: the job's tag is the command id, and the generic queue's
//! slot table owns the buffer. This file has the fast path, for transfers of one or two pages.
//! `slow_path.rs` has all other commands, `retry.rs` retries and aborts them, `recovery.rs` handles
//! time-outs and resets, `setup.rs` sizes the queue, and `lifecycle.rs` creates and deletes it.

mod lifecycle;
mod owned;
mod recovery;
mod retry;
mod setup;
mod slow_path;

use core::sync::atomic::Ordering;
use core::{fmt, ptr};

use blkring_core::driver::{Driver, Job, Jobs, Tag};
use blkring_core::raw::Segment;
use blkring_core::{ErrorKind, Limits, Op};
use lifecycle::Lifecycle;
pub use owned::OwnedQueue;
use recovery::Recovery;
use retry::RetryList;

use super::data_pointer::inline_prps;
use super::dma::{DmaMemory, DmaSlice};
use super::queue_pair::{Cqe, QueuePair};
use super::{Bus, Controller};
use crate::hal::Hal;
use crate::nvme::commands::{FormatLease, FormatLock, Namespace};
use crate::nvme::spec::Command;

/// An I/O submission queue and its completion queue, for one namespace. [`Controller::queue`]
/// creates it.
pub struct IoQueue<'c, B: Bus, H: Hal> {
    controller: &'c Controller<B, H>,
    /// Equal to the controller's epoch while the queue is healthy, so that a poll makes one check.
    epoch: u32,
    queues: QueuePair,
    /// How many more commands may be submitted. An entry counts as free once its command completes.
    free_sqes: usize,
    /// The maximum number of commands in flight.
    capacity: usize,
    /// Completion queue entries consumed since the head doorbell was last written.
    unreleased_cqes: usize,
    /// The most that may stay unreleased. Up to this number, the completion queue still has space
    /// for every command in flight.
    max_unreleased_cqes: usize,
    page_mask: u64,
    namespace: Namespace,

    qid: u16,
    is_deleted: bool,
    vector: Option<u16>,
    depth: u16,
    /// A page for Identify data, and then `scratch_bytes` for each job:
    /// its PRP list, SGL, ranges, short zone report or metadata.
    scratch: DmaSlice,
    scratch_bytes: u32,
    lifecycle: Lifecycle,
    recovery: Recovery,
    retries: RetryList,
    memory: DmaMemory,
    _format_lease: FormatLease<&'c FormatLock>,
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// The number of commands that have been submitted to the controller and have not completed.
    #[inline]
    pub fn occupied(&self) -> usize {
        self.capacity - self.free_sqes
    }

    /// Whether the queue waits for something other than an I/O completion, such as a reset or the
    /// time for a retry.
    #[doc(hidden)]
    pub fn needs_timer(&self) -> bool {
        self.recovery.needs_poll
    }

    /// Says whether the caller polls periodically while [`needs_timer`](Self::needs_timer) is true.
    /// If not, the queue asks to be polled again at once.
    #[doc(hidden)]
    pub fn set_has_timer(&mut self, has_timer: bool) {
        self.recovery.has_timer = has_timer;
    }

    /// Turns staged jobs into commands, and writes the tail doorbell once for all of them.
    #[inline(always)]
    fn submit(&mut self, jobs: &mut Jobs) {
        let free_sqes = self.free_sqes;
        while jobs.has_staged() && self.free_sqes > 0 {
            let filled = self.fill_sqes(jobs);
            self.queues.sq.advance_tail(filled);
            self.free_sqes -= filled;
        }
        if self.free_sqes != free_sqes {
            self.queues.sq.ring_doorbell(self.controller.bus());
        }
    }

    /// Fills free entries up to the point where the queue wraps, and returns how many it filled.
    #[inline(always)]
    fn fill_sqes(&self, jobs: &mut Jobs) -> usize {
        let mut free_entries = self.queues.sq.free_entries(self.free_sqes);
        let available = free_entries.len();
        while let [entry, rest @ ..] = free_entries
            && let Some(job) = jobs.start()
        {
            let tag = job.tag();
            if let Some(command) = self.encode_fast(&job) {
                entry.set(command);
            } else if !self.fill_sqe_slow(entry, jobs, tag) {
                break;
            }
            free_entries = rest;
        }
        available - free_entries.len()
    }

    /// The command for a read, write or append of one buffer that spans at most two pages.
    #[inline(always)]
    fn encode_fast(&self, job: &Job<'_>) -> Option<Command> {
        let address = job.plain_address().filter(|_| H::COHERENT)?;
        let request = job.command();
        let dptr = inline_prps(address, request.len, self.page_mask)?;
        let mut command = self.namespace.encode_transfer(request)?;
        (command.cid, command.dptr) = (job.tag().0.into(), dptr);
        Some(command)
    }

    /// Finishes the jobs whose completions have been posted, and returns the number of entries
    /// consumed.
    #[inline(always)]
    fn reap(&mut self, jobs: &mut Jobs) -> usize {
        let mut total = 0;
        loop {
            let (consumed, needs_slow_path) = self.process_cqes(jobs);
            self.free_sqes += consumed;
            total += consumed;
            if needs_slow_path {
                self.queues.cq.advance_head(consumed);
                return total + self.reap_slow(jobs);
            }
            if consumed == 0 || !self.queues.cq.advance_head(consumed) {
                return total;
            }
        }
    }

    /// Processes new entries up to the point where the queue wraps, or to the first that the fast
    /// path cannot handle. Returns their number, and whether it found such an entry.
    #[inline(always)]
    fn process_cqes(&self, jobs: &mut Jobs) -> (usize, bool) {
        let (pending_cqes, phase) = self.queues.cq.pending_cqes();
        for entry in pending_cqes {
            if !entry.succeeded(phase).is_some_and(|cqe| self.complete_fast(jobs, cqe)) {
                // Deriving the index here spares the loop a counter.
                let consumed_bytes = ptr::from_ref(entry).addr() - pending_cqes.as_ptr().addr();
                return (consumed_bytes / size_of_val(entry), entry.posted(phase).is_some());
            }
        }
        (pending_cqes.len(), false)
    }

    /// Finishes a successful read, write or append that took the fast path. Returns false for
    /// anything else.
    #[inline(always)]
    fn complete_fast(&self, jobs: &mut Jobs, cqe: Cqe<'_>) -> bool {
        let Some(job) = jobs.get(Tag(cqe.cid())).filter(|_| H::COHERENT) else { return false };
        // Any other read may have left its data in a bounce buffer. `finish` makes this test anyway.
        if job.plain_address().is_none() {
            return false;
        }
        let request = job.command();
        match request.op {
            Op::Read | Op::Write => job.finish(Ok(0)),
            Op::Append => job.finish(self.namespace.decode_append(request, cqe.result())),
            _ => return false,
        }
        true
    }

    /// Writes the head doorbell, but only once more than `max_unreleased_cqes` have been consumed.
    #[inline(always)]
    fn release_cqes(&mut self, consumed: usize) {
        self.unreleased_cqes += consumed;
        if self.unreleased_cqes > self.max_unreleased_cqes {
            self.unreleased_cqes = 0;
            self.queues.cq.ring_doorbell(self.controller.bus());
        }
    }

    /// Whether there is anything to recover from: a reset, a changed namespace or a failed command.
    #[inline(always)]
    fn is_stale(&self) -> bool {
        self.controller.epoch.load(Ordering::Relaxed) != self.epoch
    }
}

#[allow(unsafe_code, reason = "`Driver` is an unsafe trait: it guarantees when DMA has ended")]
// SAFETY: a job is finished only on its own completion, after a reset, after the queue is deleted,
// or once the controller is isolated, so the controller no longer accesses its memory. In any other
// case that memory is leaked. The buffer of zeros is never written.
unsafe impl<B: Bus, H: Hal> Driver for IoQueue<'_, B, H> {
    fn limits(&self) -> Limits {
        self.namespace.limits
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        if self.is_stale() && !self.recover(jobs, false) {
            return;
        }
        self.submit(jobs);
        let consumed = self.reap(jobs);
        if consumed > 0 {
            self.release_cqes(consumed);
            if jobs.has_staged() {
                jobs.poll_again();
            }
        }
    }

    fn depth(&self) -> usize {
        self.depth.into()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        if self.free_sqes < self.capacity || self.controller.has_work() {
            self.check_health(jobs);
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        self.abort(jobs, tag, Some(ErrorKind::Aborted.into()));
    }

    fn request_capacity(&mut self) -> bool {
        self.await_capacity()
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
