//! The platform of the simulation: a faulty disk, a few shallow queues, and dirty memory.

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

const HEADER_BYTES: u64 = 128 << 10;

pub(crate) type Disk = Rc<FaultyDisk<Vec<u8>>>;

/// One of the driver's flushes, which the disk answers without doing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RemovedFlush {
    BeforeSuperblock,
    AfterSuperblock,
    /// That of a volume whose map has not changed.
    WithoutCommit,
    AtOpening,
}

/// One process's view of the disk.
pub(crate) struct Process {
    pub(crate) disk: Disk,
    pub(crate) removed: Option<RemovedFlush>,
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

    /// Sends a request to the disk behind the driver's back.
    pub(crate) fn bypass(&self, request: Request) {
        let mut queue = Queue::new(FaultyQueue::new(self.disk.clone()), heap_slots(1)).unwrap();
        drop(queue.execute(request));
    }
}

#[derive(Clone)]
pub(crate) struct Machine(pub(crate) Rc<Process>);

impl Host for Machine {
    type Driver = Cable;

    fn open_queue(&self, depth: usize) -> Result<Queue<'static, Cable>, Error> {
        let process = self.0.clone();
        if process.queues.get() == process.max_queues {
            return Err(ErrorKind::Busy.into());
        }
        process.queues.update(|queues| queues + 1);
        let (disk, slots) =
            (FaultyQueue::new(process.disk.clone()), heap_slots(depth.min(process.max_depth)));
        Queue::new(Cable { disk, process, superblocks: 0, owes_flush: false }, slots)
    }

    fn alloc(&self, len: usize) -> Result<Buffer, Error> {
        Ok(recycled_buffer(len))
    }

    /// Every wait reads the clock, which stands still.
    fn now(&self) -> Duration {
        self.0.clock_readings.update(|readings| readings + 1);
        assert!(self.0.clock_readings.get() < 1_000_000, "the pool hangs");
        Duration::ZERO
    }
}

/// What lies between the driver and the disk: it kills the process, and loses flushes.
pub(crate) struct Cable {
    disk: FaultyQueue<Disk>,
    process: Rc<Process>,
    superblocks: u64,
    owes_flush: bool,
}

impl Cable {
    /// The answer to a command that does not reach the disk.
    fn intercept(&mut self, op: Op, offset: u64) -> Option<Result<u64, Error>> {
        let Some(left) = self.process.commands_left.get().checked_sub(1) else {
            return Some(Err(ErrorKind::Gone.into()));
        };
        self.process.commands_left.set(left);
        if op == Op::Write && offset < HEADER_BYTES {
            self.superblocks += 1;
            self.process.superblocks_left.update(|left| left.wrapping_sub(1));
            if self.process.superblocks_left.get() == 0 {
                // The disk tears only between sectors, but a discarded one turns into noise.
                self.process.bypass(Request::discard(offset, 512).flags(Flags::FUA));
                self.process.disk.cut_power();
            }
            // The flush that was lost was a commit's after all.
            if std::mem::take(&mut self.owes_flush)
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
        self.owes_flush = match self.process.removed? {
            RemovedFlush::AtOpening => is_first,
            RemovedFlush::AfterSuperblock => is_after_superblock,
            RemovedFlush::BeforeSuperblock | RemovedFlush::WithoutCommit => {
                !is_first && !is_after_superblock
            }
        };
        self.owes_flush.then_some(Ok(0))
    }
}

// SAFETY: a job either ends untouched or goes to the disk's own driver.
unsafe impl Driver for Cable {
    fn limits(&self) -> Limits {
        self.disk.limits()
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

impl Drop for Cable {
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
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Memory with what its last user left in it, which costs no system call and shows a missed fill.
pub(crate) fn recycled_buffer(len: usize) -> Buffer {
    unsafe fn release(header: NonNull<RegionHeader>) {
        // SAFETY: the header is the first field of the box that was leaked below.
        let allocation = unsafe { Box::from_raw(header.cast::<Allocation>().as_ptr()) };
        SPARE.with_borrow_mut(|spare| spare.push(allocation.memory));
    }
    let total = len.next_power_of_two() + 4096;
    let spare = SPARE.with_borrow_mut(|spare| {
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
    // SAFETY: the memory is initialised and ours alone, and lives with the header until `release`.
    let mut region = unsafe { Region::from_raw(start, total, NonNull::from(allocation).cast()) };
    region.take_aligned(len, 4096).unwrap()
}
