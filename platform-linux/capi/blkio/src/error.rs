//! The errno values and messages that are reported to C, for API calls and for I/O requests.

#![allow(unsafe_code, reason = "exports the C symbol blkio_get_error_msg")]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use blkring::{ErrorKind, RequestError};
use blkring_capi_common::lock;

thread_local! {
    static LAST_ERROR: RefCell<Option<CString>> = const { RefCell::new(None) };
}

pub(crate) type Result<T> = std::result::Result<T, ApiError>;

/// The error of an API call: a positive errno, and the message for `blkio_get_error_msg`.
#[derive(Debug)]
pub(crate) struct ApiError {
    errno: c_int,
    message: String,
}

impl ApiError {
    #[cold]
    pub(crate) fn new(errno: c_int, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(libc::EINVAL, message)
    }

    pub(crate) fn panicked() -> Self {
        Self::new(libc::EIO, "internal error: the library panicked; see standard error")
    }

    /// Stores the message as this thread's last error, and returns the negative errno.
    #[cold]
    fn record(self) -> c_int {
        let message = CString::new(self.message.replace('\0', " ")).ok();
        // This fails only while the thread is exiting, when nothing can read the message any more.
        let _ = LAST_ERROR.try_with(|last| last.replace(message));
        -self.errno
    }
}

impl From<blkring::Error> for ApiError {
    fn from(error: blkring::Error) -> Self {
        Self::new(error.errno(), error.to_string())
    }
}

/// Runs the body of an exported function. An error or a panic becomes a negative errno and a
/// message, so that no panic unwinds into C.
#[inline(always)]
pub(crate) fn guard(body: impl FnOnce() -> Result<c_int>) -> c_int {
    catch_unwind(AssertUnwindSafe(|| body().unwrap_or_else(ApiError::record)))
        .unwrap_or_else(|_| ApiError::panicked().record())
}

/// Fails with `EINVAL` if the pointer argument called `name` is NULL.
#[inline]
pub(crate) fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| ApiError::invalid(format!("{name} cannot be NULL")))
}

/// The error in a request's completion: a positive errno, and a message that is never freed.
#[derive(Clone, Copy)]
pub(crate) struct CompletionError(pub(crate) c_int, pub(crate) &'static CStr);

impl From<RequestError> for CompletionError {
    #[cold]
    fn from(error: RequestError) -> Self {
        // Each distinct message is leaked once. They are all string constants, so the map is
        // bounded.
        static MESSAGES: Mutex<BTreeMap<&str, &CStr>> = Mutex::new(BTreeMap::new());
        let errno = match error.kind() {
            ErrorKind::ReadOnly => libc::EBADF,
            ErrorKind::OutOfRange => libc::EIO,
            _ => error.errno(),
        };
        let text = error.message();
        let leak_c_string =
            || &*Box::leak(CString::new(text).unwrap_or_default().into_boxed_c_str());
        Self(errno, lock(&MESSAGES).entry(text).or_insert_with(leak_c_string))
    }
}

#[unsafe(no_mangle)]
extern "C" fn blkio_get_error_msg() -> *const c_char {
    let message = LAST_ERROR.try_with(|last| last.borrow().as_deref().map(CStr::as_ptr));
    message.ok().flatten().unwrap_or(c"".as_ptr())
}
