//! The [`Pool`] trait, which local pools, the client of a server and Ceph pools implement.

mod validating;

pub use blkring_drivers::volume::{
    Access, PoolInfo, SnapshotInfo, SnapshotName, VolumeInfo, check_name,
};
pub(crate) use validating::ValidatingPool;

use crate::{Device, Result};

/// A pool of thin volumes with snapshots and clones: on a local device, on a server or in Ceph.
///
/// A change is durable when its call returns. Any thread may make a call at any time, even a thread
/// that has requests in flight.
///
/// A program may implement this trait to serve volumes of its own. Any method that a later release
/// adds will have a default implementation.
///
/// # Common errors
/// - Every call fails if the pool's storage does.
/// - Every change fails with `ReadOnly` if the storage cannot be written.
/// - Every call that takes a name fails with `InvalidInput` if [`check_name`] rejects it, and with
///   `NotFound` if the volume or snapshot should exist and does not.
pub trait Pool: Send + Sync {
    /// The pool's size and space usage.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn info(&self) -> Result<PoolInfo>;

    /// Lists all volumes, sorted by name.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn volumes(&self) -> Result<Vec<VolumeInfo>>;

    /// Describes one volume.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn volume(&self, name: &str) -> Result<VolumeInfo>;

    /// Opens a volume, or one of its snapshots. A snapshot is always read-only. The returned device
    /// keeps the pool open.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device>;

    /// Creates a volume that reads as zeros and uses no space for data. It may be larger than the
    /// pool.
    ///
    /// # Errors
    /// `AlreadyExists`; `NoSpace`; `InvalidInput` unless the size is a whole number of blocks, from
    /// one block to 1 EiB; and the [common errors](Pool#common-errors).
    fn create(&self, name: &str, size_bytes: u64) -> Result<()>;

    /// Grows a volume. Its open devices and queues can use the new space at once.
    ///
    /// # Errors
    /// `PermissionDenied` for a smaller size; `InvalidInput` as for [`create`](Self::create); and
    /// the [common errors](Pool#common-errors).
    fn resize(&self, name: &str, size_bytes: u64) -> Result<()>;

    /// Removes a volume and its snapshots. Clones of those snapshots are not affected.
    ///
    /// # Errors
    /// `Busy` if the volume or one of its snapshots is open, and the [common
    /// errors](Pool#common-errors).
    fn remove(&self, name: &str) -> Result<()>;

    /// Lists the snapshots of a volume, oldest first.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>>;

    /// Takes a snapshot, which contains every write that completed before this call.
    ///
    /// # Errors
    /// `AlreadyExists`, `NoSpace`, and the [common errors](Pool#common-errors).
    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()>;

    /// Removes a snapshot. Other snapshots, and clones of this one, are not affected.
    ///
    /// # Errors
    /// `Busy` if the snapshot is open, and the [common errors](Pool#common-errors).
    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()>;

    /// Makes the checks of [`remove_snapshot`](Self::remove_snapshot), and removes nothing. An
    /// operation of several steps can call this before its first one.
    ///
    /// The default checks nothing, and neither does a server that is older than this call.
    ///
    /// # Errors
    /// Those of `remove_snapshot`.
    fn check_snapshot_removal(&self, _volume: &str, _name: &str) -> Result<()> {
        Ok(())
    }

    /// Restores a volume, open or not, to the contents and the size of one of its snapshots. No
    /// snapshot is removed.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()>;

    /// Creates the writable volume `name` from a snapshot, without copying data. Its
    /// [`VolumeInfo::origin`] names the snapshot.
    ///
    /// # Errors
    /// `AlreadyExists`, `NoSpace`, and the [common errors](Pool#common-errors).
    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()>;

    /// Describes each client that has a volume open for writing, in words such as "process 1234".
    /// A program can use this to warn before it [rolls the volume back](Self::roll_back).
    ///
    /// The list is empty if the pool does not keep track of its clients. A local pool does not,
    /// because only one process can have it open.
    ///
    /// # Errors
    /// The [common errors](Pool#common-errors).
    fn writers(&self, volume: &str) -> Result<Vec<String>> {
        self.volume(volume).map(|_| Vec::new())
    }
}
