//! The driver's view of a queue: jobs to start, and jobs to finish.

#![allow(
    unsafe_code,
    reason = "gives drivers access to the slots and to the memory of their commands"
)]

use core::hint::assert_unchecked;
use core::ptr::NonNull;

use super::Counters;
use super::borrowing::BorrowedSlots;
use super::ring::Ring;
use super::slot::{IDLE, Slot, SlotRef, Stage, State, UNSEEN};
use crate::buffer::{Segment, Segments};
use crate::submission::FastPathCheck;
use crate::{Command, Domain, Error, ErrorKind, Limits, Op};

/// A 16-bit identifier of a job in flight, for use as a command id. It is never 0xffff. The low
/// bits are the slot's index and the rest are a generation count, so that a stale tag does not
/// match the slot's next job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tag(pub u16);

/// The commands of one queue, as its [`Driver`](super::Driver) sees them.
#[derive(Debug)]
pub struct Jobs {
    pub(super) ring: Ring,
    /// Borrowed from the queue, which owns `self` too.
    table: NonNull<[Slot]>,
    /// The bits of a tag that hold the index.
    index_mask: u32,
    /// What each use of a slot adds to its tag: the lowest bit above the index.
    tag_step: u16,
    pub(super) fast_path: FastPathCheck,
    pub(super) runnable: bool,
    /// Whether the next poll has work to do before it calls the driver.
    pub(super) needs_prepare: bool,
    /// Whether a split request that could use borrowed slots has begun since the last poll.
    pub(super) has_new_split: bool,
    /// Whether a cancelled request may have a staged job.
    pub(super) needs_withdrawal: bool,
    pub(super) submitted: u64,
    /// Here, `requests` counts the completions that have been popped, and the bytes include those of
    /// unfinished plain jobs. That is cheapest for the fast path, and `counters` corrects for it.
    pub(super) totals: Counters,
    pub(super) borrowed: BorrowedSlots,
    pub(super) limits: Limits,
    pub(super) zeroes: Segment<'static>,
    /// A split write to a zoned device that is in progress. Later modifying requests wait in
    /// `held`, so that they cannot overtake its pieces.
    pub(super) barrier: Option<SlotRef>,
    /// The requests that wait for `barrier`. Only the staged part of this ring is used.
    pub(super) held: Ring,
    /// The requests that wait for `resolve_capacity`. Only the staged part of this ring is used.
    pub(super) out_of_range: Ring,
    /// The error with which a job was first abandoned, here or in a queue beneath.
    pub(super) abandonment: Option<Error>,
}

impl Jobs {
    /// # Safety
    /// `table` and `zeroes` outlive the result, and `table` is used only through it.
    // This is not inlined, so that its temporaries do not add to the frame that holds the queue.
    #[inline(never)]
    pub(super) unsafe fn new(
        table: NonNull<[Slot]>,
        mut limits: Limits,
        zeroes: Segment<'_>,
    ) -> Result<Self, Error> {
        limits.check_in_place()?;
        if limits.domain != Domain::HOST && zeroes.domain() != limits.domain {
            return Err(Error::new(
                ErrorKind::ForeignBuffer,
                &"the driver's zero buffer is not mapped for its device",
            ));
        }
        let mut ring = Ring::default();
        // SAFETY: the caller guarantees that the table outlives the result.
        for (slot, tag) in (0..).map_while(|index| unsafe { SlotRef::at(table, index) }).zip(0..) {
            slot.tag.set(Tag(tag));
            slot.seen_at_ns.set(IDLE);
            slot.stage.set(Stage::Direct);
            ring.push_done(slot);
            ring.free_done();
        }
        // One spare index keeps a tag from being all ones, which NVMe reserves.
        let tag_step = (table.len() as u32 + 1).next_power_of_two();
        Ok(Self {
            ring,
            table,
            index_mask: tag_step - 1,
            tag_step: tag_step as u16,
            fast_path: FastPathCheck::new(&limits, false),
            runnable: false,
            needs_prepare: false,
            has_new_split: false,
            needs_withdrawal: false,
            submitted: 0,
            totals: Counters::default(),
            borrowed: BorrowedSlots::default(),
            limits,
            // SAFETY: the caller guarantees that `zeroes` outlives the result.
            zeroes: unsafe { zeroes.detach() },
            barrier: None,
            held: Ring::default(),
            out_of_range: Ring::default(),
            abandonment: None,
        })
    }

    #[inline]
    pub(super) fn slot(&self, index: usize) -> Option<SlotRef> {
        // SAFETY: the caller of `new` guaranteed that the table outlives `self`.
        unsafe { SlotRef::at(self.table, index) }
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = SlotRef> {
        (0..self.depth()).filter_map(|index| self.slot(index))
    }

    /// The slot that holds the request of the job in `slot`.
    pub(super) fn owner(&self, slot: SlotRef) -> SlotRef {
        let is_borrowed = slot.stage.get() == Stage::Borrowed;
        self.slot(slot.owner.get().into()).filter(|_| is_borrowed).unwrap_or(slot)
    }

    pub(super) fn index_of(&self, slot: SlotRef) -> u16 {
        slot.tag.get().0 & self.index_mask as u16
    }

    #[inline]
    pub(super) fn outstanding(&self) -> usize {
        (self.submitted - self.totals.requests) as usize
    }

    /// Stages `slot`, the first free one, whose `command` has passed the fast-path check.
    #[inline(always)]
    pub(super) fn stage_plain(&mut self, slot: SlotRef, command: Command) {
        self.totals.add_bytes(command);
        self.ring.stage_free(slot);
    }

    /// Recomputes the fast-path check, so that no request overtakes one that has to go first.
    pub(super) fn update_fast_path(&mut self) {
        self.fast_path = FastPathCheck::new(&self.limits, self.barrier.is_some());
        if self.borrowed.has_parked() {
            self.fast_path.close();
        }
    }

    /// Whether the job in `slot` belongs to a request that has been cancelled.
    pub(super) fn is_cancelled(&self, slot: SlotRef) -> bool {
        slot.stage.get() != Stage::Direct && self.owner(slot).has(State::CANCELLED)
    }

    /// The number of slots.
    #[inline]
    pub fn depth(&self) -> usize {
        self.table.len()
    }

    /// The limits in force.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Whether [`start`](Self::start) would give a job.
    #[inline]
    pub fn has_staged(&self) -> bool {
        self.ring.has_staged()
    }

    /// Takes the oldest staged job, which is then in flight until it is ended.
    #[inline]
    pub fn start(&mut self) -> Option<Job<'_>> {
        let slot = self.ring.take_staged()?;
        let tag = Tag(slot.tag.get().0.wrapping_add(self.tag_step));
        slot.tag.set(tag);
        slot.seen_at_ns.set(UNSEEN);
        Some(Job { jobs: self, slot, tag })
    }

    /// The job in flight with this tag. A stale or invented tag gives `None`.
    #[inline]
    pub fn get(&mut self, tag: Tag) -> Option<Job<'_>> {
        let slot = self.slot((u32::from(tag.0) & self.index_mask) as usize)?;
        (slot.tag.get() == tag && slot.is_in_flight()).then_some(Job { jobs: self, slot, tag })
    }

    /// The job in flight whose [`Job::index`] this is.
    #[inline]
    pub fn at(&mut self, index: usize) -> Option<Job<'_>> {
        let slot = self.slot(index).filter(|slot| slot.is_in_flight())?;
        Some(Job { jobs: self, slot, tag: slot.tag.get() })
    }

    /// Looks up a job by its cookie, without the checks of [`get`](Self::get). It is for
    /// completions from a trusted source, such as the kernel.
    ///
    /// # Safety
    /// `ticket` is the [`Job::ticket`] of a job of this queue that is still in flight.
    #[inline]
    pub unsafe fn redeem(&mut self, ticket: u64) -> Job<'_> {
        // SAFETY: the caller guarantees that `ticket` is the address of a slot of this table, which
        // lives as long as `self`.
        let slot = unsafe { SlotRef::from_address(ticket as usize) };
        Job { jobs: self, slot, tag: slot.tag.get() }
    }

    /// How many jobs are in flight. It looks at every slot.
    pub fn in_flight(&self) -> usize {
        self.slots().filter(|slot| slot.is_in_flight()).count()
    }

    /// Fails every job in flight. The device must be quiesced, so that it no longer accesses their
    /// memory.
    pub fn fail_in_flight(&mut self, error: Error) {
        for index in 0..self.depth() {
            if let Some(job) = self.at(index) {
                job.finish(Err(error));
            }
        }
    }

    /// Fails the jobs in flight on a device that could not be quiesced, and so may still access
    /// their memory. Their buffers are leaked, and their completions carry none. A job on raw
    /// memory stays in flight, because its completion would tell the caller that the memory is
    /// free.
    pub fn abandon_in_flight(&mut self, error: Error) {
        if self.abandonment.is_none() && self.in_flight() != 0 {
            self.abandonment = Some(error);
        }
        for index in 0..self.depth() {
            let Some(job) = self.at(index) else { continue };
            job.slot.track();
            let owner = job.jobs.owner(job.slot);
            // A zero fill uses the shared zeros and a flush no memory, so the request's buffer is
            // safe to return.
            if !owner.has(State::FILLS) && job.slot.stage.get() != Stage::Flushing {
                if owner.data.get().is_borrowed() {
                    continue;
                }
                owner.set(State::ABANDONED, true);
            }
            job.finish(Err(error));
        }
    }

    /// Fails every job not yet started.
    pub fn fail_staged(&mut self, error: Error) {
        while let Some(job) = self.start() {
            job.finish(Err(error));
        }
    }

    /// Records that the device's size has changed.
    pub fn set_capacity(&mut self, capacity: u64) {
        self.limits.capacity = capacity.min(i64::MAX as u64);
        self.update_fast_path();
    }

    /// Answers `Driver::request_capacity`, and starts or refuses the requests that waited for it.
    #[doc(hidden)]
    pub fn resolve_capacity(&mut self, capacity: u64) {
        self.set_capacity(capacity);
        while let Some(slot) = self.out_of_range.take_staged() {
            match self.check(slot) {
                Ok(()) => self.begin(slot),
                Err(error) => self.complete(slot, Err(error)),
            }
        }
    }

    /// Says that another poll would make progress at once, so that the caller does not sleep.
    #[inline]
    pub fn poll_again(&mut self) {
        self.runnable = true;
    }
}

/// One command in flight. Dropping this handle leaves it in flight.
#[derive(Debug)]
pub struct Job<'j> {
    pub(super) jobs: &'j mut Jobs,
    pub(super) slot: SlotRef,
    pub(super) tag: Tag,
}

impl Job<'_> {
    /// The command id by which [`Jobs::get`] finds the job again.
    #[inline]
    pub fn tag(&self) -> Tag {
        self.tag
    }

    /// A 64-bit cookie, such as for io_uring's `user_data`, by which [`Jobs::redeem`] finds the job
    /// again.
    #[inline]
    pub fn ticket(&self) -> u64 {
        self.slot.address() as u64
    }

    /// A number below the depth that no other job in flight has, for the driver's own tables.
    #[inline]
    pub fn index(&self) -> usize {
        (u32::from(self.tag.0) & self.jobs.index_mask) as usize
    }

    /// The memory of a transfer that took the fast path. Unlike [`contiguous`](Self::contiguous),
    /// this never calls a function, so it needs no stack frame. Any job may return `None`, and the
    /// driver then uses [`segments`](Self::segments).
    #[inline]
    pub fn plain_segment(&self) -> Option<Segment<'_>> {
        self.slot.stage.get().is_plain().then(|| self.slot.data.get().segment())
    }

    /// The limits in force.
    #[doc(hidden)]
    pub fn limits(&self) -> &Limits {
        &self.jobs.limits
    }

    /// What to do.
    #[inline]
    pub fn command(&self) -> Command {
        self.slot.command()
    }

    /// Whether the job's request has been cancelled or has passed its deadline. A driver should
    /// not retry such a job.
    pub fn is_cancelled(&self) -> bool {
        self.jobs.is_cancelled(self.slot)
    }

    /// The command's memory, if it is exactly one segment. This is the fast path.
    #[inline]
    pub fn contiguous(&self) -> Option<Segment<'_>> {
        #[cold]
        fn only_segment<'a>(jobs: &'a Jobs, slot: SlotRef, only: &mut Option<Segment<'a>>) {
            let mut segments = jobs.segments(slot);
            *only = segments.next().filter(|_| segments.next().is_none());
        }
        if self.slot.stage.get().is_plain() {
            return Some(self.slot.data.get().segment());
        }
        let mut only = None;
        only_segment(self.jobs, self.slot, &mut only);
        only
    }

    /// The DMA address of a read, write or append that took the fast path. Its memory is one
    /// segment with the command's length. This is the cheapest accessor. Any job may return `None`,
    /// and the driver then uses [`segments`](Self::segments).
    #[inline]
    pub fn plain_address(&self) -> Option<u64> {
        if !self.slot.stage.get().is_plain() {
            return None;
        }
        // SAFETY: only these operations pass the fast-path check, and no other command is
        // staged as a plain one.
        unsafe { assert_unchecked(matches!(self.command().op, Op::Read | Op::Write | Op::Append)) };
        Some(self.slot.data.get().segment().dma_address())
    }

    /// The command's memory.
    pub fn segments(&self) -> Segments<'_> {
        self.jobs.segments(self.slot)
    }

    /// The command's memory as slices, for a driver that moves data with the CPU.
    pub fn bytes(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: the slot owns the memory. The contract of `Driver` makes the driver responsible
        // for not letting its device write the memory while these slices are in use.
        self.segments().map(|segment| unsafe { segment.as_slice() })
    }

    /// The memory that the command fills: nothing for a write, whose memory may be read-only.
    pub fn bytes_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let fills = !self.command().op.modifies();
        // SAFETY: as in `bytes`; the memory of such a command is writable, its segments do not
        // overlap, and `self` is borrowed exclusively.
        self.segments().filter(move |_| fills).map(|segment| unsafe { segment.as_mut_slice() })
    }

    /// The buffer of a zone report or an extents request, as records.
    pub fn records<const BYTES: usize>(&mut self) -> &mut [[u8; BYTES]] {
        self.bytes_mut().next().unwrap_or_default().as_chunks_mut().0
    }

    /// Ends the job. The value is that of [`Completion::result`](crate::Completion::result).
    #[inline]
    pub fn finish(self, result: Result<u64, Error>) {
        let Self { jobs, slot, .. } = self.retire();
        match result {
            Ok(value) if slot.stage.get().is_plain() => {
                if value != 0 {
                    slot.result.set(Ok(value));
                    slot.stage.set(Stage::Completed);
                }
                jobs.ring.push_done(slot);
            }
            Ok(value) => jobs.succeed(slot, value),
            Err(error) => jobs.fail(slot, error),
        }
    }

    /// Ends the job after a short transfer of `len` bytes. The rest is staged as a new command. A
    /// length of zero, or more than the command's, fails the request.
    pub fn advance(self, len: u64) {
        let Self { jobs, slot, .. } = self.retire();
        jobs.advance(slot, len);
    }

    /// Returns the job to the front of the staged ones, as if it had not been started.
    /// If nothing in flight will wake the caller, follow with [`Jobs::poll_again`].
    ///
    /// The job may never come again, because its request can be cancelled. Only an action on all
    /// zones always does, so that a driver can carry it out in steps.
    pub fn put_back(self) {
        let Self { jobs, slot, .. } = self.retire();
        if matches!(slot.command().op, Op::AllZones(_)) {
            slot.set(State::IN_STEPS, true);
        } else if jobs.is_cancelled(slot) {
            slot.is_cancel_sent.set(false);
            (jobs.needs_withdrawal, jobs.needs_prepare, jobs.runnable) = (true, true, true);
        }
        jobs.ring.stage_first(slot);
    }

    #[inline]
    fn retire(self) -> Self {
        self.slot.seen_at_ns.set(IDLE);
        self
    }
}

impl Jobs {
    /// The memory of the command in `slot`.
    pub(super) fn segments(&self, slot: SlotRef) -> Segments<'_> {
        let (command, owner) = (slot.command(), self.owner(slot));
        let skip = match (command.op, slot.stage.get()) {
            (Op::Extents | Op::Passthrough | Op::Nvme(_), _) => {
                return self.window(slot, (0, u64::MAX), u32::MAX);
            }
            (_, Stage::Split | Stage::Borrowed) if !owner.has(State::FILLS) => {
                command.offset - owner.request().offset
            }
            _ => 0,
        };
        self.window(owner, (skip, command.len), self.limits.max_segment_len)
    }

    pub(super) fn window(&self, slot: SlotRef, window: (u64, u64), max_len: u32) -> Segments<'_> {
        // SAFETY: the slot owns its payload until the completion is taken, which needs `&mut self`.
        unsafe { slot.data.get().segments(window, max_len) }.for_domain(self.limits.domain)
    }
}
