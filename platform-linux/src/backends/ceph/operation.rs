//! Compound operations, whose steps an OSD carries out together or not at all.

use super::sys::{Handle, Rados};

/// A `rados_read_op_t` or a `rados_write_op_t`, which is released when this is dropped.
pub(super) struct Operation {
    rados: &'static Rados,
    pub(super) raw: Handle,
    release: unsafe fn(&Rados, Handle),
}

impl Operation {
    pub(super) fn read(rados: &'static Rados) -> Self {
        // SAFETY: it only allocates.
        let raw = unsafe { rados.rados_create_read_op() };
        Self { rados, raw, release: Rados::rados_release_read_op }
    }

    pub(super) fn write(rados: &'static Rados) -> Self {
        // SAFETY: it only allocates.
        let raw = unsafe { rados.rados_create_write_op() };
        Self { rados, raw, release: Rados::rados_release_write_op }
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        // SAFETY: the function is the one for this kind of operation, and this is its last use.
        unsafe { (self.release)(self.rados, self.raw) }
    }
}
