//! Tests how the driver finds the cause of a zone error that the device's status does not name.

use blkring::zone::ZoneAction;
use blkring::{ErrorKind, Request, Status};
use blkring_drivers::virtio::Config;
use blkring_tests::virtio_model::{Fault, Geometry, HeapHal, Model};

use crate::fixture::{Fixture, drain, kind, kinds, new_device, ring_configs, run};
use crate::zoned::{ZONE_BYTES, geometry, shingled};

const IOERR: u8 = 1;
const ZONE_INVALID_CMD: u8 = 3;
const ZONE_REPORT: u32 = 16;

/// A device whose zones take several reports, and whose statuses are those of QEMU.
fn like_qemu(zones: u64, config: Config) -> Fixture {
    let fixture = Fixture::with(geometry(512, zones), config);
    fixture.model.lock().disk.hides_zone_errors = true;
    fixture
}

#[test]
fn requests_that_fail_together_share_one_count_of_the_zones() {
    for config in ring_configs() {
        let fixture = like_qemu(200, config);
        let mut queue = fixture.queue(16);
        for zone in [2, 100, 199] {
            run(&mut queue, Request::zone(ZoneAction::Open, zone * ZONE_BYTES)).result.unwrap();
        }
        fixture.model.lock().disk.log.clear();
        for start in (10..14).map(|zone| zone * ZONE_BYTES) {
            queue.submit(Request::write(start, fixture.buffer(512))).unwrap();
            queue.submit(Request::append(start, fixture.buffer(512))).unwrap();
            queue.submit(Request::zone(ZoneAction::Open, start)).unwrap();
        }
        assert_eq!(kinds(&drain(&mut queue)), [Err(ErrorKind::TooManyOpenZones); 12]);
        let log = std::mem::take(&mut fixture.model.lock().disk.log);
        let reports = log.iter().filter(|(request_type, _)| *request_type == ZONE_REPORT).count();
        assert_eq!(log.len() - reports, 12, "a refused request was sent again");
        assert!(reports <= 12 * 6, "{reports} reports");

        // The count is not kept for a later failure.
        run(&mut queue, Request::all_zones(ZoneAction::Reset)).result.unwrap();
        fixture.model.lock().faults.extend([Fault::Status(IOERR)]);
        let close = run(&mut queue, Request::zone(ZoneAction::Finish, 5 * ZONE_BYTES));
        assert_eq!(kind(&close), Err(ErrorKind::Io));
    }
}

#[test]
fn an_error_that_the_zones_do_not_explain_is_an_io_error() {
    let fixture = like_qemu(10, Config::default());
    let mut queue = fixture.queue(1);
    let data = || fixture.buffer(1024);
    for (request, status) in [
        (Request::read(3 * ZONE_BYTES, data()), IOERR),
        // A write may cross from one conventional zone into another.
        (Request::write(ZONE_BYTES - 512, data()), IOERR),
        (Request::append(3 * ZONE_BYTES, data()), ZONE_INVALID_CMD),
        (Request::zone(ZoneAction::Reset, 3 * ZONE_BYTES), ZONE_INVALID_CMD),
        (Request::all_zones(ZoneAction::Reset), ZONE_INVALID_CMD),
        (Request::zone_report(0, data()), ZONE_INVALID_CMD),
    ] {
        let command = request.command();
        fixture.model.lock().faults.push_back(Fault::Status(status));
        let error = run(&mut queue, request).result.unwrap_err();
        let expected = (ErrorKind::Io, Some(Status::Virtio(status)));
        assert_eq!((error.kind(), error.status()), expected, "{command:?}");
    }
}

#[test]
fn a_faulty_report_does_not_turn_a_failure_into_a_success() {
    for (fault, expected) in [
        (Fault::Length(1), ErrorKind::OffWritePointer),
        (Fault::Status(IOERR), ErrorKind::Io),
        (Fault::NoStatus, ErrorKind::Protocol),
    ] {
        let fixture = like_qemu(10, Config::default());
        fixture.model.lock().faults.extend([Fault::None, fault]);
        let write = Request::write(3 * ZONE_BYTES + 512, fixture.buffer(512));
        assert_eq!(kind(&run(&mut fixture.queue(1), write)), Err(expected), "{fault:?}");
    }
}

#[test]
fn a_reset_during_a_count_does_not_hold_up_the_next_one() {
    let fixture = like_qemu(200, Config::default());
    let mut queue = fixture.queue(2);
    let open = |zone| Request::zone(ZoneAction::Open, zone * ZONE_BYTES);
    (2..5).for_each(|zone| assert_eq!(run(&mut queue, open(zone)).result, Ok(0)));
    fixture.model.lock().faults.extend([Fault::None, Fault::None, Fault::NoStatus]);
    assert_eq!(kind(&run(&mut queue, open(9))), Err(ErrorKind::Protocol));
    assert_eq!(kind(&run(&mut queue, open(9))), Err(ErrorKind::TooManyOpenZones));
}

#[test]
fn a_write_that_misses_the_write_granularity_is_misaligned() {
    for hides_zone_errors in [false, true] {
        let fixture = shingled(true);
        fixture.model.lock().disk.hides_zone_errors = hides_zone_errors;
        let mut queue = fixture.queue(1);
        for request in [Request::write, Request::append] {
            let refused = run(&mut queue, request(ZONE_BYTES, fixture.buffer(512)));
            assert_eq!(kind(&refused), Err(ErrorKind::Misaligned));
        }
    }
}

#[test]
fn a_write_longer_than_any_zone_is_not_sent() {
    let geometry = Geometry { size_max: 1 << 20, ..geometry(512, 10) };
    let fixture = Fixture::with(geometry, Config::default());
    let (mut queue, before) = (fixture.queue(1), fixture.model.lock().observed.requests);
    let write = Request::write(3 * ZONE_BYTES, fixture.buffer(100 << 10));
    assert_eq!(kind(&run(&mut queue, write)), Err(ErrorKind::ZoneBoundary));
    assert_eq!(fixture.model.lock().observed.requests, before);
}

#[test]
fn an_impossible_write_granularity_is_refused() {
    for granularity in [4096 + 512, 3 * 4096, 2 * ZONE_BYTES as u32] {
        let model = Model::new(Geometry { is_null: true, ..geometry(4096, 10) });
        model.lock().disk.config_patches.push((88, granularity.to_le_bytes().to_vec()));
        let error = new_device(model, HeapHal::default(), Config::default()).unwrap_err();
        assert!(error.message().contains("write granularity"), "{error}");
    }
}

#[test]
fn no_piece_lands_of_a_split_write_that_misses_the_write_granularity() {
    let fixture = shingled(true);
    let write = Request::write(ZONE_BYTES, fixture.buffer((32 << 10) + 512));
    assert_eq!(kind(&run(&mut fixture.queue(1), write)), Err(ErrorKind::Misaligned));
    assert_eq!(fixture.model.lock().disk.zones.as_ref().unwrap().active_count(), 0);
}
