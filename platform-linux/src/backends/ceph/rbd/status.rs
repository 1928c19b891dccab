//! Queries about who uses an image, and about the state that restricts what may be done to it.

#![allow(unsafe_code, reason = "calls librbd's query functions on an open image")]

use super::image::Image;
use super::sys::{GroupInfo, MirrorImageInfo, RBD_MIRROR_IMAGE_ENABLED, Watcher};
use crate::backends::ceph::ffi::{check, copy_string, with_growing_buffer};
use crate::backends::ceph::{LockHolder, Pool};
use crate::{ErrorKind, Result};

/// The name of the lock on an image's header, for both the exclusive lock and advisory ones.
const LOCK_NAME: &str = "rbd_lock";

impl Image {
    pub(super) fn features(&self) -> Result<u64> {
        let mut features = 0;
        // SAFETY: the image is open, and the pointer outlives the call.
        check(unsafe { self.rbd.rbd_get_features(self.raw, &mut features) })?;
        Ok(features)
    }

    /// The features that a client must know to manage the image, but not to read and write it.
    pub(super) fn operation_features(&self) -> Result<u64> {
        let mut features = 0;
        // SAFETY: the image is open, and the pointer outlives the call.
        check(unsafe { self.rbd.rbd_get_op_features(self.raw, &mut features) })?;
        Ok(features)
    }

    /// The name of the group that the image is in.
    pub(super) fn group(&self) -> Result<Option<String>> {
        let (mut group, len) = (GroupInfo::default(), size_of::<GroupInfo>());
        // SAFETY: the image is open, `len` is the size of `group`, and the name is copied before it
        // is freed.
        let name = unsafe {
            check(self.rbd.rbd_get_group(self.raw, &mut group, len))?;
            let name = copy_string(group.name);
            self.rbd.rbd_group_info_cleanup(&mut group, len);
            name
        };
        Ok((group.pool >= 0).then_some(name))
    }

    /// Whether the image is mirrored, and is not the primary copy.
    pub(super) fn is_mirror_secondary(&self) -> Result<bool> {
        let (mut info, len) = (MirrorImageInfo::default(), size_of::<MirrorImageInfo>());
        // SAFETY: the image is open, `len` is the size of `info`, and its string is not used.
        unsafe {
            check(self.rbd.rbd_mirror_image_get_info(self.raw, &mut info, len))?;
            self.rbd.rbd_mirror_image_get_info_cleanup(&mut info);
        }
        Ok(info.state == RBD_MIRROR_IMAGE_ENABLED && !info.primary)
    }

    /// The pool that holds the image's data objects, or `None` if it has been deleted.
    pub(super) fn data_pool(&self) -> Result<Option<Pool>> {
        // SAFETY: the image is open.
        let id = unsafe { self.rbd.rbd_get_data_pool_id(self.raw) };
        let Ok(id) = u64::try_from(id) else { return Ok(None) };
        match self.client.open_pool(id) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The ID and a description of each client that watches the image, which means that it has the
    /// image or one of its snapshots open.
    pub(super) fn watchers(&self) -> Result<Vec<(u64, String)>> {
        let mut count = 0;
        let (mut watchers, _) = with_growing_buffer::<Watcher>(|watchers| {
            count = watchers.len();
            // SAFETY: the array has room for `count` entries.
            unsafe { self.rbd.rbd_watchers_list(self.raw, watchers.as_mut_ptr(), &mut count) }
        })?;
        // SAFETY: librbd has filled `count` entries, and the strings are copied before they are
        // freed.
        unsafe {
            let describe = |it: &Watcher| format!("client.{} at {}", it.id, copy_string(it.addr));
            let all = watchers.iter().take(count).map(|it| (it.id as u64, describe(it))).collect();
            self.rbd.rbd_watchers_list_cleanup(watchers.as_mut_ptr(), count);
            Ok(all)
        }
    }

    /// The owner of the exclusive lock, or the holders of advisory locks. An image of format 1 has
    /// no exclusive lock, and none are reported for it.
    pub(super) fn lock_holders(&self) -> Result<Vec<LockHolder>> {
        let Some(id) = self.id()? else { return Ok(Vec::new()) };
        Ok(self.client.pool.object(format!("rbd_header.{id}"))?.lock_state(LOCK_NAME)?.holders)
    }

    /// Describes the other connections that may be writing. Ceph does not record whether a watcher
    /// can write, so that is all of them unless one holds the lock.
    pub(super) fn writers(&self) -> Result<Vec<String>> {
        let (mut watchers, holders) = (self.watchers()?, self.lock_holders()?);
        watchers.retain(|(id, _)| *id != self.client.pool.cluster().client_id());
        let holds_lock = |id: u64| holders.iter().any(|it| it.client == format!("client.{id}"));
        if watchers.iter().any(|(id, _)| holds_lock(*id)) {
            watchers.retain(|(id, _)| holds_lock(*id));
        }
        watchers.sort_unstable();
        watchers.dedup();
        Ok(watchers.into_iter().map(|(_, client)| client).collect())
    }
}
