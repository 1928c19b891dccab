//! The example storage engine, on the core's queue under power cuts, and on a file.

use std::cell::{Cell, RefCell};
use std::task::Poll;

use blkring::devices::{Faults, FaultyDisk, FaultyQueue, Random};
use blkring::driver::{Driver, Jobs};
use blkring::{BlockQueue, BufferPool, Device, ErrorKind, Limits, Op, RequestError};
use blkring_core::{Queue, Slot};

use crate::storage_engine::engine::Engine;
use crate::storage_engine::layout::{PAGE_BYTES, PAGES, POOL_PAGES, SHARD_BYTES, Shard};
use crate::storage_engine::{self, recovery, workload};
use crate::{Files, MIB};

type Disk = FaultyDisk<Vec<u8>>;

const SHARD: Shard = Shard::new(0);

/// A queue of a faulty disk that records its commands, and may claim that it needs no flush.
struct Recorder<'a> {
    inner: FaultyQueue<&'a Disk>,
    fixture: &'a Fixture,
}

struct Fixture {
    disk: Disk,
    pool: BufferPool,
    ignores_flushes: bool,
    flushes: Cell<u64>,
    /// The address of each write's memory.
    written: RefCell<Vec<usize>>,
}

// SAFETY: every job goes to the faulty disk's driver, and only its addresses are read here.
#[allow(unsafe_code, reason = "implements the unsafe trait Driver")]
unsafe impl Driver for Recorder<'_> {
    fn limits(&self) -> Limits {
        let mut limits = self.inner.limits();
        limits.flush_needed = !self.fixture.ignores_flushes;
        limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mut tags = Vec::new();
        while let Some(job) = jobs.start() {
            let Fixture { flushes, written, .. } = self.fixture;
            flushes.set(flushes.get() + u64::from(job.command().op == Op::Flush));
            if job.command().op == Op::Write {
                written.borrow_mut().extend(job.segments().map(|it| it.as_ptr().addr()));
            }
            tags.push(job.tag());
        }
        tags.into_iter().rev().for_each(|tag| jobs.get(tag).unwrap().put_back());
        self.inner.poll(jobs);
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.inner.stop(jobs)
    }
}

impl Fixture {
    fn formatted(seed: u64) -> Self {
        let disk = FaultyDisk::new(vec![0; FaultyDisk::memory_for(SHARD_BYTES as usize)], seed);
        let pool = blkring::open("null:").unwrap().buffer_pool(POOL_PAGES, PAGE_BYTES).unwrap();
        let (flushes, written) = Default::default();
        let this = Self { disk, pool, ignores_flushes: false, flushes, written };
        let mut slots = [const { Slot::new() }; 4];
        recovery::format(this.queue(&mut slots), &this.pool, SHARD).unwrap();
        this
    }

    fn queue<'a>(&'a self, slots: &'a mut [Slot]) -> Queue<'a, Recorder<'a>> {
        Queue::new(Recorder { inner: FaultyQueue::new(&self.disk), fixture: self }, slots).unwrap()
    }

    fn open<'a>(&'a self, slots: &'a mut [Slot]) -> Result<Engine<impl BlockQueue>, RequestError> {
        recovery::open(self.queue(slots), self.pool.clone(), SHARD)
    }

    /// Crashes the engine several times, and returns how many commits it acknowledged in all.
    fn crash_repeatedly(&self, seed: u64) -> Result<u64, String> {
        let (mut random, mut acknowledged) = (Random::new(!seed), 0);
        for round in 0..10 {
            let mut slots: Vec<_> = (0..=random.below(32)).map(|_| Slot::new()).collect();
            let mut faults = Faults::default();
            faults.delay_polls = random.below(4) as u32;
            self.disk.set_faults(faults);
            self.disk.power_on();
            if random.one_in(4) {
                self.disk.cut_power_after(random.below(100));
                drop(self.open(&mut slots));
                self.disk.power_on();
            }
            let wrong =
                |what: &dyn std::fmt::Display| format!("seed {seed}, round {round}: {what}");
            let mut engine = self.open(&mut slots).map_err(|error| wrong(&error))?;
            if engine.durable() < acknowledged {
                return Err(wrong(&"an acknowledged commit is lost"));
            }
            workload::verify(&mut engine).map_err(|error| wrong(&error))?;

            // An I/O error ends the engine as a kill would: what it wrote stays in the disk's cache.
            // The next round may then cut the power before it has written anything itself.
            if random.one_in(3) {
                (faults.write_errors, faults.flush_errors) = (300, 4);
                self.disk.set_faults(faults);
            } else {
                let most = if random.one_in(3) { 20 } else { 1200 };
                self.disk.cut_power_after(random.below(most));
            }
            let error = workload::run(&mut engine, u64::MAX).unwrap_err();
            if !matches!(error.kind(), ErrorKind::Gone | ErrorKind::Media) {
                return Err(wrong(&error));
            }
            assert_eq!(engine.poll(), Err(error));
            acknowledged = engine.durable();
        }
        Ok(acknowledged)
    }
}

#[test]
fn no_acknowledged_commit_is_lost_or_torn_in_a_power_cut() {
    let commits = (0..100).map(|seed| Fixture::formatted(seed).crash_repeatedly(seed).unwrap());
    assert!(commits.sum::<u64>() > 20_000);
}

#[test]
fn the_power_cuts_show_a_disk_that_ignores_flushes() {
    for seed in 0..5 {
        let fixture = Fixture { ignores_flushes: true, ..Fixture::formatted(seed) };
        let cause = fixture.crash_repeatedly(seed).unwrap_err();
        assert!(cause.contains("is lost") || cause.contains("does not hold"), "{cause}");
    }
}

#[test]
fn many_commits_share_a_flush() {
    let (fixture, mut slots) = (Fixture::formatted(1), [const { Slot::new() }; 32]);
    workload::run(&mut fixture.open(&mut slots).unwrap(), 1000).unwrap();
    assert!(fixture.flushes.get() < 200, "{} flushes", fixture.flushes.get());
    assert_eq!(fixture.pool.available(), POOL_PAGES);
}

#[test]
fn the_log_the_home_and_the_reader_get_the_committed_memory_itself() {
    let (fixture, mut slots) = (Fixture::formatted(1), [const { Slot::new() }; 32]);
    let mut engine = fixture.open(&mut slots).unwrap();
    let first = engine.allocate().unwrap();
    let address = first.as_ptr().addr();
    fixture.written.take();
    let (mut next, mut reader) = (Some(first), None);
    // This is more groups than the log holds, so there is a checkpoint.
    for page in 0..40 {
        let data = next.take().or_else(|| engine.allocate()).unwrap();
        let commit = engine.commit(vec![(page, data)]).unwrap();
        while engine.durable() < commit {
            engine.poll().unwrap();
        }
        let Ok(Poll::Ready(data)) = engine.read(0) else { panic!("the page is not cached") };
        assert_eq!(reader.insert(data).as_ptr().addr(), address);
    }
    assert_eq!(fixture.written.take().into_iter().filter(|it| *it == address).count(), 2);

    let data = engine.allocate().unwrap();
    assert_eq!(engine.commit(vec![(PAGES, data)]).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(engine.read(PAGES).unwrap_err().kind(), ErrorKind::OutOfRange);
}

/// Formats the device, commits on every core, and recovers after opening it again.
pub(crate) fn commit_and_recover(open: impl Fn() -> Device) {
    let first = storage_engine::run(&open(), 100, true).unwrap();
    assert!(!first.is_empty() && first.iter().all(|shard| *shard == (0, 100)), "{first:?}");
    assert_eq!(storage_engine::run(&open(), 20, false).unwrap(), vec![(100, 120); first.len()]);
}

#[test]
fn the_engine_runs_on_a_file() {
    let files = Files::new();
    let image = files.image("image", 4 * MIB);
    let open = || blkring::open(&image).unwrap();
    assert_eq!(storage_engine::run(&open(), 1, false).unwrap_err().kind(), ErrorKind::NotFound);
    commit_and_recover(open);
}
