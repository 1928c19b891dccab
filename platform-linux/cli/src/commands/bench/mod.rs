//! `blkring bench`.
//!
//! A [`plan`] says which request comes next. The [`plain`] loop runs the simple plans with as few
//! instructions as it can; the [`tracked`] loop remembers each request, for verifying and for zones.

mod pattern;
mod plain;
mod plan;
mod report;
mod tally;
mod team;
mod tracked;
mod workload;
mod zoned;

use std::ffi::OsString;
use std::time::Duration;

use blkring::{Context, Device, MAX_DEPTH, Result, Uri, parse_duration, parse_size};
use clap::{ValueEnum, ValueHint};

use crate::devices;
use crate::failure::{Outcome, refusal};
use crate::output::{Format, Out};
use report::Report;
use workload::Workload;

const SCRATCH_BYTES: u64 = 64 << 20;
const MAX_BLOCK_BYTES: u64 = 1 << 30;
/// All buffers are touched, so more would invite the out-of-memory killer.
const MAX_BUFFER_BYTES: u64 = 4 << 30;
const MAX_QUEUES: u64 = 1024;

/// Measure a device's rate and latency
///
/// With no URI it makes a temporary file, fills it and measures that. It never writes to a named
/// device without --force.
#[derive(clap::Args)]
pub(crate) struct Bench {
    /// The device: a path or a URI [default: a temporary file]
    #[arg(value_hint = ValueHint::FilePath)]
    uri: Option<OsString>,
    /// What to do; randrw is half reads and half writes
    #[arg(long, value_name = "MODE", default_value = "randread")]
    rw: Mode,
    /// The size of each request
    #[arg(long, value_name = "BYTES", default_value = "4k")]
    #[arg(value_parser = up_to(MAX_BLOCK_BYTES))]
    bs: u64,
    /// How many requests each queue keeps in flight
    #[arg(long, value_name = "N", default_value = "32", value_parser = up_to(MAX_DEPTH as u64))]
    depth: u64,
    /// How many queues, each with a thread of its own
    #[arg(long, value_name = "N", default_value = "1", value_parser = up_to(MAX_QUEUES))]
    queues: u64,
    /// How long to run
    #[arg(long, default_value = "3s", value_parser = positive_duration)]
    time: Duration,
    /// Run this many requests in all, however long they take
    #[arg(long, value_name = "N", conflicts_with = "time", value_parser = up_to(u64::MAX))]
    count: Option<u64>,
    /// Use only so much of the device [default: all of it; 64M of a temporary file]
    #[arg(long, value_name = "BYTES", value_parser = up_to(u64::MAX))]
    size: Option<u64>,
    /// Spin on a poll queue instead of sleeping
    #[arg(long)]
    poll: bool,
    /// Check each block against a pattern made from its offset; --force writes the pattern first
    #[arg(long)]
    verify: bool,
    /// Do not measure latency
    #[arg(long)]
    no_latency: bool,
    /// Allow writing to the device, which destroys its data
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "lower")]
enum Mode {
    Read,
    Write,
    RandRead,
    RandWrite,
    RandRw,
}

impl Mode {
    fn reads(self) -> bool {
        matches!(self, Self::Read | Self::RandRead | Self::RandRw)
    }

    fn writes(self) -> bool {
        matches!(self, Self::Write | Self::RandWrite | Self::RandRw)
    }

    fn name(self) -> String {
        self.to_possible_value().expect("no mode is hidden").get_name().to_owned()
    }
}

fn up_to(max: u64) -> impl Fn(&str) -> Result<u64> + Clone {
    move |text| match parse_size(text)? {
        0 => Err(refusal("it cannot be zero")),
        number if number > max => Err(refusal(format_args!("it cannot exceed {max}"))),
        number => Ok(number),
    }
}

fn positive_duration(text: &str) -> Result<Duration> {
    let duration = parse_duration(text)?;
    if duration.is_zero() { Err(refusal("it cannot be zero")) } else { Ok(duration) }
}

impl Bench {
    pub(super) fn run(self, out: Out) -> Outcome {
        let (name, device) = match &self.uri {
            Some(text) => self.open(&Uri::parse(text)?)?,
            None => self.scratch_file()?,
        };
        let workload = Workload::new(&self, &device)?;
        let mut measured = team::run(&self, &workload)?;
        if self.rw.writes() && measured.tally.errors == 0 {
            device.flush()?;
        }
        if self.verify && !self.rw.reads() && measured.tally.errors == 0 {
            measured.tally.add_errors(workload.read_back(&measured.written)?);
        }
        let report = Report { options: &self, name, driver: device.driver(), measured: &measured };
        let printed = report.print(out);
        // Failed requests matter more than a closed pipe.
        measured.tally.verdict().map_err(|error| self.explain(error))?;
        Ok(printed?)
    }

    /// Whether the pattern is written before the measurement.
    fn fills(&self) -> bool {
        self.uri.is_none() || (self.verify && self.force && self.rw.reads())
    }

    fn open(&self, uri: &Uri) -> Result<(String, Device)> {
        if self.rw.writes() && !self.force {
            let message = format!("--rw {} would destroy the data on {uri}", self.rw.name());
            return Err(refusal(message).hint("--force allows that"));
        }
        let writes = self.rw.writes() || self.fills();
        let open = if writes { devices::open_unused } else { devices::open_read_only };
        Ok((uri.to_string(), open(uri)?))
    }

    /// The file has no name, so nothing is left behind however the process ends.
    fn scratch_file(&self) -> Result<(String, Device)> {
        let name = format!("a temporary file in {}", std::env::temp_dir().display());
        let len = self.size.unwrap_or(SCRATCH_BYTES.max(self.bs * self.queues));
        let file = tempfile::tempfile().and_then(|file| file.set_len(len).map(|()| file));
        let file = file.context(format_args!("cannot make {name}"))?;
        let device = Uri::new("file", &name).with_fd(file.into()).open()?;
        Ok((name, device))
    }

    fn explain(&self, error: blkring::Error) -> blkring::Error {
        if error.kind() == pattern::MISMATCH && !self.force && self.uri.is_some() {
            return error.hint("with --force, --verify writes the pattern first");
        }
        error
    }
}
