//! A connected socket with optional TLS.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::event::PollFlags;

use super::blocking::NonBlockingStream;
use super::socket::Socket;
use super::tls::Session;
use crate::sys::deadline::wait_ready;
use crate::sys::os_error;
use crate::{Error, RequestError, Result};

/// A non-blocking byte stream. It starts in plain text, and is encrypted once `tls` is set.
#[derive(Debug)]
pub(crate) struct Transport {
    pub(crate) socket: Socket,
    pub(crate) tls: Option<Box<Session>>,
}

impl Transport {
    pub(crate) fn plain(socket: Socket) -> Self {
        Self { socket, tls: None }
    }

    /// Sends as much of the concatenation of `parts` as possible, and returns the number of bytes:
    /// 0 if it would block.
    #[inline]
    pub(crate) fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        match &mut self.tls {
            None => self.socket.send(parts),
            Some(tls) => tls.send(&mut self.socket, parts),
        }
    }

    /// Receives into `first` and then `second`, and returns the number of bytes: 0 if nothing has
    /// arrived. After a short count nothing is left buffered, so the caller may sleep on the socket.
    #[inline]
    pub(crate) fn receive(
        &mut self,
        first: &mut [u8],
        second: &mut [u8],
    ) -> Result<usize, RequestError> {
        match &mut self.tls {
            None => self.socket.receive(first, second),
            Some(tls) => tls.receive(&mut self.socket, [first, second]),
        }
    }

    /// Whether TLS holds encrypted data that the socket has not taken yet. Both sending and
    /// receiving flush it.
    pub(crate) fn wants_to_send(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_to_send())
    }

    /// Converts the error of a transfer, and adds what TLS knows of its cause.
    pub(crate) fn explain(&self, error: RequestError) -> Error {
        self.tls.as_ref().map_or_else(|| error.into(), |tls| tls.explain(error))
    }

    /// Sleeps for at most `timeout`, until the socket or `extra_fd` is readable. If `has_output` is
    /// set or TLS has data to send, the socket becoming writable also ends the sleep. Returns
    /// whether a descriptor is ready.
    pub(crate) fn wait(
        &self,
        has_output: bool,
        extra_fd: Option<BorrowedFd>,
        timeout: Duration,
    ) -> Result<bool, RequestError> {
        let mut events = PollFlags::IN;
        events.set(PollFlags::OUT, has_output || self.wants_to_send());
        let ready = wait_ready(self.as_fd(), events, extra_fd, timeout).map_err(os_error)?;
        Ok(ready.fd || ready.extra_fd)
    }

    /// Sends TLS's `close_notify` if that is possible without blocking, and shuts down the sending
    /// side of the socket.
    pub(crate) fn finish_sending(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&mut self.socket);
        }
        self.socket.finish_sending();
    }
}

impl NonBlockingStream for Transport {
    fn try_send(&mut self, bytes: &[u8]) -> Result<usize> {
        self.send(&[bytes]).map_err(|error| self.explain(error))
    }

    fn try_receive(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.receive(buffer, &mut []).map_err(|error| self.explain(error))
    }

    fn has_buffered_output(&self) -> bool {
        self.wants_to_send()
    }
}

impl AsFd for Transport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
