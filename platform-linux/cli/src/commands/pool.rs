//! `blkring pool`, and the argument that names a pool.

use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use blkring::volume::{self, Damage, FormatOptions, Pool, PoolInfo};
use blkring::{Error, ErrorKind, Result, parse_size};
use clap::ValueHint;
use serde_json::{Value, json};

use super::Target;
use crate::failure::CommandResult;
use crate::output::{self, Format, Out, printable, units};

/// Create, inspect and check pools of thin volumes
#[derive(clap::Subcommand)]
pub(crate) enum PoolCommand {
    /// Create an empty pool on a device, or in a new file
    Format {
        #[command(flatten)]
        target: Target,
        /// The pool's size; a file is created or extended to it [default: the whole device]
        #[arg(long, value_name = "BYTES", value_parser = parse_size)]
        size: Option<u64>,
        /// The unit of allocation, a power of two from 4k to 4M [default: 64k]
        #[arg(long, value_name = "BYTES", value_parser = parse_size)]
        cluster_size: Option<u64>,
        /// Format the device even if it holds data, which is then lost
        #[arg(long)]
        force: bool,
    },
    /// Show a pool's size and space usage
    Info {
        #[command(flatten)]
        pool: PoolArgument,
        #[command(flatten)]
        format: Format,
    },
    /// Verify all of a pool's metadata, without writing
    Check {
        #[command(flatten)]
        pool: PoolArgument,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub(crate) struct PoolArgument {
    /// The pool's device, as a path or a URI; its server, as server:SOCKET or server://HOST:PORT;
    /// or rbd:POOL?conf=FILE
    #[arg(value_hint = ValueHint::FilePath)]
    pool: OsString,
}

impl PoolArgument {
    pub(super) fn open(&self) -> Result<Arc<dyn Pool>> {
        volume::open(&self.pool)
    }
}

impl PoolCommand {
    pub(super) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Format { target, size, cluster_size, force } => {
                let mut options = FormatOptions::default();
                (options.size_bytes, options.force) = (size, force);
                options.cluster_bytes = cluster_size.unwrap_or(options.cluster_bytes);
                let info = volume::format(&target.uri, options)?;
                let [size, cluster] = [info.size_bytes, info.cluster_bytes].map(units::size);
                Ok(writeln!(out, "made a pool of {size}, in clusters of {cluster}")?)
            }
            Self::Info { pool, format } => Ok(print_info(out, &pool.open()?.info()?, &format)?),
            Self::Check { pool, format } => check(out, &pool, &format),
        }
    }
}

fn print_info(out: Out, info: &PoolInfo, format: &Format) -> io::Result<()> {
    let sizes = [
        ("size", info.size_bytes),
        ("cluster-size", info.cluster_bytes),
        ("data", info.data_bytes),
        ("metadata", info.metadata_bytes),
        ("free", info.free_bytes),
    ];
    let counts = [
        ("volumes", info.volumes),
        ("snapshots", info.snapshots),
        ("format-version", info.format_version.into()),
    ];
    if format.json {
        return output::json(out, &sizes.into_iter().chain(counts).collect());
    }
    let sizes = sizes.map(|(name, bytes)| (name, units::exact_size(bytes)));
    let counts = counts.map(|(name, count)| (name, count.to_string()));
    output::fields(out, &[&sizes[..], &counts].concat())
}

fn check(out: Out, pool: &PoolArgument, format: &Format) -> CommandResult {
    let report = volume::check(&pool.pool)?;
    let printed = if format.json {
        let list = |all: &[Damage]| all.iter().map(damage_object).collect::<Value>();
        let object = json!({"damage": list(&report.damage), "warnings": list(&report.warnings)});
        output::json(out, &object)
    } else {
        print_check(out, &report)
    };
    match report.damage.first() {
        Some(first) => Err(Error::new(ErrorKind::Corrupt, first).into()),
        None => Ok(printed?),
    }
}

fn damage_object(damage: &Damage) -> Value {
    json!({"part": damage.part, "offset": damage.offset_bytes, "fault": damage.fault})
}

fn print_check(out: Out, report: &volume::CheckReport) -> io::Result<()> {
    for (label, all) in [("damage", &report.damage), ("warning", &report.warnings)] {
        all.iter().try_for_each(|one| writeln!(out, "{label}: {}", printable(&one.to_string())))?;
    }
    if report.damage.is_empty() {
        let PoolInfo { volumes, snapshots, data_bytes, .. } = report.info;
        let data = units::size(data_bytes);
        writeln!(out, "no damage; volumes: {volumes}, snapshots: {snapshots}, data: {data}")?;
    }
    Ok(())
}
