//! Pool snapshots, and self-managed snapshots.

#![allow(unsafe_code, reason = "calls librados's snapshot functions")]

use std::time::SystemTime;

use super::ffi::{c_string, check, timestamp, with_growing_buffer, with_string_buffer};
use super::{Object, Pool};
use crate::{Context, Error, ErrorKind, RequestError, Result};

/// The id of a pool snapshot or a self-managed snapshot. Later snapshots have larger ids.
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

/// Adds a hint to the `EINVAL` with which the monitors reject mixing the two kinds of snapshot.
fn explain_mixed_kinds(error: RequestError) -> Error {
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
        self.cluster().refresh_osd_map()?;
        // SAFETY: `self` keeps the I/O context open, and the string outlives the call.
        check(unsafe { self.rados().rados_ioctx_snap_create(self.raw, text.as_ptr()) })
            .map_err(explain_mixed_kinds)
            .context(format_args!("cannot create the snapshot {name:?}"))?;
        self.snapshot(name)
    }

    /// Removes a snapshot of the whole pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such snapshot.
    pub fn remove_snapshot(&self, name: &str) -> Result<()> {
        let text = c_string("snapshot name", name)?;
        self.cluster().refresh_osd_map()?;
        // SAFETY: `self` keeps the I/O context open, and the string outlives the call.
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
        self.cluster().refresh_osd_map()?;
        // SAFETY: `self` keeps the I/O context open, and the pointers outlive the call.
        check(unsafe { self.rados().rados_ioctx_snap_lookup(self.raw, text.as_ptr(), &mut id) })
            .and_then(|_| self.describe(id))
            .context(format_args!("cannot find the snapshot {name:?}"))
    }

    /// The snapshots of the whole pool, oldest first.
    ///
    /// # Errors
    /// `TimedOut` if the monitors do not answer.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.cluster().refresh_osd_map()?;
        // SAFETY: `self` keeps the I/O context open, and the length passed is that of the array.
        with_growing_buffer(|ids| unsafe {
            self.rados().rados_ioctx_snap_list(self.raw, ids.as_mut_ptr(), ids.len() as i32)
        })
        .and_then(|(ids, count)| ids.into_iter().take(count).map(|id| self.describe(id)).collect())
        .context("cannot list the snapshots")
    }

    fn describe(&self, id: u64) -> Result<Snapshot, RequestError> {
        let (rados, mut seconds) = (self.rados(), 0);
        // SAFETY: `self` keeps the I/O context open, and `name` has room for `len` bytes.
        let name = with_string_buffer(|name, len| unsafe {
            rados.rados_ioctx_snap_get_name(self.raw, id, name, len as i32)
        })?;
        // SAFETY: `self` keeps the I/O context open, and `seconds` outlives the call.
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
        // SAFETY: `self` keeps the I/O context open, and `id` outlives the call.
        check(unsafe { self.rados().rados_ioctx_selfmanaged_snap_create(self.raw, &mut id) })
            .map_err(explain_mixed_kinds)
            .context("cannot allocate a snapshot")?;
        Ok(SnapshotId(id))
    }

    /// Removes a self-managed snapshot, so that the cluster can free the data that it preserves.
    ///
    /// # Errors
    /// `InvalidInput` if the pool does not use self-managed snapshots.
    pub fn release_snapshot(&self, id: SnapshotId) -> Result<()> {
        // SAFETY: `self` keeps the I/O context open.
        check(unsafe { self.rados().rados_ioctx_selfmanaged_snap_remove(self.raw, id.0) })
            .map_err(explain_mixed_kinds)
            .context(format_args!("cannot release snapshot {}", id.0))?;
        Ok(())
    }
}

impl Object<'_> {
    /// Restores the object to its state in a pool snapshot or a self-managed snapshot. That removes
    /// the object if it did not exist then.
    ///
    /// # Errors
    /// The errors that are listed for every call on an [`Object`], or the errno with which the OSD
    /// rejects the rollback.
    pub fn rollback(&self, snapshot: SnapshotId) -> Result<()> {
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string.
        self.call_checked("roll back", |rados, io, name| unsafe {
            rados.rados_ioctx_selfmanaged_snap_rollback(io, name, snapshot.0)
        })
    }
}
