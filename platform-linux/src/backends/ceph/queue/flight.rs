//! One request, from the moment librados gets it until it is back.

use std::ffi::{CStr, c_void};
use std::ptr;
use std::sync::Arc;

use super::request::{Action, Completion, Request};
use crate::backends::ceph::aio::Aio;
use crate::backends::ceph::ffi::{c_bytes, check, timestamp};
use crate::backends::ceph::inbox::Inbox;
use crate::backends::ceph::sys::Handle;
use crate::backends::ceph::{Pool, Stat};
use crate::{ErrorKind, RequestError};

/// Where flights come back to.
pub(super) type Landed = Inbox<Box<Flight>>;

/// A request and everything that librados writes to. While it is under way nothing owns it, so
/// nothing can free its buffer; the callback makes a box of it again.
pub(super) struct Flight {
    request: Request,
    size: u64,
    seconds: libc::time_t,
    /// The operation, or why it could not start.
    aio: Result<Aio, RequestError>,
    /// Until it is there.
    destination: Option<Arc<Landed>>,
}

impl Flight {
    fn new(request: Request, destination: Option<Arc<Landed>>) -> Box<Self> {
        Box::new(Self {
            request,
            size: 0,
            seconds: 0,
            aio: Err(ErrorKind::Aborted.into()),
            destination,
        })
    }

    /// Starts `request`, which comes to `landed` exactly once, whether it can start or not.
    /// Returns its completion handle if it did start.
    ///
    /// # Safety
    /// `pool` lives until the request has been taken from `landed`.
    pub(super) unsafe fn start(
        request: Request,
        pool: &Pool,
        landed: &Arc<Landed>,
    ) -> Option<Handle> {
        let flight = Box::into_raw(Self::new(request, Some(landed.clone())));
        let aio = Aio::new(pool.rados(), Some(land), flight.cast());
        let handle = aio.raw;
        // SAFETY: the flight is ours until it is sent. If that fails, no callback comes.
        unsafe {
            (*flight).aio = Ok(aio);
            let Err(error) = Self::send(flight, pool, handle) else { return Some(handle) };
            (*flight).aio = Err(error);
            land(ptr::null_mut(), flight.cast());
        }
        None
    }

    /// Carries `request` out, and waits for it. The thread that reads the reply then wakes this
    /// one itself, whereas a callback takes a third thread and so one more wake-up.
    pub(super) fn run(request: Request, pool: &Pool) -> Box<Self> {
        let (mut flight, aio) = (Self::new(request, None), Aio::without_callback(pool.rados()));
        // SAFETY: there is no callback, and the flight is left alone until the operation has ended.
        let sent = unsafe { Self::send(&raw mut *flight, pool, aio.raw) }.map(|()| aio.wait());
        flight.aio = sent.map(|()| aio);
        flight
    }

    /// # Safety
    /// `aio` is unused, and nothing else touches the flight until its operation has ended. On
    /// success a callback may have taken the flight already.
    unsafe fn send(this: *mut Self, pool: &Pool, aio: Handle) -> Result<(), RequestError> {
        // SAFETY: the flight is still ours, and the reference is not used once it is sent.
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
        // SAFETY: the handles are live, and the flight keeps all that is pointed to until it lands.
        check(unsafe {
            match action {
                // Asked for no bytes, librados would copy the whole object into the buffer.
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

    /// Its completion handle, if it did start.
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

/// All that runs on a librados thread.
unsafe extern "C" fn land(_completion: Handle, flight: *mut c_void) {
    // SAFETY: `start` gave this box up, librados has done with it, and this is called once.
    let mut flight = unsafe { Box::from_raw(flight.cast::<Flight>()) };
    // This reference keeps the inbox alive while `push` wakes the queue, which may then be dropped.
    if let Some(landed) = flight.destination.take() {
        landed.push(flight);
    }
}
