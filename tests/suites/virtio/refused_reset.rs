//! Tests a device that cannot be reset once it runs, as Firecracker's block device cannot.
#![allow(unsafe_code, reason = "implements `Hal` by forwarding to the model's")]

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use blkring::{Buffer, Domain, ErrorKind, Request, RequestError};
use blkring_core::Slot;
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::Config;
use blkring_tests::virtio_model::{Fault, Geometry, HeapHal, Model};

use crate::fixture::{Fixture, kind, new_device, run};

/// Gives each allocation a HAL of its own, so that a test can tell which were leaked.
#[derive(Clone, Default)]
struct TrackingHal {
    clock: HeapHal,
    allocations: Rc<RefCell<Vec<HeapHal>>>,
}

// SAFETY: all memory comes from a `HeapHal`.
unsafe impl Hal for TrackingHal {
    fn domain(&self) -> Domain {
        self.clock.domain()
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        let hal = HeapHal::default();
        self.allocations.borrow_mut().push(hal.clone());
        hal.alloc(len, alignment)
    }

    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn pause(&self) {
        self.clock.pause();
    }
}

impl TrackingHal {
    fn leaked_allocations(&self) -> usize {
        self.allocations
            .take()
            .into_iter()
            .map(HeapHal::has_leaked)
            .filter(|leaked| *leaked)
            .count()
    }
}

fn firecracker() -> Model {
    let model = Model::new(Geometry::default());
    model.lock().refuses_reset = true;
    model
}

#[test]
fn closing_an_idle_device_does_not_wait_and_leaks_only_the_rings() {
    let (model, hal) = (firecracker(), TrackingHal::default());
    let device = new_device(model.clone(), hal.clone(), Config::default()).unwrap();
    let mut slots = [const { Slot::new() }; 4];
    let mut queue = device.queue(&mut slots).unwrap();
    let read = queue.execute(Request::read(0, hal.alloc(4096, 64).unwrap())).unwrap();
    assert_eq!(read.result, Ok(0));
    let start = hal.now();
    assert!(queue.close());
    drop((read, device));
    assert_eq!(hal.now(), start);
    assert_eq!(hal.leaked_allocations(), 1);
    // The device may still look at its rings, and would crash if they had been unmapped.
    blkring_drivers::virtio::Transport::notify(&model, 0);
}

#[test]
fn the_zeros_are_leaked_while_a_request_may_read_them() {
    let (model, hal) = (firecracker(), TrackingHal::default());
    let device = new_device(model.clone(), hal.clone(), Config::default()).unwrap();
    let mut slots = [const { Slot::new() }; 4];
    let mut queue = device.queue(&mut slots).unwrap();
    model.lock().is_stalled = true;
    queue.submit(Request::write_zeroes(0, 4096)).unwrap();
    queue.poll();
    assert!(!queue.close());
    drop(device);
    // The rings, the queue's command memory and the zeros.
    assert_eq!(hal.leaked_allocations(), 3);
}

#[test]
fn after_a_fault_requests_fail_at_once_and_keep_their_buffers_from_the_program() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(4);
    fixture.model.lock().refuses_reset = true;
    fixture.model.lock().faults.push_back(Fault::NoStatus);
    let read = run(&mut queue, fixture.read(0));
    assert_eq!((kind(&read), read.bytes()), (Err(ErrorKind::Protocol), None));
    assert_eq!(kind(&run(&mut queue, fixture.read(0))), Err(ErrorKind::Protocol));
    assert!(!queue.close());
    let Fixture { device, hal, .. } = fixture;
    drop(device);
    assert_eq!(hal.now(), Duration::ZERO);
}

#[test]
fn opening_it_again_fails_promptly_and_names_the_cause() {
    // Left running by another driver, and closed by this one.
    for status in [0x0f, 0x8f] {
        let (model, hal) = (firecracker(), HeapHal::default());
        model.lock().status = status;
        let error = new_device(model, hal.clone(), Config::default()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
        assert!(error.message().contains("cannot be reset"), "{error}");
        assert!(hal.now() < Config::default().timeout / 10);
    }
}

#[test]
fn a_failed_device_that_takes_a_moment_to_reset_is_waited_for() {
    let model = Model::new(Geometry::default());
    model.lock().status = 0x83;
    model.lock().reset_delay = 10;
    new_device(model, HeapHal::default(), Config::default()).unwrap();
}
