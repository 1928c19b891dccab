//! An owned librados completion handle, which tracks one asynchronous operation.

#![allow(unsafe_code, reason = "calls librados's rados_aio_* completion functions")]

use std::ffi::{c_int, c_void};
use std::ptr;

use super::ffi::check;
use super::sys::{Handle, OnCompletion, Rados};
use crate::RequestError;

/// A `rados_completion_t`, which is released when this is dropped.
pub(super) struct Aio {
    rados: &'static Rados,
    pub(super) raw: Handle,
}

// SAFETY: librados protects a completion with its own lock, and it has no thread affinity.
unsafe impl Send for Aio {}

impl Aio {
    /// Creates a completion. When the operation that uses it finishes, a librados thread calls
    /// `callback(completion, argument)`.
    pub(super) fn new(
        rados: &'static Rados,
        callback: Option<OnCompletion>,
        argument: *mut c_void,
    ) -> Self {
        let mut raw = ptr::null_mut();
        // SAFETY: the function only stores `argument` and `callback` and writes the new handle to
        // `raw`. It cannot fail.
        unsafe { rados.rados_aio_create_completion2(argument, callback, &mut raw) };
        Self { rados, raw }
    }

    /// Creates a completion for an operation that the caller will [`wait`](Self::wait) for.
    pub(super) fn without_callback(rados: &'static Rados) -> Self {
        Self::new(rados, None, ptr::null_mut())
    }

    /// Runs an operation to completion, and returns the object's version. Unlike
    /// `rados_get_last_version`, this cannot return the version from another thread's operation.
    ///
    /// # Safety
    /// `start` must either start exactly one operation with the given completion, or return a
    /// negative errno.
    pub(super) unsafe fn run(
        rados: &'static Rados,
        start: impl FnOnce(Handle) -> c_int,
    ) -> Result<u64, RequestError> {
        let aio = Self::without_callback(rados);
        check(start(aio.raw))?;
        aio.wait();
        aio.result().map(|_| aio.version())
    }

    /// Blocks until the operation has completed or timed out.
    pub(super) fn wait(&self) {
        // SAFETY: `raw` is a valid completion until `drop` releases it.
        unsafe { self.rados.rados_aio_wait_for_complete(self.raw) };
    }

    /// The operation's return value. Meaningful only after it has completed.
    pub(super) fn result(&self) -> Result<usize, RequestError> {
        // SAFETY: `raw` is a valid completion until `drop` releases it.
        check(unsafe { self.rados.rados_aio_get_return_value(self.raw) })
    }

    /// The version of the operation's object. Meaningful only after it has completed.
    pub(super) fn version(&self) -> u64 {
        // SAFETY: `raw` is a valid completion until `drop` releases it.
        unsafe { self.rados.rados_aio_get_version(self.raw) }
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: this releases our only reference. librados holds its own while the operation is
        // in flight.
        unsafe { self.rados.rados_aio_release(self.raw) }
    }
}
