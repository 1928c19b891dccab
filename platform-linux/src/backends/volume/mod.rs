//! `volume:`, thin volumes in a pool on any device that this process opens.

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

/// Opens the pool on a device that is open already. Keeping other processes away is up to the caller.
///
/// # Errors
/// If the device fails, holds no pool, a damaged one or a newer one, or has its pool open.
pub fn open_device(device: Device) -> Result<Arc<dyn Pool>> {
    let pool = local::open_host(host::Beneath::claim(device, None)?);
    Ok(Arc::new(ValidatingPool(pool.context("cannot open the pool")?)))
}

/// Checks the pool on the device that `uri` names.
pub(crate) fn check(uri: &Uri, open_device: OpenDevice) -> Result<CheckReport> {
    local::check(&host::Beneath::open(uri, open_device)?)
}

/// Like [`check`](crate::volume::check), on a device that is open already. It never writes.
///
/// # Errors
/// If the device fails, has no superblock that this version can use, or has its pool open.
pub fn check_device(device: &Device) -> Result<CheckReport> {
    local::check(&host::Beneath::claim(device.clone(), None)?).context("cannot check the pool")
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
