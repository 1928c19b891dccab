//! The thread-local last error, which `nbd_get_error` and `nbd_get_errno` return.

#![allow(unsafe_code, reason = "exports C symbols with `no_mangle`")]

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::ptr;

use blkring::{ErrorKind, Status};

thread_local! {
    static LAST_ERROR: RefCell<Option<(c_int, CString)>> = const { RefCell::new(None) };
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

/// Why a call failed.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) errno: c_int,
    pub(crate) message: String,
}

impl Failure {
    pub(crate) fn new(errno: c_int, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(libc::EINVAL, message)
    }

    /// Stores this failure of the C function `call` as the current thread's last error.
    pub(crate) fn record(&self, call: &str) {
        let message = c_string(format!("{call}: {}", self.message).as_bytes());
        // This fails only while the thread is exiting, when nothing can read the error.
        let _ = LAST_ERROR.try_with(|last| last.replace(Some((self.errno, message))));
    }
}

impl From<blkring::Error> for Failure {
    fn from(error: blkring::Error) -> Self {
        let errno = match (error.kind(), error.status()) {
            (ErrorKind::PermissionDenied, Some(Status::Nbd(_)) | None) => libc::EPERM,
            (ErrorKind::TooLarge, Some(Status::Nbd(_))) => libc::EOVERFLOW,
            (ErrorKind::Gone, Some(Status::Nbd(_))) => libc::ESHUTDOWN,
            (ErrorKind::Gone | ErrorKind::Aborted, None) => libc::ENOTCONN,
            _ => error.errno(),
        };
        Self::new(errno, error.to_string())
    }
}

/// Converts `bytes` to a C string, truncating at the first NUL.
pub(crate) fn c_string(bytes: &[u8]) -> CString {
    CString::new(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default()
}

/// A C return type, and the value of that type that signals failure.
pub(crate) trait ReturnValue {
    const FAILED: Self;
}

macro_rules! failure_values {
    ($($type:ty = $value:expr),*) => {$(
        impl ReturnValue for $type {
            const FAILED: Self = $value;
        }
    )*};
}

failure_values!(c_int = -1, i64 = -1, u32 = 0);
failure_values!(*const c_char = ptr::null(), *mut c_char = ptr::null_mut());

#[unsafe(no_mangle)]
extern "C" fn nbd_get_error() -> *const c_char {
    let message = LAST_ERROR.try_with(|last| last.borrow().as_ref().map(|(_, text)| text.as_ptr()));
    message.ok().flatten().unwrap_or(ptr::null())
}

#[unsafe(no_mangle)]
extern "C" fn nbd_get_errno() -> c_int {
    let errno = LAST_ERROR.try_with(|last| last.borrow().as_ref().map(|&(errno, _)| errno));
    errno.ok().flatten().unwrap_or(0)
}
