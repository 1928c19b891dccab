//! `blkring volume`.

use std::io;

use blkring::volume::{SnapshotName, VolumeInfo};
use blkring::{Result, parse_size};
use serde_json::json;

use super::pool::PoolArgument;
use crate::failure::{CommandResult, Failure, invalid_input, usage};
use crate::output::{self, Format, Out, units};

/// Manage the thin volumes of a pool
#[derive(clap::Subcommand)]
pub(crate) enum VolumeCommand {
    /// Create a volume, which reads as zeros and takes no space until it is written
    Create(SizedVolume),
    /// List the volumes
    List {
        #[command(flatten)]
        pool: PoolArgument,
        #[command(flatten)]
        format: Format,
    },
    /// Grow a volume
    Resize {
        #[command(flatten)]
        volume: VolumeArgument,
        /// The new size, which may exceed the pool's; or +SIZE, to grow by that much
        #[arg(value_parser = parse_new_size)]
        size: NewSize,
    },
    /// Remove a volume and its snapshots
    Remove(VolumeArgument),
    /// Create a writable volume from a snapshot, without copying data
    Clone {
        #[command(flatten)]
        pool: PoolArgument,
        /// The snapshot, which may also be given as the two arguments NAME SNAPSHOT
        #[arg(value_name = "NAME@SNAPSHOT")]
        origin: String,
        /// The name of the new volume
        new: String,
        /// The new volume's name, if the snapshot takes up the two arguments before it.
        #[arg(hide = true, value_name = "NEW")]
        last: Option<String>,
    },
}

#[derive(clap::Args)]
pub(crate) struct VolumeArgument {
    #[command(flatten)]
    pool: PoolArgument,
    /// The volume's name
    name: String,
}

#[derive(clap::Args)]
pub(crate) struct SizedVolume {
    #[command(flatten)]
    volume: VolumeArgument,
    /// The volume's size, which may exceed the pool's
    #[arg(value_parser = parse_size)]
    size: u64,
}

/// The size argument of `resize`, in bytes.
#[derive(Clone, Copy)]
pub(crate) enum NewSize {
    Total(u64),
    Increase(u64),
}

fn parse_new_size(text: &str) -> Result<NewSize> {
    match text.strip_prefix('+') {
        Some(increase) => parse_size(increase).map(NewSize::Increase),
        None => parse_size(text).map(NewSize::Total),
    }
}

/// The snapshot that is named by one argument, NAME@SNAPSHOT, or by the two NAME and SNAPSHOT.
pub(super) fn snapshot_name(first: &str, second: Option<&str>) -> Result<SnapshotName, Failure> {
    let (volume, snapshot) = match second {
        Some(snapshot) => (first, snapshot),
        None => first.split_once('@').ok_or_else(|| {
            usage(format_args!("{first:?} names no snapshot: give NAME@SNAPSHOT or NAME SNAPSHOT"))
        })?,
    };
    Ok(SnapshotName { volume: volume.into(), snapshot: snapshot.into() })
}

impl VolumeCommand {
    pub(super) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Create(SizedVolume { volume, size }) => {
                volume.pool.open()?.create(&volume.name, size)?;
            }
            Self::List { pool, format } => {
                let volumes = pool.open()?.volumes()?;
                print_list(out, &volumes, &format)?;
            }
            Self::Resize { volume, size } => {
                let pool = volume.pool.open()?;
                let size_bytes = match size {
                    NewSize::Total(bytes) => bytes,
                    NewSize::Increase(bytes) => {
                        let total = pool.volume(&volume.name)?.size_bytes.checked_add(bytes);
                        total
                            .ok_or_else(|| invalid_input("the new size would be 16 EiB or more"))?
                    }
                };
                pool.resize(&volume.name, size_bytes)?;
            }
            Self::Remove(volume) => volume.pool.open()?.remove(&volume.name)?,
            Self::Clone { pool, origin, new, last } => {
                let (origin, new) = match last {
                    Some(last) => (snapshot_name(&origin, Some(&new))?, last),
                    None => (snapshot_name(&origin, None)?, new),
                };
                pool.open()?.create_clone(&origin.volume, &origin.snapshot, &new)?;
            }
        }
        Ok(())
    }
}

fn print_list(out: Out, volumes: &[VolumeInfo], format: &Format) -> io::Result<()> {
    let origin = |volume: &VolumeInfo| volume.origin.as_ref().map(SnapshotName::to_string);
    let object = |volume: &VolumeInfo| {
        json!({
            "name": volume.name,
            "size": volume.size_bytes,
            "allocated": volume.allocated_bytes,
            "created": volume.created.as_secs(),
            "origin": origin(volume),
        })
    };
    let row = |volume: &VolumeInfo| {
        let [size, allocated] = [volume.size_bytes, volume.allocated_bytes].map(units::size);
        let origin = origin(volume).unwrap_or_else(|| "-".to_owned());
        [volume.name.clone(), size, allocated, units::date(volume.created), origin]
    };
    if format.json {
        return output::json(out, &volumes.iter().map(object).collect());
    }
    output::table(out, ["NAME", "SIZE", "ALLOCATED", "CREATED", "ORIGIN"], volumes.iter().map(row))
}
