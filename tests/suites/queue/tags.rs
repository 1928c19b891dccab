//! Tags and time-outs, as a driver uses them.

use std::time::Duration;

use blkring::driver::{Tag, Watchdog};
use blkring::{MAX_DEPTH, Request};

use crate::scripted::Bench;

#[test]
fn only_the_tag_in_flight_is_found() {
    for depth in [1, 7, 8, MAX_DEPTH] {
        let mut bench = Bench::try_new(depth, |_| ()).unwrap();
        let mut previous = None;
        for _ in 0..3 {
            bench.0.submit(Request::flush()).unwrap();
            let tag = bench.started()[0];
            assert_ne!(previous.replace(tag), Some(tag));
            let found = bench.with(|_, jobs| {
                (0..=u16::MAX).filter(|&id| jobs.get(Tag(id)).is_some()).collect::<Vec<_>>()
            });
            assert_eq!(found, [tag.0]);
            bench.job(tag, |job| job.finish(Ok(0)));
            assert!(bench.with(|_, jobs| jobs.get(tag).is_none()));
            assert_eq!(bench.0.pop().unwrap().result, Ok(0));
        }
    }
}

#[test]
fn no_tag_is_all_ones() {
    let mut bench = Bench::new(|_| ());
    for _ in 0..10_000 {
        (0..8).for_each(|_| bench.0.submit(Request::flush()).unwrap());
        for tag in bench.started() {
            assert_ne!(tag, Tag(u16::MAX));
            bench.job(tag, |job| job.finish(Ok(0)));
        }
        while bench.0.pop().is_some() {}
    }
}

#[test]
fn the_watchdog_blames_a_job_only_for_its_own_time() {
    let (mut bench, mut watchdog) = (Bench::new(|_| ()), Watchdog::new(Duration::from_secs(4)));
    let mut overdue = |bench: &mut Bench, seconds| {
        bench.with(|_, jobs| watchdog.overdue(Duration::from_secs(seconds), jobs))
    };
    bench.0.submit(Request::flush()).unwrap();
    let first = bench.started()[0];
    assert_eq!([100, 103].map(|now| overdue(&mut bench, now)), [None, None]);
    bench.job(first, |job| job.finish(Ok(0)));
    assert!(bench.0.pop().is_some());
    bench.0.submit(Request::flush()).unwrap();
    let second = bench.started()[0];
    assert_eq!([104, 107, 108].map(|now| overdue(&mut bench, now)), [None, None, Some(second)]);
}
