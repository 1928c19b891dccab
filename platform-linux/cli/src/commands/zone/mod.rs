//! `blkring zone`.

mod report;

use blkring::zone::ZoneAction;
use blkring::{Context, Device, Error, ErrorKind, Request, Result, ZoneLimits, parse_size};

use super::WritableTarget;
use super::write::read_input;
use crate::devices;
use crate::failure::{CommandResult, invalid_input};
use crate::output::Out;

/// Report on and manage the zones of a zoned device
#[derive(clap::Subcommand)]
pub(crate) enum ZoneCommand {
    Report(report::Report),
    /// Open a zone explicitly; with --all, every closed zone
    Open(Selection),
    /// Close a zone; with --all, every open zone
    Close(Selection),
    /// Make a zone full; with --all, every open or closed zone
    Finish(Selection),
    /// Reset a zone's write pointer, discarding its data; with --all, every zone
    Reset(Selection),
    Append(Append),
}

impl ZoneCommand {
    pub(super) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Report(report) => report.run(out),
            Self::Open(zones) => zones.apply(ZoneAction::Open, "open"),
            Self::Close(zones) => zones.apply(ZoneAction::Close, "close"),
            Self::Finish(zones) => zones.apply(ZoneAction::Finish, "finish"),
            Self::Reset(zones) => zones.apply(ZoneAction::Reset, "reset"),
            Self::Append(append) => append.run(out),
        }
    }
}

fn zone_limits(device: &Device) -> Result<ZoneLimits> {
    let zones = device.limits().zones;
    zones.ok_or_else(|| Error::new(ErrorKind::Unsupported, "the device is not zoned"))
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("zones").required(true))]
pub(crate) struct Selection {
    #[command(flatten)]
    target: WritableTarget,
    /// The zone's start offset
    #[arg(long, group = "zones", value_name = "BYTES", value_parser = parse_size)]
    offset: Option<u64>,
    /// Apply to every zone whose state allows it
    #[arg(long, group = "zones")]
    all: bool,
}

impl Selection {
    fn apply(self, action: ZoneAction, verb: &str) -> CommandResult {
        let device = self.target.open()?;
        let (request, which) = match self.offset {
            Some(start) => (Request::zone(action, start), format!("the zone at {start}")),
            None => (Request::all_zones(action), "all zones".to_owned()),
        };
        device.execute(request)?.result.context(format_args!("cannot {verb} {which}"))?;
        Ok(device.flush()?)
    }
}

/// Append standard input to a zone, flush, and print the offset at which it was written
///
/// The input is sent as one request. It must be whole blocks, and no longer than the device's
/// zone_append_max_bytes.
#[derive(clap::Args)]
pub(crate) struct Append {
    #[command(flatten)]
    target: WritableTarget,
    /// The zone's start offset
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    offset: u64,
}

impl Append {
    fn run(self, out: Out) -> CommandResult {
        let device = self.target.open()?;
        let written_at = append_input(&device, self.offset)
            .context(format_args!("cannot append to the zone at {}", self.offset))?;
        device.flush()?;
        Ok(writeln!(out, "{written_at}")?)
    }
}

fn append_input(device: &Device, zone_start: u64) -> Result<u64> {
    let max = u64::from(zone_limits(device)?.max_append);
    if max == 0 {
        return Err(Error::new(ErrorKind::Unsupported, "the device does not support zone append"));
    }
    let mut input = Vec::new();
    read_input(&mut input, max + 1)?;
    let (len, block) = (input.len() as u64, devices::write_block_bytes(&device.limits()));
    if len > max {
        let message = format!("the input is longer than the largest append, {max} bytes");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    if len == 0 || !len.is_multiple_of(block) {
        return Err(invalid_input(format_args!(
            "the input has {len} bytes, which is not a positive multiple of the block size, {block}"
        )));
    }
    let mut buffer = device.buffer(input.len())?;
    buffer.copy_from_slice(&input);
    Ok(device.execute(Request::append(zone_start, buffer))?.result?)
}
