//! An object's extended attributes.

#![allow(unsafe_code, reason = "calls librados's xattr functions")]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::Object;
use super::ffi::{c_bytes, c_string, check, copy_bytes, with_growing_buffer};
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
        // SAFETY: `self` keeps the I/O context open, and the length passed is that of the buffer.
        let value = with_growing_buffer::<u8>(|value| unsafe {
            rados.rados_getxattr(io, object, name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        });
        if value.as_ref().is_err_and(|error| error.errno() == libc::ENODATA) {
            return Ok(None);
        }
        let (mut value, len) = self.with_context("read an attribute of", value)?;
        value.truncate(len);
        Ok(Some(value))
    }

    /// Sets an extended attribute.
    ///
    /// # Errors
    /// The OSD's error if the name or the value is longer than it allows.
    pub fn set_xattr(&self, name: impl AsRef<OsStr>, value: &[u8]) -> Result<()> {
        let (name, (value, len)) = (attribute_name(name)?, c_bytes(value)?);
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string,
        // and `value` has `len` bytes.
        self.call_checked("set an attribute of", |rados, io, object| unsafe {
            rados.rados_setxattr(io, object, name.as_ptr(), value, len)
        })
    }

    /// Removes an extended attribute, if the object has it.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist.
    pub fn remove_xattr(&self, name: impl AsRef<OsStr>) -> Result<()> {
        let name = attribute_name(name)?;
        // SAFETY: `call_checked` passes an open I/O context and the object's name as a C string.
        self.call_checked("remove an attribute of", |rados, io, object| unsafe {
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
        // SAFETY: `self` keeps the I/O context open, and `list` outlives the call.
        self.with_context(VERB, check(unsafe { rados.rados_getxattrs(io, object, &mut list) }))?;
        let mut attributes = BTreeMap::new();
        let end = loop {
            let (mut name, mut value, mut len) = (ptr::null(), ptr::null(), 0);
            // SAFETY: the iterator is open until `rados_getxattrs_end`, and the pointers outlive
            // the call.
            let result =
                unsafe { rados.rados_getxattrs_next(list, &mut name, &mut value, &mut len) };
            if result < 0 || name.is_null() {
                break check(result);
            }
            // SAFETY: `name` is a C string and `value` has `len` bytes, both valid until the next
            // call on the iterator.
            let (name, value) = unsafe { (CStr::from_ptr(name), copy_bytes(value, len)) };
            attributes.insert(OsStr::from_bytes(name.to_bytes()).to_owned(), value);
        };
        // SAFETY: the iterator is not used again.
        unsafe { rados.rados_getxattrs_end(list) };
        self.with_context(VERB, end.map(|_| attributes))
    }
}
