//! Checks when a vhost-user client's memory goes straight to the device, and when it is copied.

#![allow(unsafe_code, reason = "implements `Driver` for a test device")]

use std::sync::Mutex;

use blkring::backend::{Backend, Channel, QueueOptions, Waker};
use blkring::driver::{Driver, Jobs};
use blkring::{Limits, Op};

use crate::*;

/// A device that moves no data, and records whether each transfer uses a shared mapping.
#[derive(Clone)]
struct RecordingDevice {
    needs_private_memory: bool,
    was_shared: Arc<Mutex<Vec<bool>>>,
}

fn is_shared(address: usize) -> bool {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let contains = |line: &&str| {
        let mut bounds = line.split(['-', ' ']).map(|it| usize::from_str_radix(it, 16).unwrap());
        (bounds.next().unwrap()..bounds.next().unwrap()).contains(&address)
    };
    maps.lines().find(contains).unwrap().contains(" rw-s ")
}

impl Backend for RecordingDevice {
    fn driver(&self) -> &'static str {
        "recorder"
    }

    fn limits(&self) -> Limits {
        Driver::limits(self)
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> blkring::Result<Box<dyn Channel>> {
        Ok(Box::new(Self::clone(&self)))
    }

    fn needs_private_memory(&self) -> bool {
        self.needs_private_memory
    }
}

// SAFETY: the driver never accesses a job's memory, and finishes each job in the `poll` that starts
// it.
unsafe impl Driver for RecordingDevice {
    fn limits(&self) -> Limits {
        Limits::new(MIB, 512)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            if matches!(job.command().op, Op::Read | Op::Write) {
                let shared = job.segments().any(|part| is_shared(part.as_ptr().addr()));
                self.was_shared.lock().unwrap().push(shared);
            }
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for RecordingDevice {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}

#[test]
fn data_is_copied_only_for_a_device_that_needs_private_memory() {
    for needs_private_memory in [false, true] {
        let recorder =
            Arc::new(RecordingDevice { needs_private_memory, was_shared: Arc::default() });
        let fixture = TestServer::device(Device::from_backend(recorder.clone(), false).unwrap());
        let client = blkring::open(fixture.vhost_user_uri("disk")).unwrap();
        client.write_at(0, &[1; 4096]).unwrap();
        client.read_at(0, &mut [0; 4096]).unwrap();
        assert_eq!(*recorder.was_shared.lock().unwrap(), [!needs_private_memory; 2]);
    }
}

#[test]
fn a_driver_of_the_program_never_sees_shared_memory() {
    let recorder = RecordingDevice { needs_private_memory: false, was_shared: Arc::default() };
    let was_shared = recorder.was_shared.clone();
    let fixture = TestServer::device(Device::from_driver(move || recorder.clone()).unwrap());
    let client = blkring::open(fixture.vhost_user_uri("disk")).unwrap();
    client.write_at(0, &[1; 4096]).unwrap();
    client.read_at(0, &mut [0; 4096]).unwrap();
    assert_eq!(*was_shared.lock().unwrap(), [false; 2]);
}

#[test]
fn only_kernel_and_dma_backends_take_shared_memory() {
    let (fixture, directory) = (TestServer::new(), crate::daemon::create_pool());
    let pool = directory.path().join("pool").display().to_string();
    for (uri, is_copied) in [
        ("mem:".into(), true),
        (fixture.nbd_uri("v"), true),
        (format!("volume:v?pool={}", fixture.tcp_uri()), true),
        (fixture.vhost_user_uri("v"), false),
        (format!("file:{pool}?direct=off"), false),
        (format!("file:{pool}?io-uring=off"), false),
        (format!("volume:v?pool={pool}"), false),
    ] {
        let device = blkring::open(&uri).unwrap();
        assert_eq!(device.backend().needs_private_memory(), is_copied, "{uri}");
    }
}
