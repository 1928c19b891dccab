//! Creating a stream socket, and sending and receiving on it without blocking.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::io::Errno;
use rustix::net::{
    self, SendAncillaryBuffer, SendFlags, Shutdown, SocketFlags, SocketType, sockopt,
};

use super::address::Address;
use crate::sys::os_error;
use crate::{ErrorKind, RequestError};

/// The most buffers that one send takes. Any further ones are left for the next call.
pub(crate) const MAX_SEND_PARTS: usize = 64;
/// The send buffer of a client's Unix socket. It holds several large requests, if
/// `net.core.wmem_max` allows. TCP sizes its buffers automatically.
const UNIX_SEND_BUFFER_BYTES: usize = 2 << 20;

/// The error for end of file, `ECONNRESET` and `EPIPE`.
pub(crate) const CLOSED: RequestError =
    RequestError::new(ErrorKind::Gone, &"the peer closed the connection");

/// Creates a non-blocking, close-on-exec stream socket of the family that `address` needs.
pub(super) fn create(address: &Address) -> Result<OwnedFd, Errno> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    net::socket_with(address.family(), SocketType::STREAM, flags, None)
}

/// Disables Nagle's algorithm, since the protocols batch their own sends, and enables keep-alive.
pub(super) fn set_tcp_options(fd: &OwnedFd) -> Result<(), Errno> {
    sockopt::set_tcp_nodelay(fd, true)?;
    sockopt::set_socket_keepalive(fd, true)
}

/// Converts the result of a send or a receive. One that would block has transferred 0 bytes.
#[inline]
pub(super) fn transferred(result: Result<usize, Errno>) -> Result<usize, RequestError> {
    match result {
        Ok(bytes) => Ok(bytes),
        Err(Errno::AGAIN | Errno::INTR) => Ok(0),
        Err(errno) => Err(socket_error(errno)),
    }
}

/// Converts an errno from a socket, giving [`CLOSED`] if it means that the peer has closed its end.
#[cold]
pub(super) fn socket_error(errno: Errno) -> RequestError {
    match errno {
        Errno::CONNRESET | Errno::PIPE => CLOSED,
        _ => os_error(errno),
    }
}

/// Calls `work` with the first [`MAX_SEND_PARTS`] of `parts` as an array of `iovec`s.
#[inline]
pub(super) fn with_slices<T>(parts: &[&[u8]], work: impl FnOnce(&mut [IoSlice]) -> T) -> T {
    let mut slices = [IoSlice::new(&[]); MAX_SEND_PARTS];
    slices.iter_mut().zip(parts).for_each(|(slice, part)| *slice = IoSlice::new(part));
    work(&mut slices[..parts.len().min(MAX_SEND_PARTS)])
}

/// A non-blocking stream socket that is connected or connecting.
#[derive(Debug)]
pub(crate) struct Socket {
    fd: Arc<OwnedFd>,
    /// A transfer failed with an error, such as `ETIMEDOUT`, that does not show whether the peer
    /// has closed its end.
    is_peer_state_unknown: bool,
}

impl Socket {
    /// Starts to connect. A `Connector` calls this, and finds out whether it succeeded.
    pub(super) fn connect(address: &Address) -> Result<Self, Errno> {
        let fd = create(address)?;
        match address {
            Address::Tcp(_) => set_tcp_options(&fd)?,
            Address::Unix(_) => sockopt::set_socket_send_buffer_size(&fd, UNIX_SEND_BUFFER_BYTES)?,
        }
        match net::connect(&fd, &address.to_sockaddr()) {
            Ok(()) | Err(Errno::INPROGRESS) => {
                Ok(Self { fd: fd.into(), is_peer_state_unknown: false })
            }
            Err(errno) => Err(errno),
        }
    }

    /// Takes ownership of a connected socket, and makes it non-blocking.
    pub(crate) fn adopt(fd: OwnedFd) -> Result<Self, RequestError> {
        rustix::io::ioctl_fionbio(&fd, true).map_err(os_error)?;
        Ok(Self { fd: fd.into(), is_peer_state_unknown: false })
    }

    /// Sends as much of `parts` as fits with one system call, and returns the number of bytes.
    #[inline]
    pub(super) fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        with_slices(parts, |slices| self.send_slices(slices))
    }

    pub(super) fn send_slices(&mut self, slices: &[IoSlice]) -> Result<usize, RequestError> {
        let mut no_control = SendAncillaryBuffer::default();
        let result = net::sendmsg(&self.fd, slices, &mut no_control, SendFlags::NOSIGNAL);
        self.record(result)
    }

    /// Receives into `first` and then `second` with one system call, and returns the number of
    /// bytes. The two must not both be empty, since that would look like end of file.
    #[inline]
    pub(super) fn receive(
        &mut self,
        first: &mut [u8],
        second: &mut [u8],
    ) -> Result<usize, RequestError> {
        match rustix::io::readv(&self.fd, &mut [IoSliceMut::new(first), IoSliceMut::new(second)]) {
            Ok(0) => Err(CLOSED),
            result => self.record(result),
        }
    }

    /// Converts the result of a transfer, and remembers an error other than a close by the peer.
    #[inline]
    fn record(&mut self, result: Result<usize, Errno>) -> Result<usize, RequestError> {
        transferred(result).inspect_err(|&error| self.is_peer_state_unknown |= error != CLOSED)
    }

    /// Shuts down the sending side, so that the peer reads end of file.
    pub(super) fn finish_sending(&self) {
        // This fails only if the connection has already ended.
        let _ = net::shutdown(&self.fd, Shutdown::Write);
    }

    /// Shuts down the receiving side. On a Unix socket, the peer's sends then fail.
    pub(crate) fn finish_receiving(&self) {
        // This fails only if the connection has already ended.
        let _ = net::shutdown(&self.fd, Shutdown::Read);
    }

    /// Discards up to 16 KiB of received data, and returns whether the peer has closed its end.
    ///
    /// # Errors
    /// The connection has failed in a way that does not show whether the peer has closed its end.
    pub(crate) fn drain(&mut self) -> Result<bool, RequestError> {
        match self.receive(&mut [0; 16 << 10], &mut []) {
            Err(error) if self.is_peer_state_unknown => Err(error),
            result => Ok(result.is_err()),
        }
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
