//! An object's map of keys to values, which Ceph calls its omap.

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

/// How often work that spans several operations starts over because the object has changed.
const ATTEMPTS: usize = 1000;

const KEEPS_CHANGING: RequestError = RequestError::new(ErrorKind::Busy, &"it keeps changing");

/// Some entries, and the version of the object that had them.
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
        let mut page = self.explain("read the map of", self.look_up(&[key.as_ref()]))?;
        Ok(page.entries.remove(key.as_ref()))
    }

    /// The whole map, as it was at one moment.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist, and `Busy` if the map is too large for one reply
    /// and the object never stays unchanged for long enough.
    pub fn map(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let map = (0..ATTEMPTS).find_map(|_| self.unchanged_map().transpose());
        self.explain("read the map of", map.unwrap_or(Err(KEEPS_CHANGING)))
    }

    /// The whole map, unless the object changes between two pages of it.
    fn unchanged_map(&self) -> Result<Option<Entries>, RequestError> {
        let (mut all, mut has_more) = self.page_after(c"")?;
        while has_more {
            // librados takes the key as a C string. A shorter one only repeats some entries.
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

    /// As many entries after `key` as the OSD sends at once, and whether there are more.
    fn page_after(&self, key: &CStr) -> Result<(Page, bool), RequestError> {
        let (rados, mut has_more) = (self.pool.rados(), 0);
        // SAFETY: it adds a step that makes a list, and `has_more` outlives the operation.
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

    /// Those of `keys` that the map has.
    fn look_up(&self, keys: &[impl AsRef<[u8]>]) -> Result<Page, RequestError> {
        let keys = keys.iter().map(|key| c_bytes(key.as_ref()));
        let (starts, lens) = keys.collect::<Result<(Vec<_>, Vec<_>), _>>()?;
        // SAFETY: it adds a step that makes a list, and both arrays have an entry for each key.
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

    /// # Safety
    /// `prepare` adds to the read operation one step, which stores a new list of entries.
    unsafe fn fetch(
        &self,
        prepare: impl FnOnce(Handle, *mut Handle),
    ) -> Result<Page, RequestError> {
        let ((rados, io, name), mut list) = (self.parts(), ptr::null_mut());
        let operation = Operation::read(rados);
        prepare(operation.raw, &mut list);
        // SAFETY: it starts one operation, which `run` waits for.
        let version = unsafe {
            Aio::run(rados, |aio| rados.rados_aio_read_op_operate(operation.raw, io, aio, name, 0))
        };
        let next = || {
            let [mut key, mut value] = [(ptr::null_mut(), 0); 2];
            // SAFETY: a successful operation has filled the list, which holds what it points to.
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
        // SAFETY: the operation has ended, and this is the list's last use.
        unsafe { rados.rados_omap_get_end(list) };
        page
    }
}
