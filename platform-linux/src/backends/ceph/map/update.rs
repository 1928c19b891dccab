//! Changing a map atomically.

use std::collections::{BTreeMap, BTreeSet};
use std::ptr;

use super::{ATTEMPTS, KEEPS_CHANGING};
use crate::backends::ceph::Object;
use crate::backends::ceph::ffi::{c_bytes, check};
use crate::backends::ceph::operation::Operation;
use crate::backends::ceph::sys::{LIBRADOS_CREATE_EXCLUSIVE, LIBRADOS_CREATE_IDEMPOTENT};
use crate::{ErrorKind, RequestError, Result};

const CHANGED: RequestError = RequestError::new(ErrorKind::Aborted, &"it has another version");

/// Changes to one object that [`Object::update`] makes together or not at all.
///
/// A later change overrides an earlier one. The conditions are about the object as it was before.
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

    /// Fails with `Aborted` unless the object has this [version](crate::backends::ceph::Stat::version).
    /// Zero stands for an object that does not exist.
    pub fn if_version(self, version: u64) -> Self {
        Self { version: Some(version), ..self }
    }
}

impl Object<'_> {
    /// Makes the changes of `update` atomically.
    ///
    /// # Errors
    /// As its conditions say, `InvalidInput` for an empty key, and `Unsupported` in an
    /// erasure-coded pool, which has no maps.
    pub fn update(&self, update: &Update) -> Result<()> {
        let result = if update.set.contains_key(&[][..]) {
            // A listing starts after the empty key, and so would never show it.
            Err(RequestError::new(ErrorKind::InvalidInput, &"a key is empty"))
        } else if update.absent.is_empty() {
            self.apply(update, update.version)
        } else {
            self.apply_if_absent(update)
        };
        self.explain("update", result)
    }

    /// An OSD cannot tell an absent key from an empty value in a condition. So we look, and then
    /// write on condition that nothing has changed.
    fn apply_if_absent(&self, update: &Update) -> Result<(), RequestError> {
        for _ in 0..ATTEMPTS {
            let version = match self.look_up(&update.absent) {
                Ok(page) if page.entries.is_empty() => page.version,
                Ok(_) => {
                    return Err(RequestError::new(ErrorKind::AlreadyExists, &"it has the key"));
                }
                Err(error) if error.kind() == ErrorKind::NotFound => 0,
                Err(error) => return Err(error),
            };
            if update.version.is_some_and(|wanted| wanted != version) {
                return Err(CHANGED);
            }
            match self.apply(update, Some(version)) {
                Err(error) if error == CHANGED => {}
                result => return result,
            }
        }
        Err(KEEPS_CHANGING)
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
        // SAFETY: the handles are live, each pointer has its length, and librados copies them all.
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
            // The object is newer, older, or there when it should not be.
            libc::ERANGE | libc::EOVERFLOW | libc::EEXIST if version.is_some() => Err(CHANGED),
            _ => check(result).map(drop),
        }
    }
}
