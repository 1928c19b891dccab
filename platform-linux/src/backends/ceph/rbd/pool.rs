//! A Ceph pool as a home of volumes. A volume is an image and nothing more.

use blkring_drivers::volume::check_size;

use super::client::Line;
use super::device;
use super::image::{Image, Role};
use crate::pool::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo, check_name};
use crate::{Device, Error, ErrorKind, Result};

/// The format of the images that librbd makes.
const IMAGE_FORMAT: u32 = 2;

pub(super) struct RbdPool {
    line: Line,
    read_only: bool,
}

impl RbdPool {
    pub(super) fn new(line: Line, read_only: bool) -> Self {
        Self { line, read_only }
    }

    fn look_at(&self, volume: &str, snapshot: Option<&str>) -> Result<Image> {
        self.line.attempt(|client| Image::open(client, volume, snapshot, Role::Onlooker))
    }

    fn check_writable(&self) -> Result<()> {
        if self.read_only {
            return Err(Error::new(ErrorKind::ReadOnly, "the pool is open read-only"));
        }
        Ok(())
    }

    fn to_change(&self, volume: &str) -> Result<Image> {
        self.check_writable()?;
        self.line.attempt(|client| Image::open(client, volume, None, Role::User))
    }

    /// Describes each volume, by name. An image whose name no volume may have is none.
    fn each_volume<T>(&self, describe: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
        let mut names = self.line.attempt(|client| client.image_names())?;
        names.retain(|name| check_name(name).is_ok());
        names.sort_unstable();
        still_there(names.iter().map(|name| describe(name)))
    }
}

/// Leaves out what another client has removed since it was listed.
fn still_there<T>(outcomes: impl Iterator<Item = Result<T>>) -> Result<Vec<T>> {
    outcomes.filter(|it| !it.as_ref().is_err_and(|it| it.kind() == ErrorKind::NotFound)).collect()
}

/// Gives words to what librbd says with an errno alone.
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

fn check_unprotected(image: &Image, snapshot: &str) -> Result<()> {
    if image.is_protected(snapshot)? {
        return Err(Error::new(
            ErrorKind::Busy,
            format_args!("snapshot {snapshot:?} is protected"),
        )
        .hint("`rbd snap unprotect` lifts that"));
    }
    Ok(())
}

impl Pool for RbdPool {
    fn info(&self) -> Result<PoolInfo> {
        let counts = self.each_volume(|name| Ok(self.look_at(name, None)?.snapshots()?.len()))?;
        let client = self.line.client();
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
        let (image, mut info) = (self.look_at(name, None)?, VolumeInfo::default());
        (info.name, info.created, info.origin) = (name.into(), image.created()?, image.origin()?);
        (info.size_bytes, info.allocated_bytes) = (image.info()?.size, image.allocated_bytes()?);
        Ok(info)
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        let access = if self.read_only { Access::ReadOnly } else { access };
        let backend = self.line.attempt(|client| device::open(client, volume, snapshot, access))?;
        Device::from_backend(backend, false)
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        check_size(size_bytes)?;
        self.check_writable()?;
        let outcome = self.line.attempt(|client| client.create(name, size_bytes));
        outcome.map_err(|error| explain(error, "volume"))
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        let image = self.to_change(name)?;
        if size_bytes < image.info()?.size {
            return Err(Error::new(ErrorKind::PermissionDenied, "a volume cannot shrink"));
        }
        check_size(size_bytes)?;
        image.grow(size_bytes).map_err(|error| explain(error, "volume"))
    }

    fn remove(&self, name: &str) -> Result<()> {
        // librbd would refuse these too, but only once the snapshots were gone.
        let image = self.look_at(name, None)?;
        if let Some(address) = image.first_user()? {
            let message = format_args!("the volume or a snapshot of it is open, at {address}");
            return Err(Error::new(ErrorKind::Busy, message));
        }
        let snapshots = image.snapshots()?;
        snapshots.iter().try_for_each(|snapshot| check_unprotected(&image, &snapshot.name))?;

        let image = self.to_change(name)?;
        snapshots.iter().try_for_each(|snapshot| image.remove_snapshot(&snapshot.name))?;
        drop(image);
        self.line.client().remove(name)
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        still_there(self.look_at(volume, None)?.snapshots()?.into_iter().map(|mut info| {
            info.allocated_bytes = self.look_at(volume, Some(&info.name))?.allocated_bytes()?;
            Ok(info)
        }))
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.to_change(volume)?.create_snapshot(name).map_err(|error| explain(error, "snapshot"))
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        let image = self.to_change(volume)?;
        check_unprotected(&image, name)?;
        if image.client.devices.find(&image, Some(name))?.is_some() {
            return Err(Error::new(ErrorKind::Busy, "the snapshot is open"));
        }
        image.remove_snapshot(name)
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        let image = self.to_change(volume)?;
        // Through the handle that they use, our own devices' writes wait instead of failing. That
        // works unless another client has the lock, or asks for it meanwhile.
        let ours = image.client.devices.find(&image, None)?;
        if ours.is_some_and(|ours| ours.image.roll_back(snapshot).is_ok()) {
            return Ok(());
        }
        self.look_at(volume, Some(snapshot))?;
        image.lock()?;
        image.roll_back(snapshot)
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        self.check_writable()?;
        // It says which of the two is missing.
        self.look_at(volume, Some(snapshot))?;
        let outcome = self.line.client().create_clone(volume, snapshot, name);
        outcome.map_err(|error| explain(error, "volume"))
    }
}
