//! An image as a device. All devices of one image and one connection share librbd's handle, since
//! two handles would pass the image's lock back and forth between their writes.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, Weak};

use super::channel::RbdChannel;
use super::client::Client;
use super::image::{Image, Role};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::backends::ceph::ffi::check;
use crate::pool::Access;
use crate::sys::sync::lock;
use crate::{ErrorKind, Limits, RequestError, Result};

/// Well below what an OSD takes in one message.
const MAX_TRANSFER: u32 = 32 << 20;
/// librbd sends the operations for all objects of a command at once, and each has its time-out.
const MAX_CLEARED: u64 = 256 << 20;

/// An image's identity, and a snapshot's name.
type Key = (String, Option<String>);

/// The images and snapshots that are open as devices.
#[derive(Default)]
pub(super) struct Registry(Mutex<BTreeMap<Key, Weak<Watched>>>);

impl Registry {
    /// The handle of the devices of `image`, or of one of its snapshots.
    pub(super) fn find(
        &self,
        image: &Image,
        snapshot: Option<&str>,
    ) -> Result<Option<Arc<Watched>>> {
        let key = (image.identity()?, snapshot.map(Into::into));
        Ok(lock(&self.0).get(&key).and_then(Weak::upgrade))
    }

    /// The handle that is there already, or else `new`.
    fn share(&self, key: Key, new: &Arc<Watched>) -> Arc<Watched> {
        let mut open = lock(&self.0);
        open.retain(|_, image| image.strong_count() != 0);
        let shared = open.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| new.clone());
        open.insert(key, Arc::downgrade(&shared));
        shared
    }
}

/// An image whose changes are counted, so that a queue can notice them without blocking.
pub(super) struct Watched {
    pub(super) image: Image,
    pub(super) object_bytes: u64,
    last_size_bytes: AtomicU64,
    /// librbd has its address.
    changes: Arc<AtomicU64>,
    watch: u64,
}

impl Watched {
    fn new(image: Image) -> Result<Self> {
        unsafe extern "C" fn count(changes: *mut c_void) {
            // SAFETY: it is the counter below, which outlives the watch.
            unsafe { &*changes.cast::<AtomicU64>() }.fetch_add(1, Release);
        }
        let (info, changes, mut watch) = (image.info()?, Arc::new(AtomicU64::new(0)), 0);
        let argument = Arc::as_ptr(&changes).cast_mut().cast();
        // SAFETY: the image is open, and `drop` ends the watch.
        check(unsafe { image.rbd.rbd_update_watch(image.raw, &mut watch, count, argument) })?;
        let last_size_bytes = info.size.into();
        Ok(Self { image, object_bytes: info.obj_size, last_size_bytes, changes, watch })
    }

    /// Whoever changes the image waits until this has gone up.
    pub(super) fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    /// It blocks if the image has changed since the last call on it.
    pub(super) fn size_bytes(&self) -> Result<u64, RequestError> {
        let size_bytes = self.image.info()?.size;
        self.last_size_bytes.store(size_bytes, Relaxed);
        Ok(size_bytes)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        // SAFETY: the image is still open. This waits for a callback that is running.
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
    let image = match Image::open(client, name, snapshot, Role::User) {
        // Watching an image takes the right to write.
        Err(error) if read_only && error.kind() == ErrorKind::PermissionDenied => {
            Image::open(client, name, snapshot, Role::Onlooker)
        }
        outcome => outcome,
    }?;
    let key = (image.identity()?, snapshot.map(Into::into));
    let watched = client.devices.share(key, &Arc::new(Watched::new(image)?));
    Ok(Arc::new(RbdBackend { watched, read_only }))
}

struct RbdBackend {
    watched: Arc<Watched>,
    read_only: bool,
}

impl Backend for RbdBackend {
    fn driver(&self) -> &'static str {
        "rbd"
    }

    /// A flush is needed because the settings of a pool or an image can turn the cache on again.
    fn limits(&self) -> Limits {
        let watched = &self.watched;
        let size = watched.size_bytes().unwrap_or_else(|_| watched.last_size_bytes.load(Relaxed));
        let mut limits = Limits::new(size, 1);
        limits.read_only = self.read_only;
        limits.optimal_alignment = 4096;
        limits.max_transfer = MAX_TRANSFER;
        (limits.max_write_zeroes, limits.max_discard) = (MAX_CLEARED, MAX_CLEARED);
        limits.discard_alignment = watched.object_bytes.min(MAX_TRANSFER.into()) as u32;
        limits.extents = true;
        limits
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        // In this order, a change in between is not missed.
        let (changes, limits) = (self.watched.changes(), self.limits());
        Ok(Box::new(RbdChannel::new(self.watched.clone(), limits, changes)?))
    }

    fn needs_private_memory(&self) -> bool {
        true
    }
}
