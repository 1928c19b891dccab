//! Helpers for the C boundary: string arguments, `errno`, and keeping panics from unwinding into C.

#![allow(unsafe_code, reason = "sets `errno` and reads C strings")]

use std::ffi::{CStr, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;

use blkring::volume::check_name;
pub(crate) use rustix::io::Errno;

pub(crate) type Result<T, E = Errno> = std::result::Result<T, E>;

/// Runs the body of an exported function. On an error it sets `errno` and returns `failed`. A panic
/// is reported as `EIO`.
pub(crate) fn ffi_call<T>(failed: T, body: impl FnOnce() -> Result<T>) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(Err(Errno::IO)).unwrap_or_else(|errno| {
        // SAFETY: `__errno_location` returns a valid pointer to this thread's own `errno`.
        unsafe { *libc::__errno_location() = errno.raw_os_error() };
        failed
    })
}

/// [`ffi_call`] for a function that returns 0 or -1.
pub(crate) fn ffi_status(body: impl FnOnce() -> Result<()>) -> c_int {
    ffi_call(-1, || body().map(|()| 0))
}

/// Turns `None`, such as a NULL or invalid argument, into `EINVAL`.
pub(crate) fn required<T>(argument: Option<T>) -> Result<T> {
    argument.ok_or(Errno::INVAL)
}

/// Starts a thread that never receives the program's signals.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    blkring_capi_common::spawn(name, work).map_err(|_| Errno::IO)
}

/// A C string argument, which may be NULL.
#[repr(transparent)]
pub(crate) struct CStrArg(*const c_char);

impl CStrArg {
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: the pointer is not NULL, so the C caller must have passed a NUL-terminated string
        // that stays valid during the call.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    /// The string as the name of a volume or a snapshot, or `EINVAL` if it is not a valid name.
    pub(crate) fn name(&self) -> Result<&str> {
        let name = self.bytes().and_then(|bytes| str::from_utf8(bytes).ok());
        required(name.filter(|name| check_name(name).is_ok()))
    }
}
