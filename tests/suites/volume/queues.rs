//! A volume as an ordinary device: conformance, threads, and queues that nobody polls.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use blkring::backend::{Backend, Channel, QueueOptions};
use blkring::devices::{Faults, FaultyDisk, FaultyQueue, RamDisk};
use blkring::driver::{Driver, Jobs};
use blkring::{Device, ErrorKind, Limits, Request};
use blkring_tests::allocations;
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::*;

fn slow_disk(size_bytes: u64) -> (Device, Arc<FaultyDisk<Vec<u8>>>) {
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(size_bytes as usize)], 1));
    let mut faults = Faults::default();
    faults.delay_polls = 6;
    disk.set_faults(faults);
    let for_queues = disk.clone();
    (Device::from_driver(move || FaultyQueue::new(for_queues.clone())).unwrap(), disk)
}

/// A backend that opens only one queue, and answers `Busy` after that.
struct OneQueue {
    inner: Device,
    is_taken: AtomicBool,
}

impl Backend for OneQueue {
    fn driver(&self) -> &'static str {
        "one queue"
    }

    fn limits(&self) -> Limits {
        self.inner.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> blkring::Result<Box<dyn Channel>> {
        match self.is_taken.swap(true, Ordering::Relaxed) {
            true => Err(ErrorKind::Busy.into()),
            false => self.inner.backend().clone().channel(options),
        }
    }

    fn mapper(&self) -> Option<Arc<dyn blkring::backend::Mapper>> {
        self.inner.backend().mapper()
    }
}

/// A pool on `disk` whose volumes all share one queue of it.
pub(crate) fn pool_on_one_queue(disk: Device) -> Arc<dyn Pool> {
    volume::format_device(&disk, options(None, CLUSTER)).unwrap();
    let backend = Arc::new(OneQueue { inner: disk, is_taken: false.into() });
    volume::open_device(Device::from_backend(backend, false).unwrap()).unwrap()
}

#[test]
fn conformance_in_memory() {
    for cluster_bytes in [4096, CLUSTER, MIB] {
        let disk = ram(64 * MIB);
        conforms(&*new_pool(&disk, cluster_bytes));
        assert_consistent(&disk);
    }
}

#[test]
fn conformance_in_a_pool_in_a_volume() {
    let outer = new_pool(&ram(64 * MIB), CLUSTER);
    conforms(&*new_pool(&new_volume(&*outer, "inner", 1 << 30), 16 * KIB));
}

const WRITERS: u64 = 3;
const SECTORS: u64 = 64;

/// Writes the round number to this writer's own sectors, round after round. They share clusters
/// with the other writers' sectors.
fn write_rounds(device: &Device, writer: u64, completed: &AtomicU64, stop: &AtomicBool) {
    let mut queue = device.queue(SECTORS as usize).unwrap();
    let mut buffers = device.buffers(SECTORS as usize, 4096).unwrap();
    for round in (1..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        for (mut buffer, sector) in buffers.drain(..).zip(0..) {
            buffer[..8].copy_from_slice(&u64::to_le_bytes(round));
            queue.submit(Request::write((sector * WRITERS + writer) * 4096, buffer)).unwrap();
        }
        while queue.outstanding() != 0 {
            assert!(queue.wait(TEST_TIMEOUT), "a write hangs");
            let completion = queue.pop().unwrap();
            completion.result.unwrap();
            buffers.extend(completion.into_buffer());
        }
        completed.store(round, Ordering::Release);
        if round % 4 == writer {
            queue.execute(Request::flush()).unwrap().result.unwrap();
        }
        thread::yield_now();
    }
}

fn rounds(device: &Device) -> Vec<u64> {
    let bytes = get(device, 0, WRITERS * SECTORS * 4096);
    bytes.chunks(4096).map(|sector| u64::from_le_bytes(sector[..8].try_into().unwrap())).collect()
}

/// Checks that each snapshot contains every write that completed before it, and never changes
/// afterwards.
pub(crate) fn snapshots_under_load(pool: &dyn Pool, count: usize) {
    let device = new_volume(pool, "loaded", MIB);
    let (completed, stop) =
        (&[const { AtomicU64::new(0) }; WRITERS as usize], &AtomicBool::new(false));
    let progress = || completed.each_ref().map(|round| round.load(Ordering::Acquire));
    let take = |number: usize| {
        let before = progress();
        pool.create_snapshot("loaded", &number.to_string())?;
        Ok((before, rounds(&open(pool, &format!("loaded@{number}")))))
    };
    let taken: blkring::Result<Vec<_>> = thread::scope(|scope| {
        for (completed, writer) in completed.iter().zip(0..) {
            let device = &device;
            scope.spawn(move || write_rounds(device, writer, completed, stop));
        }
        while progress().contains(&0) {
            thread::yield_now();
        }
        let taken = (0..count).map(take).collect();
        stop.store(true, Ordering::Relaxed);
        taken
    });
    for (number, (before, at_first)) in taken.unwrap().into_iter().enumerate() {
        assert!(at_first.iter().zip(before.iter().cycle()).all(|(found, least)| found >= least));
        assert_eq!(rounds(&open(pool, &format!("loaded@{number}"))), at_first);
    }
    assert_eq!(rounds(&device), progress().repeat(SECTORS as usize));
}

#[test]
fn snapshots_of_a_volume_that_threads_write() {
    let (disk, _) = slow_disk(32 * MIB);
    snapshots_under_load(&*new_pool(&disk, CLUSTER), 20);
    assert_consistent(&disk);
}

#[test]
fn nothing_waits_for_a_queue_that_is_not_polled() {
    let (disk, _) = slow_disk(8 * MIB);
    let pool = new_pool(&disk, CLUSTER);
    let device = new_volume(&*pool, "v", MIB);
    put(&device, 0, CLUSTER, 1);
    let mut unpolled = device.queue(8).unwrap();
    for offset in [0, CLUSTER] {
        unpolled.submit(Request::write(offset, device.buffer(512).unwrap())).unwrap();
    }
    unpolled.submit(Request::flush()).unwrap();
    unpolled.poll();
    put(&device, CLUSTER + 512, 512, 2);
    device.flush().unwrap();
    pool.create_snapshot("v", "s").unwrap();
    for _ in 0..3 {
        assert!(unpolled.wait(TEST_TIMEOUT));
        unpolled.pop().unwrap().result.unwrap();
    }
    assert_eq!(get(&device, CLUSTER + 511, 2), [0, 2]);
}

#[test]
fn after_a_failed_commit_reads_work_and_flushes_fail() {
    let (disk, faulty) = slow_disk(8 * MIB);
    let pool = new_pool(&disk, CLUSTER);
    let device = new_volume(&*pool, "v", MIB);
    put(&device, 0, 512, 1);
    device.flush().unwrap();
    put(&device, CLUSTER, 512, 2);
    let mut faults = Faults::default();
    faults.flush_errors = 1;
    faulty.set_faults(faults);
    assert_refused(device.flush(), ErrorKind::Media, "injected");
    faulty.set_faults(Faults::default());
    assert_refused(device.flush(), ErrorKind::Media, "injected");
    assert_refused(pool.create("w", MIB), ErrorKind::Media, "injected");
    assert_holds(&device, 0, 512, 1);
    drop((device, pool));
    assert_holds(&open(&*volume::open_device(disk).unwrap(), "v"), 0, 512, 1);
}

/// A driver that records the buffer address of each command.
struct AddressRecorder<D>(D, Arc<Mutex<Vec<usize>>>);

// SAFETY: it never dereferences a job's memory, and passes every job unchanged to the inner driver.
unsafe impl<D: Driver> Driver for AddressRecorder<D> {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if let Some(job) = jobs.start() {
            self.1.lock().unwrap().extend(job.contiguous().map(|memory| memory.as_ptr().addr()));
            job.put_back();
        }
        self.0.poll(jobs);
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

#[test]
fn io_to_mapped_clusters_neither_copies_nor_allocates() {
    let disk = RamDisk::new((0..MIB / 2).map(|_| 0.into()).collect::<Arc<[_]>>());
    let addresses = Arc::new(Mutex::new(Vec::new()));
    let for_queues = addresses.clone();
    let disk =
        Device::from_driver(move || AddressRecorder(disk.clone(), for_queues.clone())).unwrap();
    let device = new_volume(&*new_pool(&disk, CLUSTER), "v", MIB);
    put(&device, 0, MIB, 1);
    let (mut queue, mut buffer) = (device.queue(4).unwrap(), device.buffer(8192).unwrap());
    let address = buffer.as_ptr().addr();
    *addresses.lock().unwrap() = Vec::with_capacity(100);
    // Freeing the buffer may allocate, so it has to outlive the closure.
    let mut kept = None;
    let count = allocations::during(|| {
        for request in [Request::read, Request::write] {
            buffer = queue.execute(request(CLUSTER - 4096, buffer)).unwrap().into_buffer().unwrap();
        }
        kept = Some(buffer);
    });
    assert_eq!((count, addresses.lock().unwrap().clone()), (0, vec![address; 2]));
}
