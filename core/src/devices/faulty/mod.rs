//! A disk that injects errors and power cuts, repeatably for a given seed.

mod media;

use core::ops::{Deref, DerefMut};

use media::{GROUP_BYTES, Media, SECTOR_BYTES};
use spin::mutex::SpinMutex;

use super::Random;
use crate::driver::{Driver, Job, Jobs};
use crate::{Error, ErrorKind, Flags, Limits, Op};

const NO_POWER: Error = Error::new(ErrorKind::Gone, &"the power was cut");

/// How often a [`FaultyDisk`] injects a fault. The default is never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Faults {
    /// One read in this many fails; none if 0.
    pub read_errors: u32,
    /// One write, write zeroes or discard in this many fails, having changed some of its sectors.
    pub write_errors: u32,
    /// One flush in this many fails.
    pub flush_errors: u32,
    /// How many polls a command waits on average. Each delay is random, so commands complete out of
    /// order.
    pub delay_polls: u32,
}

/// A disk with a write cache, on which to test how a program survives errors and power cuts.
///
/// At a cut, each 512-byte sector written since the last flush keeps any one of the contents it has
/// had since then, so writes are lost, torn and reordered. A discarded sector reads as arbitrary data.
///
/// ```
/// use blkring_core::devices::{FaultyDisk, FaultyQueue};
/// use blkring_core::{ErrorKind, Queue, Request, Slot};
///
/// let disk = FaultyDisk::new(vec![0; FaultyDisk::memory_for(1 << 20)], 42);
/// let mut slots = [const { Slot::new() }; 8];
/// let mut queue = Queue::new(FaultyQueue::new(&disk), &mut slots)?;
/// disk.cut_power();
/// assert_eq!(queue.execute(Request::flush())?.result.unwrap_err().kind(), ErrorKind::Gone);
/// disk.power_on(); // Make a new queue, and check what is left.
/// # Ok::<(), blkring_core::Error>(())
/// ```
#[derive(Debug)]
pub struct FaultyDisk<M = ()>(SpinMutex<State<M>>);

#[derive(Debug)]
struct State<M> {
    memory: M,
    random: Random,
    faults: Faults,
    /// The number of power cuts so far. A queue that was made before a cut fails from then on.
    epoch: u64,
    is_powered: bool,
    commands_to_cut: Option<u64>,
}

impl FaultyDisk {
    /// The bytes of memory that a disk of `capacity` needs, with that rounded up to 4 KiB.
    pub const fn memory_for(capacity: usize) -> usize {
        capacity.div_ceil(8 * SECTOR_BYTES) * GROUP_BYTES
    }
}

impl<M: DerefMut<Target = [u8]>> FaultyDisk<M> {
    /// A disk of zeros in `memory`, with no faults yet.
    pub fn new(mut memory: M, seed: u64) -> Self {
        memory.fill(0);
        let (random, faults) = (Random::new(seed), Faults::default());
        let state =
            State { memory, random, faults, epoch: 0, is_powered: true, commands_to_cut: None };
        Self(SpinMutex::new(state))
    }

    /// Changes how often the disk injects faults.
    pub fn set_faults(&self, faults: Faults) {
        self.0.lock().faults = faults;
    }

    /// Cuts the power now. Every queue that exists fails all its requests from then on.
    pub fn cut_power(&self) {
        self.0.lock().cut_power();
    }

    /// Lets `commands` more complete, and cuts the power in the middle of the next.
    pub fn cut_power_after(&self, commands: u64) {
        self.0.lock().commands_to_cut = Some(commands);
    }

    /// Restores the power, for queues made from now on, and cancels a planned cut.
    pub fn power_on(&self) {
        let mut state = self.0.lock();
        (state.is_powered, state.commands_to_cut) = (true, None);
    }

    /// Whether the power is on.
    pub fn is_powered(&self) -> bool {
        self.0.lock().is_powered
    }
}

impl<M: DerefMut<Target = [u8]>> State<M> {
    fn cut_power(&mut self) {
        Media::new(&mut self.memory).cut_power(&mut self.random);
        (self.is_powered, self.commands_to_cut) = (false, None);
        self.epoch += 1;
    }

    fn complete(&mut self, mut job: Job<'_>) {
        let is_last = self.commands_to_cut == Some(0);
        self.commands_to_cut = self.commands_to_cut.map(|count| count.saturating_sub(1));
        let odds = match job.command().op {
            Op::Read => self.faults.read_errors,
            Op::Flush => self.faults.flush_errors,
            _ => self.faults.write_errors,
        };
        let fails = self.random.one_in(odds) || is_last;
        let result = self.execute(&mut job, fails);
        if is_last {
            self.cut_power();
            return job.finish(Err(NO_POWER));
        }
        job.finish(if fails {
            Err(Error::new(ErrorKind::Media, &"injected media error"))
        } else {
            result
        });
    }

    fn execute(&mut self, job: &mut Job<'_>, fails: bool) -> Result<u64, Error> {
        let (command, random) = (job.command(), &mut self.random);
        let mut media = Media::new(&mut self.memory);
        let first = command.offset as usize / SECTOR_BYTES;
        let sectors = first..first + command.len as usize / SECTOR_BYTES;
        match command.op {
            Op::Read | Op::Flush if fails => {}
            Op::Flush => media.flush(),
            Op::Read => {
                let targets = job.bytes_mut().flat_map(|bytes| bytes.as_chunks_mut().0);
                targets.zip(&media.current[sectors]).for_each(|(target, sector)| *target = *sector);
            }
            Op::Write | Op::WriteZeroes | Op::Discard => {
                let mut sources = job.bytes().flat_map(|bytes| bytes.as_chunks().0);
                for sector in sectors.clone() {
                    let filler =
                        if command.op == Op::Discard { random.next_u64() as u8 } else { 0 };
                    let contents = sources.next().copied().unwrap_or([filler; SECTOR_BYTES]);
                    if !fails || random.one_in(2) {
                        *media.overwrite(sector, random) = contents;
                    }
                }
                if command.flags.contains(Flags::FUA) && !fails {
                    media.make_durable(sectors);
                }
            }
            _ => return Err(ErrorKind::Unsupported.into()),
        }
        Ok(0)
    }
}

/// One queue of a [`FaultyDisk`], which `R` refers to: a `&FaultyDisk` or an `Arc` of one.
#[derive(Debug)]
pub struct FaultyQueue<R> {
    disk: R,
    epoch: u64,
    in_flight: usize,
}

impl<M, R: Deref<Target = FaultyDisk<M>>> FaultyQueue<R> {
    /// A queue that works until the next power cut.
    pub fn new(disk: R) -> Self {
        let epoch = disk.0.lock().epoch;
        Self { disk, epoch, in_flight: 0 }
    }
}

// SAFETY: the driver accesses a job's memory only with the CPU, and only during `poll`.
#[allow(unsafe_code, reason = "implements the unsafe trait Driver")]
unsafe impl<M: DerefMut<Target = [u8]>, R: Deref<Target = FaultyDisk<M>>> Driver
    for FaultyQueue<R>
{
    fn limits(&self) -> Limits {
        let capacity = size_of_val(Media::new(&mut self.disk.0.lock().memory).current);
        Limits {
            buffer_alignment: SECTOR_BYTES as u32,
            flush_needed: true,
            ..super::volatile_limits(capacity as u64, SECTOR_BYTES as u32)
        }
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while jobs.start().is_some() {
            self.in_flight += 1;
        }
        if self.in_flight == 0 {
            return;
        }
        let mut state = self.disk.0.lock();
        let delay_polls = state.faults.delay_polls;
        let first =
            if delay_polls == 0 { 0 } else { state.random.below(jobs.depth() as u64) as usize };
        for index in (first..jobs.depth()).chain(0..first) {
            let Some(job) = jobs.at(index) else { continue };
            if !state.is_powered || state.epoch != self.epoch {
                job.finish(Err(NO_POWER));
            } else if state.random.one_in(delay_polls.saturating_add(1)) {
                state.complete(job);
            } else {
                jobs.poll_again();
                continue;
            }
            self.in_flight -= 1;
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}
