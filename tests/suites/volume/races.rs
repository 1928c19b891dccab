//! Orders of events too rare for the simulation, made by holding commands back at the device.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use blkring::devices::{FaultyDisk, FaultyQueue};
use blkring::driver::{Driver, Jobs};
use blkring::{Command, Device, Limits, Op, Queue, Request};
use blkring_tests::conformance::PATIENCE;

use crate::*;

/// The copy that a commit writes last, in a pool that was opened with both copies equal.
const LAST_SUPERBLOCK: u64 = 64 * KIB;

struct Gate {
    holds: Mutex<fn(Command) -> bool>,
    polls: AtomicU64,
    flushes: AtomicU64,
}

impl Gate {
    fn hold(&self, which: fn(Command) -> bool) {
        *self.holds.lock().unwrap() = which;
    }
}

struct Gated<D>(D, Arc<Gate>);

// SAFETY: a job is either left staged or goes to the disk's own driver.
unsafe impl<D: Driver> Driver for Gated<D> {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    /// A command that is held keeps those behind it on its queue waiting too.
    fn poll(&mut self, jobs: &mut Jobs) {
        self.1.polls.fetch_add(1, Ordering::Release);
        let Some(job) = jobs.start() else { return };
        let command = job.command();
        job.put_back();
        if !self.1.holds.lock().unwrap()(command) {
            self.1.flushes.fetch_add((command.op == Op::Flush).into(), Ordering::Relaxed);
            self.0.poll(jobs);
        }
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

/// A pool with the volume `v`, whose first cluster holds ones.
fn gated_pool() -> (Arc<dyn Pool>, Device, Arc<Gate>) {
    let gate = Arc::new(Gate { holds: Mutex::new(|_| false), polls: 0.into(), flushes: 0.into() });
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(2 << 20)], 1));
    let for_queues = gate.clone();
    let disk =
        Device::from_driver(move || Gated(FaultyQueue::new(disk.clone()), for_queues.clone()));
    let pool = new_pool(&disk.unwrap(), CLUSTER);
    let device = new_volume(&*pool, "v", MIB);
    put(&device, 0, CLUSTER, 1);
    (pool, device, gate)
}

/// Takes a request, on a queue of its own, as far as it can go.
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
    assert!(queue.wait(PATIENCE));
    queue.pop().unwrap().result.unwrap();
}

fn write(device: &Device, offset: u64, len: usize, byte: u8) -> Queue {
    let mut buffer = device.buffer(len).unwrap();
    buffer.fill(byte);
    start(device, Request::write(offset, buffer))
}

#[test]
fn a_flush_does_not_rely_on_a_commit_that_has_already_flushed() {
    let (_pool, device, gate) = gated_pool();
    gate.hold(|command| command.op == Op::Write && command.offset == LAST_SUPERBLOCK);
    let before = gate.flushes.load(Ordering::Relaxed);
    let committing = start(&device, Request::flush());
    assert_eq!(gate.flushes.load(Ordering::Relaxed), before + 2, "it is not at its last write");

    put(&device, 0, 512, 2);
    let flushing = start(&device, Request::flush());
    gate.hold(|_| false);
    [committing, flushing].into_iter().for_each(finish);
    assert_eq!(gate.flushes.load(Ordering::Relaxed), before + 3);
}

#[test]
fn a_cluster_that_is_being_copied_is_not_overwritten() {
    let (pool, device, gate) = gated_pool();
    pool.create_snapshot("v", "s").unwrap();
    pool.create_clone("v", "s", "clone").unwrap();
    pool.remove_snapshot("v", "s").unwrap();
    let clone = open(&*pool, "clone");
    put(&clone, 0, 512, 9);

    // The clone lets go of the cluster between the copy's read and its write.
    gate.hold(|command| command.op == Op::Read);
    let copying = write(&device, 0, 512, 2);
    let mut letting_go = start(&clone, Request::flush());
    gate.hold(|command| command.op == Op::Write && command.len == CLUSTER);
    assert!(spin(&mut letting_go));

    let overwriting = write(&device, 512, 512, 3);
    gate.hold(|_| false);
    [copying, overwriting].into_iter().for_each(finish);
    assert_eq!(get(&device, 511, 2), [2, 3]);
}

#[test]
fn a_snapshot_waits_for_overwrites_and_lets_no_new_one_start() {
    let (pool, device, gate) = gated_pool();
    gate.hold(|command| command.len == 1024);
    let earlier = write(&device, 0, 1024, 2);
    let polls = gate.polls.load(Ordering::Acquire);
    let later = thread::scope(|scope| {
        scope.spawn(|| pool.create_snapshot("v", "s").unwrap());
        while gate.polls.load(Ordering::Acquire) == polls {
            thread::yield_now();
        }
        let later = write(&device, 1024, 512, 3);
        gate.hold(|_| false);
        later
    });
    [earlier, later].into_iter().for_each(finish);
    assert_eq!(get(&open(&*pool, "v@s"), 1023, 2), [2, 1]);
    assert_eq!(get(&device, 1023, 2), [2, 3]);
}
