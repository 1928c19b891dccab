//! One queue of the device, and the work in progress on it.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering};

use blkring_core::{Buffer, Completion, Error, ErrorKind, Queue, Request};
use spin::mutex::SpinMutex;

use super::Shared;
use super::berth::Berth;
use super::commit::Commit;
use super::fill::Fill;
use super::release::Release;
use super::task::{Owner, Step, Task, Work};
use crate::volume::Host;

/// A command's user data is an index of `flights`, or with this bit an [`Owner`].
const WHOLE_JOB: u64 = 1 << 62;
/// With this bit, the command changes the device.
const MODIFIES: u64 = 1 << 61;
/// This bit tells the commands of the lane's epoch from those of the one before.
const EPOCH_BIT: u64 = 1 << 63;

/// The most steps that tasks take in one poll.
const STEPS_PER_POLL: usize = 1024;

/// What a command at the device is for, unless it is simply a whole job.
pub(super) enum Flight {
    /// The task ends with it.
    Last(Task),
    Fill(Task, Fill),
    Commit,
    /// A discard of clusters that are then free.
    Trim(Range<u32>),
}

pub(super) struct SharedLane<H: Host> {
    pub(super) lane: SpinMutex<Lane<H>>,
    /// The latest epoch such that nothing from before it is in flight.
    drained: Arc<AtomicU32>,
}

impl<H: Host> SharedLane<H> {
    pub(super) fn new(
        queue: Queue<'static, H::Driver>,
        buffers: Vec<Buffer>,
        epoch: u32,
    ) -> Arc<Self> {
        let drained = Arc::new(AtomicU32::new(epoch));
        let lane = Lane {
            flights: (0..queue.depth()).map(|_| None).collect(),
            free_flights: (0..queue.depth()).collect(),
            queue,
            buffers,
            berths: Vec::new(),
            listeners: 0,
            ready: VecDeque::new(),
            stalled: Vec::new(),
            commit: None,
            releases: VecDeque::new(),
            epoch,
            epoch_bit: 0,
            earlier_commands: 0,
            drained: drained.clone(),
            runnable: false,
            needs_help: false,
        };
        Arc::new(Self { lane: SpinMutex::new(lane), drained })
    }

    pub(super) fn has_drained(&self, epoch: u32) -> bool {
        self.drained.load(Ordering::Acquire).wrapping_sub(epoch).cast_signed() >= 0
    }
}

pub(super) struct Lane<H: Host> {
    pub(super) queue: Queue<'static, H::Driver>,
    flights: Vec<Option<Flight>>,
    free_flights: Vec<usize>,
    /// Idle memory for copies and metadata. Each holds a cluster.
    buffers: Vec<Buffer>,
    pub(super) berths: Vec<Option<Berth>>,
    /// How many ports have notifications on.
    pub(super) listeners: usize,
    pub(super) ready: VecDeque<Task>,
    stalled: Vec<Task>,
    pub(super) commit: Option<Commit>,
    pub(super) releases: VecDeque<Release>,
    epoch: u32,
    epoch_bit: u64,
    /// The commands in flight from before `epoch`.
    earlier_commands: usize,
    drained: Arc<AtomicU32>,
    /// Whether another poll would make progress at once.
    pub(super) runnable: bool,
    /// Whether something waits for another lane, or for the pool's management.
    pub(super) needs_help: bool,
}

impl<H: Host> Lane<H> {
    /// Tells this lane from all others.
    pub(super) fn id(&self) -> usize {
        Arc::as_ptr(&self.drained).addr()
    }

    /// One poll, by the port `poller` or by a stranger.
    #[inline]
    pub(super) fn advance(&mut self, shared: &Shared<H>, poller: Option<u32>) {
        (self.runnable, self.needs_help) = (false, false);
        let epoch = shared.epoch.load(Ordering::Acquire);
        if epoch != self.epoch && self.earlier_commands == 0 {
            self.enter_epoch(epoch);
        }
        if self.has_slow_work() {
            self.work(shared);
        }
        if self.queue.poll() {
            while let Some(completion) = self.queue.pop() {
                self.complete(shared, completion);
            }
            self.runnable |= self.has_slow_work();
        }
        self.runnable |= self.queue.is_runnable();
        if self.listeners != 0 {
            self.wake_others(poller);
        }
    }

    #[inline]
    fn has_slow_work(&self) -> bool {
        !(self.ready.is_empty()
            && self.stalled.is_empty()
            && self.releases.is_empty()
            && self.commit.is_none())
    }

    #[cold]
    fn enter_epoch(&mut self, epoch: u32) {
        self.epoch = epoch;
        self.epoch_bit ^= EPOCH_BIT;
        self.earlier_commands = self.queue.outstanding();
        self.announce_if_drained();
    }

    #[cold]
    fn announce_if_drained(&mut self) {
        if self.earlier_commands == 0 {
            self.drained.store(self.epoch, Ordering::Release);
        }
    }

    /// A commit goes first, so that a stream of requests cannot keep it from slots and buffers.
    fn work(&mut self, shared: &Shared<H>) {
        self.continue_commit(shared);
        self.continue_release(shared);
        for task in self.stalled.drain(..).rev() {
            self.ready.push_front(task);
        }
        let mut steps = STEPS_PER_POLL + self.ready.len();
        while self.has_room()
            && let Some(task) = self.ready.pop_front()
        {
            match self.step(shared, task) {
                Step::Again(task) => self.ready.push_front(task),
                Step::Stall(task) => self.stalled.push(task),
                Step::Gone => {}
            }
            steps -= 1;
            if steps == 0 {
                self.runnable = true;
                break;
            }
        }
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.queue.outstanding() < self.queue.depth()
    }

    pub(super) fn has_buffer(&self) -> bool {
        !self.buffers.is_empty()
    }

    /// An idle buffer, at its full length. It comes back when its command completes.
    pub(super) fn take_buffer(&mut self) -> Buffer {
        let mut buffer = self.buffers.pop().expect("the caller saw one");
        buffer.set_len(buffer.capacity());
        buffer
    }

    pub(super) fn keep_buffer(&mut self, buffer: Option<Buffer>) {
        self.buffers.extend(buffer);
    }

    /// Sends a command that is all of a job. There must be room.
    #[inline(always)]
    pub(super) fn send_whole(&mut self, request: Request, owner: Owner) {
        self.submit(request, WHOLE_JOB | u64::from(owner.port) << 16 | u64::from(owner.job));
    }

    /// Sends any other command. There must be room.
    pub(super) fn send(&mut self, request: Request, flight: Flight) {
        let index = self.free_flights.pop().expect("there is one for each slot");
        self.flights[index] = Some(flight);
        self.submit(request, index as u64);
    }

    #[inline(always)]
    fn submit(&mut self, request: Request, label: u64) {
        let modifies = if request.command().op.modifies() { MODIFIES } else { 0 };
        let submitted = self.queue.submit(request.user_data(label | modifies | self.epoch_bit));
        assert!(submitted.is_ok(), "the caller saw room");
    }

    #[inline]
    fn complete(&mut self, shared: &Shared<H>, completion: Completion) {
        let (label, result) = (completion.user_data, completion.result.map(drop));
        if label & EPOCH_BIT != self.epoch_bit {
            self.earlier_commands -= 1;
            self.announce_if_drained();
        }
        // A change that timed out may still land, after its cluster has gone to another volume.
        if let Err(error) = result
            && label & MODIFIES != 0
            && error.kind() == ErrorKind::TimedOut
        {
            shared.fail(error);
        }
        if label & WHOLE_JOB != 0 {
            let owner = Owner { port: (label >> 16) as u32, job: label as u16 };
            self.berth(owner.port).done.push((owner.job, result));
        } else {
            self.complete_flight(shared, label as u32 as usize, result, completion.into_buffer());
        }
    }

    fn complete_flight(
        &mut self,
        shared: &Shared<H>,
        index: usize,
        result: Result<(), Error>,
        buffer: Option<Buffer>,
    ) {
        self.free_flights.push(index);
        match mem::take(&mut self.flights[index]).expect("a command completes once") {
            Flight::Last(task) => {
                if let (Work::Flush, Err(error)) = (task.work, result) {
                    shared.fail(error);
                }
                self.keep_buffer(buffer);
                self.end(task, result);
            }
            Flight::Fill(task, fill) => self.continue_fill(shared, task, fill, result, buffer),
            Flight::Commit => {
                self.keep_buffer(buffer);
                self.commit.as_mut().expect("a commit outlasts its commands").note(result);
            }
            Flight::Trim(clusters) => self.end_trim(shared, clusters),
        }
    }
}
