//! The `volume:` backend: thin volumes in a pool on any device that this process can open.

mod device;
mod format;
mod host;
mod local;
mod owner;

use std::ffi::OsStr;
use std::sync::Arc;

pub use blkring_drivers::volume::{CheckReport, DEFAULT_CLUSTER_BYTES, Damage};
pub(crate) use format::format;
pub use format::{FormatOptions, format_device};

use crate::backend::Backend;
use crate::backends::OpenDevice;
use crate::pool::{Access, Pool, ValidatingPool};
use crate::{Context, Device, Error, ErrorKind, Result, Uri};

/// The URI keys of this backend.
pub(crate) const KEYS: &[&str] = &["pool"];

/// Opens the pool on the device that `uri` names, or returns it if this process has it open.
pub(crate) fn open_pool(uri: &Uri, open_device: OpenDevice) -> Result<Arc<dyn Pool>> {
    Ok(Arc::new(ValidatingPool(local::open(uri, open_device)?)))
}

/// Opens the pool on a device that is already open. The caller must keep other processes from using
/// the device.
///
/// # Errors
/// `Busy` if the device's pool is already open; `InvalidInput` if it holds no pool; `Corrupt` if
/// the pool is damaged or truncated; `Unsupported` if the pool has a newer format, or the device
/// cannot hold a pool; or the device's I/O error.
pub fn open_device(device: Device) -> Result<Arc<dyn Pool>> {
    let pool = local::open_host(host::BackingDevice::claim(device, None)?);
    Ok(Arc::new(ValidatingPool(pool.context("cannot open the pool")?)))
}

/// Checks the pool on the device that `uri` names.
pub(crate) fn check(uri: &Uri, open_device: OpenDevice) -> Result<CheckReport> {
    local::check(&host::BackingDevice::open(uri, open_device)?)
}

/// Like [`check`](crate::volume::check), on a device that is already open. It never writes.
///
/// # Errors
/// As for [`open_device`], except that damage outside the superblock is listed in the report and is
/// not an error.
pub fn check_device(device: &Device) -> Result<CheckReport> {
    local::check(&host::BackingDevice::claim(device.clone(), None)?)
        .context("cannot check the pool")
}

/// Opens the volume that a `volume:` URI names. `open_pool` opens the value of its `pool` key.
pub(crate) fn open(
    uri: &Uri,
    open_pool: fn(&OsStr) -> Result<Arc<dyn Pool>>,
) -> Result<Arc<dyn Backend>> {
    let invalid = |message| Error::new(ErrorKind::InvalidInput, message);
    let name = uri.path().to_str().ok_or_else(|| invalid("the name is not UTF-8"))?;
    let (volume, snapshot) =
        name.split_once('@').map_or((name, None), |(volume, snapshot)| (volume, Some(snapshot)));
    let pool = uri.get("pool").ok_or_else(|| invalid("no pool is named; add ?pool=PATH"))?;
    let access = if uri.read_only()? { Access::ReadOnly } else { Access::ReadWrite };
    Ok(open_pool(pool)?.open(volume, snapshot, access)?.backend().clone())
}
