//! What pools of every kind share: the rules for names, and the wording of errors.

use std::sync::Arc;

use super::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo, check_name};
use crate::{Context, Device, Result};

/// A pool that never sees a bad name, and whose errors say what was being done, and to what.
pub(crate) struct ValidatingPool<P>(pub(crate) Arc<P>);

/// A name for a message: quoted, on one line, and cut short if it is absurdly long.
fn quoted(volume: &str, snapshot: Option<&str>) -> String {
    let name =
        snapshot.map_or_else(|| volume.to_owned(), |snapshot| format!("{volume}@{snapshot}"));
    let shown = &name[..name.floor_char_boundary(80)];
    format!("{shown:?}{}", if shown.len() < name.len() { "..." } else { "" })
}

/// Makes a call about a volume, or about a snapshot of it. An error starts with `failure`.
fn about<T>(
    failure: &str,
    volume: &str,
    snapshot: Option<&str>,
    call: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let checked = [volume].into_iter().chain(snapshot).try_for_each(check_name);
    let outcome = checked.map_err(Into::into).and_then(|()| call());
    outcome.map_err(|error| error.context(format_args!("{failure}{}", quoted(volume, snapshot))))
}

impl<P: Pool> Pool for ValidatingPool<P> {
    fn info(&self) -> Result<PoolInfo> {
        self.0.info().context("cannot describe the pool")
    }

    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        self.0.volumes().context("cannot list the volumes")
    }

    fn volume(&self, name: &str) -> Result<VolumeInfo> {
        about("", name, None, || self.0.volume(name))
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        about("", volume, snapshot, || self.0.open(volume, snapshot, access))
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        about("cannot create volume ", name, None, || self.0.create(name, size_bytes))
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        about("cannot resize volume ", name, None, || self.0.resize(name, size_bytes))
    }

    fn remove(&self, name: &str) -> Result<()> {
        about("cannot remove volume ", name, None, || self.0.remove(name))
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        about("", volume, None, || self.0.snapshots(volume))
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        about("cannot create snapshot ", volume, Some(name), || {
            self.0.create_snapshot(volume, name)
        })
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        about("cannot remove snapshot ", volume, Some(name), || {
            self.0.remove_snapshot(volume, name)
        })
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        about("cannot roll back to ", volume, Some(snapshot), || self.0.roll_back(volume, snapshot))
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        let failure = format!("cannot make {} a clone of ", quoted(name, None));
        about(&failure, volume, Some(snapshot), || {
            check_name(name)?;
            self.0.create_clone(volume, snapshot, name)
        })
    }
}
