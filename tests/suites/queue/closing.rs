//! Closing a queue accounts for every request that it has accepted.

use std::time::Duration;

use blkring::{Completion, ErrorKind, Request};

use crate::scripted::{Harness, buffer};
use crate::waiting::ManualDevice;

/// The user data, the kind of error, and whether the buffer came back.
fn summary(completion: Completion) -> (u64, Option<ErrorKind>, bool) {
    let kind = completion.result.err().map(|error| error.kind());
    (completion.user_data, kind, completion.into_buffer().is_some())
}

#[test]
fn each_request_is_reported_whether_done_in_flight_or_staged() {
    for quiesces in [true, false] {
        let mut harness = Harness::new(|_| ());
        harness.with(|driver, _| driver.quiesces = quiesces);
        let write = |id| Request::write(0, buffer(512)).user_data(id);
        (0..2).for_each(|id| harness.0.submit(write(id)).unwrap());
        let first = harness.started()[0];
        harness.job(first, |job| job.finish(Ok(0)));
        harness.0.submit(write(2)).unwrap();

        let mut found = Vec::new();
        assert_eq!(harness.0.close_with(|completion| found.push(summary(completion))), quiesces);
        found.sort_by_key(|(id, ..)| *id);
        let aborted = Some(ErrorKind::Aborted);
        assert_eq!(found, [(0, None, true), (1, aborted, quiesces), (2, aborted, true)]);
    }
}

#[test]
fn a_shutdown_aborts_what_does_not_finish_in_time() {
    let (_device, mut queue) = ManualDevice::open(Duration::MAX);
    queue.submit(Request::write(0, buffer(512)).user_data(5)).unwrap();
    let closed = queue.shutdown(Duration::from_millis(10));
    assert!(closed.is_quiesced);
    let found: Vec<_> = closed.completions.into_iter().map(summary).collect();
    assert_eq!(found, [(5, Some(ErrorKind::Aborted), true)]);
}
