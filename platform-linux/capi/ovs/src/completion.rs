//! Completions: a callback, the result that it is called for, and a way to wait for it.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::{Arc, Mutex};

use crate::call::{Errno, Result, given, guard, lock, status};
use crate::latch::{Latch, deadline};

type Callback = extern "C" fn(*const Completion, *mut c_void);

/// `ovs_completion_t`. The program holds one reference, and each request another.
pub(crate) struct Completion {
    callback: Callback,
    argument: *mut c_void,
    progress: Mutex<Progress>,
    latch: Latch,
}

// SAFETY: the argument is only handed back to the callback, which expects another thread.
unsafe impl Send for Completion {}
// SAFETY: as for `Send`.
unsafe impl Sync for Completion {}

#[derive(Default)]
struct Progress {
    /// Requests whose callback has yet to return.
    requests: usize,
    result: Option<Result<usize>>,
}

/// The program's reference to a completion, or NULL.
#[repr(transparent)]
pub(crate) struct Handle(*const Completion);

impl Handle {
    pub(crate) fn get(&self) -> Option<Arc<Completion>> {
        // SAFETY: the pointer is from `Arc::into_raw`, and C passes it only while it is alive.
        (!self.0.is_null()).then(|| unsafe {
            Arc::increment_strong_count(self.0);
            Arc::from_raw(self.0)
        })
    }
}

impl Completion {
    /// Notes a request that will [`run`](Self::run) this.
    pub(crate) fn expect(&self) {
        let mut progress = lock(&self.progress);
        if progress.requests == 0 {
            progress.result = None;
        }
        progress.requests += 1;
        self.latch.shut();
    }

    pub(crate) fn run(self: &Arc<Self>, result: Result<usize>) {
        lock(&self.progress).result = Some(result);
        (self.callback)(Arc::as_ptr(self), self.argument);
        let mut progress = lock(&self.progress);
        progress.requests -= 1;
        if progress.requests == 0 {
            self.latch.open();
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_create_completion(
    callback: Option<Callback>,
    argument: *mut c_void,
) -> *const Completion {
    guard(ptr::null(), || {
        let (callback, progress, latch) = (given(callback)?, Mutex::default(), Latch::default());
        Ok(Arc::into_raw(Arc::new(Completion { callback, argument, progress, latch })))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_return_completion(completion: Handle) -> isize {
    guard(-1, || {
        let result = lock(&given(completion.get())?.progress).result;
        Ok(result.ok_or(Errno::INPROGRESS)?? as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_wait_completion(
    completion: Handle,
    timeout: Option<&libc::timespec>,
) -> c_int {
    status(|| {
        let has_ended = given(completion.get())?.latch.wait(deadline(timeout)?);
        // The manual's errno for this time-out.
        has_ended.then_some(()).ok_or(Errno::INTR)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_signal_completion(completion: Handle) -> c_int {
    guard(libc::EINVAL, || {
        given(completion.get())?.latch.open();
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_release_completion(completion: Handle) -> c_int {
    status(|| {
        let _alive = given(completion.get())?;
        // SAFETY: the program gives up the reference that it got from `Arc::into_raw`.
        unsafe { Arc::decrement_strong_count(completion.0) };
        Ok(())
    })
}
