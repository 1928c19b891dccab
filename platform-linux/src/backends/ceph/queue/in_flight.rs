//! The state of one request while librados is processing it.

#![allow(unsafe_code, reason = "lends a request's buffer to librados until its callback runs")]

use std::ffi::{CStr, c_void};
use std::ptr;
use std::sync::Arc;

use super::request::{Action, Completion, Request};
use crate::backends::ceph::aio::Aio;
use crate::backends::ceph::completion_queue::CompletionQueue;
use crate::backends::ceph::ffi::{c_bytes, check, timestamp};
use crate::backends::ceph::sys::Handle;
use crate::backends::ceph::{Pool, Stat};
use crate::{ErrorKind, RequestError};

/// The queue that finished requests are pushed to.
pub(super) type CompletedRequests = CompletionQueue<Box<InFlight>>;

/// A request and all the memory that librados writes to. While the operation runs, its box is
/// leaked, so nothing can free the buffer. The completion callback takes ownership of it again.
pub(super) struct InFlight {
    request: Request,
    size: u64,
    seconds: libc::time_t,
    /// The librados completion, or the error that prevented the operation from starting.
    aio: Result<Aio, RequestError>,
    /// The queue to push this to on completion. The callback takes it out, which avoids a reference
    /// cycle.
    destination: Option<Arc<CompletedRequests>>,
}

impl InFlight {
    fn new(request: Request, destination: Option<Arc<CompletedRequests>>) -> Box<Self> {
        Box::new(Self {
            request,
            size: 0,
            seconds: 0,
            aio: Err(ErrorKind::Aborted.into()),
            destination,
        })
    }

    /// Starts `request`, which is pushed to `completed` exactly once, even if it fails to start.
    /// Returns its librados completion handle if it did start.
    ///
    /// # Safety
    /// `pool` must stay alive until the request has been popped from `completed`.
    pub(super) unsafe fn start(
        request: Request,
        pool: &Pool,
        completed: &Arc<CompletedRequests>,
    ) -> Option<Handle> {
        let in_flight = Box::into_raw(Self::new(request, Some(completed.clone())));
        let aio = Aio::new(pool.rados(), Some(on_complete), in_flight.cast());
        let handle = aio.raw;
        // SAFETY: this thread has the only pointer to the box until `send` succeeds. If `send`
        // fails, librados never runs the callback, so it is run exactly once, here.
        unsafe {
            (*in_flight).aio = Ok(aio);
            let Err(error) = Self::send(in_flight, pool, handle) else { return Some(handle) };
            (*in_flight).aio = Err(error);
            on_complete(ptr::null_mut(), in_flight.cast());
        }
        None
    }

    /// Executes `request` and blocks until it completes. The librados thread that reads the reply
    /// then wakes this thread directly, whereas a callback runs on a third thread and costs one
    /// more wake-up.
    pub(super) fn run(request: Request, pool: &Pool) -> Box<Self> {
        let (mut in_flight, aio) = (Self::new(request, None), Aio::without_callback(pool.rados()));
        // SAFETY: the completion is new and has no callback, and the box is not accessed until
        // `wait` has returned.
        let sent = unsafe { Self::send(&raw mut *in_flight, pool, aio.raw) }.map(|()| aio.wait());
        in_flight.aio = sent.map(|()| aio);
        in_flight
    }

    /// Submits the request to librados.
    ///
    /// # Safety
    /// `aio` must be an unused completion, and nothing else may access `this` until the operation
    /// has completed. When this returns successfully, the callback may already have freed `this`.
    unsafe fn send(this: *mut Self, pool: &Pool, aio: Handle) -> Result<(), RequestError> {
        // SAFETY: the caller gives exclusive access to `this`, and the reference is not used after
        // the operation has been submitted.
        let (request, size, seconds) =
            unsafe { (&mut (*this).request, &raw mut (*this).size, &raw mut (*this).seconds) };
        let (rados, io, action) = (pool.rados(), pool.raw, request.action);
        let invalid = |detail| RequestError::new(ErrorKind::InvalidInput, detail);
        let name = CStr::from_bytes_with_nul(&request.name)
            .map_err(|_| invalid(&"the object name contains a NUL"))?;
        if name.is_empty() && action != Action::Flush {
            return Err(invalid(&"the object name is empty"));
        }
        let (name, buffer) = (name.as_ptr(), request.buffer.as_deref_mut().unwrap_or_default());
        let ((_, len), data) = (c_bytes(buffer)?, buffer.as_mut_ptr().cast());
        // SAFETY: the I/O context and the completion are valid, and `this` owns the name, the
        // buffer and the outputs until the operation completes.
        check(unsafe {
            match action {
                // With a length of zero, librados would copy the whole object into the buffer, so
                // an empty read becomes a stat.
                Action::Read { offset } if len != 0 => {
                    rados.rados_aio_read(io, name, aio, data, len, offset)
                }
                Action::Read { .. } | Action::Stat => {
                    rados.rados_aio_stat(io, name, aio, size, seconds)
                }
                Action::Write { offset } => rados.rados_aio_write(io, name, aio, data, len, offset),
                Action::WriteFull => rados.rados_aio_write_full(io, name, aio, data, len),
                Action::Append => rados.rados_aio_append(io, name, aio, data, len),
                Action::Remove => rados.rados_aio_remove(io, name, aio),
                Action::Flush => rados.rados_aio_flush_async(io, aio),
            }
        })?;
        Ok(())
    }

    /// The librados completion handle, if the operation was started.
    pub(super) fn handle(&self) -> Option<Handle> {
        self.aio.as_ref().ok().map(|aio| aio.raw)
    }

    pub(super) fn into_completion(self) -> Completion {
        let Self { request: Request { action, buffer, user_data, .. }, size, seconds, aio, .. } =
            self;
        let result = aio.as_ref().map_err(|error| *error).and_then(Aio::result);
        let found = aio.ok().filter(|_| action == Action::Stat && result.is_ok());
        let stat =
            found.map(|aio| Stat { size, modified: timestamp(seconds), version: aio.version() });
        Completion { user_data, result: result.map(|count| count as u64), buffer, stat }
    }
}

/// The completion callback. It is the only code of the queue that runs on a librados thread.
unsafe extern "C" fn on_complete(_completion: Handle, in_flight: *mut c_void) {
    // SAFETY: the pointer comes from `Box::into_raw` in `start`. This is called exactly once for
    // it, when librados no longer uses the request's memory.
    let mut in_flight = unsafe { Box::from_raw(in_flight.cast::<InFlight>()) };
    // This `Arc` keeps the completion queue alive during `push`, which wakes a consumer that may
    // then drop its own reference.
    if let Some(completed) = in_flight.destination.take() {
        completed.push(in_flight);
    }
}
