//! Completion objects. Each holds a callback and its request's result, and can be waited for.

#![allow(unsafe_code, reason = "exports C functions, and shares an `Arc` with C as a pointer")]

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::{Arc, Mutex};

use blkring_capi_common::lock;

use crate::ffi::{Errno, Result, ffi_call, ffi_status, required};
use crate::latch::{Latch, deadline};

type Callback = extern "C" fn(*const Completion, *mut c_void);

/// `ovs_completion_t`. The program holds one reference, and each request another.
pub(crate) struct Completion {
    callback: Callback,
    argument: *mut c_void,
    progress: Mutex<Progress>,
    latch: Latch,
}

// SAFETY: `argument` is never dereferenced here. It is only passed to the callback, which the
// header says runs on one of the library's threads.
unsafe impl Send for Completion {}
// SAFETY: `argument` is never modified or dereferenced here, and the other fields are `Sync`.
unsafe impl Sync for Completion {}

#[derive(Default)]
struct Progress {
    /// The number of requests whose callback has not returned yet.
    requests: usize,
    result: Option<Result<usize>>,
}

/// The program's reference to a completion, or NULL.
#[repr(transparent)]
pub(crate) struct CompletionPtr(*const Completion);

impl CompletionPtr {
    pub(crate) fn get(&self) -> Option<Arc<Completion>> {
        // SAFETY: a non-null pointer came from `Arc::into_raw` in `ovs_aio_create_completion`, and
        // the C caller may pass it only while the completion is alive. The increment makes the
        // reference that `from_raw` takes.
        (!self.0.is_null()).then(|| unsafe {
            Arc::increment_strong_count(self.0);
            Arc::from_raw(self.0)
        })
    }
}

impl Completion {
    /// Registers a request that will later [`run`](Self::run) this completion.
    pub(crate) fn add_request(&self) {
        let mut progress = lock(&self.progress);
        if progress.requests == 0 {
            progress.result = None;
        }
        progress.requests += 1;
        self.latch.reset();
    }

    pub(crate) fn run(self: &Arc<Self>, result: Result<usize>) {
        lock(&self.progress).result = Some(result);
        (self.callback)(Arc::as_ptr(self), self.argument);
        let mut progress = lock(&self.progress);
        progress.requests -= 1;
        if progress.requests == 0 {
            self.latch.set();
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_create_completion(
    callback: Option<Callback>,
    argument: *mut c_void,
) -> *const Completion {
    ffi_call(ptr::null(), || {
        let (callback, progress, latch) = (required(callback)?, Mutex::default(), Latch::default());
        Ok(Arc::into_raw(Arc::new(Completion { callback, argument, progress, latch })))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_return_completion(completion: CompletionPtr) -> isize {
    ffi_call(-1, || {
        let result = lock(&required(completion.get())?.progress).result;
        Ok(result.ok_or(Errno::INPROGRESS)?? as isize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_wait_completion(
    completion: CompletionPtr,
    timeout: Option<&libc::timespec>,
) -> c_int {
    ffi_status(|| {
        let has_ended = required(completion.get())?.latch.wait(deadline(timeout)?);
        // Open vStorage's manual specifies `EINTR` for this time-out.
        has_ended.then_some(()).ok_or(Errno::INTR)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_signal_completion(completion: CompletionPtr) -> c_int {
    ffi_call(libc::EINVAL, || {
        required(completion.get())?.latch.set();
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_aio_release_completion(completion: CompletionPtr) -> c_int {
    ffi_status(|| {
        let _alive = required(completion.get())?;
        // SAFETY: the pointer came from `Arc::into_raw`, and with this call the program gives up
        // that reference.
        unsafe { Arc::decrement_strong_count(completion.0) };
        Ok(())
    })
}
