//! The checks before an operation that destroys data in several steps. librbd makes some of them
//! too, but only after earlier steps that cannot be undone.
//!
//! Each function takes an unwatched handle, and changes nothing.

use super::image::Image;
use super::sys::{
    RBD_FEATURE_EXCLUSIVE_LOCK, RBD_FEATURE_MIGRATING, RBD_OPERATION_FEATURE_CLONE_PARENT,
    RBD_OPERATION_FEATURES_ALL,
};
use crate::backends::ceph::{Pool, Update};
use crate::pool::SnapshotInfo;
use crate::{Error, ErrorKind, Result};

/// The start of the cookie with which librbd and the kernel take the exclusive lock.
const AUTOMATIC_COOKIE: &str = "auto ";

fn busy(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Busy, message)
}

/// Checks that the image can be removed once `snapshots`, which are all of its own, have been.
pub(super) fn check_removal(image: &Image, name: &str, snapshots: &[SnapshotInfo]) -> Result<()> {
    if let Some((_, client)) = image.watchers()?.first() {
        return Err(busy(format_args!("the volume or a snapshot of it is open, by {client}")));
    }
    snapshots.iter().try_for_each(|snapshot| check_unprotected(image, &snapshot.name))?;
    check_not_migrating(image)?;
    check_changeable(image)?;
    if let Some(group) = image.group()? {
        return Err(busy(format_args!("the volume is in the RBD group {group:?}"))
            .hint("run `rbd group image remove` first"));
    }
    if image.operation_features()? & RBD_OPERATION_FEATURE_CLONE_PARENT != 0
        && !image.client.moves_parents_to_trash()?
    {
        return Err(busy(
            "the volume has clones, and the pool's settings keep it out of the trash",
        )
        .hint("remove the clones, or the pool's rbd_move_parent_to_trash_on_remove"));
    }
    for object in ["rbd_directory", "rbd_trash", &format!("rbd_id.{name}")] {
        check_may_write(&image.client.pool, object)?;
    }
    if snapshots.is_empty() { Ok(()) } else { check_may_release_snapshots(image) }
}

/// Checks that a snapshot can be removed. librbd first moves it out of sight, and then frees it.
pub(super) fn check_snapshot_removal(image: &Image, snapshot: &str) -> Result<()> {
    check_unprotected(image, snapshot)?;
    if image.client.devices.find(image, Some(snapshot))?.is_some() {
        return Err(busy("the snapshot is open"));
    }
    check_may_release_snapshots(image)
}

/// Checks that the image can be rolled back. librbd first resizes it and replaces its object map,
/// and then restores its objects.
pub(super) fn check_rollback(image: &Image) -> Result<()> {
    // The objects of a migration's destination do not hold the snapshot's data yet.
    check_not_migrating(image)?;
    check_changeable(image)
}

fn check_unprotected(image: &Image, snapshot: &str) -> Result<()> {
    if image.is_protected(snapshot)? {
        return Err(busy(format_args!("snapshot {snapshot:?} is protected"))
            .hint("run `rbd snap unprotect` first"));
    }
    Ok(())
}

fn check_not_migrating(image: &Image) -> Result<()> {
    if image.features()? & RBD_FEATURE_MIGRATING != 0 {
        return Err(busy("the volume is being migrated")
            .hint("finish with `rbd migration execute` and `commit`, or `abort`"));
    }
    Ok(())
}

/// Checks that this client can take the image's lock and change its objects.
fn check_changeable(image: &Image) -> Result<()> {
    if image.operation_features()? & !RBD_OPERATION_FEATURES_ALL != 0 {
        let message = "the volume uses a feature of a later Ceph release";
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    if image.is_mirror_secondary()? {
        let message = "the volume is mirrored, and this is not the primary copy";
        return Err(Error::new(ErrorKind::ReadOnly, message)
            .hint("use the primary, or run `rbd mirror image promote` first"));
    }
    // The exclusive lock cannot be taken while there is an advisory one.
    if image.features()? & RBD_FEATURE_EXCLUSIVE_LOCK != 0
        && let Some(holder) =
            image.lock_holders()?.iter().find(|it| !it.cookie.starts_with(AUTOMATIC_COOKIE))
    {
        return Err(busy(format_args!("{} holds the lock {:?}", holder.client, holder.cookie))
            .hint("run `rbd lock remove` first"));
    }
    if let Some(id) = image.id()? {
        check_may_write(&image.client.pool, &format!("rbd_header.{id}"))?;
        check_may_write(&image.client.pool, &format!("rbd_object_map.{id}"))?;
    }
    let first_object = format!("{}.{:016x}", image.block_name_prefix()?, 0);
    image.data_pool()?.map_or(Ok(()), |pool| check_may_write(&pool, &first_object))
}

/// Tests the user's capabilities with a write that is conditional on a version that no object has.
fn check_may_write(pool: &Pool, object: &str) -> Result<()> {
    match pool.object(object)?.update(&Update::new().if_version(u64::MAX)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let pool = pool.cluster().pool_name(pool.id())?;
            let message =
                format_args!("this user may not write {object} in the Ceph pool {pool:?}");
            Err(Error::new(error.kind(), message))
        }
        Err(error) if ![ErrorKind::Aborted, ErrorKind::NotFound].contains(&error.kind()) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

/// The monitors free a snapshot's ID, and have their own rules for who may ask. Tests those with
/// an ID that nothing uses.
fn check_may_release_snapshots(image: &Image) -> Result<()> {
    let Some(pool) = image.data_pool()? else { return Ok(()) };
    pool.allocate_snapshot().and_then(|id| pool.release_snapshot(id)).map_err(|error| {
        match error.kind() {
            ErrorKind::PermissionDenied => {
                Error::new(error.kind(), "this user may not remove snapshots from the data's pool")
            }
            _ => error,
        }
    })
}
