//! `blkring volume`.

use std::io;

use blkring::volume::{SnapshotName, VolumeInfo};
use blkring::{Result, parse_size};
use serde_json::json;

use super::pool::PoolArgument;
use crate::failure::{CommandResult, invalid_input};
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
    Resize(SizedVolume),
    /// Remove a volume and its snapshots
    Remove(VolumeArgument),
    /// Create a writable volume from a snapshot, without copying data
    Clone {
        #[command(flatten)]
        pool: PoolArgument,
        /// The snapshot
        #[arg(value_name = "NAME@SNAPSHOT", value_parser = parse_snapshot)]
        origin: SnapshotName,
        /// The name of the new volume
        new: String,
    },
}

#[derive(clap::Args)]
pub(crate) struct VolumeArgument {
    #[command(flatten)]
    pub(super) pool: PoolArgument,
    /// The volume's name
    pub(super) name: String,
}

#[derive(clap::Args)]
pub(crate) struct SizedVolume {
    #[command(flatten)]
    volume: VolumeArgument,
    /// The volume's size, which may exceed the pool's
    #[arg(value_parser = parse_size)]
    size: u64,
}

fn parse_snapshot(text: &str) -> Result<SnapshotName> {
    let (volume, snapshot) = text.split_once('@').ok_or_else(|| {
        invalid_input("expected NAME@SNAPSHOT, because only a snapshot can be cloned")
    })?;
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
            Self::Resize(SizedVolume { volume, size }) => {
                volume.pool.open()?.resize(&volume.name, size)?;
            }
            Self::Remove(volume) => volume.pool.open()?.remove(&volume.name)?,
            Self::Clone { pool, origin, new } => {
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
