//! Listing a pool's objects.

#![allow(unsafe_code, reason = "calls librados's rados_nobjects_list_* functions")]

use std::ffi::OsString;
use std::iter::FusedIterator;
use std::os::unix::ffi::OsStringExt;
use std::ptr;

use super::Pool;
use super::ffi::{check, copy_bytes};
use super::sys::Handle;
use crate::{Context, Result};

/// One entry of a listing: the name, namespace and locator key that identify an object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Listed {
    /// For [`Pool::object`].
    pub name: OsString,
    /// For [`Pool::set_namespace`].
    pub namespace: OsString,
    /// For [`Pool::set_locator`].
    pub locator: OsString,
}

/// An iterator over the objects of a pool, in unspecified order. It fetches them in batches, and
/// ends after an error.
#[derive(Debug)]
pub struct Listing {
    raw: Handle,
    has_ended: bool,
    pool: Pool,
}

// SAFETY: a librados list context has no thread affinity, and is used only through `&mut self`.
unsafe impl Send for Listing {}

impl Pool {
    /// Lists the objects in the current namespace.
    ///
    /// # Errors
    /// As [`try_clone`](Self::try_clone).
    pub fn objects(&self) -> Result<Listing> {
        Listing::new(self.try_clone()?)
    }

    /// Lists the objects in every namespace.
    ///
    /// # Errors
    /// As [`try_clone`](Self::try_clone).
    pub fn all_objects(&self) -> Result<Listing> {
        const LIBRADOS_ALL_NSPACES: &str = "\u{1}";
        let mut pool = self.try_clone()?;
        pool.set_namespace(LIBRADOS_ALL_NSPACES)?;
        Listing::new(pool)
    }
}

impl Listing {
    fn new(pool: Pool) -> Result<Self> {
        let mut raw = ptr::null_mut();
        // SAFETY: `pool` keeps the I/O context open, and the listing owns `pool`.
        check(unsafe { pool.rados().rados_nobjects_list_open(pool.raw, &mut raw) })
            .context("cannot list the objects")?;
        Ok(Self { raw, has_ended: false, pool })
    }
}

impl Iterator for Listing {
    type Item = Result<Listed>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let [mut name, mut locator, mut namespace] = [(ptr::null(), 0); 3];
        // SAFETY: the list context is open until `drop`, and every output pointer outlives the
        // call.
        let result = unsafe {
            self.pool.rados().rados_nobjects_list_next2(
                self.raw,
                &mut name.0,
                &mut locator.0,
                &mut namespace.0,
                &mut name.1,
                &mut locator.1,
                &mut namespace.1,
            )
        };
        self.has_ended = result < 0;
        // SAFETY: each pointer is still null, or points to `len` bytes that stay valid until the
        // next call on the list context.
        let copy = |(start, len)| OsString::from_vec(unsafe { copy_bytes(start, len) });
        let listed =
            |_| Listed { name: copy(name), namespace: copy(namespace), locator: copy(locator) };
        (result != -libc::ENOENT)
            .then(|| check(result).map(listed).context("cannot list the objects"))
    }
}

impl FusedIterator for Listing {}

impl Drop for Listing {
    fn drop(&mut self) {
        // SAFETY: the list context is not used again, and `pool` is dropped after it is closed.
        unsafe { self.pool.rados().rados_nobjects_list_close(self.raw) }
    }
}
