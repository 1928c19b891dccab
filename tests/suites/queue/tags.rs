//! Tags and time-outs, as a driver uses them.

use std::time::Duration;

use blkring::driver::{Tag, Watchdog};
use blkring::{MAX_DEPTH, Request};

use crate::scripted::Harness;

#[test]
fn only_the_tag_in_flight_is_found() {
    for depth in [1, 7, 8, MAX_DEPTH] {
        let mut harness = Harness::try_new(depth, |_| ()).unwrap();
        let mut previous = None;
        for _ in 0..3 {
            harness.0.submit(Request::flush()).unwrap();
            let tag = harness.started()[0];
            assert_ne!(previous.replace(tag), Some(tag));
            let found = harness.with(|_, jobs| {
                (0..=u16::MAX).filter(|&id| jobs.get(Tag(id)).is_some()).collect::<Vec<_>>()
            });
            assert_eq!(found, [tag.0]);
            harness.job(tag, |job| job.finish(Ok(0)));
            assert!(harness.with(|_, jobs| jobs.get(tag).is_none()));
            assert_eq!(harness.0.pop().unwrap().result, Ok(0));
        }
    }
}

#[test]
fn no_tag_is_all_ones() {
    let mut harness = Harness::new(|_| ());
    for _ in 0..10_000 {
        (0..8).for_each(|_| harness.0.submit(Request::flush()).unwrap());
        for tag in harness.started() {
            assert_ne!(tag, Tag(u16::MAX));
            harness.job(tag, |job| job.finish(Ok(0)));
        }
        while harness.0.pop().is_some() {}
    }
}

#[test]
fn the_watchdog_times_each_job_from_its_own_start() {
    let (mut harness, mut watchdog) = (Harness::new(|_| ()), Watchdog::new(Duration::from_secs(4)));
    let mut overdue = |harness: &mut Harness, seconds| {
        harness.with(|_, jobs| watchdog.overdue(Duration::from_secs(seconds), jobs))
    };
    harness.0.submit(Request::flush()).unwrap();
    let first = harness.started()[0];
    assert_eq!([100, 103].map(|now| overdue(&mut harness, now)), [None, None]);
    harness.job(first, |job| job.finish(Ok(0)));
    assert!(harness.0.pop().is_some());
    harness.0.submit(Request::flush()).unwrap();
    let second = harness.started()[0];
    assert_eq!([104, 107, 108].map(|now| overdue(&mut harness, now)), [None, None, Some(second)]);
}
