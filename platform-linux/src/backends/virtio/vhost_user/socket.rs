//! The control socket: exchanges with a deadline, and telling when the backend has let go.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, RecvFlags, Shutdown};
use zerocopy::IntoBytes;

use crate::backends::virtio::vhost::RingState;
use crate::sys::deadline::Deadline;
use crate::sys::net::unix;
use crate::sys::sync::lock;
use crate::wire::vhost_user::{Header, Request, message};
use crate::{Error, ErrorKind, RequestError, Result};

pub(super) const GONE: RequestError =
    RequestError::new(ErrorKind::Gone, &"the connection to the vhost-user backend has ended");
const SILENT: RequestError =
    RequestError::new(ErrorKind::TimedOut, &"the vhost-user backend did not answer in time");
const GARBLED: RequestError = RequestError::new(
    ErrorKind::Protocol,
    &"the vhost-user backend's reply is not the one asked for",
);
const REFUSED: RequestError =
    RequestError::new(ErrorKind::Io, &"the vhost-user backend refused a request");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Open,
    /// We have hung up. The backend may still be at work.
    Closing,
    /// It has hung up too, which it does once its requests have ended, or by dying.
    Closed,
}

pub(super) struct Socket {
    fd: OwnedFd,
    timeout: Duration,
    /// Held for the length of an exchange.
    state: Mutex<State>,
}

impl Socket {
    /// Takes over a socket that is connected.
    pub(super) fn adopt(fd: OwnedFd, timeout: Duration) -> Self {
        Self { fd, timeout, state: Mutex::new(State::Open) }
    }

    pub(super) fn connect(path: &Path, timeout: Duration) -> Result<Self> {
        Ok(Self::adopt(unix::connect(path, timeout)?, timeout))
    }

    /// Sends a request and fills `reply` with its answer, which must be just as long.
    pub(super) fn ask(
        &self,
        request: Request,
        body: &[u8],
        reply: &mut [u8],
    ) -> Result<(), RequestError> {
        self.exchange(|patience| {
            self.send(&message(request as u32, 0, body), &[], patience)?;
            self.receive_reply(request, reply, patience)
        })
    }

    pub(super) fn ask_number(&self, request: Request) -> Result<u64, RequestError> {
        let mut number = 0u64;
        self.ask(request, &[], number.as_mut_bytes()).map(|()| number)
    }

    /// Sends a request that has no answer, and waits until the backend has carried it out: by its
    /// acknowledgement if it `acknowledges`, or else by a question that it answers afterwards.
    pub(super) fn tell(
        &self,
        request: Request,
        body: &[u8],
        fds: &[BorrowedFd<'_>],
        acknowledges: bool,
    ) -> Result<(), RequestError> {
        let mut answer = 0u64;
        self.exchange(|patience| {
            let flags = if acknowledges { Header::NEED_REPLY } else { 0 };
            self.send(&message(request as u32, flags, body), fds, patience)?;
            let answered = if acknowledges { request } else { Request::GetFeatures };
            if !acknowledges {
                self.send(&message(answered as u32, 0, &[]), &[], patience)?;
            }
            self.receive_reply(answered, answer.as_mut_bytes(), patience)
        })?;
        if acknowledges && answer != 0 { Err(REFUSED) } else { Ok(()) }
    }

    /// Stops the first `rings` rings and hangs up, without waiting for either.
    ///
    /// Some backends end their requests before they answer the one, others before they follow the
    /// other. So only the backend's own hanging up, which comes last, says that all have ended.
    pub(super) fn hang_up(&self, rings: u16) {
        let mut state = lock(&self.state);
        if *state == State::Open {
            let stop = |ring| {
                message(Request::GetVringBase as u32, 0, RingState::new(ring, 0u32).as_bytes())
            };
            // If this fails, hanging up is all that is left.
            let stops: Vec<_> = (0..rings).flat_map(stop).collect();
            let _ = self.send(&stops, &[], Deadline::new(Duration::ZERO, None));
            self.begin_closing(&mut state);
        }
    }

    /// The state now, without waiting. An exchange that is under way counts as open.
    pub(super) fn state(&self) -> State {
        let Ok(mut state) = self.state.try_lock() else { return State::Open };
        if *state != State::Closed {
            match net::recv(&self.fd, &mut [0; 4096], RecvFlags::DONTWAIT) {
                Ok((0, _)) | Err(Errno::CONNRESET) => *state = State::Closed,
                // Nothing has been asked, or the answers no longer matter.
                Ok(_) => self.begin_closing(&mut state),
                Err(_) => {}
            }
        }
        *state
    }

    fn begin_closing(&self, state: &mut State) {
        *state = State::Closing;
        // It fails only if the backend has hung up first.
        let _ = net::shutdown(&self.fd, Shutdown::Write);
    }

    /// After a failure nobody knows where the next message starts, so it ends the connection.
    fn exchange(
        &self,
        work: impl FnOnce(Deadline<'_>) -> Result<(), RequestError>,
    ) -> Result<(), RequestError> {
        let mut state = lock(&self.state);
        if *state != State::Open {
            return Err(GONE);
        }
        work(Deadline::new(self.timeout, None)).inspect_err(|_| self.begin_closing(&mut state))
    }

    fn send(
        &self,
        bytes: &[u8],
        fds: &[BorrowedFd<'_>],
        patience: Deadline<'_>,
    ) -> Result<(), RequestError> {
        unix::send(self.as_fd(), bytes, fds, patience).map_err(explain)
    }

    fn receive_reply(
        &self,
        request: Request,
        body: &mut [u8],
        patience: Deadline<'_>,
    ) -> Result<(), RequestError> {
        let mut header = Header::default();
        self.receive(header.as_mut_bytes(), patience)?;
        let flags = header.flags & (Header::VERSION_MASK | Header::REPLY);
        if header.request != request as u32 || flags != Header::VERSION | Header::REPLY {
            return Err(GARBLED);
        }
        match header.size as usize {
            0 => Err(REFUSED),
            size if size != body.len() => Err(GARBLED),
            _ => self.receive(body, patience),
        }
    }

    fn receive(&self, bytes: &mut [u8], patience: Deadline<'_>) -> Result<(), RequestError> {
        unix::receive(self.as_fd(), bytes, &mut Vec::new(), patience).map_err(explain)
    }
}

fn explain(error: Error) -> RequestError {
    match error.kind() {
        ErrorKind::TimedOut => SILENT,
        ErrorKind::Gone => GONE,
        _ => error.into(),
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
