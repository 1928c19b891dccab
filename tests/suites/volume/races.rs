//! Races that are too rare for the simulation, forced by holding commands back at the device.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use blkring::devices::{FaultyDisk, FaultyQueue};
use blkring::driver::{Driver, Jobs};
use blkring::{Command, Device, Limits, Op, Queue, Request};
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::large_blocks::{Alignments, Realigned};
use crate::*;

/// The offset of the superblock copy that a commit writes last, in a pool that was opened with both
/// copies equal.
const LAST_SUPERBLOCK: u64 = 64 * KIB;

/// More polls than [`start`] makes.
const POLLS_TO_FAILURE: u32 = 500;

/// Selects the commands to hold back, and counts the device's polls and flushes.
struct CommandFilter {
    is_held: Mutex<fn(Command) -> bool>,
    /// Makes the next command that the device sees fail, after [`POLLS_TO_FAILURE`] polls.
    fails_next: AtomicBool,
    polls: AtomicU64,
    flushes: AtomicU64,
}

impl CommandFilter {
    fn hold(&self, which: fn(Command) -> bool) {
        *self.is_held.lock().unwrap() = which;
    }
}

/// The last field counts down the polls until the first staged command fails.
struct FilteredDriver<D>(D, Arc<CommandFilter>, u32);

// SAFETY: a job is either failed or left staged, with its memory untouched, or passed to the inner
// driver.
unsafe impl<D: Driver> Driver for FilteredDriver<D> {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    /// A held command also blocks those behind it on the same queue.
    fn poll(&mut self, jobs: &mut Jobs) {
        self.1.polls.fetch_add(1, Ordering::Release);
        let Some(job) = jobs.start() else { return };
        let command = job.command();
        if self.1.fails_next.swap(false, Ordering::Relaxed) {
            self.2 = POLLS_TO_FAILURE;
        }
        if self.2 == 1 {
            self.2 = 0;
            return job.finish(Err(ErrorKind::Media.into()));
        }
        job.put_back();
        if self.2 != 0 {
            self.2 -= 1;
            jobs.poll_again();
        } else if !self.1.is_held.lock().unwrap()(command) {
            self.1.flushes.fetch_add((command.op == Op::Flush).into(), Ordering::Relaxed);
            self.0.poll(jobs);
        }
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

/// A pool with the volume `v`, whose first cluster holds ones.
fn filtered_pool() -> (Arc<dyn Pool>, Device, Arc<CommandFilter>) {
    filtered_pool_with(Alignments::SECTORS)
}

fn filtered_pool_with(alignments: Alignments) -> (Arc<dyn Pool>, Device, Arc<CommandFilter>) {
    let filter = Arc::new(CommandFilter {
        is_held: Mutex::new(|_| false),
        fails_next: false.into(),
        polls: 0.into(),
        flushes: 0.into(),
    });
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(2 << 20)], 1));
    let for_queues = filter.clone();
    let disk = Device::from_driver(move || {
        FilteredDriver(Realigned(FaultyQueue::new(disk.clone()), alignments), for_queues.clone(), 0)
    });
    let pool = new_pool(&disk.unwrap(), CLUSTER);
    let device = new_volume(&*pool, "v", MIB);
    put(&device, 0, CLUSTER, 1);
    (pool, device, filter)
}

/// Submits a request on a new queue, and polls until it completes or is held.
fn start(device: &Device, request: Request) -> Queue {
    let mut queue = device.queue(1).unwrap();
    queue.submit(request).unwrap();
    spin(&mut queue);
    queue
}

fn spin(queue: &mut Queue) -> bool {
    (0..100).any(|_| queue.poll())
}

fn finish(mut queue: Queue) {
    assert!(queue.wait(TEST_TIMEOUT));
    queue.pop().unwrap().result.unwrap();
}

fn finish_with_media_error(mut queue: Queue) {
    assert!(queue.wait(TEST_TIMEOUT));
    assert_eq!(queue.pop().unwrap().result.map_err(|error| error.kind()), Err(ErrorKind::Media));
}

fn write(device: &Device, offset: u64, len: usize, byte: u8) -> Queue {
    let mut buffer = device.buffer(len).unwrap();
    buffer.fill(byte);
    start(device, Request::write(offset, buffer))
}

#[test]
fn a_flush_does_not_rely_on_a_commit_that_has_already_flushed() {
    let (_pool, device, filter) = filtered_pool();
    filter.hold(|command| command.op == Op::Write && command.offset == LAST_SUPERBLOCK);
    let before = filter.flushes.load(Ordering::Relaxed);
    let committing = start(&device, Request::flush());
    assert_eq!(
        filter.flushes.load(Ordering::Relaxed),
        before + 2,
        "the commit has not reached its last write"
    );

    put(&device, 0, 512, 2);
    let flushing = start(&device, Request::flush());
    filter.hold(|_| false);
    [committing, flushing].into_iter().for_each(finish);
    assert_eq!(filter.flushes.load(Ordering::Relaxed), before + 3);
}

#[test]
fn a_cluster_that_is_being_copied_is_not_overwritten() {
    let (pool, device, filter) = filtered_pool();
    pool.create_snapshot("v", "s").unwrap();
    pool.create_clone("v", "s", "clone").unwrap();
    pool.remove_snapshot("v", "s").unwrap();
    let clone = open(&*pool, "clone");
    put(&clone, 0, 512, 9);

    // The clone releases its reference to the cluster between the copy's read and its write.
    filter.hold(|command| command.op == Op::Read);
    let copying = write(&device, 0, 512, 2);
    let mut releasing = start(&clone, Request::flush());
    filter.hold(|command| command.op == Op::Write && command.len == CLUSTER);
    assert!(spin(&mut releasing));

    let overwriting = write(&device, 512, 512, 3);
    filter.hold(|_| false);
    [copying, overwriting].into_iter().for_each(finish);
    assert_eq!(get(&device, 511, 2), [2, 3]);
}

#[test]
fn a_snapshot_waits_for_overwrites_and_lets_no_new_one_start() {
    let (pool, device, filter) = filtered_pool();
    filter.hold(|command| command.len == 1024);
    let earlier = write(&device, 0, 1024, 2);
    let polls = filter.polls.load(Ordering::Acquire);
    let later = thread::scope(|scope| {
        scope.spawn(|| pool.create_snapshot("v", "s").unwrap());
        while filter.polls.load(Ordering::Acquire) == polls {
            thread::yield_now();
        }
        let later = write(&device, 1024, 512, 3);
        filter.hold(|_| false);
        later
    });
    [earlier, later].into_iter().for_each(finish);
    assert_eq!(get(&open(&*pool, "v@s"), 1023, 2), [2, 1]);
    assert_eq!(get(&device, 1023, 2), [2, 3]);
}

/// A device may report lost writes to only one flush, which need not be the first to be reaped.
#[test]
fn a_flush_fails_if_a_concurrent_flush_of_another_volume_does() {
    for needs_commit in [false, true] {
        let (pool, device, filter) = filtered_pool();
        device.flush().unwrap();
        let other = new_volume(&*pool, "other", MIB);
        put(&device, if needs_commit { CLUSTER } else { 0 }, 512, 2);

        filter.fails_next.store(true, Ordering::Relaxed);
        let failing = start(&other, Request::flush());
        let flushing = start(&device, Request::flush());
        [failing, flushing].into_iter().for_each(finish_with_media_error);
    }
}

#[test]
fn a_partial_block_write_waits_for_a_whole_block_write_in_flight() {
    let (_pool, device, filter) = filtered_pool_with(Alignments::DIRECT_4K);
    filter.hold(|command| command.len == 8192);
    let whole = write(&device, 0, 8192, 2);
    let mut partial = write(&device, 512, 512, 3);
    // Had the partial write read its block by now, it would write back ones.
    assert!(!spin(&mut partial));
    filter.hold(|_| false);
    [whole, partial].into_iter().for_each(finish);
    assert_eq!(get(&device, 511, 2), [2, 3]);
}

#[test]
fn later_writes_wait_for_a_partial_block_write_only_in_its_cluster() {
    let (_pool, device, filter) = filtered_pool_with(Alignments::DIRECT_4K);
    put(&device, CLUSTER, CLUSTER, 1);
    device.flush().unwrap();
    filter.hold(|command| command.op == Op::Write && command.len == 4096);
    let partial = write(&device, 512, 512, 2);
    let whole = write(&device, 0, 8192, 3);
    finish(write(&device, CLUSTER, 8192, 4));
    filter.hold(|_| false);
    [partial, whole].into_iter().for_each(finish);
    assert_holds(&device, 0, 8192, 3);
}

#[test]
fn a_partial_block_write_does_not_wait_for_other_volumes() {
    let (pool, device, filter) = filtered_pool_with(Alignments::DIRECT_4K);
    let other = new_volume(&*pool, "other", MIB);
    filter.hold(|command| command.len == CLUSTER);
    let stalled = write(&other, 0, CLUSTER as usize, 2);
    finish(write(&device, 512, 512, 3));
    filter.hold(|_| false);
    finish(stalled);
}

#[test]
fn a_stream_of_partial_block_writes_does_not_starve_another_queue() {
    let (_pool, device, _filter) = filtered_pool_with(Alignments::DIRECT_4K);
    let request = |offset| Request::write(offset, device.buffer(512).unwrap());
    let (mut stream, mut other) = (device.queue(32).unwrap(), device.queue(1).unwrap());
    (0..32).for_each(|_| stream.submit(request(0)).unwrap());
    stream.poll();
    other.submit(request(512)).unwrap();
    let mut streamed = 0;
    while !other.poll() {
        // Two polls let the stream end one write and begin the next without the other queue.
        for _ in 0..2 {
            stream.poll();
        }
        streamed += std::iter::from_fn(|| stream.pop()).count();
        assert!(streamed < 8);
    }
}

#[test]
fn a_snapshot_is_not_changed_by_a_partial_block_write_that_has_read_its_block() {
    let (pool, device, filter) = filtered_pool_with(Alignments::DIRECT_4K);
    filter.hold(|command| command.op == Op::Read);
    let partial = write(&device, 512, 512, 2);
    let polls = filter.polls.load(Ordering::Acquire);
    thread::scope(|scope| {
        scope.spawn(|| pool.create_snapshot("v", "s").unwrap());
        while filter.polls.load(Ordering::Acquire) == polls {
            thread::yield_now();
        }
        filter.hold(|_| false);
    });
    finish(partial);
    assert_eq!(get(&open(&*pool, "v@s"), 511, 2), [1, 1]);
    assert_eq!(get(&device, 511, 2), [1, 2]);
}

/// The failed write covered sectors whose own writes had succeeded.
#[test]
fn flushes_fail_after_the_device_fails_the_write_of_a_partial_block() {
    let (_pool, device, filter) = filtered_pool_with(Alignments::DIRECT_4K);
    filter.hold(|command| command.op == Op::Write);
    let partial = write(&device, 512, 512, 2);
    filter.fails_next.store(true, Ordering::Relaxed);
    filter.hold(|_| false);
    finish_with_media_error(partial);
    finish_with_media_error(start(&device, Request::flush()));
}
