//! A Ceph pool as a pool of volumes. Each volume is a plain RBD image, with no extra metadata.

use blkring_drivers::volume::check_size;

use super::client::ReconnectingClient;
use super::device;
use super::image::{Image, OpenMode};
use super::preconditions::{check_removal, check_rollback, check_snapshot_removal};
use crate::pool::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo, check_name};
use crate::{Device, Error, ErrorKind, Result};

/// The RBD format of the images that librbd creates.
const IMAGE_FORMAT: u32 = 2;

pub(super) struct RbdPool {
    client: ReconnectingClient,
    read_only: bool,
}

impl RbdPool {
    pub(super) fn new(client: ReconnectingClient, read_only: bool) -> Self {
        Self { client, read_only }
    }

    fn open_unwatched(&self, volume: &str, snapshot: Option<&str>) -> Result<Image> {
        self.client
            .with_reconnect(|client| Image::open(client, volume, snapshot, OpenMode::Unwatched))
    }

    fn check_writable(&self) -> Result<()> {
        if self.read_only {
            return Err(Error::new(ErrorKind::ReadOnly, "the pool is open read-only"));
        }
        Ok(())
    }

    fn open_for_write(&self, volume: &str) -> Result<Image> {
        self.check_writable()?;
        self.client.with_reconnect(|client| Image::open(client, volume, None, OpenMode::Watching))
    }

    /// Calls `describe` for each volume, in name order. Images whose names are not valid volume
    /// names are skipped.
    fn each_volume<T>(&self, describe: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
        let mut names = self.client.with_reconnect(|client| client.image_names())?;
        names.retain(|name| check_name(name).is_ok());
        names.sort_unstable();
        collect_existing(names.iter().map(|name| describe(name)))
    }
}

/// Collects the results, skipping items that another client has removed since they were listed.
fn collect_existing<T>(outcomes: impl Iterator<Item = Result<T>>) -> Result<Vec<T>> {
    outcomes.filter(|it| !it.as_ref().is_err_and(|it| it.kind() == ErrorKind::NotFound)).collect()
}

/// Adds an explanation to an error for which librbd gives only an errno.
fn explain(error: Error, what: &str) -> Error {
    match error.kind() {
        ErrorKind::AlreadyExists => {
            Error::new(error.kind(), format_args!("a {what} of that name already exists"))
        }
        ErrorKind::InvalidInput if what == "volume" => {
            error.hint("is it too large? An image with an object map has up to 256 million objects")
        }
        _ => error,
    }
}

impl Pool for RbdPool {
    fn info(&self) -> Result<PoolInfo> {
        let counts =
            self.each_volume(|name| Ok(self.open_unwatched(name, None)?.snapshots()?.len()))?;
        let client = self.client.current();
        let (pool, mut info) = (&client.pool, PoolInfo::default());
        let cluster = pool.cluster().usage()?;
        (info.size_bytes, info.free_bytes) = (cluster.total_bytes, cluster.available_bytes);
        info.data_bytes = pool.usage()?.used_bytes;
        (info.format_version, info.cluster_bytes) = (IMAGE_FORMAT, client.object_bytes()?);
        (info.volumes, info.snapshots) = (counts.len() as u64, counts.iter().sum::<usize>() as u64);
        Ok(info)
    }

    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        self.each_volume(|name| self.volume(name))
    }

    fn volume(&self, name: &str) -> Result<VolumeInfo> {
        let (image, mut info) = (self.open_unwatched(name, None)?, VolumeInfo::default());
        (info.name, info.created, info.origin) = (name.into(), image.created()?, image.origin()?);
        (info.size_bytes, info.allocated_bytes) = (image.info()?.size, image.allocated_bytes()?);
        Ok(info)
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        let access = if self.read_only { Access::ReadOnly } else { access };
        let backend =
            self.client.with_reconnect(|client| device::open(client, volume, snapshot, access))?;
        Device::from_backend(backend, false)
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        check_size(size_bytes)?;
        self.check_writable()?;
        let outcome = self.client.with_reconnect(|client| client.create(name, size_bytes));
        outcome.map_err(|error| explain(error, "volume"))
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        let image = self.open_for_write(name)?;
        if size_bytes < image.info()?.size {
            return Err(Error::new(ErrorKind::PermissionDenied, "a volume cannot shrink"));
        }
        check_size(size_bytes)?;
        image.grow(size_bytes).map_err(|error| explain(error, "volume"))
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.check_writable()?;
        let image = self.open_unwatched(name, None)?;
        let snapshots = image.snapshots()?;
        check_removal(&image, name, &snapshots)?;

        // librbd removes an image only if it gets the lock, so find that out first too.
        let image = self.open_for_write(name)?;
        image.lock()?;
        snapshots.iter().try_for_each(|snapshot| image.remove_snapshot(&snapshot.name))?;
        drop(image);
        self.client.current().remove(name)
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        collect_existing(self.open_unwatched(volume, None)?.snapshots()?.into_iter().map(
            |mut info| {
                info.allocated_bytes =
                    self.open_unwatched(volume, Some(&info.name))?.allocated_bytes()?;
                Ok(info)
            },
        ))
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.open_for_write(volume)?
            .create_snapshot(name)
            .map_err(|error| explain(error, "snapshot"))
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.check_snapshot_removal(volume, name)?;
        self.open_for_write(volume)?.remove_snapshot(name)
    }

    fn check_snapshot_removal(&self, volume: &str, name: &str) -> Result<()> {
        self.check_writable()?;
        check_snapshot_removal(&self.open_unwatched(volume, None)?, name)
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        self.check_writable()?;
        self.open_unwatched(volume, Some(snapshot))?;
        check_rollback(&self.open_unwatched(volume, None)?)?;

        let image = self.open_for_write(volume)?;
        // Roll back through the handle that this process's devices share, so that their writes wait
        // instead of failing. That works unless another client holds the exclusive lock or requests
        // it meanwhile.
        let shared = image.client.devices.find(&image, None)?;
        if shared.is_some_and(|shared| shared.image.roll_back(snapshot).is_ok()) {
            return Ok(());
        }
        image.lock()?;
        image.roll_back(snapshot)
    }

    fn writers(&self, volume: &str) -> Result<Vec<String>> {
        self.open_unwatched(volume, None)?.writers()
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        self.check_writable()?;
        // Open the snapshot first, to report whether it is the volume or the snapshot that is
        // missing.
        if self.open_unwatched(volume, Some(snapshot))?.info()?.size == 0 {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "RBD cannot clone a snapshot of size 0",
            ));
        }
        let outcome = self.client.current().create_clone(volume, snapshot, name);
        outcome.map_err(|error| explain(error, "volume"))
    }
}
