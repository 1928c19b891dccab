//! The simulation's [`Host`]: a faulty disk, a few shallow queues, and memory that is not zeroed.

#![allow(unsafe_code, reason = "implements `Driver`, and builds regions from raw memory")]

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use blkring::backend::heap_slots;
use blkring_core::devices::{FaultyDisk, FaultyQueue};
use blkring_core::driver::{Driver, Jobs};
use blkring_core::raw::RegionHeader;
use blkring_core::{Buffer, Domain, Error, ErrorKind, Flags, Limits, Op, Queue, Region, Request};
use blkring_drivers::volume::Host;

use crate::large_blocks::Alignments;

const HEADER_BYTES: u64 = 128 << 10;

pub(crate) type Disk = Rc<FaultyDisk<Vec<u8>>>;

/// One of the driver's flushes, which is acknowledged without being executed, to check that the
/// simulation notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RemovedFlush {
    BeforeSuperblock,
    AfterSuperblock,
    /// The flush of a volume whose map has not changed.
    WithoutCommit,
    AtOpening,
}

/// One simulated process: its access to the disk, and the faults planned for it.
pub(crate) struct Process {
    pub(crate) disk: Disk,
    pub(crate) removed: Option<RemovedFlush>,
    pub(crate) alignments: Alignments,
    pub(crate) max_queues: usize,
    pub(crate) max_depth: usize,
    /// How many more commands it may send before it is killed.
    pub(crate) commands_left: Cell<u64>,
    /// How many more superblocks it may write before the power fails in the middle of a sector.
    pub(crate) superblocks_left: Cell<u64>,
    queues: Cell<usize>,
    flushes: Cell<u64>,
    clock_readings: Cell<u64>,
}

impl Process {
    pub(crate) fn new(disk: Disk) -> Self {
        Self {
            disk,
            removed: None,
            alignments: Alignments::SECTORS,
            max_queues: usize::MAX,
            max_depth: 32,
            commands_left: Cell::new(u64::MAX),
            superblocks_left: Cell::new(u64::MAX),
            queues: Cell::new(0),
            flushes: Cell::new(0),
            clock_readings: Cell::new(0),
        }
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.commands_left.get() != 0 && self.disk.is_powered()
    }

    /// Sends a request directly to the disk, bypassing the volume driver.
    pub(crate) fn bypass(&self, request: Request) {
        let mut queue = Queue::new(FaultyQueue::new(self.disk.clone()), heap_slots(1)).unwrap();
        drop(queue.execute(request));
    }
}

#[derive(Clone)]
pub(crate) struct SimulatedHost(pub(crate) Rc<Process>);

impl Host for SimulatedHost {
    type Driver = FaultInjector;

    fn open_queue(&self, depth: usize) -> Result<Queue<'static, FaultInjector>, Error> {
        let process = self.0.clone();
        if process.queues.get() == process.max_queues {
            return Err(ErrorKind::Busy.into());
        }
        process.queues.update(|queues| queues + 1);
        let (disk, slots) =
            (FaultyQueue::new(process.disk.clone()), heap_slots(depth.min(process.max_depth)));
        Queue::new(FaultInjector { disk, process, superblocks: 0, skipped_flush: false }, slots)
    }

    fn alloc(&self, len: usize) -> Result<Buffer, Error> {
        Ok(recycled_buffer(len))
    }

    /// The clock never advances. Every wait loop reads it, so counting the reads detects a hang.
    fn now(&self) -> Duration {
        self.0.clock_readings.update(|readings| readings + 1);
        assert!(self.0.clock_readings.get() < 1_000_000, "the pool hangs");
        Duration::ZERO
    }
}

/// A driver between the pool and the disk, which simulates a killed process, a torn superblock and
/// lost flushes.
pub(crate) struct FaultInjector {
    disk: FaultyQueue<Disk>,
    process: Rc<Process>,
    superblocks: u64,
    skipped_flush: bool,
}

impl FaultInjector {
    /// Returns the result for a command that must not reach the disk, or `None` to pass it on.
    fn intercept(&mut self, op: Op, offset: u64) -> Option<Result<u64, Error>> {
        let Some(left) = self.process.commands_left.get().checked_sub(1) else {
            return Some(Err(ErrorKind::Gone.into()));
        };
        self.process.commands_left.set(left);
        if op == Op::Write && offset < HEADER_BYTES {
            self.superblocks += 1;
            self.process.superblocks_left.update(|left| left.wrapping_sub(1));
            if self.process.superblocks_left.get() == 0 {
                // The disk tears writes only at sector boundaries. It fills a discarded sector with
                // noise, though, which stands in for a torn one.
                self.process.bypass(Request::discard(offset, 512).flags(Flags::FUA));
                self.process.disk.cut_power();
            }
            // A superblock write shows that the skipped flush belonged to a commit, which
            // `WithoutCommit` must not remove. So execute it now.
            if std::mem::take(&mut self.skipped_flush)
                && self.process.removed == Some(RemovedFlush::WithoutCommit)
            {
                self.process.bypass(Request::flush());
            }
        }
        if op != Op::Flush {
            return None;
        }
        let is_first = self.process.flushes.replace(1) == 0;
        let is_after_superblock = self.superblocks % 2 == 1;
        self.skipped_flush = match self.process.removed? {
            RemovedFlush::AtOpening => is_first,
            RemovedFlush::AfterSuperblock => is_after_superblock,
            RemovedFlush::BeforeSuperblock | RemovedFlush::WithoutCommit => {
                !is_first && !is_after_superblock
            }
        };
        self.skipped_flush.then_some(Ok(0))
    }
}

// SAFETY: a job is either finished with its memory untouched, or passed to the disk's driver.
unsafe impl Driver for FaultInjector {
    fn limits(&self) -> Limits {
        self.process.alignments.apply(self.disk.limits())
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mut passed = Vec::new();
        while let Some(job) = jobs.start() {
            match self.intercept(job.command().op, job.command().offset) {
                Some(answer) => job.finish(answer),
                None => passed.push(job.tag()),
            }
        }
        passed.into_iter().rev().for_each(|tag| jobs.get(tag).unwrap().put_back());
        self.disk.poll(jobs);
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.disk.stop(jobs)
    }
}

impl Drop for FaultInjector {
    fn drop(&mut self) {
        self.process.queues.update(|queues| queues - 1);
    }
}

#[repr(C)]
struct Allocation {
    header: RegionHeader,
    memory: Vec<u8>,
}

thread_local! {
    static FREE_BUFFERS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Allocates a buffer that still holds its previous contents. That needs no system call, and
/// exposes any place where the driver forgets to fill a buffer.
pub(crate) fn recycled_buffer(len: usize) -> Buffer {
    unsafe fn release(header: NonNull<RegionHeader>) {
        // SAFETY: the header is the first field of the box that was leaked below.
        let allocation = unsafe { Box::from_raw(header.cast::<Allocation>().as_ptr()) };
        FREE_BUFFERS.with_borrow_mut(|spare| spare.push(allocation.memory));
    }
    let total = len.next_power_of_two() + 4096;
    let spare = FREE_BUFFERS.with_borrow_mut(|spare| {
        spare
            .iter()
            .rposition(|memory| memory.len() == total)
            .map(|position| spare.swap_remove(position))
    });
    let header = RegionHeader::new(Domain::HOST, 0).on_release(release);
    let allocation = Box::leak(Box::new(Allocation {
        header,
        memory: spare.unwrap_or_else(|| vec![0xdd; total]),
    }));
    let start = NonNull::new(allocation.memory.as_mut_ptr()).unwrap();
    // SAFETY: the memory is initialised, only this region uses it, and both it and the header stay
    // allocated until `release`.
    let mut region = unsafe { Region::from_raw(start, total, NonNull::from(allocation).cast()) };
    region.take_aligned(len, 4096).unwrap()
}
