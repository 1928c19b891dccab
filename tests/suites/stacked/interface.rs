//! What the layer interface guarantees, shown with the two examples and with layers that misbehave.

use std::sync::Arc;
use std::time::Duration;

use blkring::devices::{Faults, FaultyDisk, FaultyQueue};
use blkring::layer::{Io, Layer, LayerQueue};
use blkring::server::{Config, Server};
use blkring::{Device, ErrorKind, Limits, Request, RequestError, Result, ZoneLimits};
use blkring_tests::conformance::{self, assert_holds, pattern};
use blkring_tests::zoned;

use crate::mirror::mirror;
use crate::slice::slice;
use crate::{Files, MIB, assert_refused};

type Start = fn(&mut Io<'_>) -> Result<(), RequestError>;

/// A layer that starts each request with a function.
#[derive(Clone, Copy)]
struct Scripted(Start, Option<ZoneLimits>);

impl Layer for Scripted {
    type Queue = Self;

    fn name(&self) -> &'static str {
        "scripted"
    }

    fn adjust_limits(&self, limits: &mut Limits) {
        limits.zones = self.1;
    }

    fn queue(&self, depth: usize) -> Result<Self> {
        if depth == 13 { Err(ErrorKind::OutOfMemory.into()) } else { Ok(*self) }
    }
}

impl LayerQueue for Scripted {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        self.0(io)
    }
}

fn ram() -> Device {
    blkring::open("mem:?size=8M").unwrap()
}

fn faulty(adjust: impl FnOnce(&mut Faults)) -> Device {
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(4 << 20)], 1));
    let mut faults = Faults::default();
    adjust(&mut faults);
    disk.set_faults(faults);
    Device::from_driver(move || FaultyQueue::new(disk.clone())).unwrap()
}

#[test]
fn a_slice_conforms_and_stays_in_its_range() {
    let files = Files::new();
    let disk = blkring::open(files.with("image", &vec![9; 6 << 20])).unwrap();
    conformance::run(&slice(disk.clone(), MIB..5 * MIB).unwrap());
    [0, 5 * MIB].into_iter().for_each(|offset| assert_holds(&disk, offset, &vec![9; 1 << 20]));
}

#[test]
fn a_mirror_conforms_and_can_be_served() {
    let files = Files::new();
    let file = blkring::open(files.image("image", 4 * MIB)).unwrap();
    let device = mirror(vec![file.clone(), faulty(|faults| faults.delay_polls = 5)]).unwrap();
    conformance::run(&device);

    let mut config = Config::default();
    config.listen = Some("127.0.0.1:0".into());
    let server = Server::device(device, &config).unwrap();
    let client = blkring::open(format!("nbd://{}", server.address().unwrap())).unwrap();
    client.write_at(0, &pattern(1, 8192)).unwrap();
    assert_holds(&file, 0, &pattern(1, 8192));
}

#[test]
fn a_failed_read_is_retried_and_a_failed_write_is_reported() {
    let device = mirror(vec![faulty(|faults| faults.read_errors = 1), ram()]).unwrap();
    device.write_at(0, &pattern(2, 4096)).unwrap();
    (0..4).for_each(|_| assert_holds(&device, 0, &pattern(2, 4096)));

    let device = mirror(vec![faulty(|faults| faults.write_errors = 1), ram()]).unwrap();
    assert_eq!(device.write_at(0, &[1; 512]).unwrap_err().kind(), ErrorKind::Media);
}

#[test]
fn a_zoned_device_can_be_forwarded() {
    let disk = blkring::open("mem:?size=2M&zone-size=128k&max-open=3&max-active=5").unwrap();
    let layer = Scripted(|io| io.forward(0, io.command().offset), disk.limits().zones);
    zoned::conformance(&Device::from_layer(layer, vec![disk]).unwrap());
}

#[test]
fn a_wrong_part_fails_its_request_after_the_others_have_completed() {
    let mistakes: [Start; 3] = [
        |io| io.forward(0, 0).and(io.forward(1, 0)),
        |io| io.forward_range(0, 0, 0..512).and(io.forward_range(0, 0, 512..2048)),
        |io| io.forward_range(0, 0, 0..512).and(io.forward_range(0, 0, 0..512)),
    ];
    for mistake in mistakes {
        let disk = faulty(|faults| faults.delay_polls = 20);
        disk.write_at(0, &[5; 512]).unwrap();
        let device = Device::from_layer(Scripted(mistake, None), vec![disk]).unwrap();
        let read = device.execute(Request::read(0, device.buffer(1024).unwrap())).unwrap();
        assert_eq!(read.result.unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(read.bytes().unwrap()[..512], [5; 512]);
    }
}

#[test]
fn a_buffer_is_leaked_if_a_device_beneath_cannot_be_quiesced() {
    use blkring::driver::{Driver, Jobs};
    struct Stalled;
    #[allow(unsafe_code, reason = "implements the unsafe trait Driver")]
    // SAFETY: the driver never accesses a job's memory.
    unsafe impl Driver for Stalled {
        fn limits(&self) -> Limits {
            Limits::new(MIB, 512)
        }

        fn poll(&mut self, jobs: &mut Jobs) {
            while jobs.start().is_some() {}
        }

        fn tick(&mut self, jobs: &mut Jobs) {
            jobs.abandon_in_flight(ErrorKind::TimedOut.into());
        }

        fn stop(&mut self, _: &mut Jobs) -> bool {
            false
        }
    }
    let device = mirror(vec![ram(), Device::from_driver(|| Stalled).unwrap()]).unwrap();
    let mut queue = device.queue(2).unwrap();
    for has_buffer in [false, true] {
        queue.submit(Request::write(0, device.buffer(512).unwrap())).unwrap();
        let completion = queue.next_completion(conformance::TEST_TIMEOUT).unwrap().unwrap();
        assert_eq!(completion.result, Err(ErrorKind::TimedOut.into()));
        assert_eq!(completion.into_buffer().is_some(), has_buffer);
    }
    assert!(!queue.shutdown(Duration::ZERO).is_quiesced);
}

#[test]
fn a_forwarded_request_is_checked_against_the_device_beneath() {
    let mistakes: [(Start, ErrorKind); 3] = [
        (|io| io.forward(0, 8 * MIB - 512), ErrorKind::OutOfRange),
        (|io| io.forward(0, u64::MAX - 511), ErrorKind::Overflow),
        (|io| io.forward(0, 1), ErrorKind::Misaligned),
    ];
    for (mistake, kind) in mistakes {
        let device = Device::from_layer(Scripted(mistake, None), vec![ram()]).unwrap();
        for request in [Request::read, Request::write] {
            let done = device.execute(request(0, device.buffer(1024).unwrap())).unwrap();
            assert_eq!(done.result.unwrap_err().kind(), kind);
        }
    }
}

#[test]
fn cancellation_and_deadlines_reach_the_devices_beneath() {
    use blkring::driver::{Driver, Jobs, Tag};
    /// Completes a job only when it is cancelled.
    struct Waiting;
    #[allow(unsafe_code, reason = "implements the unsafe trait Driver")]
    // SAFETY: the driver never accesses a job's memory.
    unsafe impl Driver for Waiting {
        fn limits(&self) -> Limits {
            Limits::new(MIB, 512)
        }

        fn poll(&mut self, jobs: &mut Jobs) {
            while jobs.start().is_some() {}
        }

        fn cancel(&mut self, jobs: &mut Jobs, tag: Tag) {
            jobs.get(tag).unwrap().finish(Err(ErrorKind::Aborted.into()));
        }

        fn stop(&mut self, _: &mut Jobs) -> bool {
            true
        }
    }
    // In the second layer, the first request's parts fill the queue beneath, and the rest wait.
    let layers: [Start; 2] = [
        |io| io.forward(0, 0),
        |io| (0..4).try_for_each(|part| io.forward_range(0, 0, part * 512..part * 512 + 512)),
    ];
    for start in layers {
        let disk = Device::from_driver(|| Waiting).unwrap();
        let device = Device::from_layer(Scripted(start, None), vec![disk]).unwrap();
        let mut queue = device.queue(3).unwrap();
        let read = |id| Request::read(0, device.buffer(2048).unwrap()).user_data(id);
        for request in [read(0), read(1), read(2).timeout(Duration::from_millis(1))] {
            queue.submit(request).unwrap();
        }
        for (id, kind) in
            [(2, ErrorKind::TimedOut), (1, ErrorKind::Aborted), (0, ErrorKind::Aborted)]
        {
            assert!(id == 2 || queue.cancel(id));
            let done = queue.next_completion(conformance::TEST_TIMEOUT).unwrap().unwrap();
            assert_eq!((done.user_data, done.result.unwrap_err().kind()), (id, kind));
            assert!(done.into_buffer().is_some() && !queue.poll());
        }
    }
}

#[test]
fn mistakes_in_making_a_layer_or_a_queue_are_errors() {
    let (layer, disk) = (Scripted(|_| Ok(()), None), ram());
    assert_refused(Device::from_layer(layer, vec![]), ErrorKind::InvalidInput, "at least one");
    assert_refused(mirror(vec![disk.clone(), disk.clone()]), ErrorKind::InvalidInput, "twice");
    let device = Device::from_layer(layer, vec![disk]).unwrap();
    assert_eq!(device.queue(13).unwrap_err().kind(), ErrorKind::OutOfMemory);
}

#[test]
fn a_program_registers_a_scheme() {
    let register =
        |name| blkring::register_scheme(name, &["device"], |uri| mirror(uri.open_devices()?));
    register("raid1").unwrap();
    for (name, kind) in [
        ("raid1", ErrorKind::AlreadyExists),
        ("nbd", ErrorKind::AlreadyExists),
        ("Not a scheme", ErrorKind::InvalidInput),
    ] {
        assert_eq!(register(name).unwrap_err().kind(), kind, "{name}");
    }
    let device = blkring::open("raid1:?device=mem:&device=mem:?size=1M&read-only=on").unwrap();
    assert_eq!((device.driver(), device.capacity()), ("mirror", MIB));
    conformance::read_only(&device);
    assert_refused(blkring::open("raid1:?devcie=mem:"), ErrorKind::InvalidInput, "\"device\"");
    assert_refused(blkring::open("riad1:"), ErrorKind::InvalidInput, "\"raid1\"");
}
