//! `blkring selftest`.

use std::time::Duration;
use std::{fs, io};

use blkring::conformance::{self, Check, Options, Outcome};
use blkring::{Device, Error, ErrorKind, Limits, Uri, Value, parse_duration};
use serde_json::json;

use super::{Target, info};
use crate::devices;
use crate::failure::{CommandResult, usage};
use crate::output::{self, DIM, Format, GREEN, Out, RED};

/// Properties that identify one drive or one process, and say nothing of how it behaves.
const PRIVATE_PROPERTIES: [&str; 4] = ["serial", "fd", "export-name", "export-description"];

/// Check that a device behaves correctly, and print a report. Only reads, unless forced
#[derive(clap::Args)]
pub(crate) struct Selftest {
    #[command(flatten)]
    target: Target,
    /// Also check writes. This DESTROYS the first 4 MiB, with the partition table, and the last
    /// block. On a zoned device it DESTROYS ALL DATA
    #[arg(long)]
    force: bool,
    /// How long to wait for one completion
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    timeout: Duration,
    /// Run only the checks whose name contains this text
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    #[command(flatten)]
    format: Format,
}

type Fields = Vec<(&'static str, Value)>;

/// Everything that is printed. It leaves out the URI, which may hold a password or a host's name.
struct Report {
    setup: Fields,
    properties: Fields,
    limits: Fields,
    checks: Vec<Check>,
}

impl Selftest {
    pub(super) fn run(self, out: Out) -> CommandResult {
        if self.timeout.is_zero() {
            return Err(usage("--timeout cannot be zero"));
        }
        let uri = Uri::parse(&self.target.uri)?;
        let device =
            if self.force { devices::open_claimed(&uri) } else { devices::open_unchanging(&uri) }?;
        let mut options = Options::default();
        (options.destructive, options.timeout) = (self.force, self.timeout);
        options.filter = self.only.unwrap_or_default();

        // The device is described first, because it may have stopped answering after the checks.
        let (setup, limits) = (setup(&uri, &device, self.force), other_limits(&device.limits()));
        let mut properties = device.properties();
        properties.retain(|(name, _)| !PRIVATE_PROPERTIES.contains(name));
        let checks = conformance::run(&device, &options).checks;
        if checks.is_empty() {
            return Err(usage(format_args!("no check's name contains {:?}", options.filter)));
        }
        let report = Report { setup, properties, limits, checks };
        let printed =
            if self.format.json { output::json(out, &report.json()) } else { report.print(out) };
        // A failed check decides the exit status even if the reader has closed the pipe.
        match report.count("failed") {
            0 => Ok(printed?),
            failed => {
                let message = format!("{failed} of {} checks failed", report.checks.len());
                Err(Error::new(ErrorKind::Io, message).into())
            }
        }
    }
}

fn setup(uri: &Uri, device: &Device, is_destructive: bool) -> Fields {
    let overwrites = match device.limits().zones {
        _ if !is_destructive => "nothing",
        Some(_) => "every zone",
        None => "the first 4 MiB and the last block",
    };
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease");
    vec![
        ("version", env!("CARGO_PKG_VERSION").into()),
        ("kernel", kernel.as_deref().unwrap_or("unknown").trim().into()),
        ("architecture", std::env::consts::ARCH.into()),
        ("scheme", uri.scheme().into()),
        ("destructive", is_destructive.into()),
        ("overwrites", overwrites.into()),
    ]
}

/// The limits that are not among a device's properties.
fn other_limits(limits: &Limits) -> Fields {
    let mut fields = vec![
        ("segment-boundary", limits.segment_boundary.into()),
        ("native-fua-zeroes", limits.native_fua_zeroes.into()),
        ("max-prefetch-len", limits.max_prefetch.into()),
        ("reports-extents", limits.extents.into()),
    ];
    if let Some(zones) = limits.zones {
        fields.extend([
            ("zone-write-granularity", zones.write_granularity.into()),
            ("max-zone-capacity", zones.max_capacity.into()),
            ("reads-cross-zones", zones.reads_cross.into()),
        ]);
    }
    fields
}

/// The outcome's name, and its cause or reason.
fn parts(outcome: &Outcome) -> (&'static str, Option<&str>) {
    match outcome {
        Outcome::Passed => ("passed", None),
        Outcome::Failed(cause) => ("failed", Some(cause)),
        Outcome::NotApplicable(reason) => ("not-applicable", Some(reason)),
    }
}

impl Report {
    fn count(&self, outcome: &str) -> usize {
        self.checks.iter().filter(|check| parts(&check.outcome).0 == outcome).count()
    }

    fn json(&self) -> serde_json::Value {
        let object = |fields: &Fields| -> serde_json::Value {
            fields.iter().map(|(name, value)| (*name, info::json(value))).collect()
        };
        let checks = self.checks.iter().map(|check| {
            let ((outcome, detail), seconds) =
                (parts(&check.outcome), check.duration.as_secs_f64());
            json!({ "name": check.name, "outcome": outcome, "detail": detail, "seconds": seconds })
        });
        let mut report = object(&self.setup);
        report["properties"] = object(&self.properties);
        report["limits"] = object(&self.limits);
        report["checks"] = checks.collect();
        for outcome in ["passed", "failed", "not-applicable"] {
            report[outcome] = self.count(outcome).into();
        }
        report
    }

    fn print(&self, out: Out) -> io::Result<()> {
        for fields in [self.setup.clone(), [&self.properties[..], &self.limits].concat()] {
            let lines = fields.iter().map(|(name, value)| (*name, info::text(name, value)));
            output::fields(out, &Vec::from_iter(lines))?;
            writeln!(out)?;
        }
        let width = self.checks.iter().map(|check| check.name.len()).max().unwrap_or(0);
        for Check { name, outcome, duration, .. } in &self.checks {
            let (style, text) = match outcome {
                Outcome::Passed => (GREEN, format!("{outcome} in {duration:.1?}")),
                Outcome::Failed(_) => (RED, outcome.to_string()),
                Outcome::NotApplicable(_) => (DIM, outcome.to_string()),
            };
            writeln!(out, "{name:width$}  {}", output::paint(style, output::printable(&text)))?;
        }
        let [passed, failed, skipped] =
            ["passed", "failed", "not-applicable"].map(|outcome| self.count(outcome));
        writeln!(out, "\n{passed} passed, {failed} failed, {skipped} not applicable")
    }
}
