//! Managing the volumes and snapshots of a pool.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use blkring_core::{Error, ErrorKind, Request};

use super::io::queue_handle::QueueHandle;
use super::io::{MAX_RECLAIM_WAITS, Shared};
use super::meta::Metadata;
use super::meta::catalog::{Attributes, NO_VOLUME, Record};
use super::name::{check_name, check_size};
use super::open::SyncQueue;
use super::{Host, OpenError, PoolInfo, SnapshotInfo, Volume, VolumeInfo};

/// The access mode of a pool or a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only reads are allowed, and nothing is written to the device.
    ReadOnly,
    /// Reads, writes and management changes are allowed.
    ReadWrite,
}

/// An open pool. The platform must ensure that nothing else uses the device while it is open.
///
/// A change is durable when its call returns. Calls block on the device, but never on another queue
/// being polled, so a thread may make them while it has requests in flight.
///
/// Every call that takes a name fails with `InvalidInput` if [`check_name`] rejects it, and with
/// `NotFound` if the volume or snapshot should exist and does not. Every change fails with
/// `ReadOnly` on a pool that was opened read-only, and with the device's error once a commit or a
/// flush has failed.
pub struct Pool<H: Host> {
    handle: QueueHandle<H>,
    access: Access,
}

impl<H: Host> Pool<H> {
    /// Reads and verifies all metadata of the pool on the host's device.
    ///
    /// # Errors
    /// An [`OpenError`] if the device fails or holds no pool, or if the pool is damaged, truncated
    /// or of a newer format.
    pub fn open(host: H, access: Access) -> Result<Self, OpenError> {
        let mut device = SyncQueue::new(&host)?;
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
            // The previous owner may have crashed between writing this superblock and flushing it.
            // New commits must not build on one that a power cut could still undo.
            device.execute(Request::flush())?;
        }
        let queue = device.queue;
        Ok(Self {
            handle: QueueHandle::for_management(Shared::new(
                host,
                queue,
                metadata,
                current.write_order,
            )?),
            access,
        })
    }

    /// The platform that the pool was opened with.
    pub fn host(&self) -> &H {
        &self.handle.shared.host
    }

    /// The pool's size and space usage. Space freed by earlier discards is reclaimed first, which
    /// may need a commit.
    ///
    /// # Errors
    /// The device's error, if that commit fails.
    pub fn info(&mut self) -> Result<PoolInfo, Error> {
        self.reclaim()?;
        Ok(self.with_metadata(Metadata::pool_info))
    }

    /// Lists all volumes, sorted by name.
    pub fn volumes(&self) -> Vec<VolumeInfo> {
        self.with_metadata(|meta| {
            meta.catalog.members(NO_VOLUME).map(|record| meta.volume_info(record)).collect()
        })
    }

    /// Describes one volume.
    ///
    /// # Errors
    /// `NotFound` if there is no such volume, or `InvalidInput` for an invalid name.
    pub fn volume(&self, name: &str) -> Result<VolumeInfo, Error> {
        self.with_metadata(|meta| Ok(meta.volume_info(find(meta, name, None)?)))
    }

    /// Lists the snapshots of a volume, oldest first.
    ///
    /// # Errors
    /// `NotFound` if there is no such volume, or `InvalidInput` for an invalid name.
    pub fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>, Error> {
        self.with_metadata(|meta| {
            Ok(snapshots_of(meta, volume)?
                .into_iter()
                .map(|record| meta.snapshot_info(record))
                .collect())
        })
    }

    /// Opens a volume, or one of its snapshots. Snapshots, and all volumes of a read-only pool, are
    /// always read-only. The result stays usable after the `Pool` is dropped.
    ///
    /// # Errors
    /// `NotFound` if there is no such volume or snapshot, or `InvalidInput` for an invalid name.
    pub fn open_volume(
        &self,
        volume: &str,
        snapshot: Option<&str>,
        access: Access,
    ) -> Result<Volume<H>, Error> {
        let image = self.with_metadata(|meta| {
            find(meta, volume, snapshot).map(|record| record.image.clone())
        })?;
        let read_only = snapshot.is_some() || [access, self.access].contains(&Access::ReadOnly);
        Ok(Volume { image, read_only, shared: self.handle.shared.clone() })
    }

    /// Creates a volume that reads as zeros and uses no data clusters. It may be larger than the
    /// pool.
    ///
    /// # Errors
    /// `AlreadyExists`; `NoSpace`; `InvalidInput` unless the size is a multiple of 512, from 512
    /// bytes to 1 EiB.
    pub fn create(&mut self, name: &str, size_bytes: u64) -> Result<(), Error> {
        check_size(size_bytes)?;
        let attrs = self.new_attrs(NO_VOLUME, name)?;
        self.apply_change(|meta| meta.create(Attributes { size_bytes, ..attrs.clone() }, None))?;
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
        check_size(size_bytes)?;
        self.apply_change(|meta| meta.resize(slot, size_bytes))?;
        self.commit()
    }

    /// Removes a volume and its snapshots, oldest first. Clones of those snapshots are not
    /// affected.
    ///
    /// # Errors
    /// `Busy`, with nothing removed, if the volume or one of its snapshots is open.
    pub fn remove(&mut self, name: &str) -> Result<(), Error> {
        let slots = self.with_metadata(|meta| {
            let records = snapshots_of(meta, name)?.into_iter().chain([find(meta, name, None)?]);
            records.map(slot_if_closed).collect::<Result<Vec<_>, _>>()
        })?;
        slots.into_iter().try_for_each(|slot| self.apply_change(|meta| meta.remove(slot)))?;
        self.commit()
    }

    /// Takes a snapshot, which contains every write that completed before this call.
    ///
    /// # Errors
    /// `AlreadyExists` or `NoSpace`.
    pub fn create_snapshot(&mut self, volume: &str, name: &str) -> Result<(), Error> {
        let (slot, Attributes { id, size_bytes, .. }) = self.look_up(volume, None)?;
        let attrs = Attributes { size_bytes, ..self.new_attrs(id, name)? };
        let image = self.with_metadata(|meta| meta.catalog.get(slot).image.clone());
        // An in-place overwrite that is still in flight would modify the snapshot after it was
        // taken, so block new writes and drain the existing ones first.
        image.is_frozen.store(true, Ordering::Release);
        let drained = self.handle.drain_pool();
        let taken =
            drained.and_then(|()| self.apply_change(|meta| meta.create(attrs.clone(), Some(slot))));
        image.is_frozen.store(false, Ordering::Release);
        taken.and_then(|()| self.commit())
    }

    /// Removes a snapshot. Other snapshots, and clones of this one, are not affected.
    ///
    /// # Errors
    /// `Busy` if it is open.
    pub fn remove_snapshot(&mut self, volume: &str, name: &str) -> Result<(), Error> {
        let slot = self.with_metadata(|meta| slot_if_closed(find(meta, volume, Some(name))?))?;
        self.apply_change(|meta| meta.remove(slot))?;
        self.commit()
    }

    /// Checks that [`remove_snapshot`](Self::remove_snapshot) would accept a snapshot now.
    ///
    /// # Errors
    /// `NotFound`, or `Busy` if it is open.
    pub fn check_snapshot_removal(&self, volume: &str, name: &str) -> Result<(), Error> {
        self.with_metadata(|meta| slot_if_closed(find(meta, volume, Some(name))?)).map(drop)
    }

    /// Restores a volume to the contents and the size of one of its snapshots. No snapshot is
    /// removed. If the volume is open, requests in flight take effect either before or after the
    /// rollback.
    ///
    /// # Errors
    /// `NotFound` if the volume or the snapshot does not exist.
    pub fn roll_back(&mut self, volume: &str, snapshot: &str) -> Result<(), Error> {
        let ((volume, _), (snapshot, _)) =
            (self.look_up(volume, None)?, self.look_up(volume, Some(snapshot))?);
        self.apply_change(|meta| meta.roll_back(volume, snapshot))?;
        self.commit()
    }

    /// Creates a writable volume from a snapshot. The two share their clusters, copy-on-write.
    ///
    /// # Errors
    /// `AlreadyExists` or `NoSpace`.
    pub fn create_clone(&mut self, volume: &str, snapshot: &str, name: &str) -> Result<(), Error> {
        let (slot, Attributes { id, size_bytes, .. }) = self.look_up(volume, Some(snapshot))?;
        let attrs = Attributes { origin_id: id, size_bytes, ..self.new_attrs(NO_VOLUME, name)? };
        self.apply_change(|meta| meta.create(attrs.clone(), Some(slot)))?;
        self.commit()
    }

    fn with_metadata<R>(&self, inspect: impl FnOnce(&Metadata) -> R) -> R {
        inspect(&self.handle.shared.state().metadata)
    }

    /// Returns a record's catalog slot and attributes. They stay valid after the pool's lock is
    /// released, because only a call on `&mut self` can change them.
    fn look_up(&self, volume: &str, snapshot: Option<&str>) -> Result<(usize, Attributes), Error> {
        self.with_metadata(|meta| {
            find(meta, volume, snapshot).map(|record| (record.image.slot, record.attrs.clone()))
        })
    }

    fn new_attrs(&self, volume_id: u64, name: &str) -> Result<Attributes, Error> {
        check_name(name)?;
        if self.with_metadata(|meta| meta.catalog.by_name(volume_id, name).is_some()) {
            let detail = match volume_id {
                NO_VOLUME => &"a volume of that name already exists",
                _ => &"a snapshot of that name already exists",
            };
            return Err(Error::new(ErrorKind::AlreadyExists, detail));
        }
        let created_seconds = self.host().date().as_secs();
        Ok(Attributes { volume_id, created_seconds, name: name.into(), ..Attributes::default() })
    }

    /// Applies one metadata change in memory. If it fails while freed space is still waiting for a
    /// commit, reclaims that space and tries again.
    fn apply_change(
        &self,
        mut apply: impl FnMut(&mut Metadata) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.access == Access::ReadOnly {
            return Err(Error::new(ErrorKind::ReadOnly, &"the pool is open read-only"));
        }
        let mut reclaim_waits = 0;
        loop {
            let mut state = self.handle.shared.state();
            state.check_health()?;
            let result = apply(&mut state.metadata);
            drop(state);
            if result.is_ok() || reclaim_waits == MAX_RECLAIM_WAITS || !self.reclaim()? {
                return result;
            }
            reclaim_waits += 1;
        }
    }

    /// Commits and waits until all freed space is reusable. Returns whether there was any.
    fn reclaim(&self) -> Result<bool, Error> {
        let Some(generation) = self.handle.shared.state().reclaim_generation() else {
            return Ok(false);
        };
        self.handle.commit(generation).map(|()| true)
    }

    fn commit(&self) -> Result<(), Error> {
        self.handle.commit(self.with_metadata(Metadata::latest_generation))
    }
}

fn find<'a>(meta: &'a Metadata, volume: &str, snapshot: Option<&str>) -> Result<&'a Record, Error> {
    let find_by_name = |volume_id, name, missing_message| {
        check_name(name)?;
        meta.catalog
            .by_name(volume_id, name)
            .ok_or(Error::new(ErrorKind::NotFound, missing_message))
    };
    let volume = find_by_name(NO_VOLUME, volume, &"no such volume")?;
    snapshot.map_or(Ok(volume), |name| find_by_name(volume.attrs.id, name, &"no such snapshot"))
}

fn snapshots_of<'a>(meta: &'a Metadata, volume: &str) -> Result<Vec<&'a Record>, Error> {
    let mut snapshots: Vec<_> = meta.catalog.members(find(meta, volume, None)?.attrs.id).collect();
    snapshots.sort_unstable_by_key(|record| record.attrs.id);
    Ok(snapshots)
}

/// Returns the record's catalog slot, or `Busy` if a [`Volume`] holds a reference to its image.
fn slot_if_closed(record: &Record) -> Result<usize, Error> {
    match (Arc::strong_count(&record.image), record.attrs.volume_id) {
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
