//! The vhost-user control socket: request and reply exchanges with a deadline, and detecting when
//! the backend has disconnected.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, RecvFlags, Shutdown};
use zerocopy::IntoBytes;

use crate::sys::deadline::Deadline;
use crate::sys::net::unix;
use crate::sys::sync::lock;
use crate::wire::vhost::VringState;
use crate::wire::vhost_user::{Header, Request, message};
use crate::{Error, ErrorKind, RequestError, Result};

pub(super) const GONE: RequestError =
    RequestError::new(ErrorKind::Gone, &"the connection to the vhost-user backend has ended");
const TIMED_OUT: RequestError =
    RequestError::new(ErrorKind::TimedOut, &"timed out waiting for the vhost-user backend");
const UNEXPECTED_REPLY: RequestError = RequestError::new(
    ErrorKind::Protocol,
    &"the vhost-user backend's reply does not match the request",
);
const REFUSED: RequestError =
    RequestError::new(ErrorKind::Io, &"the vhost-user backend refused a request");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SocketState {
    Open,
    /// The front end has shut down its side. The backend may still be processing requests.
    Closing,
    /// The backend has closed its side, either after completing its requests or by exiting.
    Closed,
}

pub(super) struct Socket {
    fd: Arc<OwnedFd>,
    timeout: Duration,
    /// Locked for the duration of each exchange, which serializes them.
    state: Mutex<SocketState>,
}

impl Socket {
    /// Takes ownership of a connected socket.
    pub(super) fn adopt(fd: OwnedFd, timeout: Duration) -> Self {
        Self { fd: fd.into(), timeout, state: Mutex::new(SocketState::Open) }
    }

    pub(super) fn connect(path: &Path, timeout: Duration) -> Result<Self> {
        Ok(Self::adopt(unix::connect(path, timeout)?, timeout))
    }

    /// Sends a request and fills `reply` with the reply's payload, which must have exactly that
    /// length.
    pub(super) fn request_reply(
        &self,
        request: Request,
        payload: &[u8],
        reply: &mut [u8],
    ) -> Result<(), RequestError> {
        self.exchange(|deadline| {
            self.send(&message(request as u32, 0, payload), &[], deadline)?;
            self.receive_reply(request, reply, deadline)
        })
    }

    pub(super) fn get_u64(&self, request: Request) -> Result<u64, RequestError> {
        let mut value = 0u64;
        self.request_reply(request, &[], value.as_mut_bytes()).map(|()| value)
    }

    /// Sends a request that has no reply, and waits until the backend has processed it.
    ///
    /// With `REPLY_ACK`, this asks for an acknowledgement. Otherwise it follows the request with
    /// `GET_FEATURES` and waits for that reply, since the backend handles requests in order.
    pub(super) fn request_and_wait(
        &self,
        request: Request,
        payload: &[u8],
        fds: &[BorrowedFd<'_>],
        has_reply_ack: bool,
    ) -> Result<(), RequestError> {
        let mut reply = 0u64;
        self.exchange(|deadline| {
            let flags = if has_reply_ack { Header::NEED_REPLY } else { 0 };
            self.send(&message(request as u32, flags, payload), fds, deadline)?;
            let awaited = if has_reply_ack { request } else { Request::GetFeatures };
            if !has_reply_ack {
                self.send(&message(awaited as u32, 0, &[]), &[], deadline)?;
            }
            self.receive_reply(awaited, reply.as_mut_bytes(), deadline)
        })?;
        if has_reply_ack && reply != 0 { Err(REFUSED) } else { Ok(()) }
    }

    /// Sends `GET_VRING_BASE` to stop the first `rings` rings, and shuts down the socket for
    /// writing. It waits for neither.
    ///
    /// Some backends complete their requests before they reply to `GET_VRING_BASE`, and others only
    /// before they close the socket. So only the backend's close, which comes last, shows that all
    /// requests have ended.
    pub(super) fn disconnect(&self, rings: u16) {
        let mut state = lock(&self.state);
        if *state == SocketState::Open {
            let stop = |ring| {
                message(Request::GetVringBase as u32, 0, VringState::new(ring, 0u32).as_bytes())
            };
            // If sending fails, the shutdown below still tells the backend to stop.
            let stops: Vec<_> = (0..rings).flat_map(stop).collect();
            let _ = self.send(&stops, &[], Deadline::after(Duration::ZERO));
            self.shut_down_writing(&mut state);
        }
    }

    /// The current state, without blocking. While another thread is in an exchange, it is `Open`.
    pub(super) fn state(&self) -> SocketState {
        let Ok(mut state) = self.state.try_lock() else { return SocketState::Open };
        if *state != SocketState::Closed {
            match net::recv(&self.fd, &mut [0; 4096], RecvFlags::DONTWAIT) {
                Ok((0, _)) | Err(Errno::CONNRESET) => *state = SocketState::Closed,
                // Either the backend sent something unsolicited, or these are replies that no
                // longer matter after `disconnect`.
                Ok(_) => self.shut_down_writing(&mut state),
                Err(_) => {}
            }
        }
        *state
    }

    fn shut_down_writing(&self, state: &mut SocketState) {
        *state = SocketState::Closing;
        // This fails only if the backend has already disconnected.
        let _ = net::shutdown(&self.fd, Shutdown::Write);
    }

    /// Runs one exchange under a deadline. A failure closes the connection, because the position of
    /// the next message in the stream is then unknown.
    fn exchange(
        &self,
        work: impl FnOnce(Deadline<'_>) -> Result<(), RequestError>,
    ) -> Result<(), RequestError> {
        let mut state = lock(&self.state);
        if *state != SocketState::Open {
            return Err(GONE);
        }
        work(Deadline::after(self.timeout)).inspect_err(|_| self.shut_down_writing(&mut state))
    }

    fn send(
        &self,
        bytes: &[u8],
        fds: &[BorrowedFd<'_>],
        deadline: Deadline<'_>,
    ) -> Result<(), RequestError> {
        unix::send(self.as_fd(), bytes, fds, deadline).map_err(to_request_error)
    }

    fn receive_reply(
        &self,
        request: Request,
        payload: &mut [u8],
        deadline: Deadline<'_>,
    ) -> Result<(), RequestError> {
        let mut header = Header::default();
        self.receive(header.as_mut_bytes(), deadline)?;
        let flags = header.flags & (Header::VERSION_MASK | Header::REPLY);
        if header.request != request as u32 || flags != Header::VERSION | Header::REPLY {
            return Err(UNEXPECTED_REPLY);
        }
        match header.size as usize {
            0 => Err(REFUSED),
            size if size != payload.len() => Err(UNEXPECTED_REPLY),
            _ => self.receive(payload, deadline),
        }
    }

    fn receive(&self, bytes: &mut [u8], deadline: Deadline<'_>) -> Result<(), RequestError> {
        unix::receive(self.as_fd(), bytes, &mut Vec::new(), deadline).map_err(to_request_error)
    }
}

fn to_request_error(error: Error) -> RequestError {
    match error.kind() {
        ErrorKind::TimedOut => TIMED_OUT,
        ErrorKind::Gone => GONE,
        _ => error.into(),
    }
}

impl Socket {
    /// The descriptor, for a waker to share.
    pub(crate) fn fd(&self) -> &Arc<OwnedFd> {
        &self.fd
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
