//! Arguments from C. Only C makes values of these types, and the header says what they must hold.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;

use crate::error::{Failure, Result};

pub(crate) fn null(name: &str) -> Failure {
    Failure::new(libc::EFAULT, format!("{name} cannot be NULL"))
}

/// A C string, or NULL.
#[repr(transparent)]
pub(crate) struct Text(*const c_char);

impl Text {
    pub(crate) fn c_str(&self) -> Result<&CStr> {
        // SAFETY: C passes a string that outlives the call, or NULL.
        (!self.0.is_null())
            .then(|| unsafe { CStr::from_ptr(self.0) })
            .ok_or_else(|| null("a string"))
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
pub(crate) struct Texts(*const Text);

impl Texts {
    pub(crate) fn os_strs(&self) -> Result<Vec<&OsStr>> {
        if self.0.is_null() {
            return Err(null("argv"));
        }
        // SAFETY: C passes an array that outlives the call, and this stops at its last entry.
        Ok((0..).map_while(|index| unsafe { &*self.0.add(index) }.os_str().ok()).collect())
    }
}

/// A callback with its data, which dropping it frees.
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

pub(crate) type OnCompletion = Closure<Option<extern "C" fn(*mut c_void, &mut c_int) -> c_int>>;
pub(crate) type OnExport =
    Closure<Option<extern "C" fn(*mut c_void, *const c_char, *const c_char) -> c_int>>;
pub(crate) type OnExtents = Closure<
    Option<extern "C" fn(*mut c_void, *const c_char, u64, *mut u32, usize, &mut c_int) -> c_int>,
>;
