//! `blkring snapshot`.

use std::io;

use blkring::volume::{Pool, SnapshotInfo};
use blkring::{Error, ErrorKind, Result};
use serde_json::json;

use super::pool::PoolArgument;
use super::volume::snapshot_name;
use crate::failure::CommandResult;
use crate::output::{self, Format, Out, units};

/// Manage the snapshots of a volume
#[derive(clap::Subcommand)]
pub(crate) enum SnapshotCommand {
    /// Take a snapshot, without copying data
    Create(SnapshotArgument),
    /// Restore a volume's contents and size from a snapshot, keeping all snapshots
    ///
    /// A warning names any client that has the volume open for writing.
    Rollback(SnapshotArgument),
    /// Remove a snapshot, keeping its clones
    Remove(SnapshotArgument),
    /// List a volume's snapshots, oldest first
    List {
        #[command(flatten)]
        pool: PoolArgument,
        /// The volume's name, or NAME@SNAPSHOT to list only that snapshot
        name: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub(crate) struct SnapshotArgument {
    #[command(flatten)]
    pool: PoolArgument,
    /// The volume's name, or NAME@SNAPSHOT
    name: String,
    /// The snapshot's name, unless it is part of NAME
    snapshot: Option<String>,
}

impl SnapshotArgument {
    fn apply(self, change: fn(&(dyn Pool + 'static), &str, &str) -> Result<()>) -> CommandResult {
        let name = snapshot_name(&self.name, self.snapshot.as_deref())?;
        Ok(change(&*self.pool.open()?, &name.volume, &name.snapshot)?)
    }
}

impl SnapshotCommand {
    pub(super) fn run(self, out: Out) -> CommandResult {
        match self {
            Self::Create(snapshot) => snapshot.apply(Pool::create_snapshot),
            Self::Rollback(snapshot) => snapshot.apply(roll_back),
            Self::Remove(snapshot) => snapshot.apply(Pool::remove_snapshot),
            Self::List { pool, name, format } => {
                let snapshots = find(&*pool.open()?, &name)?;
                Ok(print_list(out, &snapshots, &format)?)
            }
        }
    }
}

/// Rolls a volume back, and warns about each client that has it open for writing.
fn roll_back(pool: &(dyn Pool + 'static), volume: &str, snapshot: &str) -> Result<()> {
    // The list serves only the warning, so a failure to get it does not prevent the rollback.
    let writers = pool.writers(volume).unwrap_or_default();
    pool.roll_back(volume, snapshot)?;
    for writer in writers {
        output::warn(format_args!(
            "{writer} has {volume:?} open for writing, and may write cached data over the \
             restored contents; stop it, and roll back again"
        ));
    }
    Ok(())
}

/// All snapshots of the volume `name`, or the one that NAME@SNAPSHOT names.
fn find(pool: &dyn Pool, name: &str) -> Result<Vec<SnapshotInfo>> {
    let Some((volume, wanted)) = name.split_once('@') else { return pool.snapshots(name) };
    let found = pool.snapshots(volume)?.into_iter().find(|snapshot| snapshot.name == wanted);
    let missing = || Error::new(ErrorKind::NotFound, format_args!("there is no snapshot {name:?}"));
    Ok(vec![found.ok_or_else(missing)?])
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
