//! An open image, and librbd's blocking calls on it.

use std::ffi::{c_char, c_int, c_void};
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::sys::{
    ImageInfo, LinkedImageSpec, RBD_LOCK_MODE_EXCLUSIVE, RBD_SNAP_NAMESPACE_TYPE_USER, Rbd,
    SnapInfo, SnapSpec, Watcher,
};
use crate::backends::ceph::ffi::{c_string, check, copy_string, growing, growing_string};
use crate::backends::ceph::sys::Handle;
use crate::pool::{SnapshotInfo, SnapshotName};
use crate::{Error, ErrorKind, RequestError, Result};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Watches the image: hears of its changes, may make them, and keeps it from being removed.
    User,
    /// Sees the image's size and snapshots as they were on opening, and goes unnoticed.
    Onlooker,
}

pub(super) struct Image {
    pub(super) rbd: &'static Rbd,
    /// The `rbd_image_t`, valid as long as this value.
    pub(super) raw: Handle,
    pub(super) client: Arc<Client>,
    role: Role,
}

// SAFETY: an image belongs to no thread.
unsafe impl Send for Image {}
// SAFETY: librbd locks inside each call on an image.
unsafe impl Sync for Image {}

pub(super) fn no_such_snapshot() -> Error {
    Error::new(ErrorKind::NotFound, "no such snapshot")
}

impl Image {
    pub(super) fn open(
        client: &Arc<Client>,
        name: &str,
        snapshot: Option<&str>,
        role: Role,
    ) -> Result<Self> {
        let image = c_string("image name", name)?;
        let at = snapshot.map(|snapshot| c_string("snapshot name", snapshot)).transpose()?;
        let (at, mut raw) = (at.as_ref().map_or(ptr::null(), |it| it.as_ptr()), ptr::null_mut());
        let open = if role == Role::User { Rbd::rbd_open } else { Rbd::rbd_open_read_only };
        // SAFETY: the context is live, the strings outlive the call, and the snapshot may be null.
        match check(unsafe { open(client.rbd, client.pool.raw, image.as_ptr(), &mut raw, at) }) {
            Ok(_) => Ok(Self { rbd: client.rbd, raw, client: client.clone(), role }),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            Err(_) if snapshot.is_none() => Err(Error::new(ErrorKind::NotFound, "no such volume")),
            Err(_) => Self::open(client, name, None, Role::Onlooker).and(Err(no_such_snapshot())),
        }
    }

    /// It asks the cluster only if the image has changed since the last call on it.
    pub(super) fn info(&self) -> Result<ImageInfo, RequestError> {
        let mut info = ImageInfo::default();
        // SAFETY: the image is open, and the structure has the size that is given.
        check(unsafe { self.rbd.rbd_stat(self.raw, &mut info, size_of_val(&info)) })?;
        Ok(info)
    }

    /// What no other image of the pool has, whatever their names are or were.
    pub(super) fn identity(&self) -> Result<String> {
        // SAFETY: the image is open, and `text` has room for `len` bytes.
        let fill = |text, len| unsafe { self.rbd.rbd_get_block_name_prefix(self.raw, text, len) };
        Ok(growing_string(fill)?)
    }

    pub(super) fn created(&self) -> Result<Duration> {
        // SAFETY: the image is open, and the pointer outlives the call.
        date(|time| unsafe { self.rbd.rbd_get_create_timestamp(self.raw, time) })
    }

    /// The snapshot that this is a clone of, unless that has been removed or is in another pool.
    pub(super) fn origin(&self) -> Result<Option<SnapshotName>> {
        let (mut parent, mut snapshot) = (LinkedImageSpec::default(), SnapSpec::default());
        // SAFETY: the image is open, and the pointers outlive the call.
        match check(unsafe { self.rbd.rbd_get_parent(self.raw, &mut parent, &mut snapshot) }) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            outcome => outcome?,
        };
        // SAFETY: librbd has filled both structures, whose strings are copied before they are freed.
        unsafe {
            let is_here = !parent.trash
                && snapshot.namespace_type == RBD_SNAP_NAMESPACE_TYPE_USER
                && copy_string(parent.pool_name) == self.client.pool_name()
                && copy_string(parent.pool_namespace).is_empty();
            let origin = is_here.then(|| SnapshotName {
                volume: copy_string(parent.image_name),
                snapshot: copy_string(snapshot.name),
            });
            self.rbd.rbd_linked_image_spec_cleanup(&mut parent);
            self.rbd.rbd_snap_spec_cleanup(&mut snapshot);
            Ok(origin)
        }
    }

    /// The network address of someone who has the image, or a snapshot of it, open as a user.
    pub(super) fn first_user(&self) -> Result<Option<String>> {
        let mut count = 0;
        let (mut watchers, _) = growing::<Watcher>(|watchers| {
            count = watchers.len();
            // SAFETY: the array has room for `count` entries.
            unsafe { self.rbd.rbd_watchers_list(self.raw, watchers.as_mut_ptr(), &mut count) }
        })?;
        // SAFETY: librbd has filled `count` entries, and the string is copied before it is freed.
        unsafe {
            let address = (count != 0).then(|| copy_string(watchers[0].addr));
            self.rbd.rbd_watchers_list_cleanup(watchers.as_mut_ptr(), count);
            Ok(address)
        }
    }

    /// The snapshots that people have made and not removed, oldest first, without their allocation.
    pub(super) fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        // librbd aborts if asked for the date of a snapshot that it has seen go.
        assert!(self.role == Role::Onlooker);
        let (mut list, count) = growing::<SnapInfo>(|list| {
            // SAFETY: the array has room for as many entries as is said.
            unsafe { self.rbd.rbd_snap_list(self.raw, list.as_mut_ptr(), &mut (list.len() as _)) }
        })?;
        // SAFETY: librbd has filled `count` entries, and ended them with an empty one. The names
        // are copied before they are freed.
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
                // SAFETY: as above, and an onlooker's snapshots stay.
                info.created =
                    date(|time| unsafe { self.rbd.rbd_snap_get_timestamp(self.raw, id, time) })?;
                snapshots.push(info);
            }
        }
        Ok(snapshots)
    }

    /// Takes the image's lock from whoever has it. Until this is closed, their writes fail.
    pub(super) fn lock(&self) -> Result<()> {
        // SAFETY: the image is open.
        match check(unsafe { self.rbd.rbd_lock_acquire(self.raw, RBD_LOCK_MODE_EXCLUSIVE) }) {
            // It has no lock.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// Fails with `InvalidInput` if the image is larger.
    pub(super) fn grow(&self, size_bytes: u64) -> Result<()> {
        extern "C" fn go_on(_: u64, _: u64, _: *mut c_void) -> c_int {
            0
        }
        // SAFETY: the image is open, and the callback uses no argument.
        check(unsafe {
            self.rbd.rbd_resize2(self.raw, size_bytes, false, go_on, ptr::null_mut())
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
        // SAFETY: this is the image's last use, and the client is dropped after it.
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

/// The whole seconds of the time that `fill` stores.
fn date(fill: impl FnOnce(*mut libc::timespec) -> c_int) -> Result<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    check(fill(&mut time))?;
    Ok(Duration::from_secs(time.tv_sec.try_into().unwrap_or(0)))
}
