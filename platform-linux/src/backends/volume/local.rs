//! A pool on a device of this process.

use std::sync::{Arc, Mutex, MutexGuard, Weak};

use blkring_drivers::volume::{self as driver, OpenError};

use super::CheckReport;
use super::device::VolumeBackend;
use super::host::Beneath;
use super::owner::{Place, busy};
use crate::backends::OpenDevice;
use crate::pool::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo};
use crate::sys::sync::lock;
use crate::{Device, Error, ErrorKind, Result, Uri};

/// A pool that was opened by URI.
struct Owned {
    place: Place,
    read_only: bool,
    pool: Weak<LocalPool>,
}

static OWNED: Mutex<Vec<Owned>> = Mutex::new(Vec::new());

pub(super) struct LocalPool {
    driver: Mutex<driver::Pool<Beneath>>,
    this: Weak<Self>,
}

pub(super) fn open(uri: &Uri, open_device: OpenDevice) -> Result<Arc<LocalPool>> {
    let (place, read_only) = (Place::of(uri)?, uri.read_only()?);
    let known = |owned: &[Owned]| {
        let same = owned.iter().filter(|owned| owned.place == place && place != Place::Private);
        let (owned, pool) = same.filter_map(|owned| Some((owned, owned.pool.upgrade()?))).next()?;
        Some(if owned.read_only == read_only { Ok(pool) } else { Err(busy()) })
    };
    if let Some(pool) = known(&lock(&OWNED)) {
        return pool;
    }
    // The list is not held meanwhile, because the device may itself be a volume.
    let opened = open_writable_if_allowed(uri, open_device).and_then(open_host);
    let mut owned = lock(&OWNED);
    let pool = opened.or_else(|error| known(&owned).unwrap_or(Err(error)))?;
    owned.retain(|owned| owned.pool.strong_count() != 0);
    owned.push(Owned { place, read_only, pool: Arc::downgrade(&pool) });
    Ok(pool)
}

fn open_writable_if_allowed(uri: &Uri, open_device: OpenDevice) -> Result<Beneath> {
    Beneath::open(uri, open_device).or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnly => {
            Beneath::open(&uri.clone().with("read-only", "on"), open_device)
        }
        _ => Err(error),
    })
}

pub(super) fn open_host(host: Beneath) -> Result<Arc<LocalPool>> {
    let access = if host.device.limits().read_only { Access::ReadOnly } else { Access::ReadWrite };
    let driver = Mutex::new(driver::Pool::open(host, access).map_err(explain)?);
    Ok(Arc::new_cyclic(|this| LocalPool { driver, this: this.clone() }))
}

pub(super) fn check(host: &Beneath) -> Result<CheckReport> {
    driver::check(host).map_err(explain)
}

fn explain(error: OpenError) -> Error {
    match error {
        OpenError::Device(error) => error.into(),
        OpenError::NotAPool => {
            Error::new(error.kind(), error).hint("`blkring pool format` makes one")
        }
        _ => Error::new(error.kind(), error),
    }
}

impl LocalPool {
    fn driver(&self) -> MutexGuard<'_, driver::Pool<Beneath>> {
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

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        Ok(self.driver().roll_back(volume, snapshot)?)
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        Ok(self.driver().create_clone(volume, snapshot, name)?)
    }
}
