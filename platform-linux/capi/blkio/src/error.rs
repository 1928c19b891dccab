//! Errnos and messages, for calls and for requests.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use blkring::{ErrorKind, RequestError};

thread_local! {
    static LAST: RefCell<Option<CString>> = const { RefCell::new(None) };
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

/// Why a call failed.
#[derive(Debug)]
pub(crate) struct Failure {
    errno: c_int,
    message: String,
}

impl Failure {
    #[cold]
    pub(crate) fn new(errno: c_int, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(libc::EINVAL, message)
    }

    pub(crate) fn panicked() -> Self {
        Self::new(libc::EIO, "the library has met a bug of its own; see standard error")
    }

    /// Makes this the error of the current thread, and gives what C returns.
    #[cold]
    fn record(self) -> c_int {
        let message = CString::new(self.message.replace('\0', " ")).ok();
        // A thread that is ending has no one left to ask.
        let _ = LAST.try_with(|last| last.replace(message));
        -self.errno
    }
}

impl From<blkring::Error> for Failure {
    fn from(error: blkring::Error) -> Self {
        Self::new(error.errno(), error.to_string())
    }
}

/// Runs the body of a call. A failure or a panic becomes a negative errno and a message.
#[inline(always)]
pub(crate) fn guard(body: impl FnOnce() -> Result<c_int>) -> c_int {
    catch_unwind(AssertUnwindSafe(|| body().unwrap_or_else(Failure::record)))
        .unwrap_or_else(|_| Failure::panicked().record())
}

/// Refuses an argument that is NULL.
#[inline]
pub(crate) fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| Failure::invalid(format!("{name} cannot be NULL")))
}

/// A call that panicked has failed, and must not take every later one with it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Why a request failed: a positive errno, and a message that C may keep for ever.
#[derive(Clone, Copy)]
pub(crate) struct Refusal(pub(crate) c_int, pub(crate) &'static CStr);

impl From<RequestError> for Refusal {
    #[cold]
    fn from(error: RequestError) -> Self {
        // The messages are constants of the program, so this cannot grow without bound.
        static MESSAGES: Mutex<BTreeMap<&str, &CStr>> = Mutex::new(BTreeMap::new());
        let errno = match error.kind() {
            ErrorKind::ReadOnly => libc::EBADF,
            ErrorKind::OutOfRange => libc::EIO,
            _ => error.errno(),
        };
        let text = error.message();
        let terminate = || &*Box::leak(CString::new(text).unwrap_or_default().into_boxed_c_str());
        Self(errno, lock(&MESSAGES).entry(text).or_insert_with(terminate))
    }
}

#[unsafe(no_mangle)]
extern "C" fn blkio_get_error_msg() -> *const c_char {
    let message = LAST.try_with(|last| last.borrow().as_deref().map(CStr::as_ptr));
    message.ok().flatten().unwrap_or(c"".as_ptr())
}
