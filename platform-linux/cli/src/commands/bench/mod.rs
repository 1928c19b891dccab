//! `blkring bench`.
//!
//! [`access`] and [`zoned`] generate the sequence of requests. The [`untracked`] loop submits them
//! with as few instructions as possible. The [`tracked`] loop remembers each request in flight,
//! which `--verify` and zoned devices need.

mod access;
mod pattern;
mod report;
mod stats;
mod threads;
mod tracked;
mod untracked;
mod workload;
mod zoned;

use std::ffi::OsString;
use std::time::Duration;

use blkring::{Context, Device, MAX_DEPTH, Result, Uri, parse_duration, parse_size};
use clap::{ValueEnum, ValueHint};

use crate::devices;
use crate::failure::{CommandResult, invalid_input};
use crate::output::{Format, Out};
use report::Report;
use workload::Workload;

const SCRATCH_BYTES: u64 = 64 << 20;
const MAX_BLOCK_BYTES: u64 = 1 << 30;
/// The limit on all buffers together. Every page is touched, so more could exhaust memory.
const MAX_BUFFER_BYTES: u64 = 4 << 30;
const MAX_QUEUES: u64 = 1024;

/// Measure a device's throughput and latency
///
/// With no URI it creates a temporary file, fills it and measures that. It never writes to a named
/// device without --force.
#[derive(clap::Args)]
pub(crate) struct Bench {
    /// The device: a path or a URI [default: a temporary file]
    #[arg(value_hint = ValueHint::FilePath)]
    uri: Option<OsString>,
    /// The access pattern; randrw is half reads and half writes
    #[arg(long, value_name = "MODE", default_value = "randread")]
    rw: Mode,
    /// The size of each request
    #[arg(long, value_name = "BYTES", default_value = "4k")]
    #[arg(value_parser = up_to(MAX_BLOCK_BYTES))]
    bs: u64,
    /// How many requests each queue keeps in flight
    #[arg(long, value_name = "N", default_value = "32", value_parser = up_to(MAX_DEPTH as u64))]
    depth: u64,
    /// The number of queues, each with its own thread
    #[arg(long, value_name = "N", default_value = "1", value_parser = up_to(MAX_QUEUES))]
    queues: u64,
    /// How long to run
    #[arg(long, default_value = "3s", value_parser = positive_duration)]
    time: Duration,
    /// Stop after this many requests in total, instead of after a time
    #[arg(long, value_name = "N", conflicts_with = "time", value_parser = up_to(u64::MAX))]
    count: Option<u64>,
    /// Use only the first BYTES of the device [default: all of it; 64M of a temporary file]
    #[arg(long, value_name = "BYTES", value_parser = up_to(u64::MAX))]
    size: Option<u64>,
    /// Busy-poll for completions instead of sleeping
    #[arg(long)]
    poll: bool,
    /// Check each block against a pattern derived from its offset; --force writes the pattern first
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
        0 => Err(invalid_input("it cannot be zero")),
        number if number > max => Err(invalid_input(format_args!("it cannot exceed {max}"))),
        number => Ok(number),
    }
}

fn positive_duration(text: &str) -> Result<Duration> {
    let duration = parse_duration(text)?;
    if duration.is_zero() { Err(invalid_input("it cannot be zero")) } else { Ok(duration) }
}

impl Bench {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let (name, device) = match &self.uri {
            Some(text) => self.open(&Uri::parse(text)?)?,
            None => self.scratch_file()?,
        };
        let workload = Workload::new(&self, &device)?;
        let mut measured = threads::run(&self, &workload)?;
        if self.rw.writes() && measured.stats.errors == 0 {
            device.flush()?;
        }
        if self.verify && !self.rw.reads() && measured.stats.errors == 0 {
            measured.stats.add_errors(workload.read_back(&measured.written)?);
        }
        let report = Report { options: &self, name, driver: device.driver(), measured: &measured };
        let printed = report.print(out);
        // Report failed requests in preference to an error in printing the report.
        measured.stats.result().map_err(|error| self.explain(error))?;
        Ok(printed?)
    }

    /// Whether the device is filled with the pattern before the measurement.
    fn prefills(&self) -> bool {
        self.uri.is_none() || (self.verify && self.force && self.rw.reads())
    }

    fn open(&self, uri: &Uri) -> Result<(String, Device)> {
        if self.rw.writes() && !self.force {
            let message = format!("--rw {} would destroy the data on {uri}", self.rw.name());
            return Err(invalid_input(message).hint("pass --force to allow that"));
        }
        let writes = self.rw.writes() || self.prefills();
        let open = if writes { devices::open_claimed } else { devices::open_read_only };
        Ok((uri.to_string(), open(uri)?))
    }

    /// Creates an unlinked file, so that nothing is left behind however the process ends.
    fn scratch_file(&self) -> Result<(String, Device)> {
        let name = format!("a temporary file in {}", std::env::temp_dir().display());
        let len = self.size.unwrap_or(SCRATCH_BYTES.max(self.bs * self.queues));
        let file = tempfile::tempfile().and_then(|file| file.set_len(len).map(|()| file));
        let file = file.context(format_args!("cannot create {name}"))?;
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
