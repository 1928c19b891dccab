//! Keeps one source queue and one target queue busy. Each slot reads a piece, splits it into runs
//! of data and runs of zeros, and writes those one at a time.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Mutex;

use blkring::backend::lock;
use blkring::zone::ZoneAction;
use blkring::{Buffer, Completion, Context, Queue, Request, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::plan::{Piece, Plan};
use super::queues::Queues;
use super::slot::{Slot, slots};
use super::{HolePolicy, Job, WRITE_BEHIND_BYTES, zeroing};
use crate::devices;

/// The smallest chunk of an LVM thin pool. Where zeroing is slow, a shorter run of zeros saves no
/// space, and is faster to write with the data around it.
const SLOW_HOLE_BYTES: usize = 64 << 10;
const EXTENTS_BYTES: usize = 64 << 10;
/// The user data of an extents request. Every other request carries its slot's index.
const EXTENTS: u64 = u64::MAX;

pub(super) struct Pipeline<'a> {
    job: &'a Job<'a>,
    plan: &'a Mutex<Plan>,
    source: Queue,
    target: Queue,
    completion_fds: [OwnedFd; 2],
    slots: Vec<Slot>,
    /// The free slots. It is a stack, so the next buffer used is likely to be in the CPU cache.
    free: Vec<usize>,
    /// On a zoned target, the slots that are waiting to write, in order.
    write_order: VecDeque<usize>,
    /// The extents buffer, unless it is in flight.
    extents_buffer: Option<Buffer>,
    /// The completion of the extents request, until `query_extents` takes it.
    extents_completion: Option<Completion>,
    granularity_bytes: usize,
    /// The bytes written since the kernel was last told to write back.
    dirty_bytes: usize,
    /// The bytes that were copied to a bounce buffer, or moved to align them for the target.
    cpu_copied_bytes: u64,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(job: &'a Job, plan: &'a Mutex<Plan>, queues: Queues) -> Result<Self> {
        let Queues { mut source, mut target } = queues;
        let completion_fd =
            |queue: &mut Queue| -> Result<_> { Ok(queue.completion_fd()?.try_clone_to_owned()?) };
        let count = source.depth().min(target.depth());
        Ok(Self {
            completion_fds: [completion_fd(&mut source)?, completion_fd(&mut target)?],
            slots: slots(job, count)?,
            free: (0..count).collect(),
            write_order: VecDeque::new(),
            extents_buffer: Some(job.source.buffer(EXTENTS_BYTES)?),
            extents_completion: None,
            dirty_bytes: 0,
            cpu_copied_bytes: 0,
            granularity_bytes: job.granularity_bytes() as usize,
            job,
            plan,
            source,
            target,
        })
    }

    /// Copies until the plan has no more pieces. A failure also stops the other threads.
    pub(super) fn run(&mut self) -> Result<()> {
        let mut copy = || loop {
            self.fill()?;
            if self.free.len() == self.slots.len() {
                log::debug!("the CPU copied {} bytes between buffers", self.cpu_copied_bytes);
                return Ok(());
            }
            self.process_completions()?;
            if self.dirty_bytes >= WRITE_BEHIND_BYTES {
                self.dirty_bytes = 0;
                self.job.destination.write_behind();
            }
        };
        copy().inspect_err(|_| lock(self.plan).cancel())
    }

    /// Resets the target's zones that begin at `starts`.
    pub(super) fn reset_zones(&mut self, starts: &[u64]) -> Result<()> {
        starts.iter().try_for_each(|&start| {
            let reset = self.target.execute(Request::zone(ZoneAction::Reset, start))?.result;
            reset.map(drop).context(format_args!("cannot reset the zone at {start}"))
        })
    }

    /// Gives each free slot a piece.
    fn fill(&mut self) -> Result<()> {
        if self.free.is_empty() {
            return Ok(());
        }
        let (chunk_bytes, hole_bytes) = (self.job.chunk_bytes(), self.job.hole_bytes());
        let mut plan = lock(self.plan);
        while let Some(&index) = self.free.last() {
            match plan.next(self.job, chunk_bytes, hole_bytes) {
                None => break,
                Some(Piece::Unknown(range)) => self.query_extents(&mut plan, range)?,
                Some(Piece::Hole(hole)) if !self.zeroes_holes() => self.pass_over(hole),
                Some(Piece::Hole(hole)) => {
                    self.free.pop();
                    self.write(index, hole.clone(), zeroing::fast_zeroes(&hole))?;
                }
                Some(Piece::Data(data)) => {
                    self.free.pop();
                    self.read(index, data)?;
                }
            }
        }
        Ok(())
    }

    /// Requests the source's extents and adds them to the plan. If the request fails, the plan gets
    /// no extents and treats the rest of the source as data.
    fn query_extents(&mut self, plan: &mut Plan, range: Range<u64>) -> Result<()> {
        let extents_buffer =
            self.extents_buffer.take().expect("one extents request is in flight at a time");
        let request = Request::extents(range.start, range.end - range.start, extents_buffer);
        self.source.submit(request.user_data(EXTENTS))?;
        loop {
            self.process_completions()?;
            if let Some(extents_completion) = self.extents_completion.take() {
                plan.add_extents(self.job, range.start, extents_completion.extents());
                self.extents_buffer = extents_completion.into_buffer();
                return Ok(());
            }
        }
    }

    /// Handles both queues' completions. If there are none, sleeps until a completion fd is
    /// readable.
    fn process_completions(&mut self) -> Result<()> {
        let has_read = self.source.poll();
        while let Some(completion) = self.source.pop() {
            self.finish_read(completion)?;
        }
        let has_written = self.target.poll();
        while let Some(completion) = self.target.pop() {
            self.finish_write(completion)?;
        }
        if has_read || has_written {
            return Ok(());
        }
        // No time-out is needed: each queue signals its own fd when it must check for expired
        // requests.
        match poll(
            &mut self.completion_fds.each_ref().map(|fd| PollFd::new(fd, PollFlags::IN)),
            None,
        ) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn add_progress(&self, positions: &Range<u64>) {
        self.job.progress.inc(positions.end - positions.start);
    }

    /// Whether holes get write zeroes requests from this pipeline.
    fn zeroes_holes(&self) -> bool {
        self.job.holes == HolePolicy::Zero && !self.job.deferred.takes_all()
    }

    /// Skips or defers a hole.
    fn pass_over(&self, hole: Range<u64>) {
        self.add_progress(&hole);
        if self.job.holes == HolePolicy::Zero {
            self.job.deferred.add(hole);
        }
    }

    /// The size of the blocks of data that are checked for zeros, if any are.
    fn detection_bytes(&self) -> Option<usize> {
        match self.job.holes {
            HolePolicy::Zoned => None,
            HolePolicy::Zero if self.job.deferred.is_zeroing_slow() => {
                Some(SLOW_HOLE_BYTES.next_multiple_of(self.granularity_bytes))
            }
            HolePolicy::Zero | HolePolicy::Skip => Some(self.granularity_bytes),
        }
    }

    /// Reads the source's blocks that hold `piece`.
    fn read(&mut self, index: usize, piece: Range<u64>) -> Result<()> {
        let block = devices::block_bytes(self.source.limits());
        let start = self.job.source_offset + piece.start;
        let end = self.job.source_offset + piece.end.min(self.job.len);
        let blocks = start - start % block..end.next_multiple_of(block);
        let slot = &mut self.slots[index];
        let mut buffer = slot.buffer.take().expect("the slot is free");
        buffer.set_len((blocks.end - blocks.start) as usize);
        (slot.buffer_offset, slot.in_flight, slot.remaining) =
            ((start % block) as usize, piece.clone(), piece);
        if self.job.holes == HolePolicy::Zoned {
            self.write_order.push_back(index);
        }
        Ok(self.source.submit(Request::read(blocks.start, buffer).user_data(index as u64))?)
    }

    fn finish_read(&mut self, completion: Completion) -> Result<()> {
        if completion.user_data == EXTENTS {
            self.extents_completion = Some(completion);
            return Ok(());
        }
        let index = completion.user_data as usize;
        let slot = &mut self.slots[index];
        let offset = self.job.source_offset + slot.in_flight.start;
        completion.result.context(format_args!("cannot read at {offset}"))?;
        let mut buffer = completion.into_buffer().expect("a read has a buffer");
        // On a zoned target, a piece may extend past the end of the copy to complete the last
        // block. That part is filled with zeros.
        let index_of =
            |position: u64| slot.buffer_offset + (position - slot.remaining.start) as usize;
        buffer.set_len(index_of(slot.remaining.end));
        buffer[index_of(slot.remaining.end.min(self.job.len))..].fill(0);
        slot.buffer = Some(buffer);
        if self.job.holes == HolePolicy::Zoned {
            self.write_next_in_order()
        } else {
            self.advance(index)
        }
    }

    /// Starts the next write to a zoned target. The device may reorder concurrent writes, so only
    /// one is in flight.
    fn write_next_in_order(&mut self) -> Result<()> {
        let is_idle = self.target.outstanding() == 0;
        let next =
            self.write_order.pop_front_if(|index| is_idle && self.slots[*index].buffer.is_some());
        next.map_or(Ok(()), |index| self.advance(index))
    }

    /// Writes the slot's next run, or frees the slot if none is left.
    fn advance(&mut self, index: usize) -> Result<()> {
        while !self.slots[index].remaining.is_empty() {
            let granularity = self.detection_bytes();
            let slot = &mut self.slots[index];
            let (len, is_hole) = slot.next_run(granularity);
            let (run, bytes) = slot.consume(len);
            if !is_hole {
                let alignment = self.target.limits().buffer_alignment as usize;
                let (request, copied_bytes) = slot.write(run.start, bytes, alignment);
                self.cpu_copied_bytes += copied_bytes as u64;
                return self.write(index, run, request);
            }
            if self.zeroes_holes() {
                return self.write(index, run.clone(), zeroing::fast_zeroes(&run));
            }
            self.pass_over(run);
        }
        self.free.push(index);
        Ok(())
    }

    fn write(&mut self, index: usize, positions: Range<u64>, request: Request) -> Result<()> {
        self.slots[index].in_flight = positions;
        Ok(self.target.submit(request.user_data(index as u64))?)
    }

    fn finish_write(&mut self, completion: Completion) -> Result<()> {
        let index = completion.user_data as usize;
        let slot = &mut self.slots[index];
        if completion.bytes().is_none() && zeroing::is_refusal(&completion) {
            self.job.deferred.add_refused(slot.in_flight.clone());
        } else {
            completion.result.context(format_args!("cannot write at {}", slot.in_flight.start))?;
        }
        if let Some(buffer) = completion.into_buffer() {
            self.dirty_bytes += (slot.in_flight.end - slot.in_flight.start) as usize;
            let place = if slot.buffer.is_some() { &mut slot.bounce } else { &mut slot.buffer };
            *place = Some(buffer);
        }
        self.add_progress(&self.slots[index].in_flight);
        self.advance(index)?;
        self.write_next_in_order()
    }
}
