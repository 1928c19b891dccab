//! The edge between C and Rust: strings in, errnos out, and no panic across.

use std::ffi::{CStr, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use blkring::backend::with_signals_blocked;
use blkring::volume::check_name;
pub(crate) use rustix::io::Errno;

pub(crate) type Result<T, E = Errno> = std::result::Result<T, E>;

/// Runs the body of a call. A failure or a panic sets `errno` and gives `failed`.
pub(crate) fn guard<T>(failed: T, body: impl FnOnce() -> Result<T>) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(Err(Errno::IO)).unwrap_or_else(|errno| {
        // SAFETY: the address is that of this thread's `errno`.
        unsafe { *libc::__errno_location() = errno.raw_os_error() };
        failed
    })
}

/// [`guard`] for a call that returns 0 or -1.
pub(crate) fn status(body: impl FnOnce() -> Result<()>) -> c_int {
    guard(-1, || body().map(|()| 0))
}

/// Refuses an argument that is NULL.
pub(crate) fn given<T>(argument: Option<T>) -> Result<T> {
    argument.ok_or(Errno::INVAL)
}

/// A call that panicked has failed, and must not take every later one with it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a thread that takes none of the program's signals.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    with_signals_blocked(|| thread::Builder::new().name(name.into()).spawn(work))
        .map_err(|_| Errno::IO)
}

/// A C string, or NULL.
#[repr(transparent)]
pub(crate) struct Text(*const c_char);

impl Text {
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: C passes a string that outlives the call, or NULL.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    /// The name of a volume or a snapshot.
    pub(crate) fn name(&self) -> Result<&str> {
        let name = self.bytes().and_then(|bytes| str::from_utf8(bytes).ok());
        given(name.filter(|name| check_name(name).is_ok()))
    }
}
