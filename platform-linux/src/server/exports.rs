//! The pool or device that is served, and opening its exports by name.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::clients::ConnectionGuard;
use super::flushes::FlushFailure;
use super::padding::pad;
use crate::pool::{Access, Pool};
use crate::sys::sync::lock;
use crate::wire::management::ExportName;
use crate::{Context, Device, Error, ErrorKind, Result};

/// The volume name of a device that is served without a pool.
const DEVICE_NAME: &str = "disk";

pub(super) enum Source {
    Pool(Arc<dyn Pool>),
    Device(Device),
}

pub(super) struct Exports {
    source: Source,
    /// The volumes that several clients may write at once. An empty name matches every volume.
    shared: Vec<String>,
    /// The volumes that have been opened for writing, which are flushed when the server stops.
    written: Mutex<BTreeMap<String, FlushFailure>>,
}

impl Exports {
    pub(super) fn new(source: Source, shared: Vec<String>) -> Self {
        Self { source, shared, written: Mutex::default() }
    }

    pub(super) fn pool(&self) -> Result<&dyn Pool> {
        match &self.source {
            Source::Pool(pool) => Ok(&**pool),
            Source::Device(_) => Err(Error::new(
                ErrorKind::Unsupported,
                "the server exports a single device, not a pool",
            )),
        }
    }

    pub(super) fn volumes(&self) -> Result<Vec<String>> {
        let Source::Pool(pool) = &self.source else { return Ok(vec![DEVICE_NAME.into()]) };
        Ok(pool.volumes()?.into_iter().map(|volume| volume.name).collect())
    }

    /// The export names of all volumes and snapshots. A single device has the empty name.
    pub(super) fn names(&self) -> Result<Vec<String>> {
        let Source::Pool(pool) = &self.source else { return Ok(vec![String::new()]) };
        let with_snapshots = |volume: String| {
            // The volume may have been removed meanwhile.
            let snapshots = pool.snapshots(&volume).unwrap_or_default().into_iter();
            [volume.clone()]
                .into_iter()
                .chain(snapshots.map(move |it| format!("{volume}@{}", it.name)))
        };
        Ok(self.volumes()?.into_iter().flat_map(with_snapshots).collect())
    }

    /// Opens an export without claiming it, for example to report its size. Each handle that this
    /// returns allocates buffers from its own memory.
    pub(super) fn open(&self, export: &ExportName) -> Result<Device> {
        let device = match &self.source {
            Source::Device(device) => {
                let read_only = export.read_only || device.limits().read_only;
                Device::from_backend(device.backend().clone(), read_only)
            }
            Source::Pool(_) if export.volume.is_empty() => {
                Err(Error::new(ErrorKind::NotFound, "there is no default export; name a volume"))
            }
            Source::Pool(pool) => {
                let open = |access| pool.open(&export.volume, export.snapshot.as_deref(), access);
                match open(if export.read_only { Access::ReadOnly } else { Access::ReadWrite }) {
                    Err(error) if error.kind() == ErrorKind::ReadOnly => open(Access::ReadOnly),
                    result => result,
                }
            }
        };
        pad(device?)
    }

    /// Opens an export for I/O, and records that the connection of `guard` uses it.
    ///
    /// # Errors
    /// `Busy` if another client has the volume open for writing, and the errors of opening it.
    pub(super) fn claim(&self, export: &ExportName, guard: &ConnectionGuard<'_>) -> Result<Device> {
        let device = self.open(export)?;
        let volume =
            if matches!(self.source, Source::Pool(_)) { &export.volume } else { DEVICE_NAME };
        let writes = !device.limits().read_only;
        let is_shared = self.shared.iter().any(|name| name.is_empty() || name == volume);
        guard.claim(volume, writes.then(|| guard.identity(export.client)), is_shared)?;
        if writes {
            lock(&self.written).entry(volume.into()).or_default();
        }
        Ok(device)
    }

    /// The record that the connection of `guard` shares with the other writers of its volume.
    pub(super) fn flush_failure(&self, guard: &ConnectionGuard<'_>) -> FlushFailure {
        let volume = guard.written_volume();
        volume.and_then(|volume| lock(&self.written).get(&volume).cloned()).unwrap_or_default()
    }

    /// Forgets that `volume` was written, because it has been removed.
    pub(super) fn skip_final_flush(&self, volume: &str) {
        lock(&self.written).remove(volume);
    }

    /// Flushes every volume that has been opened for writing. Returns the first error, and logs the
    /// others.
    pub(super) fn flush(&self) -> Result<()> {
        let (written, mut result) = (std::mem::take(&mut *lock(&self.written)), Ok(()));
        for (volume, failure) in written {
            let flushed = self.flush_volume(&volume).and_then(|()| match failure.get() {
                Some(error) => Err(Error::from(error).context("an earlier flush failed")),
                None => Ok(()),
            });
            match flushed.context(format_args!("{volume:?}")) {
                Err(error) if result.is_err() => log::error!("{error}"),
                flushed => result = result.and(flushed),
            }
        }
        result
    }

    /// Unlike [`open`](Self::open), this does not settle for read-only access, with which a flush
    /// might do nothing.
    fn flush_volume(&self, volume: &str) -> Result<()> {
        let device = match &self.source {
            Source::Device(device) => Device::from_backend(device.backend().clone(), false),
            Source::Pool(pool) => pool.open(volume, None, Access::ReadWrite),
        };
        match device {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            device => device?.flush(),
        }
    }
}
