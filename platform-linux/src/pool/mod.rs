//! The [`Pool`] trait, which local pools, the client of a server and Ceph implement.

mod validating;

pub use blkring_drivers::volume::{
    Access, PoolInfo, SnapshotInfo, SnapshotName, VolumeInfo, check_name,
};
pub(crate) use validating::ValidatingPool;

use crate::{Device, Result};

/// A home of volumes.
///
/// A change is durable when its call returns. Any thread may make a call at any time, even one that
/// has requests in flight. Every call that takes a name fails with `InvalidInput` if [`check_name`]
/// refuses it, and with `NotFound` if it should exist and does not. Every call fails if the storage
/// does, and every change fails with `ReadOnly` if that cannot be written.
///
/// A program may implement it, to serve volumes of its own. A method that a later release adds has
/// a default.
pub trait Pool: Send + Sync {
    /// The pool's size and use.
    ///
    /// # Errors
    /// Only those of every call.
    fn info(&self) -> Result<PoolInfo>;

    /// All volumes, by name.
    ///
    /// # Errors
    /// Only those of every call.
    fn volumes(&self) -> Result<Vec<VolumeInfo>>;

    /// One volume.
    ///
    /// # Errors
    /// Only those of every call.
    fn volume(&self, name: &str) -> Result<VolumeInfo>;

    /// Opens a volume, or a snapshot of it, which is always read-only. The device keeps the pool open.
    ///
    /// # Errors
    /// Only those of every call.
    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device>;

    /// Makes a volume that reads as zeros and takes no space. It may be larger than the pool.
    ///
    /// # Errors
    /// `AlreadyExists`; `NoSpace`; `InvalidInput` unless the size is whole blocks, from one block
    /// to 1 EiB.
    fn create(&self, name: &str, size_bytes: u64) -> Result<()>;

    /// Grows a volume. Its open devices and queues can use the new space at once.
    ///
    /// # Errors
    /// `PermissionDenied` for a smaller size, and `InvalidInput` as for [`create`](Self::create).
    fn resize(&self, name: &str, size_bytes: u64) -> Result<()>;

    /// Removes a volume and its snapshots. Clones of those stay.
    ///
    /// # Errors
    /// `Busy` if the volume or one of its snapshots is open.
    fn remove(&self, name: &str) -> Result<()>;

    /// The snapshots of a volume, oldest first.
    ///
    /// # Errors
    /// Only those of every call.
    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>>;

    /// Takes a snapshot, which has every write that completed before this call.
    ///
    /// # Errors
    /// `AlreadyExists` or `NoSpace`.
    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()>;

    /// Removes a snapshot. Other snapshots, and clones of this one, stay.
    ///
    /// # Errors
    /// `Busy` if it is open.
    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()>;

    /// Gives a volume, open or not, the contents and the size of one of its snapshots. All
    /// snapshots stay.
    ///
    /// # Errors
    /// Only those of every call.
    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()>;

    /// Makes the volume `name` from a snapshot, without copying data. [`VolumeInfo::origin`] leads
    /// back to the snapshot.
    ///
    /// # Errors
    /// `AlreadyExists` or `NoSpace`.
    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()>;
}
