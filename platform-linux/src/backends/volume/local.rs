//! The [`Pool`] implementation for a pool that this process opens itself.

use std::sync::{Arc, Mutex, MutexGuard, Weak};

use blkring_drivers::volume::{self as driver, OpenError};

use super::CheckReport;
use super::device::VolumeBackend;
use super::host::BackingDevice;
use super::owner::{DeviceId, busy_error};
use crate::backends::OpenDevice;
use crate::pool::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo};
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::lock;
use crate::{Device, Error, ErrorKind, Result, Uri};

/// The pools that this process has opened by URI.
static POOLS: OpenTable<DeviceId, LocalPool> = OpenTable::new();

pub(super) struct LocalPool {
    driver: Mutex<driver::Pool<BackingDevice>>,
    this: Weak<Self>,
    /// `None` for a pool that cannot be found by its URI. Dropped last, so that opening the pool
    /// again waits until its locks have been released.
    sharing: Option<Sharing>,
}

/// A pool's entry in [`POOLS`].
struct Sharing {
    /// The URI's `read-only` setting, which a later open must match.
    read_only: bool,
    _registration: Registration,
}

/// Opens the pool on the device that `uri` names, or shares it if this process has it open.
pub(super) fn open(uri: &Uri, open_device: OpenDevice) -> Result<Arc<LocalPool>> {
    let (device_id, read_only) = (DeviceId::of(uri)?, uri.read_only()?);
    let open = |sharing| LocalPool::new(open_writable_if_allowed(uri, open_device)?, sharing);
    if device_id == DeviceId::Private {
        return open(None);
    }
    let pool = POOLS.get_or_open(device_id, |registration| {
        open(Some(Sharing { read_only, _registration: registration }))
    })?;
    if pool.sharing.as_ref().is_some_and(|sharing| sharing.read_only != read_only) {
        return Err(busy_error());
    }
    Ok(pool)
}

fn open_writable_if_allowed(uri: &Uri, open_device: OpenDevice) -> Result<BackingDevice> {
    BackingDevice::open(uri, open_device).or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnly => {
            BackingDevice::open(&uri.clone().with("read-only", "on"), open_device)
        }
        _ => Err(error),
    })
}

/// Opens the pool on a device that the caller has opened. It is not shared with later opens.
pub(super) fn open_host(host: BackingDevice) -> Result<Arc<LocalPool>> {
    LocalPool::new(host, None)
}

pub(super) fn check(host: &BackingDevice) -> Result<CheckReport> {
    driver::check(host).map_err(convert_error)
}

fn convert_error(error: OpenError) -> Error {
    match error {
        OpenError::Device(error) => error.into(),
        OpenError::NotAPool => {
            Error::new(error.kind(), error).hint("`blkring pool format` creates one")
        }
        _ => Error::new(error.kind(), error),
    }
}

impl LocalPool {
    fn new(host: BackingDevice, sharing: Option<Sharing>) -> Result<Arc<Self>> {
        let read_only = host.device.limits().read_only;
        let access = if read_only { Access::ReadOnly } else { Access::ReadWrite };
        let driver = Mutex::new(driver::Pool::open(host, access).map_err(convert_error)?);
        Ok(Arc::new_cyclic(|this| Self { driver, this: this.clone(), sharing }))
    }

    fn driver(&self) -> MutexGuard<'_, driver::Pool<BackingDevice>> {
        lock(&self.driver)
    }
}

impl Pool for LocalPool {
    fn info(&self) -> Result<PoolInfo> {
        Ok(self.driver().info()?)
    }

    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        Ok(self.driver().volumes())
    }

    fn volume(&self, name: &str) -> Result<VolumeInfo> {
        Ok(self.driver().volume(name)?)
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        let opened = self.driver().open_volume(volume, snapshot, access)?;
        let pool = self.this.upgrade().expect("the caller holds the pool");
        Device::from_backend(Arc::new(VolumeBackend::new(opened, pool)), false)
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        Ok(self.driver().create(name, size_bytes)?)
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        Ok(self.driver().resize(name, size_bytes)?)
    }

    fn remove(&self, name: &str) -> Result<()> {
        Ok(self.driver().remove(name)?)
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        Ok(self.driver().snapshots(volume)?)
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        Ok(self.driver().create_snapshot(volume, name)?)
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        Ok(self.driver().remove_snapshot(volume, name)?)
    }

    fn check_snapshot_removal(&self, volume: &str, name: &str) -> Result<()> {
        Ok(self.driver().check_snapshot_removal(volume, name)?)
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        Ok(self.driver().roll_back(volume, snapshot)?)
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        Ok(self.driver().create_clone(volume, snapshot, name)?)
    }
}
