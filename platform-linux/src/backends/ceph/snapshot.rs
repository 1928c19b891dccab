//! Snapshots: those of a whole pool, and those that a program manages itself.

use std::time::SystemTime;

use super::ffi::{c_string, check, growing, growing_string, timestamp};
use super::{Object, Pool};
use crate::{Context, Error, ErrorKind, RequestError, Result};

/// A snapshot of either kind. Later ones have larger numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

/// A snapshot of a whole pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// For [`Pool::set_read_snapshot`] and [`Object::rollback`].
    pub id: SnapshotId,
    /// The name it was given.
    pub name: String,
    /// When it was taken, to the second.
    pub created: SystemTime,
}

/// Explains the errno with which the monitors refuse the other kind of snapshot.
fn one_kind_only(error: RequestError) -> Error {
    match error.kind() {
        ErrorKind::InvalidInput => Error::from(error)
            .hint("a pool has either pool snapshots or self-managed ones, which RBD uses"),
        _ => error.into(),
    }
}

impl Pool {
    /// Takes a snapshot of the whole pool.
    ///
    /// # Errors
    /// `AlreadyExists` if the name is taken, and `InvalidInput` if the pool has ever had
    /// self-managed snapshots.
    pub fn create_snapshot(&self, name: &str) -> Result<Snapshot> {
        let text = c_string("snapshot name", name)?;
        self.cluster().refresh()?;
        // SAFETY: the context is live, and the string outlives the call.
        check(unsafe { self.rados().rados_ioctx_snap_create(self.raw, text.as_ptr()) })
            .map_err(one_kind_only)
            .context(format_args!("cannot create the snapshot {name:?}"))?;
        self.snapshot(name)
    }

    /// Removes a snapshot of the whole pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such snapshot.
    pub fn remove_snapshot(&self, name: &str) -> Result<()> {
        let text = c_string("snapshot name", name)?;
        self.cluster().refresh()?;
        // SAFETY: the context is live, and the string outlives the call.
        check(unsafe { self.rados().rados_ioctx_snap_remove(self.raw, text.as_ptr()) })
            .context(format_args!("cannot remove the snapshot {name:?}"))?;
        Ok(())
    }

    /// Finds a snapshot of the whole pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such snapshot.
    pub fn snapshot(&self, name: &str) -> Result<Snapshot> {
        let (text, mut id) = (c_string("snapshot name", name)?, 0);
        self.cluster().refresh()?;
        // SAFETY: the context is live, and the pointers outlive the call.
        check(unsafe { self.rados().rados_ioctx_snap_lookup(self.raw, text.as_ptr(), &mut id) })
            .and_then(|_| self.describe(id))
            .context(format_args!("cannot find the snapshot {name:?}"))
    }

    /// The snapshots of the whole pool, oldest first.
    ///
    /// # Errors
    /// If the monitors do not answer.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.cluster().refresh()?;
        // SAFETY: the context is live, and the length is the array's.
        growing(|ids| unsafe {
            self.rados().rados_ioctx_snap_list(self.raw, ids.as_mut_ptr(), ids.len() as i32)
        })
        .and_then(|(ids, count)| ids.into_iter().take(count).map(|id| self.describe(id)).collect())
        .context("cannot list the snapshots")
    }

    fn describe(&self, id: u64) -> Result<Snapshot, RequestError> {
        let (rados, mut seconds) = (self.rados(), 0);
        // SAFETY: the context is live, and `name` has room for `len` bytes.
        let name = growing_string(|name, len| unsafe {
            rados.rados_ioctx_snap_get_name(self.raw, id, name, len as i32)
        })?;
        // SAFETY: the context is live, and `seconds` outlives the call.
        check(unsafe { rados.rados_ioctx_snap_get_stamp(self.raw, id, &mut seconds) })?;
        Ok(Snapshot { id: SnapshotId(id), name, created: timestamp(seconds) })
    }

    /// Allocates the id of a self-managed snapshot. It covers the objects that are written after
    /// it has been given to [`set_write_snapshots`](Self::set_write_snapshots).
    ///
    /// # Errors
    /// `InvalidInput` if the pool has ever had pool snapshots.
    pub fn allocate_snapshot(&self) -> Result<SnapshotId> {
        let mut id = 0;
        // SAFETY: the context is live, and `id` outlives the call.
        check(unsafe { self.rados().rados_ioctx_selfmanaged_snap_create(self.raw, &mut id) })
            .map_err(one_kind_only)
            .context("cannot allocate a snapshot")?;
        Ok(SnapshotId(id))
    }

    /// Lets the cluster free what a self-managed snapshot keeps.
    ///
    /// # Errors
    /// If the pool has no such snapshots.
    pub fn release_snapshot(&self, id: SnapshotId) -> Result<()> {
        // SAFETY: the context is live.
        check(unsafe { self.rados().rados_ioctx_selfmanaged_snap_remove(self.raw, id.0) })
            .map_err(one_kind_only)
            .context(format_args!("cannot release snapshot {}", id.0))?;
        Ok(())
    }
}

impl Object<'_> {
    /// Makes the object what it was in a snapshot of either kind. That removes it if it did not
    /// exist then.
    ///
    /// # Errors
    /// If the cluster refuses or does not answer.
    pub fn rollback(&self, snapshot: SnapshotId) -> Result<()> {
        // SAFETY: `perform` passes a live context and a C string.
        self.perform("roll back", |rados, io, name| unsafe {
            rados.rados_ioctx_selfmanaged_snap_rollback(io, name, snapshot.0)
        })
    }
}
