//! Cancellation and deadlines in the core.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blkring::ErrorKind::{Aborted, TimedOut, Unsupported};
use blkring::driver::Tag;
use blkring::zone::ZoneAction;
use blkring::{Flags, Request};

use crate::scripted::{Harness, buffer, zoned};

fn read(id: u64) -> Request {
    Request::read(id * 512, buffer(512)).user_data(id)
}

fn cancelled(harness: &mut Harness) -> Vec<Tag> {
    harness.with(|driver, _| std::mem::take(&mut driver.cancelled))
}

#[test]
fn a_staged_request_is_cancelled_at_once_and_the_others_keep_their_order() {
    let mut harness = Harness::new(|_| ());
    (0..4).for_each(|id| harness.0.submit(read(id)).unwrap());
    assert!(harness.0.cancel(1));
    assert!(!harness.0.cancel(1) && !harness.0.cancel(9));
    let done = harness.0.pop().unwrap();
    assert_eq!((done.user_data, done.result.unwrap_err().kind()), (1, Aborted));
    assert!(done.into_buffer().is_some());
    let tags = harness.started();
    assert_eq!((harness.offsets(&tags), cancelled(&mut harness)), (vec![0, 1024, 1536], vec![]));
}

#[test]
fn a_request_in_flight_ends_when_the_driver_says_so_and_may_succeed() {
    for result in [Ok(0), Err(Aborted)] {
        let mut harness = Harness::new(|_| ());
        (0..2).for_each(|id| harness.0.submit(read(id)).unwrap());
        let tags = harness.started();
        assert!(harness.0.cancel(1) && harness.0.cancel(1));
        assert_eq!((cancelled(&mut harness), harness.results()), (vec![tags[1]], vec![]));
        assert!(harness.job(tags[1], |job| job.is_cancelled()));
        assert!(!harness.job(tags[0], |job| job.is_cancelled()));
        harness.finish(tags[1], result);
        assert!(!harness.0.cancel(1), "it has completed");
        assert_eq!(harness.results(), [(1, result)]);
        assert!(!harness.0.cancel(1), "its slot is free");
    }
}

#[test]
fn a_split_request_starts_no_further_piece() {
    let mut harness = Harness::new(|limits| limits.max_transfer = 1024);
    harness.0.submit(Request::read(0, buffer(16 << 10))).unwrap();
    let mut tags = harness.started();
    harness.finish(tags.remove(0), Ok(0));
    harness.0.cancel(0);
    assert_eq!(cancelled(&mut harness), tags);
    for tag in tags {
        assert_eq!((harness.started(), harness.results()), (vec![], vec![]));
        harness.finish(tag, Ok(0));
    }
    assert_eq!(harness.results(), [(0, Err(Aborted))]);
}

#[test]
fn a_cancelled_write_does_not_succeed_without_its_flush_for_fua() {
    let mut harness = Harness::new(|_| ());
    harness.0.submit(Request::write(0, buffer(512)).flags(Flags::FUA)).unwrap();
    let tag = harness.started()[0];
    harness.0.cancel(0);
    harness.finish(tag, Ok(0));
    assert_eq!(harness.results(), [(0, Err(Aborted))]);
}

#[test]
fn a_cancelled_job_that_is_put_back_does_not_start_again_unless_it_runs_in_steps() {
    let mut harness = Harness::new(zoned);
    harness.0.submit(read(0)).unwrap();
    harness.0.submit(Request::all_zones(ZoneAction::Finish)).unwrap();
    let tags = harness.started();
    harness.0.cancel(0);
    tags.iter().for_each(|&tag| harness.job(tag, |job| job.put_back()));
    let [step] = harness.started()[..] else { panic!("expected the action on all zones") };
    harness.finish(step, Ok(0));
    assert_eq!(harness.results(), [(0, Err(Aborted)), (0, Ok(0))]);
}

#[test]
fn zoned_writes_stay_behind_a_cancelled_one_until_the_device_has_ended_it() {
    let mut harness = Harness::new(zoned);
    for (id, offset, len) in [(0, 0, 3072), (1, 3072, 512), (2, 3584, 512), (3, 4096, 512)] {
        harness.0.submit(Request::write(offset, buffer(len)).user_data(id)).unwrap();
    }
    let first = harness.started()[0];
    harness.0.cancel(2);
    harness.0.cancel(0);
    assert_eq!((harness.results(), harness.started()), (vec![(2, Err(Aborted))], vec![]));
    harness.finish(first, Ok(0));
    let tags = harness.started();
    assert_eq!(harness.offsets(&tags), [3072, 4096]);
}

#[test]
fn a_request_that_waits_for_a_slot_is_cancelled_without_reaching_the_device() {
    let mut harness = Harness::new(|limits| limits.max_transfer = 1024);
    harness.0.submit(Request::read(0, buffer(6144))).unwrap();
    let pieces = harness.started();
    (1..8).for_each(|id| harness.0.submit(read(id)).unwrap());
    assert_eq!(harness.started().len(), 2);
    assert!(harness.0.cancel(6));
    harness.finish(pieces[3], Ok(0));
    assert_eq!((harness.started(), harness.results()), (vec![], vec![(6, Err(Aborted))]));
}

#[test]
fn deadlines_pass_in_their_own_order_and_never_early() {
    let mut harness = Harness::new(|_| ());
    let time_ms = harness.manual_clock();
    let ms = Duration::from_millis;
    time_ms.store(100, Relaxed);
    harness.0.submit(read(0).timeout(ms(20))).unwrap();
    harness.0.submit(read(1).timeout(ms(10))).unwrap();
    harness.0.submit(read(2).timeout(Duration::MAX)).unwrap();
    harness.0.submit(read(3).timeout(Duration::ZERO)).unwrap();
    let tags = harness.started();
    assert_eq!((tags.len(), harness.results()), (3, vec![(3, Err(TimedOut))]));
    assert!(harness.job(tags[0], |job| job.plain_segment().is_some()), "it takes the fast path");

    for (deadline_ms, id) in [(110, 1), (120, 0)] {
        assert_eq!(harness.0.next_deadline(), Some(ms(deadline_ms)));
        time_ms.store(deadline_ms - 1, Relaxed);
        harness.0.poll();
        assert_eq!(cancelled(&mut harness), []);
        time_ms.store(deadline_ms, Relaxed);
        harness.0.poll();
        assert_eq!((cancelled(&mut harness), harness.results()), (vec![tags[id]], vec![]));
        harness.finish(tags[id], Err(Aborted));
        assert_eq!(harness.results(), [(id as u64, Err(TimedOut))]);
    }
    assert_eq!((harness.0.next_deadline(), harness.0.counters().timeouts), (None, 3));
}

#[test]
fn a_deadline_does_not_pass_to_the_next_request_in_its_slot() {
    let mut harness = Harness::try_new(1, |_| ()).unwrap();
    let time_ms = harness.manual_clock();
    harness.run(read(0).timeout(Duration::from_millis(5)));
    harness.0.submit(read(1)).unwrap();
    time_ms.store(10, Relaxed);
    assert_eq!((harness.started().len(), cancelled(&mut harness)), (1, vec![]));
}

#[test]
fn a_time_out_needs_a_clock() {
    let request = read(0).timeout(Duration::from_secs(1));
    let (commands, result) = Harness::new(|_| ()).run_with(request, |_| ());
    assert_eq!((commands, result.unwrap_err().kind()), (vec![], Unsupported));
}
