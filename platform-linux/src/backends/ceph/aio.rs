//! librados's record of one asynchronous operation.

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

// SAFETY: a completion has a lock of its own, and belongs to no thread.
unsafe impl Send for Aio {}

impl Aio {
    /// When the operation that is given this ends, a librados thread calls `callback(_, argument)`.
    pub(super) fn new(
        rados: &'static Rados,
        callback: Option<OnCompletion>,
        argument: *mut c_void,
    ) -> Self {
        let mut raw = ptr::null_mut();
        // SAFETY: it only stores the arguments, and cannot fail.
        unsafe { rados.rados_aio_create_completion2(argument, callback, &mut raw) };
        Self { rados, raw }
    }

    /// For an operation that its caller will [`wait`](Self::wait) for.
    pub(super) fn without_callback(rados: &'static Rados) -> Self {
        Self::new(rados, None, ptr::null_mut())
    }

    /// Runs an operation to its end, and returns the object's version. Unlike the context's last
    /// version, that cannot be another thread's.
    ///
    /// # Safety
    /// `start` starts one operation with the completion, or else returns an error.
    pub(super) unsafe fn run(
        rados: &'static Rados,
        start: impl FnOnce(Handle) -> c_int,
    ) -> Result<u64, RequestError> {
        let aio = Self::without_callback(rados);
        check(start(aio.raw))?;
        aio.wait();
        aio.result().map(|_| aio.version())
    }

    /// Sleeps until the operation has ended, if only by timing out.
    pub(super) fn wait(&self) {
        // SAFETY: the completion is live.
        unsafe { self.rados.rados_aio_wait_for_complete(self.raw) };
    }

    /// What the operation returned, once it has ended.
    pub(super) fn result(&self) -> Result<usize, RequestError> {
        // SAFETY: the completion is live.
        check(unsafe { self.rados.rados_aio_get_return_value(self.raw) })
    }

    /// The version of its object, once it has ended.
    pub(super) fn version(&self) -> u64 {
        // SAFETY: the completion is live.
        unsafe { self.rados.rados_aio_get_version(self.raw) }
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: this is our last use of it, and librados counts its own.
        unsafe { self.rados.rados_aio_release(self.raw) }
    }
}
