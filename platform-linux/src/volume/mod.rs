//! Thin volumes with snapshots and clones. `docs/volumes.md` is the manual.
//!
//! ```
//! use blkring::volume::{self, Access, FormatOptions};
//!
//! let disk = blkring::open("mem:?size=64M")?;
//! volume::format_device(&disk, FormatOptions::default())?;
//! let pool = volume::open_device(disk)?;
//!
//! pool.create("db", 1 << 40)?;
//! let db = pool.open("db", None, Access::ReadWrite)?;
//! db.write_at(0, b"monday")?;
//! pool.create_snapshot("db", "before")?;
//! db.write_at(0, b"broken")?;
//! pool.roll_back("db", "before")?;
//!
//! let mut text = [0; 6];
//! db.read_at(0, &mut text)?;
//! assert_eq!(&text, b"monday");
//! # Ok::<(), blkring::Error>(())
//! ```

mod described;
mod device;
mod format;
mod host;
mod local;
mod owner;

use std::ffi::OsStr;
use std::sync::Arc;

pub use blkring_drivers::volume::{
    Access, CheckReport, DEFAULT_CLUSTER_BYTES, Damage, PoolInfo, SnapshotInfo, SnapshotName,
    VolumeInfo, check_name,
};
pub(crate) use described::Described;
pub use format::{FormatOptions, format, format_device};
#[cfg(feature = "ceph")]
pub(crate) use host::lock;

use crate::backend::{Backend, Context, Scheme};
use crate::{Device, Error, ErrorKind, Result, Uri};

pub(crate) const SCHEMES: &[Scheme] = &[Scheme { name: "volume", keys: &["pool"], open: open_uri }];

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

/// Opens the pool on the device that a path or a URI names: for writing, if that is allowed.
///
/// The process owns the pool until it has dropped this and every volume. Meanwhile it gets the same
/// pool again from this function and from `volume:` URIs. `server:SOCKET` and `server://HOST:PORT`
/// name the pool of a running server, and `rbd:POOL?conf=FILE` one of Ceph (see `docs/rbd.md`). Any
/// number of processes can share those.
///
/// # Errors
/// `Busy` if another process owns the pool. Otherwise as [`open_device`].
pub fn open(pool: impl AsRef<OsStr>) -> Result<Arc<dyn Pool>> {
    let uri = Uri::parse(pool)?;
    #[cfg(feature = "server")]
    if uri.scheme() == crate::server::remote::SCHEME {
        return crate::server::remote::open(&uri).context(format_args!("cannot open pool {uri}"));
    }
    #[cfg(feature = "ceph")]
    if crate::ceph::rbd::names_pool(&uri) {
        return crate::ceph::rbd::open_pool(&uri).context(format_args!("cannot open pool {uri}"));
    }
    Ok(Arc::new(Described(local::open(&uri).context(format_args!("cannot open pool {uri}"))?)))
}

/// Opens the pool on a device that is open already. Keeping other processes away is up to the caller.
///
/// # Errors
/// If the device fails, holds no pool, a damaged one or a newer one, or has its pool open.
pub fn open_device(device: Device) -> Result<Arc<dyn Pool>> {
    let pool = local::open_host(host::Beneath::claim(device, None)?);
    Ok(Arc::new(Described(pool.context("cannot open the pool")?)))
}

/// Verifies every invariant of the pool on the device that a path or a URI names, which it
/// opens read-only. Damage is in the report, and is not an error.
///
/// # Errors
/// `Busy` if the pool is open. Otherwise as [`check_device`].
pub fn check(pool: impl AsRef<OsStr>) -> Result<CheckReport> {
    let uri = Uri::parse(pool)?.with("read-only", "on");
    let check = || local::check(&host::Beneath::open(&uri)?);
    check().context(format_args!("cannot check pool {uri}"))
}

/// Like [`check`], on a device that is open already. It never writes.
///
/// # Errors
/// If the device fails, has no superblock that this version can use, or has its pool open.
pub fn check_device(device: &Device) -> Result<CheckReport> {
    local::check(&host::Beneath::claim(device.clone(), None)?).context("cannot check the pool")
}

fn open_uri(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let invalid = |message| Error::new(ErrorKind::InvalidInput, message);
    let name = uri.path().to_str().ok_or_else(|| invalid("the name is not UTF-8"))?;
    let (volume, snapshot) =
        name.split_once('@').map_or((name, None), |(volume, snapshot)| (volume, Some(snapshot)));
    let pool = uri.get("pool").ok_or_else(|| invalid("no pool is named; add ?pool=PATH"))?;
    let access = if uri.read_only()? { Access::ReadOnly } else { Access::ReadWrite };
    Ok(open(pool)?.open(volume, snapshot, access)?.backend().clone())
}
