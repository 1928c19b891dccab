//! Keeps a queue full on each side. A slot reads a piece, then writes its runs of data and of zeros
//! one after the other.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use blkring::{Buffer, Completion, Context, Queue, Request, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::plan::{Piece, Plan};
use super::queues::Queues;
use super::slot::{Slot, slots};
use super::{Holes, Job};
use crate::devices;

const WRITE_BEHIND_BYTES: usize = 16 << 20;
const EXTENTS_BYTES: usize = 64 << 10;
/// The user data of an extents request. Any other is a slot's index.
const EXTENTS: u64 = u64::MAX;

pub(super) struct Pipeline<'a> {
    job: &'a Job<'a>,
    plan: &'a Mutex<Plan>,
    source: Queue,
    target: Queue,
    wakers: [OwnedFd; 2],
    slots: Vec<Slot>,
    /// A stack, so that the buffer still in the cache is used next.
    free: Vec<usize>,
    /// On a zoned target, the slots that are waiting to write, in order.
    turns: VecDeque<usize>,
    /// The extents buffer, unless it is in flight.
    records: Option<Buffer>,
    answer: Option<Completion>,
    grain_bytes: usize,
    finds_zeros: bool,
    /// Written since the kernel was last told to write back.
    dirty_bytes: usize,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(job: &'a Job, plan: &'a Mutex<Plan>, queues: Queues) -> Result<Self> {
        let Queues { mut source, mut target } = queues;
        let waker =
            |queue: &mut Queue| -> Result<_> { Ok(queue.completion_fd()?.try_clone_to_owned()?) };
        let count = source.depth().min(target.depth());
        Ok(Self {
            wakers: [waker(&mut source)?, waker(&mut target)?],
            slots: slots(job, count)?,
            free: (0..count).collect(),
            turns: VecDeque::new(),
            records: Some(job.source.buffer(EXTENTS_BYTES)?),
            answer: None,
            dirty_bytes: 0,
            grain_bytes: job.grain_bytes() as usize,
            finds_zeros: match job.holes {
                Holes::Skip => true,
                Holes::Zero => target.limits().max_write_zeroes != 0,
                Holes::Zoned => false,
            },
            job,
            plan,
            source,
            target,
        })
    }

    /// Copies until the plan has no more pieces. A failure ends the other threads' work too.
    pub(super) fn run(&mut self) -> Result<()> {
        let mut copy = || loop {
            self.fill()?;
            if self.free.len() == self.slots.len() {
                return Ok(());
            }
            self.turn()?;
            if self.dirty_bytes >= WRITE_BEHIND_BYTES {
                self.dirty_bytes = 0;
                self.job.destination.write_behind();
            }
        };
        copy().inspect_err(|_| self.lock_plan().abandon())
    }

    pub(super) fn flush(mut self) -> Result<()> {
        self.target.execute(Request::flush())?.result.map(drop).context("cannot flush")
    }

    fn lock_plan(&self) -> MutexGuard<'a, Plan> {
        self.plan.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives each free slot a piece.
    fn fill(&mut self) -> Result<()> {
        if self.free.is_empty() {
            return Ok(());
        }
        let (chunk_bytes, hole_bytes) = (self.job.chunk_bytes(), self.job.hole_bytes());
        let mut plan = self.lock_plan();
        while let Some(&index) = self.free.last() {
            match plan.next(self.job, chunk_bytes, hole_bytes) {
                None => break,
                Some(Piece::Unknown(range)) => self.ask_extents(&mut plan, range)?,
                Some(Piece::Hole(hole)) if self.job.holes != Holes::Zero => self.skip(&hole),
                Some(Piece::Hole(hole)) => {
                    self.free.pop();
                    let request = Request::write_zeroes(hole.start, hole.end - hole.start);
                    self.write(index, hole, request)?;
                }
                Some(Piece::Data(data)) => {
                    self.free.pop();
                    self.read(index, data)?;
                }
            }
        }
        Ok(())
    }

    /// An error teaches the plan nothing, and so has it read everything.
    fn ask_extents(&mut self, plan: &mut Plan, range: Range<u64>) -> Result<()> {
        let records = self.records.take().expect("one question at a time");
        let request = Request::extents(range.start, range.end - range.start, records);
        self.source.submit(request.user_data(EXTENTS))?;
        loop {
            self.turn()?;
            if let Some(answer) = self.answer.take() {
                plan.learn(self.job, range.start, answer.extents());
                self.records = answer.into_buffer();
                return Ok(());
            }
        }
    }

    /// Handles what either side has finished, or sleeps until there may be something.
    fn turn(&mut self) -> Result<()> {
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
        // The queues wake themselves to look for time-outs.
        match poll(&mut self.wakers.each_ref().map(|fd| PollFd::new(fd, PollFlags::IN)), None) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn skip(&self, positions: &Range<u64>) {
        self.job.progress.inc(positions.end - positions.start);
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
        (slot.index, slot.busy, slot.rest) = ((start % block) as usize, piece.clone(), piece);
        if self.job.holes == Holes::Zoned {
            self.turns.push_back(index);
        }
        Ok(self.source.submit(Request::read(blocks.start, buffer).user_data(index as u64))?)
    }

    fn finish_read(&mut self, completion: Completion) -> Result<()> {
        if completion.user_data == EXTENTS {
            self.answer = Some(completion);
            return Ok(());
        }
        let index = completion.user_data as usize;
        let slot = &mut self.slots[index];
        let offset = self.job.source_offset + slot.busy.start;
        completion.result.context(format_args!("cannot read at {offset}"))?;
        let mut buffer = completion.into_buffer().expect("a read has a buffer");
        // Only a zoned target is given more than the source has, to fill its last block.
        let index_of = |position: u64| slot.index + (position - slot.rest.start) as usize;
        buffer.set_len(index_of(slot.rest.end));
        buffer[index_of(slot.rest.end.min(self.job.len))..].fill(0);
        slot.buffer = Some(buffer);
        if self.job.holes == Holes::Zoned { self.take_turn() } else { self.advance(index) }
    }

    /// A zoned device may reorder the writes that it has, so it gets one at a time.
    fn take_turn(&mut self) -> Result<()> {
        let is_idle = self.target.outstanding() == 0;
        let next = self.turns.pop_front_if(|index| is_idle && self.slots[*index].buffer.is_some());
        next.map_or(Ok(()), |index| self.advance(index))
    }

    /// Writes the slot's next run, or frees the slot if none is left.
    fn advance(&mut self, index: usize) -> Result<()> {
        while !self.slots[index].rest.is_empty() {
            let slot = &mut self.slots[index];
            let (len, is_hole) = slot.next_run(self.finds_zeros.then_some(self.grain_bytes));
            let (run, bytes) = slot.pass(len);
            if !is_hole {
                let request = Request::write(run.start, slot.take_for_writing(bytes));
                return self.write(index, run, request);
            }
            if self.job.holes == Holes::Zero {
                return self.write(
                    index,
                    run.clone(),
                    Request::write_zeroes(run.start, len as u64),
                );
            }
            self.skip(&run);
        }
        self.free.push(index);
        Ok(())
    }

    fn write(&mut self, index: usize, positions: Range<u64>, request: Request) -> Result<()> {
        self.slots[index].busy = positions;
        Ok(self.target.submit(request.user_data(index as u64))?)
    }

    fn finish_write(&mut self, completion: Completion) -> Result<()> {
        let index = completion.user_data as usize;
        let slot = &mut self.slots[index];
        completion.result.context(format_args!("cannot write at {}", slot.busy.start))?;
        if let Some(buffer) = completion.into_buffer() {
            self.dirty_bytes += buffer.len();
            let place = if slot.buffer.is_some() { &mut slot.bounce } else { &mut slot.buffer };
            *place = Some(buffer);
        }
        self.skip(&self.slots[index].busy);
        self.advance(index)?;
        self.take_turn()
    }
}
