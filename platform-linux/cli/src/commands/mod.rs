//! The subcommands. Each one's arguments and implementation are in one file or folder.

mod bench;
mod copy;
mod discard;
mod info;
mod manual;
mod nvme;
mod pci;
mod pool;
mod read;
mod selftest;
mod serve;
mod snapshot;
mod volume;
mod write;
mod zero;
mod zone;

use std::ffi::OsString;

use blkring::{Device, Result, Uri, parse_size};
use clap::ValueHint;

use crate::devices;
use crate::failure::CommandResult;
use crate::output::Out;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Info(info::Info),
    Bench(bench::Bench),
    Selftest(selftest::Selftest),
    Read(read::Read),
    Write(write::Write),
    Zero(zero::Zero),
    Discard(discard::Discard),
    Copy(copy::Copy),
    List(pci::List),
    Bind(pci::Bind),
    Unbind(pci::Unbind),
    Doctor(pci::Doctor),
    #[command(subcommand)]
    Nvme(nvme::NvmeCommand),
    #[command(subcommand)]
    Zone(zone::ZoneCommand),
    #[command(subcommand)]
    Pool(pool::PoolCommand),
    #[command(subcommand)]
    Volume(volume::VolumeCommand),
    #[command(subcommand)]
    Snapshot(snapshot::SnapshotCommand),
    Serve(serve::Serve),
    Completions(manual::Completions),
    Man(manual::Man),
}

impl Command {
    pub(crate) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Info(command) => command.run(out),
            Self::Bench(command) => command.run(out),
            Self::Selftest(command) => command.run(out),
            Self::Read(command) => command.run(out),
            Self::Write(command) => command.run(),
            Self::Zero(command) => command.run(),
            Self::Discard(command) => command.run(),
            Self::Copy(command) => command.run(),
            Self::List(command) => command.run(out),
            Self::Bind(command) => command.run(out),
            Self::Unbind(command) => command.run(out),
            Self::Doctor(command) => command.run(out),
            Self::Nvme(command) => command.run(out),
            Self::Zone(command) => command.run(out),
            Self::Pool(command) => command.run(out),
            Self::Volume(command) => command.run(out),
            Self::Snapshot(command) => command.run(out),
            Self::Serve(command) => command.run(out),
            Self::Completions(command) => command.run(out),
            Self::Man(command) => command.run(out),
        }
    }
}

/// The arguments that name a device.
#[derive(clap::Args)]
pub(crate) struct Target {
    /// The device: a path or a URI
    #[arg(value_hint = ValueHint::FilePath)]
    uri: OsString,
}

/// The arguments that name a device that the command changes.
#[derive(clap::Args)]
struct WritableTarget {
    /// The device: a path or a URI
    #[arg(value_hint = ValueHint::FilePath)]
    uri: OsString,
    /// Change the device even if it is mounted, locked or otherwise in use
    #[arg(long)]
    force: bool,
}

impl WritableTarget {
    fn open(&self) -> Result<Device> {
        devices::open_for_writing(&Uri::parse(&self.uri)?, self.force)
    }
}

/// The arguments that select a byte range of a device.
#[derive(clap::Args)]
struct Range {
    /// The start of the range
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    offset: u64,
    /// The length of the range
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    length: u64,
}
