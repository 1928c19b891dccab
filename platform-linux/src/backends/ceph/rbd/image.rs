//! An open image, and librbd's blocking calls on it.

#![allow(unsafe_code, reason = "owns a librbd image handle, and calls librbd's functions on it")]

use std::ffi::{c_char, c_int, c_void};
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::layout::Layout;
use super::sys::{
    ImageInfo, LinkedImageSpec, RBD_LOCK_MODE_EXCLUSIVE, RBD_SNAP_NAMESPACE_TYPE_USER, Rbd,
    SnapInfo, SnapSpec,
};
use crate::backends::ceph::ffi::{
    c_string, check, copy_string, with_growing_buffer, with_string_buffer,
};
use crate::backends::ceph::sys::Handle;
use crate::pool::{SnapshotInfo, SnapshotName};
use crate::{Error, ErrorKind, RequestError, Result};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum OpenMode {
    /// `rbd_open`: registers a watch, so the handle sees updates, may modify the image, and
    /// prevents its removal.
    Watching,
    /// `rbd_open_read_only`: registers no watch, so other clients do not see the handle, and it
    /// keeps the size and snapshots that the image had when it was opened.
    Unwatched,
}

pub(super) struct Image {
    pub(super) rbd: &'static Rbd,
    /// The `rbd_image_t`, valid as long as this value.
    pub(super) raw: Handle,
    pub(super) client: Arc<Client>,
    mode: OpenMode,
}

// SAFETY: a librbd image handle has no thread affinity.
unsafe impl Send for Image {}
// SAFETY: librbd takes its own locks in each call on an image.
unsafe impl Sync for Image {}

pub(super) fn no_such_snapshot() -> Error {
    Error::new(ErrorKind::NotFound, "no such snapshot")
}

impl Image {
    pub(super) fn open(
        client: &Arc<Client>,
        name: &str,
        snapshot: Option<&str>,
        mode: OpenMode,
    ) -> Result<Self> {
        let image = c_string("image name", name)?;
        let snapshot_name =
            snapshot.map(|snapshot| c_string("snapshot name", snapshot)).transpose()?;
        let (snapshot_name, mut raw) =
            (snapshot_name.as_ref().map_or(ptr::null(), |it| it.as_ptr()), ptr::null_mut());
        let open = if mode == OpenMode::Watching { Rbd::rbd_open } else { Rbd::rbd_open_read_only };
        // SAFETY: `client` keeps the I/O context open, the strings outlive the call, and a null
        // snapshot name selects the image itself.
        match check(unsafe {
            open(client.rbd, client.pool.raw, image.as_ptr(), &mut raw, snapshot_name)
        }) {
            Ok(_) => Ok(Self { rbd: client.rbd, raw, client: client.clone(), mode }),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            Err(_) if snapshot.is_none() => Err(Error::new(ErrorKind::NotFound, "no such volume")),
            Err(_) => {
                Self::open(client, name, None, OpenMode::Unwatched).and(Err(no_such_snapshot()))
            }
        }
    }

    /// Opens the same image again without a watch, even if it has been renamed. Returns `None` for
    /// an image of format 1, which can be found only by its name.
    pub(super) fn reopen_unwatched(&self) -> Result<Option<Self>> {
        let Some(id) = self.id()? else { return Ok(None) };
        let (id, mut raw) = (c_string("image ID", id)?, ptr::null_mut());
        let (rbd, client) = (self.rbd, self.client.clone());
        // SAFETY: `client` keeps the I/O context open, the string outlives the call, and a null
        // snapshot name selects the image itself.
        check(unsafe {
            rbd.rbd_open_by_id_read_only(client.pool.raw, id.as_ptr(), &mut raw, ptr::null())
        })?;
        Ok(Some(Self { rbd, raw, client, mode: OpenMode::Unwatched }))
    }

    /// The ID in the names of the image's metadata objects. An image of format 1 has none.
    pub(super) fn id(&self) -> Result<Option<String>> {
        // SAFETY: the image is open, and `id` has room for `len` bytes.
        match with_string_buffer(|id, len| unsafe { self.rbd.rbd_get_id(self.raw, id, len) }) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(None),
            outcome => Ok(Some(outcome?)),
        }
    }

    pub(super) fn layout(&self) -> Result<Layout, RequestError> {
        let (object_bytes, mut stripe_unit_bytes, mut stripe_count) = (self.info()?.obj_size, 0, 0);
        // SAFETY: the image is open, and the pointers outlive the calls.
        unsafe {
            check(self.rbd.rbd_get_stripe_unit(self.raw, &mut stripe_unit_bytes))?;
            check(self.rbd.rbd_get_stripe_count(self.raw, &mut stripe_count))?;
        }
        if [object_bytes, stripe_unit_bytes, stripe_count].contains(&0) {
            return Err(RequestError::new(ErrorKind::Io, &"the image's striping is invalid"));
        }
        Ok(Layout { object_bytes, stripe_unit_bytes, stripe_count })
    }

    /// Calls `rbd_stat`, which contacts the cluster only if the image has changed since the last
    /// call on it.
    pub(super) fn info(&self) -> Result<ImageInfo, RequestError> {
        let mut info = ImageInfo::default();
        // SAFETY: the image is open, and the size passed is that of `info`.
        check(unsafe { self.rbd.rbd_stat(self.raw, &mut info, size_of_val(&info)) })?;
        Ok(info)
    }

    /// The prefix of the image's object names. It is unique in the pool and survives a rename.
    pub(super) fn block_name_prefix(&self) -> Result<String> {
        // SAFETY: the image is open, and `text` has room for `len` bytes.
        let fill = |text, len| unsafe { self.rbd.rbd_get_block_name_prefix(self.raw, text, len) };
        Ok(with_string_buffer(fill)?)
    }

    pub(super) fn created(&self) -> Result<Duration> {
        // SAFETY: the image is open, and the pointer outlives the call.
        read_timestamp(|time| unsafe { self.rbd.rbd_get_create_timestamp(self.raw, time) })
    }

    /// The parent snapshot of a clone, or `None` if there is none, or it has been removed or is in
    /// another pool or namespace.
    pub(super) fn origin(&self) -> Result<Option<SnapshotName>> {
        let (mut parent, mut snapshot) = (LinkedImageSpec::default(), SnapSpec::default());
        // SAFETY: the image is open, and the pointers outlive the call.
        match check(unsafe { self.rbd.rbd_get_parent(self.raw, &mut parent, &mut snapshot) }) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            outcome => outcome?,
        };
        // SAFETY: librbd has filled both structures, whose strings are copied before they are
        // freed.
        unsafe {
            let is_in_this_pool = !parent.trash
                && snapshot.namespace_type == RBD_SNAP_NAMESPACE_TYPE_USER
                && copy_string(parent.pool_name) == self.client.pool_name()
                && copy_string(parent.pool_namespace) == self.client.namespace();
            let origin = is_in_this_pool.then(|| SnapshotName {
                volume: copy_string(parent.image_name),
                snapshot: copy_string(snapshot.name),
            });
            self.rbd.rbd_linked_image_spec_cleanup(&mut parent);
            self.rbd.rbd_snap_spec_cleanup(&mut snapshot);
            Ok(origin)
        }
    }

    /// The snapshots in the user namespace, oldest first, with `allocated_bytes` left at zero. That
    /// excludes those in the trash and those that Ceph makes for itself.
    pub(super) fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        // librbd aborts when asked for the timestamp of a snapshot that it knows to be removed. An
        // unwatched handle never learns of removals.
        assert!(self.mode == OpenMode::Unwatched);
        let (mut list, count) = with_growing_buffer::<SnapInfo>(|list| {
            // SAFETY: the image is open, and the count passed is the array's length.
            unsafe { self.rbd.rbd_snap_list(self.raw, list.as_mut_ptr(), &mut (list.len() as _)) }
        })?;
        // SAFETY: librbd has filled `count` entries and a terminating empty one, which
        // `rbd_snap_list_end` needs. The names are copied before they are freed.
        let mut all: Vec<_> = unsafe {
            let all = list.iter().take(count).map(|it| (it.id, it.size, copy_string(it.name)));
            let all = all.collect();
            self.rbd.rbd_snap_list_end(list.as_mut_ptr());
            all
        };
        all.sort_unstable();
        let mut snapshots = Vec::new();
        for (id, size_bytes, name) in all {
            let mut namespace = 0;
            // SAFETY: the image is open, and the pointer outlives the call.
            check(unsafe { self.rbd.rbd_snap_get_namespace_type(self.raw, id, &mut namespace) })?;
            if namespace == RBD_SNAP_NAMESPACE_TYPE_USER {
                let mut info = SnapshotInfo::default();
                (info.name, info.size_bytes) = (name, size_bytes);
                // SAFETY: the image is open, the pointer outlives the call, and `id` is still in
                // this unwatched handle's snapshot list.
                info.created = read_timestamp(|time| unsafe {
                    self.rbd.rbd_snap_get_timestamp(self.raw, id, time)
                })?;
                snapshots.push(info);
            }
        }
        Ok(snapshots)
    }

    /// Acquires the image's exclusive lock from its current owner. Other clients' writes fail until
    /// this handle is closed.
    pub(super) fn lock(&self) -> Result<()> {
        // SAFETY: `self.raw` is an open image until `drop`.
        match check(unsafe { self.rbd.rbd_lock_acquire(self.raw, RBD_LOCK_MODE_EXCLUSIVE) }) {
            // The image does not have the exclusive-lock feature.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// Grows the image. Fails with `InvalidInput` if it is already larger than `size_bytes`.
    pub(super) fn grow(&self, size_bytes: u64) -> Result<()> {
        extern "C" fn ignore_progress(_: u64, _: u64, _: *mut c_void) -> c_int {
            0
        }
        // SAFETY: the image is open, and the progress callback ignores its null argument.
        check(unsafe {
            self.rbd.rbd_resize2(self.raw, size_bytes, false, ignore_progress, ptr::null_mut())
        })?;
        Ok(())
    }

    pub(super) fn is_protected(&self, snapshot: &str) -> Result<bool> {
        let mut is_protected = 0;
        // SAFETY: the image is open, and the pointers outlive the call.
        on_snapshot(snapshot, |name| unsafe {
            self.rbd.rbd_snap_is_protected(self.raw, name, &mut is_protected)
        })?;
        Ok(is_protected != 0)
    }

    pub(super) fn create_snapshot(&self, snapshot: &str) -> Result<()> {
        // SAFETY: the image is open, and the string outlives the call.
        on_snapshot(snapshot, |name| unsafe { self.rbd.rbd_snap_create(self.raw, name) })
    }

    pub(super) fn remove_snapshot(&self, snapshot: &str) -> Result<()> {
        // SAFETY: the image is open, and the string outlives the call.
        on_snapshot(snapshot, |name| unsafe { self.rbd.rbd_snap_remove(self.raw, name) })
    }

    pub(super) fn roll_back(&self, snapshot: &str) -> Result<()> {
        // SAFETY: the image is open, and the string outlives the call.
        on_snapshot(snapshot, |name| unsafe { self.rbd.rbd_snap_rollback(self.raw, name) })
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // SAFETY: the handle is not used again, and `client` is dropped after it is closed.
        if let Err(error) = check(unsafe { self.rbd.rbd_close(self.raw) }) {
            log::warn!("an RBD image did not close cleanly: {error}");
        }
    }
}

fn on_snapshot(name: &str, call: impl FnOnce(*const c_char) -> c_int) -> Result<()> {
    let name = c_string("snapshot name", name)?;
    match check(call(name.as_ptr())) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(no_such_snapshot()),
        outcome => Ok(outcome.map(drop)?),
    }
}

/// Returns the time that `fill` stores, in whole seconds since the Unix epoch.
fn read_timestamp(fill: impl FnOnce(*mut libc::timespec) -> c_int) -> Result<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    check(fill(&mut time))?;
    Ok(Duration::from_secs(time.tv_sec.try_into().unwrap_or(0)))
}
