//! Commands that fail with a transient status.

use std::time::Duration;

use blkring::zone::ZoneAction;
use blkring::{ErrorKind, Request};
use blkring_drivers::nvme::passthrough;
use blkring_drivers::nvme::spec::{Command, Status, io};
use blkring_tests::conformance::{Waiting, outcome};
use blkring_tests::nvme_model::{Config, DNR};

use crate::fixture::{CheckedModel, Fixture, TIMEOUT, kind};
use crate::zones::twelve_zones;

const NOT_READY: u16 = Status::NAMESPACE_NOT_READY.0;
const INTERRUPTED: u16 = Status::COMMAND_INTERRUPTED.0;
const INTERNAL: u16 = Status::INTERNAL_ERROR.0;

fn crd(index: u16) -> u16 {
    index << 11
}

fn fail(fixture: &Fixture, status_field: u16, times: usize) {
    fixture.model.lock().faults.failing_io = (status_field, times);
}

fn take_commands(fixture: &Fixture) -> u64 {
    std::mem::take(&mut fixture.model.lock().stats.io_commands)
}

#[test]
fn a_transient_error_is_retried_five_times_and_each_request_starts_afresh() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(1);
    for _ in 0..3 {
        fail(&fixture, INTERNAL, 5);
        fixture.round_trip(&mut queue, 0, fixture.buffer(20 << 10));
        assert_eq!(take_commands(&fixture), 6 + 1);
    }
    fail(&fixture, INTERNAL, usize::MAX);
    let error = fixture.run(&mut queue, fixture.read(0)).result.unwrap_err();
    assert_eq!((error.status(), error.do_not_retry()), (Some(blkring::Status::Nvme(6)), false));
    assert_eq!(take_commands(&fixture), 6);
}

#[test]
fn dnr_prevents_a_retry_and_is_kept_in_the_error() {
    let fixture = Fixture::default();
    fail(&fixture, NOT_READY | DNR | crd(1), 1);
    let error = fixture.run(&mut fixture.queue(1), fixture.read(0)).result.unwrap_err();
    assert_eq!(error.to_string(), "namespace not ready (NVMe status 0x082)");
    assert_eq!((error.kind(), error.errno(), take_commands(&fixture)), (ErrorKind::Busy, 16, 1));
    assert!(error.do_not_retry() && blkring::Error::from(error).do_not_retry());
}

#[test]
fn crd_selects_the_delay_and_other_requests_go_on_meanwhile() {
    let fixture = Fixture::new(Config { crdt: [5, 20, 90], ..Config::default() });
    let mut queue = fixture.queue(4);
    for (index, delay_ms) in [(0, 0), (1, 500), (2, 2000), (3, 9000)] {
        assert!(fixture.model.lock().acre());
        let start = fixture.now();
        fail(&fixture, INTERRUPTED | crd(index), 1);
        queue.submit(fixture.read(0)).unwrap();
        queue.poll();
        if delay_ms > 0 {
            assert_eq!(fixture.run(&mut queue, fixture.read(512)).user_data, 512);
        }
        assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
        let waited_ms = (fixture.now() - start).as_millis();
        assert!((delay_ms..delay_ms + 50).contains(&waited_ms), "{waited_ms}");
        fixture.controller.reset().unwrap();
        fixture.read_many(&mut queue, 4);
    }
    assert!(!Fixture::default().model.lock().acre());
}

#[test]
fn a_namespace_that_is_not_ready_is_given_time_without_crd() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(32);
    let start = fixture.now();
    fail(&fixture, NOT_READY, 5 * 32);
    fixture.read_many(&mut queue, 32);
    assert_eq!(((fixture.now() - start).as_secs(), take_commands(&fixture)), (3, 6 * 32));
}

#[test]
fn all_attempts_share_one_timeout() {
    let fixture = Fixture::new(Config { crdt: [0, 250, u16::MAX], ..Config::default() });
    let mut queue = fixture.queue(1);
    for (index, commands, limit) in [(3, 1, Duration::from_secs(1)), (2, 2, TIMEOUT * 3 / 2)] {
        let start = fixture.now();
        fail(&fixture, INTERRUPTED | crd(index), usize::MAX);
        let error = fixture.run(&mut queue, fixture.read(0)).result.unwrap_err();
        assert_eq!(error.status(), Some(blkring::Status::Nvme(INTERRUPTED)));
        assert!(take_commands(&fixture) == commands && fixture.now() - start < limit);
    }
    let stats = fixture.model.lock().stats.clone();
    assert_eq!((stats.aborts, stats.resets), (0, 0));
}

#[test]
fn a_change_to_a_zone_is_retried_only_if_it_was_not_executed() {
    let fixture = Fixture::new(twelve_zones());
    let mut queue = fixture.queue(4);
    let requests = || {
        [
            Request::write(0, fixture.buffer(4096)),
            Request::append(0, fixture.buffer(4096)),
            Request::write_zeroes(8192, 4096),
            Request::zone(ZoneAction::Reset, 0),
        ]
    };
    let unknown_outcomes = [Status::INTERNAL_ERROR, Status::WRITE_FAULT, Status::ABORT_REQUESTED];
    for (status, is_retried) in unknown_outcomes
        .map(|status| (status.0, false))
        .into_iter()
        .chain([(NOT_READY, true), (INTERRUPTED, true)])
    {
        for request in requests() {
            fail(&fixture, status, 1);
            assert_eq!(fixture.run(&mut queue, request).result.is_ok(), is_retried);
            assert_eq!(take_commands(&fixture), 1 + u64::from(is_retried));
        }
    }
}

#[test]
fn writes_to_a_zone_keep_their_order_across_retries() {
    let fixture = Fixture::new(twelve_zones());
    let mut queue = fixture.queue(4);
    let write = |index: u64| Request::write(index * 4096, fixture.buffer(4096));
    fail(&fixture, NOT_READY, 3);
    (0..3).for_each(|index| queue.submit(write(index)).unwrap());
    queue.poll();
    queue.submit(write(3)).unwrap();
    (0..4).for_each(|_| assert_eq!(fixture.next_completion(&mut queue).result, Ok(0)));
}

#[test]
#[allow(unsafe_code, reason = "submits a passthrough command")]
fn raw_and_admin_commands_are_retried_only_if_they_were_interrupted() {
    let fixture = Fixture::new(Config { crdt: [1, 0, 0], ..Config::default() });
    let (mut queue, flush) = (fixture.queue(1), Command::new(io::FLUSH, 1));
    for (status, error) in [(INTERRUPTED | crd(1), None), (INTERNAL, Some(ErrorKind::Io))] {
        fail(&fixture, status, 2);
        // SAFETY: the command outlives the request, and has no data.
        let request = unsafe { passthrough(&flush, None) };
        assert_eq!(kind(fixture.run(&mut queue, request).result), error);
        fixture.model.lock().faults.failing_admin = (status, 1);
        assert_eq!(kind(fixture.controller.health()), error);
    }
}

#[test]
fn a_reset_during_the_delay_loses_nothing() {
    let fixture = Fixture::new(Config { crdt: [50, 0, 0], ..Config::default() });
    let mut queue = fixture.queue(2);
    fail(&fixture, INTERRUPTED | crd(1), 1);
    queue.submit(fixture.read(0)).unwrap();
    assert!(fixture.poll_for(&mut queue, Duration::from_secs(1)).is_none());
    fixture.controller.reset().unwrap();
    assert_eq!(fixture.next_completion(&mut queue).result, Ok(0));
    assert!(fixture.poll_for(&mut queue, TIMEOUT).is_none());
    assert_eq!(take_commands(&fixture), 2);
}

#[test]
fn every_way_of_waiting_reaches_the_retry_and_a_key_sets_their_number() {
    let model = CheckedModel::new(Config { crdt: [1, 0, 0], ..Config::default() });
    let mut queue = model.open("retries=1").unwrap().queue(1).unwrap();
    for waiting in Waiting::ALL {
        model.lock().faults.failing_io = (INTERRUPTED | crd(1), 1);
        queue.submit(Request::flush()).unwrap();
        assert_eq!(waiting.next(&mut queue).result, Ok(0));
    }
    model.lock().faults.failing_io = (INTERNAL, 2);
    assert_eq!(kind(outcome(&mut queue, Request::flush())), Some(ErrorKind::Io));
    drop(queue);
    assert!(model.open("retries=256").unwrap_err().to_string().contains("retries: "));
}
