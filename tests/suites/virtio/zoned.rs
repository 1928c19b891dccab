//! Tests zoned virtio-blk against the model. QEMU 7.2 does not implement it, so the tests against
//! QEMU are in the extended suite.

use blkring::zone::{ZoneAction, ZoneState, ZoneType};
use blkring::{ErrorKind, Limits, Request, ZoneLimits};
use blkring_core::zone::{ZoneSlot, ZoneTable};
use blkring_drivers::virtio::{Config, Features};
use blkring_tests::virtio_model::{
    Backend, BackendOptions, Fault, Geometry, HeapHal, Model, ZoneGeometry,
};
use blkring_tests::zoned::{self, Controller, changed};

use crate::fixture::{Fixture, drain, kind, kinds, new_device, ring_configs, run};
use crate::workloads::open_and_check_options;

pub(crate) const ZONE_BYTES: u64 = 128 << 10;

/// The last zone is a short one.
pub(crate) fn geometry(block: u32, zones: u64) -> Geometry {
    let zone_geometry = ZoneGeometry {
        size: ZONE_BYTES,
        capacity: 96 << 10,
        conventional: 2,
        max_open: 3,
        max_active: 5,
        max_append: 32 << 10,
    };
    let capacity = zones * ZONE_BYTES - ZONE_BYTES / 2;
    Geometry {
        block,
        capacity,
        size_max: 16 << 10,
        seg_max: 4,
        zone_geometry: Some(zone_geometry),
        ..Default::default()
    }
}

#[test]
fn conforms() {
    assert_conforms(false);
}

#[test]
fn conforms_if_the_device_hides_the_causes_of_errors() {
    assert_conforms(true);
}

fn assert_conforms(hides_zone_errors: bool) {
    for (block, keys) in [(512, "ring=packed"), (4096, "ring=split&indirect=off&queue-size=16")] {
        let model = Model::new(geometry(block, 14));
        model.lock().disk.hides_zone_errors = hides_zone_errors;
        for (index, state) in [(11, ZoneState::ReadOnly), (12, ZoneState::Offline)] {
            let mut device = model.lock();
            let table = device.disk.zones.as_mut().unwrap();
            table
                .load(changed(table.zone(index * ZONE_BYTES).unwrap(), |it| it.state = state))
                .unwrap();
        }
        let backend = Backend::start(&model, BackendOptions::FULL);
        zoned::conformance(&open_and_check_options(&backend.uri(keys)));
    }
}

#[test]
fn random_requests_agree_with_the_table() {
    for hides_zone_errors in [false, true] {
        let model = Model::new(geometry(4096, 10));
        model.lock().disk.hides_zone_errors = hides_zone_errors;
        let backend = Backend::start(&model, BackendOptions::FULL);
        let device = blkring::open(backend.uri("")).unwrap();
        let tally = zoned::differential(&device, Controller::Exact, 5, 1500);
        assert!(tally.accepted > 300 && tally.refused.len() >= 5, "{tally:?}");
    }
}

#[test]
fn limits_come_from_the_configuration_and_a_report() {
    let zones = Fixture::with(geometry(512, 200), Config::default()).device.limits().zones.unwrap();
    assert_eq!((zones.size, zones.count, zones.host_managed), (ZONE_BYTES, 200, true));
    assert_eq!((zones.max_open, zones.max_active, zones.max_append), (3, 5, 32 << 10));
    assert_eq!((zones.sequential_from, zones.max_capacity), (2 * ZONE_BYTES, 96 << 10));
}

#[test]
fn actions_on_all_zones_span_several_reports_and_run_one_at_a_time() {
    for config in ring_configs() {
        let fixture = Fixture::with(Geometry { is_null: true, ..geometry(512, 200) }, config);
        let mut queue = fixture.queue(4);
        let used = [2, 62, 63, 126, 199].map(|index| index * ZONE_BYTES);
        for start in used {
            assert_eq!(
                run(&mut queue, Request::append(start, fixture.buffer(512))).result,
                Ok(start)
            );
        }
        let states = || {
            used.map(|start| {
                fixture.model.lock().disk.zones.as_ref().unwrap().zone(start).unwrap().state
            })
        };
        for action in [ZoneAction::Close, ZoneAction::Open] {
            queue.submit(Request::all_zones(action)).unwrap();
        }
        assert_eq!(kinds(&drain(&mut queue)), [Ok(0), Err(ErrorKind::TooManyOpenZones)]);
        assert_eq!(states(), [ZoneState::Closed; 5]);
        assert_eq!(run(&mut queue, Request::all_zones(ZoneAction::Finish)).result, Ok(0));
        assert_eq!(states(), [ZoneState::Full; 5]);
    }
}

#[test]
fn a_reset_fails_an_action_on_all_zones() {
    let fixture = Fixture::with(geometry(512, 100), Config::default());
    let mut queue = fixture.queue(2);
    fixture.model.lock().faults.extend([Fault::None, Fault::Id(77)]);
    let finish = || Request::all_zones(ZoneAction::Finish);
    assert_eq!(kind(&run(&mut queue, finish())), Err(ErrorKind::Protocol));
    run(&mut queue, Request::append(2 * ZONE_BYTES, fixture.buffer(512))).result.unwrap();
    assert_eq!(kind(&run(&mut queue, finish())), Ok(0));
    assert_eq!(fixture.model.lock().disk.zones.as_ref().unwrap().active_count(), 0);
}

#[test]
fn append_sectors_and_zone_counts_are_bounds_checked() {
    let fixture = Fixture::with(geometry(512, 10), Config::default());
    let mut queue = fixture.queue(1);
    for report_skew in [ZONE_BYTES / 512, 1 << 50, u64::MAX - 100] {
        fixture.model.lock().disk.report_skew = report_skew;
        let append = run(&mut queue, Request::append(2 * ZONE_BYTES, fixture.buffer(512)));
        assert_eq!(kind(&append), Err(ErrorKind::Protocol));
        assert_eq!(
            run(&mut queue, Request::zone_report(0, fixture.buffer(3 * 64))).zones().count(),
            3
        );
        assert_eq!(
            run(&mut queue, Request::zone_report(8 * ZONE_BYTES, fixture.buffer(4096)))
                .zones()
                .count(),
            2
        );
    }
    // Each starts in its zone's last sector, and would end beyond it.
    for (zone, len) in [(3, ZONE_BYTES), (9, ZONE_BYTES / 2)] {
        fixture.model.lock().disk.report_skew = len / 512 - 1;
        let append = run(&mut queue, Request::append(zone * ZONE_BYTES, fixture.buffer(1024)));
        assert_eq!(kind(&append), Err(ErrorKind::Protocol));
    }
    fixture.model.lock().disk.report_skew = 1u64.wrapping_neg();
    let empty = run(&mut queue, Request::zone_report(0, fixture.buffer(64)));
    assert_eq!(kind(&empty), Err(ErrorKind::Protocol));
}

#[test]
fn a_new_queue_reports_no_zone_beyond_the_size_that_it_knows() {
    let fixture = Fixture::with(geometry(512, 10), Config::default());
    fixture.model.lock().resize(4 * ZONE_BYTES);
    let mut queue = fixture.queue(1);
    assert_eq!(queue.limits().capacity, 4 * ZONE_BYTES);
    assert_eq!(run(&mut queue, Request::zone_report(0, fixture.buffer(4096))).zones().count(), 4);
}

#[test]
fn zone_actions_are_unsupported_without_zones() {
    let fixture = Fixture::new(Config::default());
    let error = run(&mut fixture.queue(1), Request::zone(ZoneAction::Reset, 0)).result.unwrap_err();
    assert_eq!(error.errno(), libc::ENOTSUP);
}

/// A device of ten zones that are written in units of 4 KiB, though its blocks are 512 bytes.
pub(crate) fn shingled(host_managed: bool) -> Fixture {
    let geometry = Geometry { size_max: 5 << 10, seg_max: 2, ..geometry(512, 10) };
    let mut zones = ZoneLimits::new(ZONE_BYTES, 10, 4096);
    (zones.host_managed, zones.sequential_from, zones.max_append) = (host_managed, 0, 8192);
    let mut limits = Limits::new(geometry.capacity, 512);
    limits.zones = Some(zones);
    let (model, hal) = (Model::new(geometry), HeapHal::default());
    model.lock().disk.zones = Some(ZoneTable::new(&limits, vec![ZoneSlot::new(); 10]).unwrap());
    model
        .lock()
        .disk
        .config_patches
        .push((88, vec![0, 16, 0, 0, if host_managed { 1 } else { 2 }]));
    Fixture {
        device: new_device(model.clone(), hal.clone(), Config::default()).unwrap(),
        model,
        hal,
    }
}

#[test]
fn a_split_write_keeps_the_write_granularity() {
    let fixture = shingled(true);
    assert_eq!(
        run(&mut fixture.queue(1), Request::write(ZONE_BYTES, fixture.buffer(32 << 10))).result,
        Ok(0)
    );
    let zone = fixture.model.lock().disk.zones.as_ref().unwrap().zone(ZONE_BYTES).unwrap();
    assert_eq!(zone.write_pointer, ZONE_BYTES + (32 << 10));
}

#[test]
fn discard_is_accepted_only_if_the_zones_are_not_host_managed() {
    for host_managed in [true, false] {
        let fixture = shingled(host_managed);
        assert_eq!(fixture.device.limits().zones.unwrap().host_managed, host_managed);
        assert_eq!(
            fixture.model.lock().observed.features & Features::DISCARD.bits() == 0,
            host_managed
        );
    }
}

#[test]
fn a_host_aware_zone_may_refuse_an_append() {
    let fixture = shingled(false);
    let mut queue = fixture.queue(1);
    let report = run(&mut queue, Request::zone_report(0, fixture.buffer(64)));
    assert_eq!(report.zones().next().unwrap().kind, ZoneType::SequentialPreferred);
    fixture.model.lock().faults.push_back(Fault::Status(3));
    let append = run(&mut queue, Request::append(0, fixture.buffer(4096)));
    assert_eq!(kind(&append), Err(ErrorKind::ZoneTransition));
}
