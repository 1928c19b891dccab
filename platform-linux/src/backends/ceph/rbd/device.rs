//! An image as a blkring backend. All devices of one image on one connection share a librbd handle,
//! because two handles would pass the exclusive lock back and forth between their writes.

#![allow(unsafe_code, reason = "registers a C callback with rbd_update_watch")]

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, Weak};

use super::channel::RbdChannel;
use super::client::Client;
use super::image::{Image, OpenMode};
use super::object_map::ObjectsInDoubt;
use crate::backend::{Backend, Channel, QueueOptions};
use crate::backends::ceph::ffi::check;
use crate::pool::Access;
use crate::sys::sync::lock;
use crate::{ErrorKind, Extent, Limits, RequestError, Result};

/// Well below what an OSD takes in one message.
const MAX_TRANSFER_BYTES: u32 = 32 << 20;
/// The limit for write zeroes and discard. librbd sends the operations for all objects of a command
/// at once, and each has its own time-out, so a huge command could time out.
const MAX_ZEROING_BYTES: u64 = 256 << 20;

/// An image's block name prefix, which identifies it across renames, and a snapshot's name.
type Key = (String, Option<String>);

/// The images and snapshots that are open as devices.
#[derive(Default)]
pub(super) struct OpenImages(Mutex<BTreeMap<Key, Weak<WatchedImage>>>);

impl OpenImages {
    /// The handle that the devices of `image`, or of one of its snapshots, share, if any is open.
    pub(super) fn find(
        &self,
        image: &Image,
        snapshot: Option<&str>,
    ) -> Result<Option<Arc<WatchedImage>>> {
        let key = (image.block_name_prefix()?, snapshot.map(Into::into));
        Ok(lock(&self.0).get(&key).and_then(Weak::upgrade))
    }

    /// Returns the existing handle for `key`, or registers and returns `new`.
    fn share(&self, key: Key, new: &Arc<WatchedImage>) -> Arc<WatchedImage> {
        let mut open = lock(&self.0);
        open.retain(|_, image| image.strong_count() != 0);
        let shared = open.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| new.clone());
        open.insert(key, Arc::downgrade(&shared));
        shared
    }
}

/// An open image with a counter of header updates, such as resizes, so that a queue can detect them
/// without blocking.
pub(super) struct WatchedImage {
    pub(super) image: Image,
    pub(super) object_bytes: u64,
    pub(super) in_doubt: Arc<ObjectsInDoubt>,
    is_snapshot: bool,
    /// The handle for the extents of read-only devices, and the update count when it was opened.
    unwatched: Mutex<Option<(u64, Image)>>,
    last_size_bytes: AtomicU64,
    /// In an `Arc` so that the address that librbd's callback holds is stable.
    update_count: Arc<AtomicU64>,
    watch: u64,
}

impl WatchedImage {
    fn new(image: Image, is_snapshot: bool) -> Result<Self> {
        unsafe extern "C" fn on_update(update_count: *mut c_void) {
            // SAFETY: the argument is the counter that is registered below, which outlives the
            // watch.
            unsafe { &*update_count.cast::<AtomicU64>() }.fetch_add(1, Release);
        }
        let (info, update_count, mut watch) = (image.info()?, Arc::new(AtomicU64::new(0)), 0);
        let in_doubt = Arc::new(ObjectsInDoubt::new(image.layout()?));
        let argument = Arc::as_ptr(&update_count).cast_mut().cast();
        // SAFETY: the image is open, and `drop` removes the watch before the counter is freed.
        check(unsafe { image.rbd.rbd_update_watch(image.raw, &mut watch, on_update, argument) })?;
        Ok(Self {
            image,
            object_bytes: info.obj_size,
            in_doubt,
            is_snapshot,
            unwatched: Mutex::default(),
            last_size_bytes: info.size.into(),
            update_count,
            watch,
        })
    }

    /// The number of header updates so far. A client that changes the image waits for the watch
    /// notification, so this has increased by the time its call returns.
    pub(super) fn update_count(&self) -> u64 {
        self.update_count.load(Acquire)
    }

    /// Reads the image's size. This blocks if the image has changed since the last call on it.
    pub(super) fn size_bytes(&self) -> Result<u64, RequestError> {
        let size_bytes = self.image.info()?.size;
        self.last_size_bytes.store(size_bytes, Relaxed);
        Ok(size_bytes)
    }

    /// Finds extents without taking the exclusive lock. librbd takes it for this query on any
    /// handle that could write, and a writer then has to ask for it back.
    pub(super) fn extents_without_lock(&self, range: Range<u64>) -> Result<Vec<Extent>> {
        let (update_count, mut unwatched) = (self.update_count(), lock(&self.unwatched));
        // An unwatched handle never learns of changes to the header, so replace it after each.
        if !self.is_snapshot && unwatched.as_ref().is_none_or(|(count, _)| *count != update_count) {
            *unwatched = self.image.reopen_unwatched()?.map(|image| (update_count, image));
        }
        // A snapshot and an image of format 1 have no exclusive lock.
        Ok(unwatched.as_ref().map_or(&self.image, |(_, image)| image).extents(range)?)
    }
}

impl Drop for WatchedImage {
    fn drop(&mut self) {
        // SAFETY: the image is still open. The call waits for a running callback, so none can use
        // the counter afterwards.
        unsafe { self.image.rbd.rbd_update_unwatch(self.image.raw, self.watch) };
    }
}

pub(super) fn open(
    client: &Arc<Client>,
    name: &str,
    snapshot: Option<&str>,
    access: Access,
) -> Result<Arc<dyn Backend>> {
    let read_only = snapshot.is_some() || access == Access::ReadOnly;
    let image = match Image::open(client, name, snapshot, OpenMode::Watching) {
        // Watching an image needs write permission, so a read-only user opens it without a watch.
        Err(error) if read_only && error.kind() == ErrorKind::PermissionDenied => {
            Image::open(client, name, snapshot, OpenMode::Unwatched)
        }
        outcome => outcome,
    }?;
    let key = (image.block_name_prefix()?, snapshot.map(Into::into));
    let watched =
        client.devices.share(key, &Arc::new(WatchedImage::new(image, snapshot.is_some())?));
    Ok(Arc::new(RbdBackend { watched, read_only }))
}

struct RbdBackend {
    watched: Arc<WatchedImage>,
    read_only: bool,
}

impl Backend for RbdBackend {
    fn driver(&self) -> &'static str {
        "rbd"
    }

    /// The limits keep flush enabled, because a pool's or an image's settings can turn librbd's
    /// cache back on.
    fn limits(&self) -> Limits {
        let watched = &self.watched;
        let size = watched.size_bytes().unwrap_or_else(|_| watched.last_size_bytes.load(Relaxed));
        let mut limits = Limits::new(size, 1);
        limits.read_only = self.read_only;
        limits.optimal_alignment = 4096;
        limits.max_transfer = MAX_TRANSFER_BYTES;
        (limits.max_write_zeroes, limits.max_discard) = (MAX_ZEROING_BYTES, MAX_ZEROING_BYTES);
        limits.discard_alignment = watched.object_bytes.min(MAX_TRANSFER_BYTES.into()) as u32;
        limits.extents = true;
        limits
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        // Read the counter before the size, so that a resize between the two is not missed.
        let (update_count, limits) = (self.watched.update_count(), self.limits());
        Ok(Box::new(RbdChannel::new(self.watched.clone(), limits, update_count)?))
    }

    fn needs_private_memory(&self) -> bool {
        true
    }
}
