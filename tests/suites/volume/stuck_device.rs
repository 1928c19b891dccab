//! A device that keeps the memory of a request for longer than the volume expects.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use blkring::devices::RamDisk;
use blkring::driver::{Driver, Jobs};
use blkring::{Device, ErrorKind, Limits, Request};
use blkring_tests::conformance::PATIENCE;

use crate::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mood {
    Fine,
    /// Starts its jobs, panics, and is then slow.
    Panics,
    /// Ends its jobs after so many polls, and is then fine.
    Slow(u32),
    /// Has timed out, and cannot be reset.
    Wedged,
}

#[derive(Clone)]
struct Moody(RamDisk<Arc<[AtomicUsize]>>, Arc<Mutex<Mood>>);

// SAFETY: only the disk's own driver touches memory.
unsafe impl Driver for Moody {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        let mood = *self.1.lock().unwrap();
        let turn = |next| *self.1.lock().unwrap() = next;
        while mood != Mood::Fine && jobs.start().is_some() {}
        match mood {
            Mood::Fine => self.0.poll(jobs),
            _ if jobs.in_flight() == 0 => {}
            Mood::Panics => {
                turn(Mood::Slow(10));
                panic!("on purpose");
            }
            Mood::Wedged => jobs.abandon_in_flight(ErrorKind::TimedOut.into()),
            Mood::Slow(0) => {
                turn(Mood::Fine);
                jobs.fail_in_flight(ErrorKind::Aborted.into());
            }
            Mood::Slow(polls) => turn(Mood::Slow(polls - 1)),
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

/// A pool with the volume `v`, whose first cluster is mapped.
fn moody_pool() -> (Arc<dyn Pool>, Device, Arc<Mutex<Mood>>) {
    let words = (0..2 * MIB as usize / size_of::<usize>()).map(|_| AtomicUsize::new(0));
    let mood = Arc::new(Mutex::new(Mood::Fine));
    let driver = Moody(RamDisk::new(words.collect()), mood.clone());
    let pool = new_pool(&Device::from_driver(move || driver.clone()).unwrap(), CLUSTER);
    let device = new_volume(&*pool, "v", MIB);
    put(&device, 0, CLUSTER, 1);
    device.flush().unwrap();
    (pool, device, mood)
}

#[test]
fn a_queue_that_panicked_waits_for_the_device_before_it_frees_a_buffer() {
    let (_pool, device, mood) = moody_pool();
    let mut queue = device.queue(1).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    *mood.lock().unwrap() = Mood::Panics;
    catch_unwind(AssertUnwindSafe(|| queue.poll())).unwrap_err();
    assert!(queue.close());
    assert_eq!(*mood.lock().unwrap(), Mood::Fine);
}

#[test]
fn a_device_that_cannot_be_reset_fails_the_requests_and_keeps_their_buffers() {
    let (pool, device, mood) = moody_pool();
    let mut queue = device.queue(1).unwrap();
    *mood.lock().unwrap() = Mood::Wedged;
    // Only the first has reached the device.
    for keeps_buffer in [true, false] {
        queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
        assert!(queue.wait(PATIENCE));
        let completion = queue.pop().unwrap();
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(completion.into_buffer().is_none(), keeps_buffer);
    }
    assert_eq!(pool.create_snapshot("v", "s").unwrap_err().kind(), ErrorKind::TimedOut);
    assert!(!queue.close());
}

#[test]
fn management_does_not_wait_for_a_request_that_the_device_keeps() {
    let (pool, device, mood) = moody_pool();
    let mut queue = device.queue(1).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    *mood.lock().unwrap() = Mood::Wedged;
    assert!(!queue.poll());
    assert_eq!(pool.create_snapshot("v", "s").unwrap_err().kind(), ErrorKind::TimedOut);
}
