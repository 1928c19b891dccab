//! The commands that reach a device for a request that is split, emulated or refused.

use blkring::Op::{Append, Discard, Flush, Read, Write, WriteZeroes};
use blkring::{BufferList, ErrorKind, Flags, Limits, Request, ZoneLimits};

use crate::scripted::{Harness, buffer, summarise, zoned};

/// A list of buffers, each given as its offset into a page and its length.
fn list(parts: &[(usize, usize)]) -> BufferList {
    let mut list = BufferList::new(buffer(4096)).unwrap();
    parts.iter().for_each(|&(skip, len)| list.push(buffer(skip + len).split_off(skip)).unwrap());
    list
}

#[test]
fn a_large_transfer_is_split_and_each_piece_gets_its_own_memory() {
    let mut harness = Harness::new(|limits| limits.max_transfer = 1100);
    let memory = buffer(2560);
    let (start, mut seen) = (memory.as_ptr().addr(), Vec::new());
    let (commands, result) = harness.run_with(Request::read(512, memory), |job| {
        let segment = job.contiguous().unwrap();
        seen.push((segment.as_ptr().addr() - start, segment.len()));
        job.finish(Ok(0));
    });
    assert_eq!(summarise(&commands), [(Read, 512, 1024), (Read, 1536, 1024), (Read, 2560, 512)]);
    assert_eq!((seen, result), (vec![(0, 1024), (1024, 1024), (2048, 512)], Ok(0)));
}

#[test]
fn segment_limits_split_on_whole_blocks() {
    let mut harness =
        Harness::new(|limits| (limits.max_segments, limits.max_segment_len) = (2, 1024));
    let request = Request::write_vectored(0, list(&[(0, 100), (0, 700), (0, 3296)]));
    assert_eq!(
        harness.run(request),
        [(Write, 0, 512), (Write, 512, 1024), (Write, 1536, 2048), (Write, 3584, 512)]
    );
    let mut harness = Harness::new(|limits| limits.segment_boundary = 4096);
    let request = Request::write_vectored(0, list(&[(3584, 512), (0, 512), (0, 4096), (512, 512)]));
    assert_eq!(harness.run(request), [(Write, 0, 1024), (Write, 1024, 4096), (Write, 5120, 512)]);
}

#[test]
fn a_request_whose_later_piece_is_impossible_sends_nothing() {
    let mut harness = Harness::new(|limits| limits.max_segments = 1);
    let request = Request::write_vectored(0, list(&[(0, 512), (0, 100), (0, 412)]));
    let (commands, result) = harness.run_with(request, |job| job.finish(Ok(0)));
    assert_eq!((commands, result.unwrap_err().kind()), (vec![], ErrorKind::Misaligned));
}

#[test]
fn fua_is_passed_on_emulated_or_dropped() {
    let write = || Request::write(0, buffer(512)).flags(Flags::FUA);
    let flags = |adjust: fn(&mut Limits)| {
        let (commands, _) = Harness::new(adjust).run_with(write(), |job| job.finish(Ok(0)));
        commands.iter().map(|command| (command.op, command.flags)).collect::<Vec<_>>()
    };
    assert_eq!(flags(|limits| limits.native_fua = true), [(Write, Flags::FUA)]);
    assert_eq!(flags(|_| ()), [(Write, Flags::empty()), (Flush, Flags::empty())]);
    assert_eq!(flags(|limits| limits.flush_needed = false), [(Write, Flags::empty())]);
}

#[test]
fn a_failed_flush_fails_its_fua_write_and_a_failed_write_is_not_flushed() {
    for (failing, count) in [(Write, 1), (Flush, 2)] {
        let (commands, result) = Harness::new(|_| ()).run_with(
            Request::write(0, buffer(512)).flags(Flags::FUA),
            |job| {
                let fails = job.command().op == failing;
                job.finish(if fails { Err(ErrorKind::Media.into()) } else { Ok(0) });
            },
        );
        assert_eq!((commands.len(), result), (count, Err(ErrorKind::Media.into())));
    }
}

#[test]
fn zeros_are_written_where_the_device_cannot_zero() {
    let mut harness = Harness::new(|_| ());
    assert_eq!(
        harness.run(Request::write_zeroes(512, 66_048).flags(Flags::FUA)),
        [(Write, 512, 65_536), (Write, 66_048, 512), (Flush, 0, 0)]
    );
    let fast = Request::write_zeroes(0, 512).flags(Flags::NO_FALLBACK);
    assert_eq!(harness.run_with(fast, |_| ()).1.unwrap_err().kind(), ErrorKind::Unsupported);
}

#[test]
fn zeros_are_written_from_where_the_device_gave_up() {
    let mut harness = Harness::new(|limits| limits.max_write_zeroes = 1024);
    let (commands, result) = harness.run_with(Request::write_zeroes(0, 3072), |job| {
        let command = job.command();
        assert!(job.bytes().flatten().all(|&byte| byte == 0));
        let gives_up = command.op == WriteZeroes && command.offset != 0;
        job.finish(if gives_up { Err(ErrorKind::Unsupported.into()) } else { Ok(0) });
    });
    assert_eq!(
        (summarise(&commands), result),
        (
            vec![
                (WriteZeroes, 0, 1024),
                (WriteZeroes, 1024, 1024),
                (WriteZeroes, 2048, 1024),
                (Write, 1024, 2048)
            ],
            Ok(0)
        )
    );
}

#[test]
fn a_discard_is_split_on_its_alignment() {
    let mut harness =
        Harness::new(|limits| (limits.max_discard, limits.discard_alignment) = (8192, 4096));
    assert_eq!(
        harness.run(Request::discard(512, 16_384)),
        [(Discard, 512, 7680), (Discard, 8192, 8192), (Discard, 16_384, 512)]
    );
}

#[test]
fn a_short_transfer_is_finished_and_a_stuck_one_fails() {
    let mut harness = Harness::new(|_| ());
    let (commands, result) =
        harness.run_with(Request::read(0, buffer(1536)), |job| job.advance(512));
    assert_eq!(
        (summarise(&commands), result),
        (vec![(Read, 0, 1536), (Read, 512, 1024), (Read, 1024, 512)], Ok(0))
    );
    for len in [0, 2048] {
        let (commands, result) =
            harness.run_with(Request::read(0, buffer(1536)), |job| job.advance(len));
        assert_eq!((commands.len(), result.unwrap_err().kind()), (1, ErrorKind::Io));
    }
}

#[test]
fn a_device_that_has_grown_is_asked_before_a_request_is_refused() {
    let mut harness = Harness::new(|_| ());
    harness.with(|driver, _| driver.capacity = Some(2 << 20));
    assert_eq!(harness.run(Request::read(1 << 20, buffer(512))), [(Read, 1 << 20, 512)]);
    assert_eq!(harness.0.limits().capacity, 2 << 20);
}

#[test]
fn writes_wait_behind_a_split_write_on_a_zoned_device() {
    let mut harness = Harness::new(zoned);
    for (offset, len) in [(0, 2048), (2048, 512), (2560, 1536), (4096, 512)] {
        harness.0.submit(Request::write(offset, buffer(len))).unwrap();
    }
    let mut batches = Vec::new();
    while let tags @ [_, ..] = &harness.started()[..] {
        batches.push(
            tags.iter()
                .map(|&tag| harness.job(tag, |job| job.command().offset))
                .collect::<Vec<_>>(),
        );
        tags.iter().rev().for_each(|&tag| harness.job(tag, |job| job.finish(Ok(0))));
    }
    assert_eq!(batches, [vec![0], vec![1024], vec![2048, 2560], vec![3584], vec![4096]]);
}

#[test]
fn zone_rules_are_kept_before_anything_is_sent() {
    let mut harness = Harness::new(zoned);
    for (request, kind) in [
        (Request::append(0, buffer(1536)), ErrorKind::TooLarge),
        (Request::append(512, buffer(512)), ErrorKind::Misaligned),
        (Request::write(47 << 10, buffer(2048)), ErrorKind::ZoneBoundary),
    ] {
        let (commands, result) = harness.run_with(request, |_| ());
        assert_eq!((commands, result.unwrap_err().kind()), (vec![], kind));
    }
    assert_eq!(
        harness.run(Request::read(65_024, buffer(1024))),
        [(Read, 65_024, 512), (Read, 65_536, 512)]
    );
}

#[test]
fn an_append_keeps_its_offset_across_the_flush_for_fua() {
    let (commands, result) =
        Harness::new(zoned).run_with(Request::append(0, buffer(512)).flags(Flags::FUA), |job| {
            let value = if job.command().op == Append { 4096 } else { 0 };
            job.finish(Ok(value));
        });
    assert_eq!((summarise(&commands), result), (vec![(Append, 0, 512), (Flush, 0, 0)], Ok(4096)));
}

#[test]
fn impossible_limits_are_refused() {
    let cases: [fn(&mut Limits); 6] = [
        |limits| limits.request_alignment = 0,
        |limits| limits.request_alignment = 520,
        |limits| limits.max_transfer = 256,
        |limits| limits.max_segments = 0,
        |limits| limits.capacity = u64::MAX,
        |limits| limits.zones = Some(ZoneLimits::new(0, 1, 512)),
    ];
    for adjust in cases {
        assert_eq!(
            Harness::try_new(1, adjust).err().map(|error| error.kind()),
            Some(ErrorKind::Protocol)
        );
    }
}
