//! The pieces of a split request run in parallel.

use blkring::Op::{Flush, Write, WriteZeroes};
use blkring::{ErrorKind, Flags, Limits, Request};

use crate::scripted::{Harness, buffer, zoned};

fn small_pieces(limits: &mut Limits) {
    limits.max_transfer = 1024;
}

/// Runs `request` on a device that answers everything that it has once per round trip.
fn round_trips(depth: usize, adjust: impl FnOnce(&mut Limits), request: Request) -> usize {
    let mut harness = Harness::try_new(depth, adjust).unwrap();
    harness.0.submit(request).unwrap();
    let mut count = 0;
    while let tags @ [_, ..] = &harness.started()[..] {
        tags.iter().for_each(|&tag| harness.finish(tag, Ok(0)));
        count += 1;
    }
    assert_eq!(harness.results(), [(0, Ok(0))]);
    count
}

#[test]
fn a_read_of_16_pieces_takes_at_most_3_round_trips_if_the_queue_has_room() {
    let adjust =
        |limits: &mut Limits| (limits.capacity, limits.max_transfer) = (1 << 30, 128 << 10);
    let counts = [1, 2, 4, 8, 16, 32]
        .map(|depth| round_trips(depth, adjust, Request::read(0, buffer(2 << 20))));
    assert_eq!(counts, [16, 8, 6, 3, 2, 1]);
}

#[test]
fn writes_discards_and_zero_fill_run_in_parallel_too() {
    let adjust = |limits: &mut Limits| (limits.max_transfer, limits.max_discard) = (1024, 1024);
    let len = 16 << 10;
    for request in [
        Request::write(0, buffer(len as usize)),
        Request::discard(0, len),
        Request::write_zeroes(0, len),
    ] {
        assert_eq!(round_trips(32, adjust, request), 1);
    }
}

#[test]
fn on_a_zoned_device_only_reads_run_in_parallel() {
    assert_eq!(round_trips(32, zoned, Request::read(0, buffer(8192))), 1);
    assert_eq!(round_trips(32, zoned, Request::write(0, buffer(8192))), 8);
    assert_eq!(round_trips(32, zoned, Request::write_zeroes(0, 8192)), 8);
}

#[test]
fn the_queue_accepts_its_depth_while_pieces_are_in_flight_and_keeps_zoned_writes_in_order() {
    let mut harness = Harness::new(zoned);
    harness.0.submit(Request::read(64 << 10, buffer(6144)).user_data(9)).unwrap();
    let pieces = harness.started();
    assert_eq!(pieces.len(), 6);
    for index in 0..7 {
        harness.0.submit(Request::write(index * 512, buffer(512))).unwrap();
    }
    assert!(harness.0.submit(Request::flush()).is_err());
    assert_eq!(harness.0.outstanding(), 8);

    let mut writes = harness.started();
    for &tag in pieces.iter().rev() {
        harness.finish(tag, Ok(0));
        writes.extend(harness.started());
    }
    assert_eq!(harness.offsets(&writes), [0, 512, 1024, 1536, 2048, 2560, 3072]);
    assert_eq!(harness.results(), [(9, Ok(0))]);
}

#[test]
fn requests_pass_through_a_queue_whose_pieces_have_stalled() {
    let mut harness = Harness::new(small_pieces);
    harness.0.submit(Request::read(0, buffer(64 << 10))).unwrap();
    assert_eq!(harness.started().len(), 6);
    (1..8).for_each(|id| harness.0.submit(Request::flush().user_data(id)).unwrap());
    let mut completed = Vec::new();
    while let tags @ [_, ..] = &harness.started()[..] {
        tags.iter().for_each(|&tag| harness.finish(tag, Ok(0)));
        completed.extend(harness.results().iter().map(|(id, _)| *id));
    }
    assert_eq!(completed, [1, 2, 3, 4, 5, 6, 7]);
}

#[test]
fn a_failed_piece_waits_for_the_others_and_no_more_start() {
    let mut harness = Harness::new(small_pieces);
    harness.0.submit(Request::write(0, buffer(16 << 10)).flags(Flags::FUA)).unwrap();
    let tags = harness.started();
    harness.finish(tags[2], Err(ErrorKind::Media));
    harness.finish(tags[0], Err(ErrorKind::Io));
    for index in [1, 5, 3, 4] {
        assert_eq!((harness.started(), harness.results()), (vec![], vec![]));
        harness.finish(tags[index], Ok(0));
    }
    assert_eq!(harness.results(), [(0, Err(ErrorKind::Media))]);
}

#[test]
fn the_flush_for_fua_follows_the_last_piece() {
    let mut harness = Harness::new(small_pieces);
    harness.0.submit(Request::write(0, buffer(3072)).flags(Flags::FUA)).unwrap();
    for tag in harness.started() {
        assert_eq!(harness.started(), []);
        harness.finish(tag, Ok(0));
    }
    let [flush] = harness.started()[..] else { panic!("expected one flush") };
    assert_eq!(harness.job(flush, |job| job.command().op), Flush);
}

#[test]
fn zeroing_that_began_without_fua_is_flushed_even_if_the_zero_fill_has_fua() {
    let mut harness =
        Harness::new(|limits| (limits.max_write_zeroes, limits.native_fua) = (1024, true));
    let (commands, _) = harness.run_with(Request::write_zeroes(0, 2048).flags(Flags::FUA), |job| {
        let gives_up = job.command().op == WriteZeroes && job.command().offset != 0;
        job.finish(if gives_up { Err(ErrorKind::Unsupported.into()) } else { Ok(0) });
    });
    let ops: Vec<_> = commands.iter().map(|command| command.op).collect();
    assert_eq!(ops, [WriteZeroes, WriteZeroes, Write, Flush]);
}

#[test]
fn closing_reports_every_request_and_leaks_only_what_the_device_may_touch() {
    for quiesces in [true, false] {
        let mut harness = Harness::new(small_pieces);
        harness.with(|driver, _| driver.quiesces = quiesces);
        harness.0.submit(Request::read(0, buffer(6144))).unwrap();
        // Only pieces in borrowed slots stay in flight.
        let own = harness.started()[0];
        harness.finish(own, Ok(0));
        (1..8)
            .for_each(|id| harness.0.submit(Request::read(0, buffer(512)).user_data(id)).unwrap());
        let mut seen = Vec::new();
        harness.0.close_with(|done| {
            assert_eq!(done.result.unwrap_err().kind(), ErrorKind::Aborted);
            seen.push((done.user_data, done.into_buffer().is_some()));
        });
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter((0..8).map(|id| (id, id != 0 || quiesces))));
    }
}
