//! Owned handles for compound operations, whose steps an OSD executes atomically.

#![allow(unsafe_code, reason = "creates and releases librados operation handles")]

use super::sys::{Handle, Rados};

/// A `rados_read_op_t` or a `rados_write_op_t`, which is released when this is dropped.
pub(super) struct Operation {
    rados: &'static Rados,
    pub(super) raw: Handle,
    release: unsafe fn(&Rados, Handle),
}

impl Operation {
    pub(super) fn read(rados: &'static Rados) -> Self {
        // SAFETY: the function has no preconditions; it only allocates an empty operation.
        let raw = unsafe { rados.rados_create_read_op() };
        Self { rados, raw, release: Rados::rados_release_read_op }
    }

    pub(super) fn write(rados: &'static Rados) -> Self {
        // SAFETY: the function has no preconditions; it only allocates an empty operation.
        let raw = unsafe { rados.rados_create_write_op() };
        Self { rados, raw, release: Rados::rados_release_write_op }
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        // SAFETY: `release` matches the function that created `raw`, which is not used again.
        unsafe { (self.release)(self.rados, self.raw) }
    }
}
