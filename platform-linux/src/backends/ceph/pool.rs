//! An open pool and its settings.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::ffi::{c_string, check};
use super::sys::{Handle, LIBRADOS_SNAP_HEAD, Rados};
use super::{Cluster, SnapshotId};
use crate::{Context, Error, ErrorKind, Result};

/// An open pool, which librados calls an I/O context. It keeps its cluster connected.
///
/// Threads may share it. Its settings apply to every object reached through it.
#[derive(Debug)]
pub struct Pool {
    /// The `rados_ioctx_t`, valid as long as this value.
    pub(super) raw: Handle,
    settings: Settings,
    cluster: Cluster,
}

/// What librados keeps in a context, but cannot copy to another.
#[derive(Clone, Debug, Default)]
struct Settings {
    namespace: CString,
    locator: CString,
    read_snapshot: Option<SnapshotId>,
    newest_snapshot: u64,
    write_snapshots: Vec<u64>,
}

// SAFETY: a context belongs to no thread.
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
    fn open(cluster: &Cluster, id: u64) -> Result<Self> {
        let ((rados, handle), mut raw) = (cluster.parts(), ptr::null_mut());
        // SAFETY: the cluster is connected, and `raw` outlives the call.
        check(unsafe { rados.rados_ioctx_create2(handle, id as i64, &mut raw) })
            .context(format_args!("cannot open Ceph pool {id}"))?;
        Ok(Self { raw, settings: Settings::default(), cluster: cluster.clone() })
    }

    /// Opens the pool again, with a copy of the settings. It needs no answer from the cluster.
    ///
    /// # Errors
    /// If the pool has been removed.
    pub fn try_clone(&self) -> Result<Self> {
        let mut clone = Self::open(&self.cluster, self.id())?;
        clone.change(|settings| settings.clone_from(&self.settings));
        Ok(clone)
    }

    pub(super) fn rados(&self) -> &'static Rados {
        self.cluster.0.rados
    }

    /// The cluster that the pool is in.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The pool's id, which [`Cluster::pool_name`] turns into its present name.
    pub fn id(&self) -> u64 {
        // SAFETY: the context is live.
        unsafe { self.rados().rados_ioctx_get_id(self.raw) as u64 }
    }

    /// The [version](super::Stat::version) of the object that any thread last read or wrote through
    /// this value.
    pub fn last_version(&self) -> u64 {
        // SAFETY: the context is live.
        unsafe { self.rados().rados_get_last_version(self.raw) }
    }

    /// Looks for objects in `namespace` from now on. The default is the empty one.
    ///
    /// # Errors
    /// `InvalidInput` if it contains a NUL.
    pub fn set_namespace(&mut self, namespace: impl AsRef<OsStr>) -> Result<()> {
        let namespace = c_string("namespace", namespace.as_ref().as_bytes())?;
        self.change(|settings| settings.namespace = namespace);
        Ok(())
    }

    /// Places objects by `key` instead of by their names from now on, and so all together. Such an
    /// object is found only with the same key. The empty key restores the default.
    ///
    /// # Errors
    /// `InvalidInput` if it contains a NUL.
    pub fn set_locator(&mut self, key: impl AsRef<OsStr>) -> Result<()> {
        let key = c_string("locator key", key.as_ref().as_bytes())?;
        self.change(|settings| settings.locator = key);
        Ok(())
    }

    /// Reads objects as they were in a snapshot of either kind, and refuses changes with
    /// `ReadOnly`. `None` returns to the present.
    pub fn set_read_snapshot(&mut self, snapshot: Option<SnapshotId>) {
        self.change(|settings| settings.read_snapshot = snapshot);
    }

    /// Makes later writes keep the old contents for the self-managed `snapshots`, which are given
    /// newest first. `newest` is the last id [allocated](Self::allocate_snapshot), even if it has
    /// been released.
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
        self.change(|settings| {
            settings.newest_snapshot = newest.0;
            settings.write_snapshots = snapshots.iter().map(|id| id.0).collect();
        });
        Ok(())
    }

    fn change(&mut self, change: impl FnOnce(&mut Settings)) {
        let (rados, io, settings) = (self.rados(), self.raw, &mut self.settings);
        change(settings);
        let read_snapshot = settings.read_snapshot.map_or(LIBRADOS_SNAP_HEAD, |id| id.0);
        let (newest, ids) = (settings.newest_snapshot, &mut settings.write_snapshots);
        let count = ids.len().try_into().unwrap_or(i32::MAX);
        // SAFETY: nothing else uses the context meanwhile, and librados copies what it is given.
        unsafe {
            rados.rados_ioctx_set_namespace(io, settings.namespace.as_ptr());
            rados.rados_ioctx_locator_set_key(io, settings.locator.as_ptr());
            rados.rados_ioctx_snap_set_read(io, read_snapshot);
            // It fails only for ids that `set_write_snapshots` has refused.
            rados.rados_ioctx_selfmanaged_snap_set_write_ctx(io, newest, ids.as_mut_ptr(), count);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: this is the context's last use, and the cluster is dropped after it.
        unsafe { self.rados().rados_ioctx_destroy(self.raw) }
    }
}
