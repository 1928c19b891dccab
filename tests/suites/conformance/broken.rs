//! Devices with one defect each, and the check that must find it.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use blkring::conformance::{Options, Outcome, run};
use blkring::zone::{Zone, ZoneAction};
use blkring::{Device, ErrorKind, Extent, Flags, Op, Request};
use blkring_tests::conformance::destructive;

use crate::{CORRECT, Finish, Scripted, Start, ZONED, filled, forward, outcome};

/// Runs the whole suite, so that no other check may panic on the defect either.
#[track_caller]
fn assert_caught(device: &Device, options: &Options, name: &str, cause: &str) {
    let report = run(device, options);
    let is_caught = matches!(outcome(&report, name), Outcome::Failed(text) if text.contains(cause));
    assert!(is_caught && !report.is_success(), "{name} must find {cause:?}:\n{report}");
    assert!(!report.to_string().contains("panicked"), "{report}");
}

#[test]
fn wrong_changes_are_caught() {
    let cases: [(Start, _, _); 6] = [
        (
            |io| if io.command().flags.contains(Flags::FUA) { Ok(()) } else { forward(io) },
            "transfers::round_trips",
            "bytes are wrong",
        ),
        (
            |io| if io.command().op == Op::WriteZeroes { Ok(()) } else { forward(io) },
            "transfers::zeroes",
            "from byte 512",
        ),
        (
            |io| match io.command() {
                command if command.op == Op::Discard => {
                    io.submit(0, Request::write_zeroes(command.offset, command.len + 512))
                }
                _ => forward(io),
            },
            "transfers::discard",
            "the data at 327680",
        ),
        (
            |io| match io.command().op {
                Op::Write if io.bytes().count() > 2 => io.forward_range(0, 512, 0..512),
                _ => forward(io),
            },
            "transfers::vectored",
            "5 buffers",
        ),
        (
            |io| match io.command() {
                command if command.op == Op::Write => io.forward(0, command.offset % (4 << 20)),
                _ => forward(io),
            },
            "transfers::last_block",
            "the data at 5242368",
        ),
        (
            |io| if io.command().op == Op::Flush { Err(ErrorKind::Io.into()) } else { forward(io) },
            "transfers::round_trips",
            "Flush of 0 bytes at 0: I/O error",
        ),
    ];
    for (start, name, cause) in cases {
        let layer = Scripted { start, adjust: |limits| limits.flush_needed = true, ..CORRECT };
        assert_caught(&layer.on(filled(5 << 20)), &destructive(), name, cause);
    }
}

#[test]
fn wrong_reads_are_caught_without_writing() {
    let cases: [(Start, _, _); 4] = [
        (|_| Ok(()), "reads::sizes", "512 of 512 bytes are wrong"),
        (|_| Err(ErrorKind::Media.into()), "reads::sizes", "media error"),
        (
            |io| io.forward_range(0, io.command().offset, 0..io.command().len.min(1 << 20)),
            "reads::sizes",
            "from byte 1048576",
        ),
        (
            |io| if io.bytes().count() > 1 { io.forward(0, 512) } else { forward(io) },
            "reads::vectored",
            "5 buffers",
        ),
    ];
    for (start, name, cause) in cases {
        let device = Scripted { start, ..CORRECT }.on(filled(5 << 20));
        assert_caught(&device, &Options::default(), name, cause);
    }
}

#[test]
fn reads_that_go_wrong_only_in_a_deep_queue_are_caught() {
    static BATCH_SIZE: AtomicU32 = AtomicU32::new(0);
    let start: Start =
        |io| if BATCH_SIZE.fetch_add(1, SeqCst) > 20 { io.forward(0, 0) } else { forward(io) };
    let finish: Finish = |_, value| {
        BATCH_SIZE.store(0, SeqCst);
        value
    };
    let device = Scripted { start, finish, ..CORRECT }.on(filled(1 << 20));
    assert_caught(&device, &Options::default(), "reads::across_the_device", "reads at once");
}

#[test]
fn data_that_is_reported_as_a_hole_is_caught() {
    let finish: Finish = |io, value| {
        let command = io.command();
        if command.op != Op::Extents {
            return value;
        }
        let records = io.bytes_mut().next().unwrap();
        records[..Extent::RECORD_BYTES].copy_from_slice(&Extent::hole(command.len).to_record());
        1
    };
    let layer = Scripted { finish, adjust: |limits| limits.extents = true, ..CORRECT };
    assert_caught(&layer.on(filled(4 << 20)), &Options::default(), "reads::extents", "holds data");
    assert_caught(&layer.on(filled(4 << 20)), &destructive(), "transfers::extents", "holds data");
}

#[test]
fn wrong_zones_are_caught() {
    let ignores_finish: Start = |io| match io.command().op {
        Op::Zone(ZoneAction::Finish) => Ok(()),
        _ => forward(io),
    };
    let misplaces_appends: Finish =
        |io, value| if io.command().op == Op::Append { io.command().offset } else { value };
    let inflates_reports: Finish =
        |io, value| if io.command().op == Op::ZoneReport { u64::MAX } else { value };
    let reports_endless_zones: Finish = |io, value| {
        if io.command().op == Op::ZoneReport {
            for record in io.bytes_mut().next().unwrap().as_chunks_mut().0 {
                let Some(mut zone) = Zone::from_record(record) else { break };
                (zone.len, zone.capacity) = (u64::MAX, u64::MAX);
                *record = zone.to_record();
            }
        }
        value
    };
    for (layer, name, cause) in [
        (Scripted { start: ignores_finish, ..CORRECT }, "transitions::of_one_zone", "state: Full"),
        (
            Scripted { finish: misplaces_appends, ..CORRECT },
            "writes::append_many_at_once",
            "offset",
        ),
        (
            Scripted { finish: inflates_reports, ..CORRECT },
            "reports::stay_inside_their_buffer",
            "room",
        ),
        (
            Scripted { finish: reports_endless_zones, ..CORRECT },
            "reports::agree_with_the_limits",
            "sum",
        ),
    ] {
        let device = layer.on(blkring::open(ZONED).unwrap());
        assert_caught(&device, &destructive(), &format!("zoned::{name}"), cause);
    }
}
