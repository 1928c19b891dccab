//! A device that keeps the memory of a request for longer than the volume expects.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use blkring::devices::RamDisk;
use blkring::driver::{Driver, Jobs, Tag};
use blkring::{Device, ErrorKind, Limits, Request};
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum DiskState {
    Healthy,
    /// Starts its jobs and panics, and then becomes `Slow`.
    Panics,
    /// Fails its jobs after this many polls, and then becomes `Healthy`.
    Slow(u32),
    /// Has timed out, and cannot be reset.
    Stuck,
}

#[derive(Clone)]
struct StuckDisk(RamDisk<Arc<[AtomicUsize]>>, Arc<Mutex<DiskState>>);

// SAFETY: only the inner `RamDisk` touches a job's memory, and it does so within `poll`.
unsafe impl Driver for StuckDisk {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let state = *self.1.lock().unwrap();
        let set_state = |next| *self.1.lock().unwrap() = next;
        while state != DiskState::Healthy && jobs.start().is_some() {}
        match state {
            DiskState::Healthy => self.0.poll(jobs),
            _ if jobs.in_flight() == 0 => {}
            DiskState::Panics => {
                set_state(DiskState::Slow(10));
                panic!("on purpose");
            }
            DiskState::Stuck => jobs.abandon_in_flight(ErrorKind::TimedOut.into()),
            DiskState::Slow(0) => {
                set_state(DiskState::Healthy);
                jobs.fail_in_flight(ErrorKind::Aborted.into());
            }
            DiskState::Slow(polls) => set_state(DiskState::Slow(polls - 1)),
        }
    }

    fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
        jobs.get(tag).unwrap().finish(Err(ErrorKind::Aborted.into()));
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

/// A pool with the volume `v`, whose first cluster is mapped.
fn pool_on_stuck_disk() -> (Arc<dyn Pool>, Device, Arc<Mutex<DiskState>>) {
    let words = (0..8 * MIB as usize / size_of::<usize>()).map(|_| AtomicUsize::new(0));
    let state = Arc::new(Mutex::new(DiskState::Healthy));
    let driver = StuckDisk(RamDisk::new(words.collect()), state.clone());
    let pool = new_pool(&Device::from_driver(move || driver.clone()).unwrap(), CLUSTER);
    let device = new_volume(&*pool, "v", 64 * CLUSTER);
    put(&device, 0, CLUSTER, 1);
    device.flush().unwrap();
    (pool, device, state)
}

#[test]
fn a_queue_that_panicked_waits_for_the_device_before_it_frees_a_buffer() {
    let (_pool, device, state) = pool_on_stuck_disk();
    let mut queue = device.queue(1).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    *state.lock().unwrap() = DiskState::Panics;
    catch_unwind(AssertUnwindSafe(|| queue.poll())).unwrap_err();
    assert!(queue.close());
    assert_eq!(*state.lock().unwrap(), DiskState::Healthy);
}

#[test]
fn cancelling_reaches_the_device_and_leaves_the_pool_usable() {
    let (pool, device, state) = pool_on_stuck_disk();
    let mut queue = device.queue(1).unwrap();
    // Every other cluster is mapped, so a long read has more tasks than the device has slots.
    (0..24).for_each(|index| put(&device, 2 * index * CLUSTER, CLUSTER, 1));
    device.flush().unwrap();
    *state.lock().unwrap() = DiskState::Slow(u32::MAX);
    let buffer = |len| device.buffer(len as usize).unwrap();
    for request in [
        Request::read(0, buffer(4096)),
        Request::write(0, buffer(4096)),
        Request::read(0, buffer(48 * CLUSTER)),
    ] {
        queue.submit(request).unwrap();
        assert!(!queue.poll() && queue.cancel(0) && queue.wait(TEST_TIMEOUT));
        let completion = queue.pop().unwrap();
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::Aborted);
        assert!(completion.into_buffer().is_some());
    }
    *state.lock().unwrap() = DiskState::Healthy;
    pool.create_snapshot("v", "s").unwrap();
    assert_holds(&device, 0, CLUSTER, 1);
}

#[test]
fn a_device_that_cannot_be_reset_fails_the_requests_and_keeps_their_buffers() {
    let (pool, device, state) = pool_on_stuck_disk();
    let mut queue = device.queue(1).unwrap();
    *state.lock().unwrap() = DiskState::Stuck;
    // Only the first request reaches the device, so only its buffer is leaked.
    for keeps_buffer in [true, false] {
        queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
        assert!(queue.wait(TEST_TIMEOUT));
        let completion = queue.pop().unwrap();
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(completion.into_buffer().is_none(), keeps_buffer);
    }
    assert_eq!(pool.create_snapshot("v", "s").unwrap_err().kind(), ErrorKind::TimedOut);
    assert!(!queue.close());
}

#[test]
fn management_does_not_wait_for_a_request_that_the_device_keeps() {
    let (pool, device, state) = pool_on_stuck_disk();
    let mut queue = device.queue(1).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    *state.lock().unwrap() = DiskState::Stuck;
    assert!(!queue.poll());
    assert_eq!(pool.create_snapshot("v", "s").unwrap_err().kind(), ErrorKind::TimedOut);
}
