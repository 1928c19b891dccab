//! An object's map of keys to values, which Ceph calls its omap.

#![allow(unsafe_code, reason = "calls librados's omap read functions")]

mod update;

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::ptr;

pub use update::Update;

use super::Object;
use super::aio::Aio;
use super::ffi::{c_bytes, copy_bytes};
use super::operation::Operation;
use super::sys::Handle;
use crate::{ErrorKind, RequestError, Result};

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

/// How many times a multi-step operation is tried if the object changes between its steps.
const MAX_ATTEMPTS: usize = 1000;

const TOO_MANY_CONFLICTS: RequestError =
    RequestError::new(ErrorKind::Busy, &"the object changed concurrently during every attempt");

/// One batch of omap entries, and the object version that they were read at.
struct Page {
    entries: Entries,
    version: u64,
}

impl Object<'_> {
    /// The value of `key` in the object's map, if it has one.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn map_value(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut page = self.with_context("read the map of", self.look_up(&[key.as_ref()]))?;
        Ok(page.entries.remove(key.as_ref()))
    }

    /// A consistent copy of the whole map.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist. If the map is too large for one reply: `Busy` if
    /// the object changes during each of 1,000 attempts to read it, and `Unsupported` if more keys
    /// than fit in a reply are identical up to a NUL.
    pub fn map(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let map = (0..MAX_ATTEMPTS).find_map(|_| self.try_read_map().transpose());
        self.with_context("read the map of", map.unwrap_or(Err(TOO_MANY_CONFLICTS)))
    }

    /// Reads the whole map, or returns `None` if the object changes between two pages.
    fn try_read_map(&self) -> Result<Option<Entries>, RequestError> {
        let (mut all, mut has_more) = self.page_after(c"")?;
        while has_more {
            // librados takes the start key as a C string, so it is truncated at its first NUL. That
            // only causes some entries to be read again.
            let last = all.entries.keys().next_back().into_iter().flatten().copied();
            let after = CString::new(last.take_while(|&byte| byte != 0).collect::<Vec<_>>());
            let (page, is_partial) = self.page_after(&after.unwrap_or_default())?;
            if page.version != all.version {
                return Ok(None);
            }
            let known = all.entries.len();
            all.entries.extend(page.entries);
            has_more = is_partial;
            if has_more && all.entries.len() == known {
                let detail = &"too many keys are the same up to a NUL";
                return Err(RequestError::new(ErrorKind::Unsupported, detail));
            }
        }
        Ok(Some(all.entries))
    }

    /// Reads as many entries after `key` as the OSD sends in one reply. Also returns whether there
    /// are more.
    fn page_after(&self, key: &CStr) -> Result<(Page, bool), RequestError> {
        let (rados, mut has_more) = (self.pool.rados(), 0);
        // SAFETY: the closure adds one step that stores an omap iterator, as `fetch` requires. The
        // strings and `has_more` outlive the operation.
        let page = unsafe {
            self.fetch(|operation, list| {
                rados.rados_read_op_omap_get_vals2(
                    operation,
                    key.as_ptr(),
                    c"".as_ptr(),
                    u64::MAX,
                    list,
                    &raw mut has_more,
                    ptr::null_mut(),
                );
            })?
        };
        Ok((page, has_more != 0))
    }

    /// Reads the entries for those of `keys` that exist.
    fn look_up(&self, keys: &[impl AsRef<[u8]>]) -> Result<Page, RequestError> {
        let keys = keys.iter().map(|key| c_bytes(key.as_ref()));
        let (starts, lens) = keys.collect::<Result<(Vec<_>, Vec<_>), _>>()?;
        // SAFETY: the closure adds one step that stores an omap iterator, as `fetch` requires. Both
        // arrays have one entry for each key.
        unsafe {
            self.fetch(|operation, list| {
                self.pool.rados().rados_read_op_omap_get_vals_by_keys2(
                    operation,
                    starts.as_ptr(),
                    starts.len(),
                    lens.as_ptr(),
                    list,
                    ptr::null_mut(),
                );
            })
        }
    }

    /// Runs a read operation that returns omap entries, and collects them.
    ///
    /// # Safety
    /// `prepare` must add exactly one step to the read operation, and that step must store a new
    /// omap iterator through the second argument.
    unsafe fn fetch(
        &self,
        prepare: impl FnOnce(Handle, *mut Handle),
    ) -> Result<Page, RequestError> {
        let ((rados, io, name), mut list) = (self.parts(), ptr::null_mut());
        let operation = Operation::read(rados);
        prepare(operation.raw, &mut list);
        // SAFETY: the closure starts one operation with the completion, and `run` waits for it.
        let version = unsafe {
            Aio::run(rados, |aio| rados.rados_aio_read_op_operate(operation.raw, io, aio, name, 0))
        };
        let next = || {
            let [mut key, mut value] = [(ptr::null_mut(), 0); 2];
            // SAFETY: this runs only after the operation has succeeded and filled the iterator,
            // which owns the key and the value while they are copied.
            unsafe {
                rados.rados_omap_get_next2(
                    list,
                    &mut key.0,
                    &mut value.0,
                    &mut key.1,
                    &mut value.1,
                );
                (!key.0.is_null()).then(|| (copy_bytes(key.0, key.1), copy_bytes(value.0, value.1)))
            }
        };
        let page =
            version.map(|version| Page { entries: std::iter::from_fn(next).collect(), version });
        // SAFETY: the operation has completed, and the iterator is not used again.
        unsafe { rados.rados_omap_get_end(list) };
        page
    }
}
