//! An open pool and its settings.

#![allow(unsafe_code, reason = "owns a librados I/O context, and shares it between threads")]

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::ffi::{c_string, check};
use super::sys::{Handle, LIBRADOS_SNAP_HEAD, Rados};
use super::{Cluster, SnapshotId};
use crate::{Context, Error, ErrorKind, Result};

/// An open pool, which librados calls an I/O context. It keeps its cluster connected.
///
/// Threads may share it. Its settings apply to every object that is accessed through it.
#[derive(Debug)]
pub struct Pool {
    /// The `rados_ioctx_t`, valid as long as this value.
    pub(super) raw: Handle,
    settings: Settings,
    cluster: Cluster,
}

/// A copy of the I/O context's settings, because librados cannot copy them to another context.
#[derive(Clone, Debug, Default)]
struct Settings {
    namespace: CString,
    locator: CString,
    read_snapshot: Option<SnapshotId>,
    newest_snapshot: u64,
    write_snapshots: Vec<u64>,
}

// SAFETY: a librados I/O context has no thread affinity.
unsafe impl Send for Pool {}
// SAFETY: librados allows concurrent calls on a context, except those that change its settings,
// which take `&mut self` here.
unsafe impl Sync for Pool {}

impl Cluster {
    /// Opens a pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such pool.
    pub fn pool(&self, name: &str) -> Result<Pool> {
        Pool::open(self, self.pool_id(name)?)
    }
}

impl Pool {
    pub(super) fn open(cluster: &Cluster, id: u64) -> Result<Self> {
        let ((rados, handle), mut raw) = (cluster.parts(), ptr::null_mut());
        // SAFETY: `cluster` keeps its handle connected, and `raw` outlives the call.
        check(unsafe { rados.rados_ioctx_create2(handle, id as i64, &mut raw) })
            .context(format_args!("cannot open Ceph pool {id}"))?;
        Ok(Self { raw, settings: Settings::default(), cluster: cluster.clone() })
    }

    /// Opens the pool again, with a copy of the settings. It does not contact the cluster.
    ///
    /// # Errors
    /// `NotFound` if the pool has been removed.
    pub fn try_clone(&self) -> Result<Self> {
        let mut clone = Self::open(&self.cluster, self.id())?;
        clone.update_settings(|settings| settings.clone_from(&self.settings));
        Ok(clone)
    }

    pub(super) fn rados(&self) -> &'static Rados {
        self.cluster.0.rados
    }

    /// The cluster that the pool is in.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The pool's id, which [`Cluster::pool_name`] turns into its current name.
    pub fn id(&self) -> u64 {
        // SAFETY: `self` keeps the I/O context open.
        unsafe { self.rados().rados_ioctx_get_id(self.raw) as u64 }
    }

    /// The [version](super::Stat::version) of the object that any thread last read or wrote through
    /// this value.
    pub fn last_version(&self) -> u64 {
        // SAFETY: `self` keeps the I/O context open.
        unsafe { self.rados().rados_get_last_version(self.raw) }
    }

    /// Accesses objects in `namespace` from now on. The default is the empty namespace.
    ///
    /// # Errors
    /// `InvalidInput` if it contains a NUL.
    pub fn set_namespace(&mut self, namespace: impl AsRef<OsStr>) -> Result<()> {
        let namespace = c_string("namespace", namespace.as_ref().as_bytes())?;
        self.update_settings(|settings| settings.namespace = namespace);
        Ok(())
    }

    /// Sets the locator key. From now on objects are placed by `key` instead of by their names, so
    /// they all go to one placement group. Such an object can only be found with the same key. The
    /// empty key restores the default.
    ///
    /// # Errors
    /// `InvalidInput` if it contains a NUL.
    pub fn set_locator(&mut self, key: impl AsRef<OsStr>) -> Result<()> {
        let key = c_string("locator key", key.as_ref().as_bytes())?;
        self.update_settings(|settings| settings.locator = key);
        Ok(())
    }

    /// Reads objects as they were in a pool snapshot or a self-managed snapshot, and rejects
    /// changes with `ReadOnly`. `None` returns to the current data.
    pub fn set_read_snapshot(&mut self, snapshot: Option<SnapshotId>) {
        self.update_settings(|settings| settings.read_snapshot = snapshot);
    }

    /// Sets the snapshot context: later writes preserve the old contents for the self-managed
    /// `snapshots`, which are given newest first. `newest` is the last id
    /// [allocated](Self::allocate_snapshot), even if it has been released.
    ///
    /// # Errors
    /// `InvalidInput` if the ids are not in that order.
    pub fn set_write_snapshots(
        &mut self,
        newest: SnapshotId,
        snapshots: &[SnapshotId],
    ) -> Result<()> {
        let is_ordered = snapshots.is_sorted_by(|newer, older| newer > older)
            && snapshots.iter().all(|id| (1..=newest.0).contains(&id.0));
        if !is_ordered || newest.0 >= LIBRADOS_SNAP_HEAD {
            let message = "snapshot ids must be allocated ones, from the newest to the oldest";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        self.update_settings(|settings| {
            settings.newest_snapshot = newest.0;
            settings.write_snapshots = snapshots.iter().map(|id| id.0).collect();
        });
        Ok(())
    }

    fn update_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        let (rados, io, settings) = (self.rados(), self.raw, &mut self.settings);
        change(settings);
        let read_snapshot = settings.read_snapshot.map_or(LIBRADOS_SNAP_HEAD, |id| id.0);
        let (newest, ids) = (settings.newest_snapshot, &mut settings.write_snapshots);
        let count = ids.len().try_into().unwrap_or(i32::MAX);
        // SAFETY: `&mut self` excludes other users of the I/O context, and librados copies the
        // strings and the array.
        unsafe {
            rados.rados_ioctx_set_namespace(io, settings.namespace.as_ptr());
            rados.rados_ioctx_locator_set_key(io, settings.locator.as_ptr());
            rados.rados_ioctx_snap_set_read(io, read_snapshot);
            // This fails only for ids that `set_write_snapshots` has already rejected.
            rados.rados_ioctx_selfmanaged_snap_set_write_ctx(io, newest, ids.as_mut_ptr(), count);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: the I/O context is not used again, and `cluster` is dropped after it is
        // destroyed.
        unsafe { self.rados().rados_ioctx_destroy(self.raw) }
    }
}
