//! What is served, and the names by which clients ask for it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use super::clients::Seat;
use super::peer::Peer;
use crate::pool::{Access, Pool};
use crate::sys::sync::lock;
use crate::wire::management::ExportName;
use crate::{Context, Device, Error, ErrorKind, Result};

/// What a device is called when it is served by itself.
const DEVICE_NAME: &str = "disk";

pub(super) enum Source {
    Pool(Arc<dyn Pool>),
    Device(Device),
}

pub(super) struct Exports {
    source: Source,
    shared: Vec<String>,
    /// The volumes that have been open for writing, which stopping must flush.
    written: Mutex<BTreeSet<String>>,
}

impl Exports {
    pub(super) fn new(source: Source, shared: Vec<String>) -> Self {
        Self { source, shared, written: Mutex::default() }
    }

    pub(super) fn pool(&self) -> Result<&dyn Pool> {
        match &self.source {
            Source::Pool(pool) => Ok(&**pool),
            Source::Device(_) => {
                Err(Error::new(ErrorKind::Unsupported, "the server has one device, not a pool"))
            }
        }
    }

    pub(super) fn volumes(&self) -> Result<Vec<String>> {
        let Source::Pool(pool) = &self.source else { return Ok(vec![DEVICE_NAME.into()]) };
        Ok(pool.volumes()?.into_iter().map(|volume| volume.name).collect())
    }

    /// The names of all volumes and snapshots.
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

    /// Opens an export, to describe it. Each device has memory of its own for buffers.
    pub(super) fn open(&self, wish: &ExportName) -> Result<Device> {
        match &self.source {
            Source::Device(device) => {
                let read_only = wish.read_only || device.limits().read_only;
                Device::from_backend(device.backend().clone(), read_only)
            }
            Source::Pool(_) if wish.volume.is_empty() => {
                Err(Error::new(ErrorKind::NotFound, "there is no default export; name a volume"))
            }
            Source::Pool(pool) => {
                let open = |access| pool.open(&wish.volume, wish.snapshot.as_deref(), access);
                match open(if wish.read_only { Access::ReadOnly } else { Access::ReadWrite }) {
                    Err(error) if error.kind() == ErrorKind::ReadOnly => open(Access::ReadOnly),
                    outcome => outcome,
                }
            }
        }
    }

    /// Opens an export for the client on `seat`, unless another client is writing it.
    pub(super) fn take(&self, wish: &ExportName, seat: &Seat<'_>) -> Result<Device> {
        let device = self.open(wish)?;
        let volume =
            if matches!(self.source, Source::Pool(_)) { &wish.volume } else { DEVICE_NAME };
        let writes = !device.limits().read_only;
        let is_shared = self.shared.iter().any(|name| name.is_empty() || name == volume);
        seat.claim(volume, (writes && !is_shared).then(|| Peer::of(seat.socket(), wish.client)))?;
        if writes {
            lock(&self.written).insert(volume.into());
        }
        Ok(device)
    }

    pub(super) fn forget(&self, volume: &str) {
        lock(&self.written).remove(volume);
    }

    /// Flushes all that was written, and returns the first failure.
    pub(super) fn flush(&self) -> Result<()> {
        let flush = |volume: String| {
            let wish = ExportName { volume, ..ExportName::default() };
            match self.open(&wish) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                device => device?.flush().context(format_args!("{:?}", wish.volume)),
            }
        };
        let outcomes: Vec<_> =
            std::mem::take(&mut *lock(&self.written)).into_iter().map(flush).collect();
        outcomes.into_iter().collect()
    }
}
