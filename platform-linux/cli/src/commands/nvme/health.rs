//! `blkring nvme health`.

use blkring::Uri;
use blkring::nvme::Admin;
use blkring::nvme::spec::HealthLog;
use serde_json::{Value, json};

use crate::commands::Target;
use crate::failure::CommandResult;
use crate::output::{self, Format, Out, units};

/// The names of the bits of Critical Warning, from bit 0.
const WARNINGS: [&str; 8] = [
    "spare-low",
    "temperature",
    "reliability-degraded",
    "read-only",
    "backup-failed",
    "persistent-memory-read-only",
    "bit-6",
    "bit-7",
];
const DATA_UNIT_BYTES: u128 = 512_000;

/// Show a drive's warnings, temperature, wear and lifetime counters
#[derive(clap::Args)]
pub(crate) struct Health {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    format: Format,
}

impl Health {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let admin = Admin::from_uri(&Uri::parse(&self.target.uri)?.with("read-only", "on"))?;
        let identity = admin.identity();
        let mut fields = vec![
            ("model", json!(identity.model())),
            ("serial", json!(identity.serial())),
            ("firmware", json!(identity.firmware())),
        ];
        fields.extend(log_fields(&admin.health()?));
        if self.format.json {
            return Ok(output::json(out, &fields.into_iter().collect())?);
        }
        let lines: Vec<_> = fields.iter().map(|(name, value)| (*name, text(name, value))).collect();
        Ok(output::fields(out, &lines)?)
    }
}

fn log_fields(log: &HealthLog) -> Vec<(&'static str, Value)> {
    // The counters have 128 bits, but JSON's readers take at most 64.
    let count = |value: u128| json!(u64::try_from(value).unwrap_or(u64::MAX));
    let bytes = |units: u128| count(units.saturating_mul(DATA_UNIT_BYTES));
    let is_set = |bit: &usize| log.critical_warning & 1 << bit != 0;
    let warnings: Vec<_> = (0..WARNINGS.len()).filter(is_set).map(|bit| WARNINGS[bit]).collect();
    let kelvin = log.temperature_kelvin.get();
    vec![
        ("critical-warnings", json!(warnings)),
        ("temperature-celsius", json!((kelvin != 0).then(|| i32::from(kelvin) - 273))),
        ("available-spare-percent", json!(log.available_spare_percent)),
        ("spare-threshold-percent", json!(log.spare_threshold_percent)),
        ("used-percent", json!(log.percentage_used)),
        ("read-bytes", bytes(log.data_units_read.get())),
        ("written-bytes", bytes(log.data_units_written.get())),
        ("read-commands", count(log.host_read_commands.get())),
        ("write-commands", count(log.host_write_commands.get())),
        ("busy-minutes", count(log.busy_minutes.get())),
        ("power-cycles", count(log.power_cycles.get())),
        ("power-on-hours", count(log.power_on_hours.get())),
        ("unsafe-shutdowns", count(log.unsafe_shutdowns.get())),
        ("media-errors", count(log.media_errors.get())),
        ("error-log-entries", count(log.error_log_entries.get())),
    ]
}

fn text(name: &str, value: &Value) -> String {
    match value {
        Value::Null => "not reported".into(),
        Value::String(text) => text.clone(),
        Value::Array(names) if names.is_empty() => "none".into(),
        Value::Array(names) => {
            names.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", ")
        }
        _ => match value.as_u64() {
            Some(bytes) if name.ends_with("-bytes") => units::exact_size(bytes),
            _ => value.to_string(),
        },
    }
}
