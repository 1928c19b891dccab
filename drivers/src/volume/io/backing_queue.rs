//! One queue of the backing device, with the tasks, the commit and the releases that run on it.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering};

use blkring_core::{Buffer, Completion, Error, ErrorKind, Queue, Request};
use spin::mutex::SpinMutex;

use super::Shared;
use super::allocate::Allocation;
use super::commit::Commit;
use super::handle_state::HandleState;
use super::release::Release;
use super::task::{JobId, Step, Task, Work};
use crate::volume::Host;

/// A command's user data holds a [`JobId`] if this bit is set, and otherwise an index into
/// `in_flight`.
const WHOLE_JOB: u64 = 1 << 62;
/// Set in the user data of a command that modifies the device's data.
const MODIFIES: u64 = 1 << 61;
/// Alternates with each epoch that the queue enters. In the user data, it distinguishes commands of
/// the current epoch from those of the previous one.
const EPOCH_BIT: u64 = 1 << 63;

/// The most task steps in one poll, in addition to one for each ready task.
const STEPS_PER_POLL: usize = 1024;

/// The context of a command at the backing device. Fast-path commands have none.
pub(super) enum InFlight {
    /// The last command of a task, which ends when the command completes.
    Task(Task),
    /// The read or the write of an allocating write.
    Allocation(Task, Allocation),
    /// A read into a bounce buffer, from which the task's data is then copied.
    BouncedRead(Task),
    /// The read of the blocks that a task writes in part.
    PartialRead(Task),
    /// The write of those blocks, with the task's data merged in.
    PartialWrite(Task),
    /// A flush with its number in the pool. It belongs to a task, or else to this queue's commit.
    Flush(u64, Option<Task>),
    /// A write of this queue's commit.
    Commit,
    /// A discard of released clusters, which become free when it completes.
    Discard(Range<u32>),
}

/// A backing queue behind its lock, with the fields that other threads read without the lock.
pub(super) struct SharedBackingQueue<H: Host> {
    pub(super) inner: SpinMutex<BackingQueue<H>>,
    /// The latest epoch for which this queue has no earlier command in flight.
    drained_epoch: Arc<AtomicU32>,
    /// The catalog slot of the volume of each handle. No other lock is taken while this is held.
    pub(super) image_slots: SpinMutex<Vec<usize>>,
}

impl<H: Host> SharedBackingQueue<H> {
    pub(super) fn new(
        queue: Queue<'static, H::Driver>,
        buffers: Vec<Buffer>,
        epoch: u32,
    ) -> Arc<Self> {
        let drained_epoch = Arc::new(AtomicU32::new(epoch));
        let backing = BackingQueue {
            in_flight: (0..queue.depth()).map(|_| None).collect(),
            free_in_flight: (0..queue.depth()).collect(),
            queue,
            buffers,
            handles: Vec::new(),
            notified_handles: 0,
            ready: VecDeque::new(),
            deferred: Vec::new(),
            commit: None,
            releases: VecDeque::new(),
            epoch,
            epoch_bit: 0,
            earlier_commands: 0,
            drained_epoch: drained_epoch.clone(),
            yield_epoch: None,
            runnable: false,
            waits_for_others: false,
        };
        Arc::new(Self {
            inner: SpinMutex::new(backing),
            drained_epoch,
            image_slots: SpinMutex::default(),
        })
    }

    /// The same as [`BackingQueue::id`], without the lock.
    pub(super) fn id(&self) -> usize {
        Arc::as_ptr(&self.drained_epoch).addr()
    }

    pub(super) fn has_drained(&self, epoch: u32) -> bool {
        has_reached(&self.drained_epoch, epoch)
    }
}

#[inline]
fn whole_job_user_data(job_id: JobId) -> u64 {
    WHOLE_JOB | u64::from(job_id.handle_id) << 16 | u64::from(job_id.index)
}

fn has_reached(drained_epoch: &AtomicU32, epoch: u32) -> bool {
    drained_epoch.load(Ordering::Acquire).wrapping_sub(epoch).cast_signed() >= 0
}

pub(super) struct BackingQueue<H: Host> {
    pub(super) queue: Queue<'static, H::Driver>,
    in_flight: Vec<Option<InFlight>>,
    free_in_flight: Vec<usize>,
    /// Idle bounce buffers for copy-on-write, unaligned I/O, zeroing and metadata. Each holds at
    /// least a cluster.
    buffers: Vec<Buffer>,
    pub(super) handles: Vec<Option<HandleState>>,
    /// How many handles have notifications on.
    pub(super) notified_handles: usize,
    /// Tasks that can take a step as soon as the queue has a free slot.
    pub(super) ready: VecDeque<Task>,
    /// Tasks that cannot progress now, and are retried in the next poll.
    deferred: Vec<Task>,
    pub(super) commit: Option<Commit>,
    pub(super) releases: VecDeque<Release>,
    epoch: u32,
    epoch_bit: u64,
    /// The number of commands in flight that were submitted before this queue entered `epoch`.
    earlier_commands: usize,
    drained_epoch: Arc<AtomicU32>,
    /// The epoch that must drain before this queue starts another write to part of a block.
    pub(super) yield_epoch: Option<u32>,
    /// Whether another poll would make progress at once.
    pub(super) runnable: bool,
    /// Whether some work here waits for another backing queue, or for a management call.
    pub(super) waits_for_others: bool,
}

impl<H: Host> BackingQueue<H> {
    /// A number that is unique among the backing queues that currently exist.
    pub(super) fn id(&self) -> usize {
        Arc::as_ptr(&self.drained_epoch).addr()
    }

    pub(super) fn has_drained(&self, epoch: u32) -> bool {
        has_reached(&self.drained_epoch, epoch)
    }

    /// Polls the queue once. `polling_handle` is `None` if the caller is a user of another queue.
    #[inline]
    pub(super) fn advance(&mut self, shared: &Shared<H>, polling_handle: Option<u32>) {
        (self.runnable, self.waits_for_others) = (false, false);
        let epoch = shared.epoch.load(Ordering::Acquire);
        if epoch != self.epoch && self.earlier_commands == 0 {
            self.enter_epoch(epoch);
        }
        if self.has_slow_work() {
            self.run_slow_work(shared);
        }
        if self.queue.poll() {
            while let Some(completion) = self.queue.pop() {
                self.complete(shared, completion);
            }
            self.runnable |= self.has_slow_work();
        }
        self.runnable |= self.queue.is_runnable();
        if self.notified_handles != 0 {
            self.wake_others(polling_handle);
        }
    }

    #[inline]
    fn has_slow_work(&self) -> bool {
        !(self.ready.is_empty()
            && self.deferred.is_empty()
            && self.releases.is_empty()
            && self.commit.is_none())
    }

    #[cold]
    fn enter_epoch(&mut self, epoch: u32) {
        self.epoch = epoch;
        self.epoch_bit ^= EPOCH_BIT;
        self.earlier_commands = self.queue.outstanding();
        self.publish_if_drained();
    }

    #[cold]
    fn publish_if_drained(&mut self) {
        if self.earlier_commands == 0 {
            self.drained_epoch.store(self.epoch, Ordering::Release);
        }
    }

    /// Runs the commit, then the release, then the tasks. The commit goes first so that a stream of
    /// requests cannot starve it of queue slots and buffers.
    fn run_slow_work(&mut self, shared: &Shared<H>) {
        self.continue_commit(shared);
        self.continue_release(shared);
        for task in self.deferred.drain(..).rev() {
            self.ready.push_front(task);
        }
        let mut steps = STEPS_PER_POLL + self.ready.len();
        while self.has_free_slot()
            && let Some(task) = self.ready.pop_front()
        {
            match self.step(shared, task) {
                Step::Continue(task) => self.ready.push_front(task),
                Step::Defer(task) => self.deferred.push(task),
                Step::Consumed => {}
            }
            steps -= 1;
            if steps == 0 {
                self.runnable = true;
                break;
            }
        }
    }

    #[inline]
    pub(super) fn has_free_slot(&self) -> bool {
        self.queue.outstanding() < self.queue.depth()
    }

    pub(super) fn has_buffer(&self) -> bool {
        !self.buffers.is_empty()
    }

    /// Takes an idle bounce buffer, at its full length. It is returned when its command completes.
    pub(super) fn take_buffer(&mut self) -> Buffer {
        let mut buffer = self.buffers.pop().expect("the caller checked has_buffer");
        buffer.set_len(buffer.capacity());
        buffer
    }

    pub(super) fn return_buffer(&mut self, buffer: Option<Buffer>) {
        self.buffers.extend(buffer);
    }

    /// Submits a fast-path command, whose result is the job's result. A queue slot must be free.
    #[inline(always)]
    pub(super) fn send_whole_job(&mut self, request: Request, job_id: JobId) {
        self.submit(request, whole_job_user_data(job_id));
    }

    /// Ends the job's tasks that wait for their turn, and cancels its reads and in-place writes at
    /// the device. A task that allocates a cluster or has locked one runs to its end, and so does a
    /// flush, whose result other flushes depend on.
    pub(super) fn cancel(&mut self, job_id: JobId) {
        let can_end = |task: &mut Task| {
            let is_flush =
                matches!(task.work, Work::Flush | Work::AwaitFlushes(_) | Work::WaitOnly);
            task.job_id == job_id && task.partial.is_none() && !is_flush
        };
        let mut ready = Vec::from(mem::take(&mut self.ready));
        let ended: Vec<_> =
            ready.extract_if(.., can_end).chain(self.deferred.extract_if(.., can_end)).collect();
        self.ready = ready.into();
        for task in ended {
            self.end_task(task, Err(ErrorKind::Aborted.into()));
        }
        let tasks = self.in_flight.iter().zip(0..).filter_map(|(command, index)| match command {
            Some(InFlight::Task(task)) if task.job_id == job_id => Some(index),
            _ => None,
        });
        for user_data in tasks.chain([whole_job_user_data(job_id)]) {
            for bits in [0, MODIFIES, EPOCH_BIT, MODIFIES | EPOCH_BIT] {
                self.queue.cancel(user_data | bits);
            }
        }
    }

    /// Submits a command with a context. A queue slot must be free.
    pub(super) fn send(&mut self, request: Request, command: InFlight) {
        let index = self.free_in_flight.pop().expect("there is an entry for each queue slot");
        self.in_flight[index] = Some(command);
        self.submit(request, index as u64);
    }

    #[inline(always)]
    fn submit(&mut self, request: Request, user_data: u64) {
        let modifies = if request.command().op.modifies() { MODIFIES } else { 0 };
        let submitted = self.queue.submit(request.user_data(user_data | modifies | self.epoch_bit));
        assert!(submitted.is_ok(), "the caller checked has_free_slot");
    }

    #[inline]
    fn complete(&mut self, shared: &Shared<H>, completion: Completion) {
        let (user_data, result) = (completion.user_data, completion.result.map(drop));
        if user_data & EPOCH_BIT != self.epoch_bit {
            self.earlier_commands -= 1;
            self.publish_if_drained();
        }
        // A write or discard that timed out may still take effect later, after its cluster has been
        // reallocated to another volume. So the pool must not allocate or commit any more.
        if let Err(error) = result
            && user_data & MODIFIES != 0
            && error.kind() == ErrorKind::TimedOut
        {
            shared.set_fatal_error(error);
        }
        if user_data & WHOLE_JOB != 0 {
            let job_id = JobId { handle_id: (user_data >> 16) as u32, index: user_data as u16 };
            self.handle_state(job_id.handle_id).completed.push((job_id.index, result));
        } else {
            self.complete_tracked(
                shared,
                user_data as u32 as usize,
                result,
                completion.into_buffer(),
            );
        }
    }

    fn complete_tracked(
        &mut self,
        shared: &Shared<H>,
        index: usize,
        result: Result<(), Error>,
        buffer: Option<Buffer>,
    ) {
        self.free_in_flight.push(index);
        match mem::take(&mut self.in_flight[index]).expect("a command completes once") {
            InFlight::Task(task) => {
                self.return_buffer(buffer);
                self.end_task(task, result);
            }
            InFlight::Allocation(task, alloc) => {
                self.continue_allocation(shared, task, alloc, result, buffer)
            }
            InFlight::BouncedRead(task) => self.complete_bounced_read(shared, task, result, buffer),
            InFlight::PartialRead(task) => self.complete_partial_read(shared, task, result, buffer),
            InFlight::PartialWrite(task) => {
                self.return_buffer(buffer);
                self.complete_partial_write(shared, task, result);
            }
            InFlight::Flush(number, task) => self.complete_flush(shared, number, task, result),
            InFlight::Commit => {
                self.return_buffer(buffer);
                self.commit_in_progress().complete_command(result);
            }
            InFlight::Discard(clusters) => self.complete_discard(shared, clusters),
        }
    }
}
