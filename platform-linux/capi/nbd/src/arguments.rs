//! Wrappers for pointer arguments. Only C callers create values of these types, so each holds what
//! `libnbd.h` requires of that argument.

#![allow(unsafe_code, reason = "reads strings and arrays through pointers from C")]

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;

use crate::error::{Failure, Result};

pub(crate) fn null_argument(name: &str) -> Failure {
    Failure::new(libc::EFAULT, format!("{name} cannot be NULL"))
}

/// A C string, or NULL.
#[repr(transparent)]
pub(crate) struct CStringArg(*const c_char);

impl CStringArg {
    pub(crate) fn c_str(&self) -> Result<&CStr> {
        if self.0.is_null() {
            return Err(null_argument("a string"));
        }
        // SAFETY: the pointer is not NULL, so the C interface requires it to point to a
        // NUL-terminated string that stays valid during the call.
        Ok(unsafe { CStr::from_ptr(self.0) })
    }

    pub(crate) fn os_str(&self) -> Result<&OsStr> {
        Ok(OsStr::from_bytes(self.c_str()?.to_bytes()))
    }

    pub(crate) fn utf8(&self) -> Result<&str> {
        self.c_str()?.to_str().map_err(|_| Failure::invalid("a string is not UTF-8"))
    }
}

/// An array of C strings that ends with NULL.
#[repr(transparent)]
pub(crate) struct CStringArray(*const CStringArg);

impl CStringArray {
    pub(crate) fn os_strs(&self) -> Result<Vec<&OsStr>> {
        if self.0.is_null() {
            return Err(null_argument("argv"));
        }
        // SAFETY: the C interface requires a NULL-terminated array that stays valid during the
        // call, and the iteration stops at the NULL entry.
        Ok((0..).map_while(|index| unsafe { &*self.0.add(index) }.os_str().ok()).collect())
    }
}

/// A C callback and its user data. Dropping it calls the `free` function.
#[repr(C)]
pub(crate) struct Closure<F> {
    pub(crate) callback: F,
    pub(crate) user_data: *mut c_void,
    free: Option<extern "C" fn(*mut c_void)>,
}

impl<F> Drop for Closure<F> {
    fn drop(&mut self) {
        if let Some(free) = self.free {
            free(self.user_data);
        }
    }
}

pub(crate) type CompletionCallback =
    Closure<Option<extern "C" fn(*mut c_void, &mut c_int) -> c_int>>;
pub(crate) type ListCallback =
    Closure<Option<extern "C" fn(*mut c_void, *const c_char, *const c_char) -> c_int>>;
pub(crate) type ExtentCallback = Closure<
    Option<extern "C" fn(*mut c_void, *const c_char, u64, *mut u32, usize, &mut c_int) -> c_int>,
>;
