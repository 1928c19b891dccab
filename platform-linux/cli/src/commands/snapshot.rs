//! `blkring snapshot`.

use std::io;

use blkring::Result;
use blkring::volume::{Pool, SnapshotInfo};
use serde_json::json;

use super::volume::VolumeArgument;
use crate::failure::CommandResult;
use crate::output::{self, Format, Out, units};

/// Manage the snapshots of a volume
#[derive(clap::Subcommand)]
pub(crate) enum SnapshotCommand {
    /// Take a snapshot, without copying data
    Create(SnapshotArgument),
    /// Restore a volume's contents and size from a snapshot, keeping all snapshots
    Rollback(SnapshotArgument),
    /// Remove a snapshot, keeping its clones
    Remove(SnapshotArgument),
    /// List a volume's snapshots, oldest first
    List {
        #[command(flatten)]
        volume: VolumeArgument,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub(crate) struct SnapshotArgument {
    #[command(flatten)]
    volume: VolumeArgument,
    /// The snapshot's name
    snapshot: String,
}

impl SnapshotArgument {
    fn apply(self, change: fn(&(dyn Pool + 'static), &str, &str) -> Result<()>) -> CommandResult {
        Ok(change(&*self.volume.pool.open()?, &self.volume.name, &self.snapshot)?)
    }
}

impl SnapshotCommand {
    pub(super) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Create(snapshot) => snapshot.apply(Pool::create_snapshot),
            Self::Rollback(snapshot) => snapshot.apply(Pool::roll_back),
            Self::Remove(snapshot) => snapshot.apply(Pool::remove_snapshot),
            Self::List { volume, format } => {
                let snapshots = volume.pool.open()?.snapshots(&volume.name)?;
                Ok(print_list(out, &snapshots, &format)?)
            }
        }
    }
}

fn print_list(out: Out, snapshots: &[SnapshotInfo], format: &Format) -> io::Result<()> {
    let object = |snapshot: &SnapshotInfo| {
        json!({
            "name": snapshot.name,
            "size": snapshot.size_bytes,
            "allocated": snapshot.allocated_bytes,
            "created": snapshot.created.as_secs(),
        })
    };
    let row = |snapshot: &SnapshotInfo| {
        let [size, allocated] = [snapshot.size_bytes, snapshot.allocated_bytes].map(units::size);
        [snapshot.name.clone(), size, allocated, units::date(snapshot.created)]
    };
    if format.json {
        return output::json(out, &snapshots.iter().map(object).collect());
    }
    output::table(out, ["NAME", "SIZE", "ALLOCATED", "CREATED"], snapshots.iter().map(row))
}
