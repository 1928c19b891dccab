//! Races that are too rare for the simulation, forced by holding commands back at the device.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use blkring::devices::{FaultyDisk, FaultyQueue};
use blkring::driver::{Driver, Jobs};
use blkring::{Command, Device, Limits, Op, Queue, Request};
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::*;

/// The offset of the superblock copy that a commit writes last, in a pool that was opened with both
/// copies equal.
const LAST_SUPERBLOCK: u64 = 64 * KIB;

/// Selects the commands to hold back, and counts the device's polls and flushes.
struct CommandFilter {
    is_held: Mutex<fn(Command) -> bool>,
    polls: AtomicU64,
    flushes: AtomicU64,
}

impl CommandFilter {
    fn hold(&self, which: fn(Command) -> bool) {
        *self.is_held.lock().unwrap() = which;
    }
}

struct FilteredDriver<D>(D, Arc<CommandFilter>);

// SAFETY: a job is either left staged, with its memory untouched, or passed to the inner driver.
unsafe impl<D: Driver> Driver for FilteredDriver<D> {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    /// A held command also blocks those behind it on the same queue.
    fn poll(&mut self, jobs: &mut Jobs) {
        self.1.polls.fetch_add(1, Ordering::Release);
        let Some(job) = jobs.start() else { return };
        let command = job.command();
        job.put_back();
        if !self.1.is_held.lock().unwrap()(command) {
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
    let filter = Arc::new(CommandFilter {
        is_held: Mutex::new(|_| false),
        polls: 0.into(),
        flushes: 0.into(),
    });
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(2 << 20)], 1));
    let for_queues = filter.clone();
    let disk = Device::from_driver(move || {
        FilteredDriver(FaultyQueue::new(disk.clone()), for_queues.clone())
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
