//! The name validation and the error context that all kinds of pool share.

use std::sync::Arc;

use super::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo, check_name};
use crate::{Context, Device, Result};

/// Wraps a pool. It rejects invalid names before they reach the pool, and adds the operation and
/// the volume's name to each error.
pub(crate) struct ValidatingPool<P>(pub(crate) Arc<P>);

/// Formats a name for a message: quoted, escaped to one line, and truncated to 80 bytes.
fn quoted(volume: &str, snapshot: Option<&str>) -> String {
    let name =
        snapshot.map_or_else(|| volume.to_owned(), |snapshot| format!("{volume}@{snapshot}"));
    let shown = &name[..name.floor_char_boundary(80)];
    format!("{shown:?}{}", if shown.len() < name.len() { "..." } else { "" })
}

/// Validates the names of a volume and a snapshot, and then runs `call`. Any error gets `prefix`
/// and the quoted name as its context.
fn validated<T>(
    prefix: &str,
    volume: &str,
    snapshot: Option<&str>,
    call: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let checked = [volume].into_iter().chain(snapshot).try_for_each(check_name);
    let outcome = checked.map_err(Into::into).and_then(|()| call());
    outcome.map_err(|error| error.context(format_args!("{prefix}{}", quoted(volume, snapshot))))
}

impl<P: Pool> Pool for ValidatingPool<P> {
    fn info(&self) -> Result<PoolInfo> {
        self.0.info().context("cannot describe the pool")
    }

    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        self.0.volumes().context("cannot list the volumes")
    }

    fn volume(&self, name: &str) -> Result<VolumeInfo> {
        validated("", name, None, || self.0.volume(name))
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        validated("", volume, snapshot, || self.0.open(volume, snapshot, access))
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        validated("cannot create volume ", name, None, || self.0.create(name, size_bytes))
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        validated("cannot resize volume ", name, None, || self.0.resize(name, size_bytes))
    }

    fn remove(&self, name: &str) -> Result<()> {
        validated("cannot remove volume ", name, None, || self.0.remove(name))
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        validated("", volume, None, || self.0.snapshots(volume))
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        validated("cannot create snapshot ", volume, Some(name), || {
            self.0.create_snapshot(volume, name)
        })
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        validated("cannot remove snapshot ", volume, Some(name), || {
            self.0.remove_snapshot(volume, name)
        })
    }

    fn check_snapshot_removal(&self, volume: &str, name: &str) -> Result<()> {
        validated("cannot remove snapshot ", volume, Some(name), || {
            self.0.check_snapshot_removal(volume, name)
        })
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        validated("cannot roll back to ", volume, Some(snapshot), || {
            self.0.roll_back(volume, snapshot)
        })
    }

    fn writers(&self, volume: &str) -> Result<Vec<String>> {
        validated("", volume, None, || self.0.writers(volume))
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        let prefix = format!("cannot create {} as a clone of ", quoted(name, None));
        validated(&prefix, volume, Some(snapshot), || {
            check_name(name)?;
            self.0.create_clone(volume, snapshot, name)
        })
    }
}
