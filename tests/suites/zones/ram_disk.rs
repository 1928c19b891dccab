//! The zoned RAM disk and its URI.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use blkring::devices::{ZonedRamDisk, ZonedRamQueue};
use blkring::zone::{ZoneAction, ZoneSlot, ZoneState, ZoneType};
use blkring::{Device, ErrorKind, Request, ZoneLimits};
use blkring_tests::zoned::{self, Controller, ZoneTester, changed, pattern};

pub(crate) type Disk = ZonedRamDisk<Box<[AtomicUsize]>, Vec<ZoneSlot>>;

/// A disk that the test can also change directly, without a request.
pub(crate) fn disk(zones: ZoneLimits) -> Arc<Disk> {
    let words = (zones.size * zones.count) as usize / size_of::<usize>();
    let memory = (0..words).map(|_| AtomicUsize::new(0)).collect();
    let slots = vec![ZoneSlot::new(); zones.count as usize];
    Arc::new(ZonedRamDisk::new(memory, slots, zones).unwrap())
}

#[test]
fn conforms_in_every_geometry() {
    for keys in [
        "size=1M&zone-size=64k",
        "size=1M&zone-size=64k&zone-capacity=48k&max-open=3&max-active=5&max-append=8k",
        "size=1M&zone-size=64k&conventional-zones=2&max-open=1&max-active=1",
        "size=1000k&zone-size=96k&max-open=2",
        "size=1M&zone-size=64k&max-active=4&max-open=0&max-append=0",
    ] {
        let device = blkring::open(format!("mem:?{keys}")).unwrap();
        zoned::conformance(&device);
    }
}

#[test]
fn conforms_with_read_only_and_offline_zones() {
    let mut zones = ZoneLimits::new(128 << 10, 10, 4096);
    zones.max_append = 8192;
    let disk = disk(zones);
    let queue = ZonedRamQueue::new(disk.clone());
    let device = Device::from_driver(move || queue.clone()).unwrap();
    let mut tester = ZoneTester::new(&device);
    let report = tester.report();
    tester.write(report[3].start, 4096);
    disk.set_zone(changed(report[3], |it| it.state = ZoneState::ReadOnly)).unwrap();
    disk.set_zone(changed(report[6], |it| it.state = ZoneState::Offline)).unwrap();

    zoned::conformance(&device);
    let coverage = zoned::differential(&device, Controller::Exact, 1, 2000);
    assert!(coverage.refused[&ErrorKind::ZoneReadOnly] > 0);
    assert!(coverage.refused[&ErrorKind::ZoneOffline] > 0);
    tester.assert_data(report[3].start, &pattern(report[3].start, 4096));
    tester.assert_refused(tester.write_request(0, 512), ErrorKind::Misaligned);
}

/// The disk is built on the table, so this tests its data and the queue's slow path, not the rules.
#[test]
fn keeps_its_data_through_random_requests() {
    let keys = "size=98k&zone-size=8k&zone-capacity=6k&max-open=3&max-active=5&max-append=2k";
    for (extra, seed) in ["", "&conventional-zones=2"].into_iter().zip(1..) {
        let device = blkring::open(format!("mem:?{keys}{extra}")).unwrap();
        let coverage = zoned::differential(&device, Controller::Exact, seed, 10_000);
        assert!(coverage.accepted > 3000 && coverage.implicit_closes > 50, "{coverage:?}");
    }
}

#[test]
fn a_reset_zone_reads_as_zeros() {
    let device = blkring::open("mem:?size=1M&zone-size=64k").unwrap();
    let mut tester = ZoneTester::new(&device);
    for reset in [Request::zone(ZoneAction::Reset, 0), Request::all_zones(ZoneAction::Reset)] {
        tester.write(0, 8192);
        tester.run_ok(reset);
        tester.assert_data(0, &[0; 8192]);
    }
}

#[test]
fn a_long_slice_that_passes_the_capacity_writes_nothing() {
    let device = blkring::open("mem:?size=4M&zone-size=2M&zone-capacity=1M").unwrap();
    let error = device.write_at(0, &vec![1; (1 << 20) + 512]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ZoneBoundary);
    device.write_at(0, &vec![1; 1 << 20]).unwrap();
}

#[test]
fn a_host_aware_disk_takes_writes_anywhere() {
    let device = blkring::open("mem:?size=1M&zone-size=64k&host-aware=on").unwrap();
    assert!(!device.limits().zones.unwrap().host_managed);
    let mut tester = ZoneTester::new(&device);
    let zones = tester.report();
    assert!(zones.iter().all(|zone| zone.kind == ZoneType::SequentialPreferred));
    tester.write(8192, 512);
    tester.write(0, 512);
    tester.assert_state(zones[0], ZoneState::ImplicitlyOpen, 8192 + 512);
    tester.write(60 << 10, 8192);
    tester.assert_state(zones[0], ZoneState::Full, 64 << 10);
    tester.assert_state(zones[1], ZoneState::ImplicitlyOpen, 4096);
    tester.write(512, 512);
    tester.assert_data(0, &pattern(0, 1024));
}

#[test]
fn queues_on_several_threads_append_to_one_zone() {
    const EACH: u64 = 256;
    let device = blkring::open("mem:?size=1M&zone-size=512k").unwrap();
    let append_all = |thread: u64| {
        let mut tester = ZoneTester::new(&device);
        let marks = (0..EACH).map(|index| (thread * EACH + index) << 32);
        let appends =
            marks.clone().map(|mark| Request::append(0, tester.data(mark, 512))).collect();
        tester.run_together(appends).into_iter().map(Result::unwrap).zip(marks).collect::<Vec<_>>()
    };
    let landed = std::thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || append_all(thread)));
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    let mut tester = ZoneTester::new(&device);
    for (offset, mark) in landed {
        tester.assert_data(offset, &pattern(mark, 512));
    }
    assert_eq!(tester.report()[0].state, ZoneState::Full);
}

#[test]
fn a_bad_uri_names_its_fault() {
    for (keys, fault) in [
        ("zone-size=0", "zone-size"),
        ("size=1M&zone-size=2M", "zone-size"),
        ("size=1T&zone-size=512", "the most is"),
        ("zone-size=1000", "zone size"),
        ("zone-size=1M&zone-capacity=2M", "zone capacity"),
        ("zone-size=1M&zone-capacity=0", "zone capacity"),
        ("zone-size=1M&zone-capacity=1000", "zone capacity"),
        ("zone-size=1M&max-append=100", "append limit"),
        ("zone-size=1M&max-open=5&max-active=4", "open zones"),
        ("zone-size=1M&max-open=99999999999", "max-open"),
        ("size=4M&zone-size=1M&conventional-zones=5", "only 4 zones"),
        ("max-open=4", "add zone-size"),
    ] {
        let error = blkring::open(format!("mem:?{keys}")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{keys}");
        assert!(error.to_string().contains(fault), "{keys}: {error}");
    }
}

#[test]
fn a_zone_request_on_an_ordinary_device_is_not_supported() {
    let device = blkring::open("mem:?size=1M").unwrap();
    for request in [
        Request::zone_report(0, device.buffer(512).unwrap()),
        Request::append(0, device.buffer(512).unwrap()),
        Request::zone(ZoneAction::Reset, 0),
        Request::all_zones(ZoneAction::Finish),
    ] {
        assert_eq!(device.execute(request).unwrap().result.unwrap_err().errno(), libc::ENOTSUP);
    }
    assert_eq!(device.zones(0).next().unwrap().unwrap_err().errno(), libc::ENOTSUP);
}

#[test]
fn a_read_only_device_reports_but_does_not_change() {
    let device = blkring::open("mem:?size=1M&zone-size=64k&read-only=on").unwrap();
    let mut tester = ZoneTester::new(&device);
    tester.assert_refused(Request::append(0, tester.data(0, 512)), ErrorKind::ReadOnly);
    tester.assert_refused(Request::zone(ZoneAction::Finish, 0), ErrorKind::ReadOnly);
    tester.assert_refused(Request::all_zones(ZoneAction::Reset), ErrorKind::ReadOnly);
}
