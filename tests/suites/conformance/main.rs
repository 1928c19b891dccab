//! The conformance suite itself: it catches broken devices, survives them, and changes only what it
//! says.

mod broken;
mod stalls;

use blkring::conformance::{Options, Outcome, Report, run};
use blkring::layer::{Io, Layer, LayerQueue};
use blkring::{Device, Limits, Op, RequestError, Result};
use blkring_tests::conformance::{AREA_BYTES, assert_holds, destructive, pattern};

const ZONED: &str = "mem:?size=2M&zone-size=128k&max-open=3&max-active=5";

type Start = fn(&mut Io<'_>) -> Result<(), RequestError>;
type Finish = fn(&mut Io<'_>, u64) -> u64;

/// A layer that forwards everything, except where one of its functions has been replaced.
#[derive(Clone, Copy)]
struct Scripted {
    start: Start,
    /// Sees each request that has succeeded, and returns its value.
    finish: Finish,
    adjust: fn(&mut Limits),
}

const CORRECT: Scripted = Scripted { start: forward, finish: |_, value| value, adjust: |_| {} };

fn forward(io: &mut Io<'_>) -> Result<(), RequestError> {
    io.forward(0, io.command().offset)
}

impl Scripted {
    fn on(self, disk: Device) -> Device {
        Device::from_layer(ScriptedLayer(self, disk.limits()), vec![disk]).unwrap()
    }
}

struct ScriptedLayer(Scripted, Limits);

impl Layer for ScriptedLayer {
    type Queue = Scripted;

    fn name(&self) -> &'static str {
        "scripted"
    }

    fn adjust_limits(&self, limits: &mut Limits) {
        limits.zones = self.1.zones;
        (self.0.adjust)(limits);
    }

    fn queue(&self, _: usize) -> Result<Scripted> {
        Ok(self.0)
    }
}

impl LayerQueue for Scripted {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        (self.start)(io)
    }

    fn finish(
        &mut self,
        io: &mut Io<'_>,
        result: Result<u64, RequestError>,
    ) -> Result<u64, RequestError> {
        result.map(|value| (self.finish)(io, value))
    }
}

/// A RAM disk that is full of random data.
fn filled(size_bytes: usize) -> Device {
    let disk = blkring::open(format!("mem:?size={size_bytes}")).unwrap();
    disk.write_at(0, &pattern(1000, size_bytes)).unwrap();
    disk
}

#[track_caller]
fn outcome<'a>(report: &'a Report, name: &str) -> &'a Outcome {
    &report.checks.iter().find(|check| check.name == name).expect(name).outcome
}

fn passed(report: &Report) -> Vec<&'static str> {
    assert!(report.is_success(), "{report}");
    let checks = report.checks.iter().filter(|check| check.outcome == Outcome::Passed);
    checks.map(|check| check.name).collect()
}

#[test]
fn by_default_nothing_that_changes_data_reaches_the_driver() {
    let start: Start = |io| {
        assert!(!io.command().op.modifies(), "{:?}", io.command());
        forward(io)
    };
    let zoned = blkring::open(ZONED).unwrap();
    for (disk, least) in [(filled(5 << 20), 13), (zoned, 17)] {
        let report = run(&Scripted { start, ..CORRECT }.on(disk), &Options::default());
        assert!(passed(&report).len() >= least, "{report}");
    }
}

#[test]
fn a_destructive_run_changes_only_its_area_with_any_block_size() {
    let adjustments: [fn(&mut Limits); 3] = [
        |_| {},
        |limits| (limits.request_alignment, limits.buffer_alignment) = (16 << 10, 512),
        |limits| (limits.request_alignment, limits.buffer_alignment) = (64 << 10, 64 << 10),
    ];
    for adjust in adjustments {
        let disk = filled(6 << 20);
        let device = Scripted { adjust, ..CORRECT }.on(disk.clone());
        assert!(passed(&run(&device, &destructive())).len() >= 26);
        let end = (6 << 20) - device.limits().request_alignment as usize;
        assert_holds(&disk, AREA_BYTES, &pattern(1000, 6 << 20)[AREA_BYTES as usize..end]);
    }
}

#[test]
fn zones_larger_than_any_request_are_filled_in_pieces() {
    let start: Start = |io| {
        assert!(io.command().op != Op::Write || io.command().len <= 17 << 20);
        forward(io)
    };
    let disk = blkring::open("mem:?size=80M&zone-size=20M").unwrap();
    let mut options = destructive();
    options.filter = "_capacity".into();
    assert_eq!(passed(&run(&Scripted { start, ..CORRECT }.on(disk), &options)).len(), 2);
}

#[test]
fn a_check_that_cannot_be_made_gives_the_reason() {
    for (uri, name, reason) in [
        ("mem:?size=1M", "transfers::zeroes", "smaller than 4 MiB"),
        ("mem:?size=512", "reads::sizes", "less than 65536 bytes"),
        ("mem:?size=8M&read-only=on", "transfers::zeroes", "read-only"),
        ("mem:?size=1M", "zoned::writes::move_the_pointer", "not zoned"),
        ("mem:?size=128k&zone-size=128k", "zoned::writes::move_the_pointer", "fewer than four"),
        (
            "mem:?size=512k&zone-size=128k&max-active=4",
            "zoned::refusals::over_the_active_limit",
            "5",
        ),
    ] {
        let report = run(&blkring::open(uri).unwrap(), &destructive());
        let is_explained =
            matches!(outcome(&report, name), Outcome::NotApplicable(text) if text.contains(reason));
        assert!(report.is_success() && is_explained, "{uri}:\n{report}");
    }
}
