//! Managing the volumes and snapshots of a pool.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use blkring_core::{Error, ErrorKind, Request};

use super::io::port::Port;
use super::io::{MAX_RECLAIMS, Shared};
use super::meta::Metadata;
use super::meta::catalog::{Label, NO_VOLUME, Record};
use super::name::{check_name, check_size};
use super::open::Blocking;
use super::{Host, OpenError, PoolInfo, SnapshotInfo, Volume, VolumeInfo};

/// What may be done with a pool or a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing is ever written.
    ReadOnly,
    /// Everything.
    ReadWrite,
}

/// An open pool. The platform must see to it that nothing else uses the device meanwhile.
///
/// A change is durable when its call returns. Calls wait for the device, but not for the owners of
/// queues, so a thread may make them while it has requests in flight.
///
/// Every call that takes a name fails with `InvalidInput` if [`check_name`] refuses it, and with
/// `NotFound` if it should exist and does not. Every change fails with `ReadOnly` on a pool opened
/// so, and with the device's error once a commit or a flush has failed.
pub struct Pool<H: Host> {
    port: Port<H>,
    access: Access,
}

impl<H: Host> Pool<H> {
    /// Reads and verifies all metadata of the pool on the host's device.
    ///
    /// # Errors
    /// If the device fails, or holds no pool, a damaged one or a newer one.
    pub fn open(host: H, access: Access) -> Result<Self, OpenError> {
        let mut device = Blocking::new(&host)?;
        let (current, metadata, damage) = device.read_pool()?;
        if let Some(first) = damage.into_iter().next() {
            return Err(OpenError::Damaged(first));
        }
        if access == Access::ReadWrite {
            if device.queue.limits().read_only {
                return Err(Error::from(ErrorKind::ReadOnly).into());
            }
            if current.superblock.write_features != 0 {
                return Err(OpenError::UnknownFeatures(current.superblock.write_features.get()));
            }
            // The last owner may have died between writing this superblock and flushing it.
            device.execute(Request::flush())?;
        }
        let queue = device.queue;
        Ok(Self {
            port: Port::first(Shared::new(host, queue, metadata, current.write_order)?),
            access,
        })
    }

    /// The platform that the pool was opened with.
    pub fn host(&self) -> &H {
        &self.port.shared.host
    }

    /// The pool's size and use, after getting back the space of earlier discards.
    ///
    /// # Errors
    /// If the commit for that fails.
    pub fn info(&mut self) -> Result<PoolInfo, Error> {
        self.reclaim()?;
        Ok(self.read(Metadata::pool_info))
    }

    /// All volumes, by name.
    pub fn volumes(&self) -> Vec<VolumeInfo> {
        self.read(|meta| {
            meta.catalog.members(NO_VOLUME).map(|record| meta.volume_info(record)).collect()
        })
    }

    /// One volume.
    ///
    /// # Errors
    /// If there is none of that name.
    pub fn volume(&self, name: &str) -> Result<VolumeInfo, Error> {
        self.read(|meta| Ok(meta.volume_info(find(meta, name, None)?)))
    }

    /// The snapshots of a volume, oldest first.
    ///
    /// # Errors
    /// If there is no such volume.
    pub fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>, Error> {
        self.read(|meta| {
            Ok(snapshots_of(meta, volume)?
                .into_iter()
                .map(|record| meta.snapshot_info(record))
                .collect())
        })
    }

    /// Opens a volume, or a snapshot of it, which is always read-only. So is every volume of a
    /// read-only pool. It stays usable after the `Pool` is dropped.
    ///
    /// # Errors
    /// If there is none of that name.
    pub fn open_volume(
        &self,
        volume: &str,
        snapshot: Option<&str>,
        access: Access,
    ) -> Result<Volume<H>, Error> {
        let image =
            self.read(|meta| find(meta, volume, snapshot).map(|record| record.image.clone()))?;
        let read_only = snapshot.is_some() || [access, self.access].contains(&Access::ReadOnly);
        Ok(Volume { image, read_only, shared: self.port.shared.clone() })
    }

    /// Makes a volume that reads as zeros and takes no space. It may be larger than the pool.
    ///
    /// # Errors
    /// `AlreadyExists`; `NoSpace`; `InvalidInput` unless the size is a multiple of 512 and of the
    /// device's block size, from one block to 1 EiB.
    pub fn create(&mut self, name: &str, size_bytes: u64) -> Result<(), Error> {
        self.check_size(size_bytes)?;
        let label = self.new_label(NO_VOLUME, name)?;
        self.change(|meta| meta.create(Label { size_bytes, ..label.clone() }, None))?;
        self.commit()
    }

    /// Grows a volume. Its open queues can use the new space at once.
    ///
    /// # Errors
    /// `PermissionDenied` for a smaller size, and `InvalidInput` as for [`create`](Self::create).
    pub fn resize(&mut self, name: &str, size_bytes: u64) -> Result<(), Error> {
        let (slot, old) = self.look_up(name, None)?;
        if size_bytes < old.size_bytes {
            return Err(Error::new(ErrorKind::PermissionDenied, &"a volume cannot shrink"));
        }
        self.check_size(size_bytes)?;
        self.change(|meta| meta.resize(slot, size_bytes))?;
        self.commit()
    }

    /// Removes a volume and its snapshots, oldest first. Clones of those stay.
    ///
    /// # Errors
    /// `Busy`, with nothing removed, if one of them is open.
    pub fn remove(&mut self, name: &str) -> Result<(), Error> {
        let slots = self.read(|meta| {
            let records = snapshots_of(meta, name)?.into_iter().chain([find(meta, name, None)?]);
            records.map(slot_if_closed).collect::<Result<Vec<_>, _>>()
        })?;
        slots.into_iter().try_for_each(|slot| self.change(|meta| meta.remove(slot)))?;
        self.commit()
    }

    /// Takes a snapshot, which has every write that completed before this call.
    ///
    /// # Errors
    /// `AlreadyExists` or `NoSpace`.
    pub fn create_snapshot(&mut self, volume: &str, name: &str) -> Result<(), Error> {
        let (slot, Label { id, size_bytes, .. }) = self.look_up(volume, None)?;
        let label = Label { size_bytes, ..self.new_label(id, name)? };
        let image = self.read(|meta| meta.catalog.get(slot).image.clone());
        // An overwrite still in flight would change the snapshot after it was taken.
        image.frozen.store(true, Ordering::Release);
        let drained = self.port.drain_pool();
        let taken =
            drained.and_then(|()| self.change(|meta| meta.create(label.clone(), Some(slot))));
        image.frozen.store(false, Ordering::Release);
        taken.and_then(|()| self.commit())
    }

    /// Removes a snapshot. Other snapshots, and clones of this one, stay.
    ///
    /// # Errors
    /// `Busy` if it is open.
    pub fn remove_snapshot(&mut self, volume: &str, name: &str) -> Result<(), Error> {
        let slot = self.read(|meta| slot_if_closed(find(meta, volume, Some(name))?))?;
        self.change(|meta| meta.remove(slot))?;
        self.commit()
    }

    /// Gives a volume the contents and the size of one of its snapshots. All snapshots stay. If the
    /// volume is open, requests in flight take effect either before or after.
    ///
    /// # Errors
    /// If either does not exist.
    pub fn roll_back(&mut self, volume: &str, snapshot: &str) -> Result<(), Error> {
        let ((volume, _), (snapshot, _)) =
            (self.look_up(volume, None)?, self.look_up(volume, Some(snapshot))?);
        self.change(|meta| meta.roll_back(volume, snapshot))?;
        self.commit()
    }

    /// Makes a volume that starts as a snapshot, and shares its space until either changes.
    ///
    /// # Errors
    /// `AlreadyExists` or `NoSpace`.
    pub fn create_clone(&mut self, volume: &str, snapshot: &str, name: &str) -> Result<(), Error> {
        let (slot, Label { id, size_bytes, .. }) = self.look_up(volume, Some(snapshot))?;
        let label = Label { origin_id: id, size_bytes, ..self.new_label(NO_VOLUME, name)? };
        self.change(|meta| meta.create(label.clone(), Some(slot)))?;
        self.commit()
    }

    fn read<R>(&self, look: impl FnOnce(&Metadata) -> R) -> R {
        look(&self.port.shared.state().metadata)
    }

    /// A record's slot and label, which only a call on `&mut self` can change.
    fn look_up(&self, volume: &str, snapshot: Option<&str>) -> Result<(usize, Label), Error> {
        self.read(|meta| {
            find(meta, volume, snapshot).map(|record| (record.image.slot, record.label.clone()))
        })
    }

    fn new_label(&self, volume_id: u64, name: &str) -> Result<Label, Error> {
        check_name(name)?;
        if self.read(|meta| meta.catalog.named(volume_id, name).is_some()) {
            let detail = match volume_id {
                NO_VOLUME => &"a volume of that name already exists",
                _ => &"a snapshot of that name already exists",
            };
            return Err(Error::new(ErrorKind::AlreadyExists, detail));
        }
        let created_seconds = self.host().date().as_secs();
        Ok(Label { volume_id, created_seconds, name: name.into(), ..Label::default() })
    }

    fn check_size(&self, size_bytes: u64) -> Result<(), Error> {
        check_size(size_bytes)?;
        if !size_bytes.is_multiple_of(self.port.shared.device.request_alignment.into()) {
            let detail = &"the size is not a multiple of the device's block size";
            return Err(Error::new(ErrorKind::InvalidInput, detail));
        }
        Ok(())
    }

    /// Makes one change in memory, waiting if it needs space that is on its way back.
    fn change(
        &self,
        mut apply: impl FnMut(&mut Metadata) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.access == Access::ReadOnly {
            return Err(Error::new(ErrorKind::ReadOnly, &"the pool is open read-only"));
        }
        let mut reclaims = 0;
        loop {
            let mut state = self.port.shared.state();
            state.check_health()?;
            let result = apply(&mut state.metadata);
            drop(state);
            if result.is_ok() || reclaims == MAX_RECLAIMS || !self.reclaim()? {
                return result;
            }
            reclaims += 1;
        }
    }

    /// Returns whether there was anything to get back.
    fn reclaim(&self) -> Result<bool, Error> {
        let Some(generation) = self.port.shared.state().reclaimable() else { return Ok(false) };
        self.port.commit(generation).map(|()| true)
    }

    fn commit(&self) -> Result<(), Error> {
        self.port.commit(self.read(Metadata::latest_generation))
    }
}

fn find<'a>(meta: &'a Metadata, volume: &str, snapshot: Option<&str>) -> Result<&'a Record, Error> {
    let named = |volume_id, name, absent| {
        check_name(name)?;
        meta.catalog.named(volume_id, name).ok_or(Error::new(ErrorKind::NotFound, absent))
    };
    let volume = named(NO_VOLUME, volume, &"no such volume")?;
    snapshot.map_or(Ok(volume), |name| named(volume.label.id, name, &"no such snapshot"))
}

fn snapshots_of<'a>(meta: &'a Metadata, volume: &str) -> Result<Vec<&'a Record>, Error> {
    let mut snapshots: Vec<_> = meta.catalog.members(find(meta, volume, None)?.label.id).collect();
    snapshots.sort_unstable_by_key(|record| record.label.id);
    Ok(snapshots)
}

fn slot_if_closed(record: &Record) -> Result<usize, Error> {
    match (Arc::strong_count(&record.image), record.label.volume_id) {
        (1, _) => Ok(record.image.slot),
        (_, NO_VOLUME) => Err(Error::new(ErrorKind::Busy, &"the volume is open")),
        _ => Err(Error::new(ErrorKind::Busy, &"a snapshot to be removed is open")),
    }
}

impl<H: Host> core::fmt::Debug for Pool<H> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}
