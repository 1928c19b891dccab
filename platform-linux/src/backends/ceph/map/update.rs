//! Atomic, optionally conditional updates of an object's omap and data.

#![allow(unsafe_code, reason = "builds a librados write operation")]

use std::collections::{BTreeMap, BTreeSet};
use std::ptr;

use super::{MAX_ATTEMPTS, TOO_MANY_CONFLICTS};
use crate::backends::ceph::Object;
use crate::backends::ceph::ffi::{c_bytes, check};
use crate::backends::ceph::operation::Operation;
use crate::backends::ceph::sys::{LIBRADOS_CREATE_EXCLUSIVE, LIBRADOS_CREATE_IDEMPOTENT};
use crate::{ErrorKind, RequestError, Result};

const VERSION_MISMATCH: RequestError =
    RequestError::new(ErrorKind::Aborted, &"the object has another version than the expected one");

/// Changes to one object, which [`Object::update`] applies atomically.
///
/// A later change overrides an earlier one. The conditions refer to the object's state before the
/// update.
#[derive(Clone, Debug, Default)]
#[must_use = "an update does nothing until it is given to an object"]
pub struct Update {
    version: Option<u64>,
    absent: Vec<Vec<u8>>,
    clears: bool,
    removed: BTreeSet<Vec<u8>>,
    set: BTreeMap<Vec<u8>, Vec<u8>>,
    data: Option<Vec<u8>>,
}

impl Update {
    /// An update that only creates the object.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives `key` a value.
    pub fn set(mut self, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) -> Self {
        self.set.insert(key.into(), value.into());
        self
    }

    /// Removes `key`, if the map has it.
    pub fn remove(mut self, key: impl Into<Vec<u8>>) -> Self {
        let key = key.into();
        self.set.remove(&key);
        self.removed.insert(key);
        self
    }

    /// Removes every key.
    pub fn clear(self) -> Self {
        Self { clears: true, removed: BTreeSet::new(), set: BTreeMap::new(), ..self }
    }

    /// Replaces the object's data, which can serve as the map's header.
    pub fn write_full(self, data: impl Into<Vec<u8>>) -> Self {
        Self { data: Some(data.into()), ..self }
    }

    /// Fails with `AlreadyExists` if the map has `key`.
    pub fn if_absent(mut self, key: impl Into<Vec<u8>>) -> Self {
        self.absent.push(key.into());
        self
    }

    /// Fails with `Aborted` unless the object has this [version](crate::ceph::Stat::version).
    /// Zero stands for an object that does not exist.
    pub fn if_version(self, version: u64) -> Self {
        Self { version: Some(version), ..self }
    }
}

impl Object<'_> {
    /// Applies the changes of `update` atomically.
    ///
    /// # Errors
    /// `AlreadyExists` or `Aborted` if a condition fails, `InvalidInput` for an empty key, `Busy`
    /// if the object keeps changing while [`Update::if_absent`] is checked, and `Unsupported` in an
    /// erasure-coded pool, which has no omap.
    pub fn update(&self, update: &Update) -> Result<()> {
        let result = if update.set.contains_key(&[][..]) {
            // A listing starts after the empty key, so it would never return that key.
            Err(RequestError::new(ErrorKind::InvalidInput, &"a key is empty"))
        } else if update.absent.is_empty() {
            self.apply(update, update.version)
        } else {
            self.apply_if_absent(update)
        };
        self.with_context("update", result)
    }

    /// An OSD's omap comparison cannot distinguish an absent key from an empty value. So this reads
    /// the keys, and then writes on condition that the object's version is unchanged.
    fn apply_if_absent(&self, update: &Update) -> Result<(), RequestError> {
        for _ in 0..MAX_ATTEMPTS {
            let version = match self.look_up(&update.absent) {
                Ok(page) if page.entries.is_empty() => page.version,
                Ok(_) => {
                    return Err(RequestError::new(
                        ErrorKind::AlreadyExists,
                        &"the map already has the key",
                    ));
                }
                Err(error) if error.kind() == ErrorKind::NotFound => 0,
                Err(error) => return Err(error),
            };
            if update.version.is_some_and(|wanted| wanted != version) {
                return Err(VERSION_MISMATCH);
            }
            match self.apply(update, Some(version)) {
                Err(error) if error == VERSION_MISMATCH => {}
                result => return result,
            }
        }
        Err(TOO_MANY_CONFLICTS)
    }

    fn apply(&self, update: &Update, version: Option<u64>) -> Result<(), RequestError> {
        let arrays = |items: &mut dyn Iterator<Item = &Vec<u8>>| {
            items.map(|item| c_bytes(item)).collect::<Result<(Vec<_>, Vec<_>), _>>()
        };
        let (removed, removed_lens) = arrays(&mut update.removed.iter())?;
        let (keys, key_lens) = arrays(&mut update.set.keys())?;
        let (values, value_lens) = arrays(&mut update.set.values())?;
        let data = update.data.as_deref().map(c_bytes).transpose()?;
        let creation =
            if version == Some(0) { LIBRADOS_CREATE_EXCLUSIVE } else { LIBRADOS_CREATE_IDEMPOTENT };

        let (rados, io, name) = self.parts();
        let operation = Operation::write(rados);
        let raw = operation.raw;
        // SAFETY: `self` keeps the I/O context open, and `operation` is valid until it is dropped.
        // Each pointer is valid for the length given with it, and librados copies the data.
        let result = unsafe {
            if let Some(version @ 1..) = version {
                rados.rados_write_op_assert_version(raw, version);
            }
            rados.rados_write_op_create(raw, creation, ptr::null());
            if let Some((data, len)) = data {
                rados.rados_write_op_write_full(raw, data, len);
            }
            if update.clears {
                rados.rados_write_op_omap_clear(raw);
            }
            let (lens, count) = (removed_lens.as_ptr(), removed.len());
            if count != 0 {
                rados.rados_write_op_omap_rm_keys2(raw, removed.as_ptr(), lens, count);
            }
            if !keys.is_empty() {
                rados.rados_write_op_omap_set2(
                    raw,
                    keys.as_ptr(),
                    values.as_ptr(),
                    key_lens.as_ptr(),
                    value_lens.as_ptr(),
                    keys.len(),
                );
            }
            rados.rados_write_op_operate(raw, io, name, ptr::null_mut(), 0)
        };
        match -result {
            // The object's version is newer or older than expected, or it exists but should not.
            libc::ERANGE | libc::EOVERFLOW | libc::EEXIST if version.is_some() => {
                Err(VERSION_MISMATCH)
            }
            _ => check(result).map(drop),
        }
    }
}
