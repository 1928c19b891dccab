//! An object's extended attributes.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::Object;
use super::ffi::{c_bytes, c_string, check, copy_bytes, growing};
use crate::Result;

fn attribute_name(name: impl AsRef<OsStr>) -> Result<CString> {
    c_string("attribute name", name.as_ref().as_bytes())
}

impl Object<'_> {
    /// The value of an extended attribute, if the object has it.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn xattr(&self, name: impl AsRef<OsStr>) -> Result<Option<Vec<u8>>> {
        let ((rados, io, object), name) = (self.parts(), attribute_name(name)?);
        // SAFETY: the context is live, and the length is the buffer's.
        let value = growing::<u8>(|value| unsafe {
            rados.rados_getxattr(io, object, name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        });
        if value.as_ref().is_err_and(|error| error.errno() == libc::ENODATA) {
            return Ok(None);
        }
        let (mut value, len) = self.explain("read an attribute of", value)?;
        value.truncate(len);
        Ok(Some(value))
    }

    /// Sets an extended attribute.
    ///
    /// # Errors
    /// If the name or the value is longer than the OSD allows.
    pub fn set_xattr(&self, name: impl AsRef<OsStr>, value: &[u8]) -> Result<()> {
        let (name, (value, len)) = (attribute_name(name)?, c_bytes(value)?);
        // SAFETY: `perform` passes a live context and a C string, and `value` has `len` bytes.
        self.perform("set an attribute of", |rados, io, object| unsafe {
            rados.rados_setxattr(io, object, name.as_ptr(), value, len)
        })
    }

    /// Removes an extended attribute, if the object has it.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn remove_xattr(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = attribute_name(name)?;
        // SAFETY: `perform` passes a live context and a C string.
        self.perform("remove an attribute of", |rados, io, object| unsafe {
            rados.rados_rmxattr(io, object, name.as_ptr())
        })
    }

    /// All extended attributes.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn xattrs(&self) -> Result<BTreeMap<OsString, Vec<u8>>> {
        const VERB: &str = "list the attributes of";
        let ((rados, io, object), mut list) = (self.parts(), ptr::null_mut());
        // SAFETY: the context is live, and `list` outlives the call.
        self.explain(VERB, check(unsafe { rados.rados_getxattrs(io, object, &mut list) }))?;
        let mut attributes = BTreeMap::new();
        let end = loop {
            let (mut name, mut value, mut len) = (ptr::null(), ptr::null(), 0);
            // SAFETY: the list is open, and the pointers outlive the call.
            let result =
                unsafe { rados.rados_getxattrs_next(list, &mut name, &mut value, &mut len) };
            if result < 0 || name.is_null() {
                break check(result);
            }
            // SAFETY: they are a C string and `len` bytes until the list moves on.
            let (name, value) = unsafe { (CStr::from_ptr(name), copy_bytes(value, len)) };
            attributes.insert(OsStr::from_bytes(name.to_bytes()).to_owned(), value);
        };
        // SAFETY: this is the list's last use.
        unsafe { rados.rados_getxattrs_end(list) };
        self.explain(VERB, end.map(|_| attributes))
    }
}
