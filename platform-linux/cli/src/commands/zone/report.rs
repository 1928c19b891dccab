//! `blkring zone report`. It prints zones as it reads them, so its memory use is constant.

use std::collections::BTreeMap;

use blkring::zone::{Zone, ZoneState, ZoneType};
use blkring::{Context, Device};
use clap::builder::styling::Style;
use serde_json::json;

use crate::commands::Target;
use crate::devices;
use crate::failure::CommandResult;
use crate::output::{self, BOLD, CYAN, DIM, Format, GREEN, Out, RED, YELLOW, paint, units};

const BAR_COLUMNS: usize = 20;

/// List the zones, with the state of each and how full it is
#[derive(clap::Args)]
pub(crate) struct Report {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    format: Format,
}

impl Report {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let device = devices::for_reading(&self.target.uri)?;
        let count = super::zone_limits(&device).context("cannot report zones")?.count;
        if self.format.json { print_json(out, &device) } else { print_table(out, &device, count) }
    }
}

fn print_json(out: Out, device: &Device) -> CommandResult {
    write!(out, "[")?;
    for (index, zone) in device.zones(0).enumerate() {
        let zone = zone?;
        let object = json!({
            "start": zone.start,
            "len": zone.len,
            "capacity": zone.capacity,
            "write-pointer": zone.write_pointer,
            "type": type_name(zone.kind),
            "state": state_name_and_style(zone.state).0,
        });
        write!(out, "{}\n  {object}", if index == 0 { "" } else { "," })?;
    }
    Ok(writeln!(out, "\n]")?)
}

fn print_table(out: Out, device: &Device, count: u64) -> CommandResult {
    let index_width = count.to_string().len().max("ZONE".len());
    let start_width = format!("{:#x}", device.capacity()).len();
    let heading = format!(
        "{:>index_width$}  {:>start_width$}  {:15}  {:>9}  {:>9}  FILL",
        "ZONE", "START", "STATE", "WRITTEN", "CAPACITY"
    );
    writeln!(out, "{}", paint(BOLD, heading))?;
    let mut states = BTreeMap::new();
    for (index, zone) in device.zones(0).enumerate() {
        let zone = zone?;
        writeln!(out, "{index:index_width$}  {:#start_width$x}  {}", zone.start, status(&zone))?;
        *states.entry(state_label(&zone)).or_insert(0u64) += 1;
    }
    let states: Vec<_> = states.iter().map(|(name, count)| format!("{count} {name}")).collect();
    Ok(writeln!(out, "{count} zones: {}", states.join(", "))?)
}

/// Formats the STATE column and those after it.
fn status(zone: &Zone) -> String {
    let style = state_name_and_style(zone.state).1;
    let state = paint(style, format_args!("{:15}", state_label(zone)));
    let capacity = units::size(zone.capacity);
    if matches!(zone.state, ZoneState::NoWritePointer | ZoneState::ReadOnly | ZoneState::Offline) {
        return format!("{state}  {:>9}  {capacity:>9}", "-");
    }
    let written = zone.write_pointer.saturating_sub(zone.start).min(zone.capacity);
    let bar = paint(style, output::bar(written, zone.capacity, BAR_COLUMNS));
    let percent = u128::from(written) * 100 / u128::from(zone.capacity.max(1));
    format!("{state}  {:>9}  {capacity:>9}  │{bar}│ {percent:3}%", units::size(written))
}

fn state_label(zone: &Zone) -> &'static str {
    match zone.state {
        ZoneState::NoWritePointer => type_name(ZoneType::Conventional),
        state => state_name_and_style(state).0,
    }
}

fn type_name(kind: ZoneType) -> &'static str {
    match kind {
        ZoneType::Conventional => "conventional",
        ZoneType::SequentialRequired => "sequential-required",
        ZoneType::SequentialPreferred => "sequential-preferred",
        _ => "unknown",
    }
}

fn state_name_and_style(state: ZoneState) -> (&'static str, Style) {
    match state {
        ZoneState::NoWritePointer => ("no-write-pointer", DIM),
        ZoneState::Empty => ("empty", DIM),
        ZoneState::ImplicitlyOpen => ("implicitly-open", GREEN),
        ZoneState::ExplicitlyOpen => ("explicitly-open", GREEN),
        ZoneState::Closed => ("closed", YELLOW),
        ZoneState::Full => ("full", CYAN),
        ZoneState::ReadOnly => ("read-only", RED),
        ZoneState::Offline => ("offline", RED),
        _ => ("unknown", RED),
    }
}
