//! Sockets that never block.

use std::io::{IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use blkring_core::{Error, ErrorKind};
use blkring_drivers::nbd::{MAX_SEND_PARTS, Stream};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendFlags, Shutdown, SocketAddrUnix, SocketFlags,
    SocketType, sockopt,
};

use crate::sys::os_error;

/// Room for several large requests, if `net.core.wmem_max` allows. TCP finds its own size.
const UNIX_SEND_BUFFER_BYTES: usize = 2 << 20;

pub(crate) const CLOSED: Error =
    Error::new(ErrorKind::Gone, &"the NBD server closed the connection");

/// One way to reach a server.
#[derive(Clone, Debug)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(SocketAddrUnix),
}

#[derive(Debug)]
pub(crate) struct Socket {
    fd: OwnedFd,
    /// The socket failed for a reason that says nothing of the server's end, such as a time-out.
    is_cut_off: bool,
}

impl Socket {
    /// Starts to connect. The server speaks first, so its greeting or a failure makes the socket
    /// readable.
    pub(crate) fn connect(address: &Address) -> Result<Self, Error> {
        let open = |family| {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            net::socket_with(family, SocketType::STREAM, flags, None).map_err(os_error)
        };
        let fd = open(match address {
            Address::Tcp(SocketAddr::V4(_)) => AddressFamily::INET,
            Address::Tcp(SocketAddr::V6(_)) => AddressFamily::INET6,
            Address::Unix(_) => AddressFamily::UNIX,
        })?;
        let started = match address {
            Address::Tcp(address) => sockopt::set_tcp_nodelay(&fd, true)
                .and_then(|()| sockopt::set_socket_keepalive(&fd, true))
                .and_then(|()| net::connect(&fd, address)),
            Address::Unix(address) => {
                sockopt::set_socket_send_buffer_size(&fd, UNIX_SEND_BUFFER_BYTES)
                    .and_then(|()| net::connect(&fd, address))
            }
        };
        match started {
            Ok(()) | Err(Errno::INPROGRESS) => Ok(Self { fd, is_cut_off: false }),
            Err(errno) => Err(os_error(errno)),
        }
    }

    /// Takes over a socket that is connected.
    pub(crate) fn adopt(fd: OwnedFd) -> Result<Self, Error> {
        rustix::io::ioctl_fionbio(&fd, true).map_err(os_error)?;
        Ok(Self { fd, is_cut_off: false })
    }

    /// Whether a connection has been made.
    pub(crate) fn is_connected(&self) -> bool {
        net::getpeername(&self.fd).is_ok()
    }

    /// Tells the server that nothing more will come.
    pub(crate) fn finish_sending(&self) {
        // It fails only if the connection is over anyway.
        let _ = net::shutdown(&self.fd, Shutdown::Write);
    }

    /// Tells the server that nothing more will be read.
    pub(crate) fn finish_receiving(&self) {
        let _ = net::shutdown(&self.fd, Shutdown::Read);
    }

    /// Throws away some of what has arrived, and returns whether the server has closed its end.
    ///
    /// # Errors
    /// That can no longer be known.
    pub(crate) fn drain(&mut self) -> Result<bool, Error> {
        match self.receive(&mut [0; 16 << 10], &mut []) {
            Err(error) if self.is_cut_off => Err(error),
            outcome => Ok(outcome.is_err()),
        }
    }

    /// Waits until the socket or `also` is readable, or the socket is writable if `to_send`.
    /// Returns whether so.
    pub(crate) fn wait(
        &self,
        to_send: bool,
        also: Option<BorrowedFd>,
        timeout: Duration,
    ) -> Result<bool, Error> {
        let events = if to_send { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN };
        let other = PollFd::from_borrowed_fd(also.unwrap_or(self.as_fd()), PollFlags::IN);
        let fds = &mut [PollFd::new(&self.fd, events), other][..1 + usize::from(also.is_some())];
        match poll(fds, Timespec::try_from(timeout).ok().as_ref()) {
            Ok(ready) => Ok(ready > 0),
            Err(Errno::INTR) => Ok(false),
            Err(errno) => Err(os_error(errno)),
        }
    }

    #[inline]
    fn outcome(&mut self, result: Result<usize, Errno>) -> Result<usize, Error> {
        match result {
            Ok(bytes) => Ok(bytes),
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            Err(Errno::CONNRESET | Errno::PIPE) => Err(CLOSED),
            Err(errno) => {
                self.is_cut_off = true;
                Err(os_error(errno))
            }
        }
    }

    pub(crate) fn send_slices(&mut self, slices: &[IoSlice]) -> Result<usize, Error> {
        let mut nothing = SendAncillaryBuffer::default();
        let result = net::sendmsg(&self.fd, slices, &mut nothing, SendFlags::NOSIGNAL);
        self.outcome(result)
    }
}

/// Calls `work` with `parts` as the system takes them.
#[inline]
pub(crate) fn with_slices<T>(parts: &[&[u8]], work: impl FnOnce(&mut [IoSlice]) -> T) -> T {
    let mut slices = [IoSlice::new(&[]); MAX_SEND_PARTS];
    slices.iter_mut().zip(parts).for_each(|(slice, part)| *slice = IoSlice::new(part));
    work(&mut slices[..parts.len().min(MAX_SEND_PARTS)])
}

impl Stream for Socket {
    #[inline]
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, Error> {
        with_slices(parts, |slices| self.send_slices(slices))
    }

    #[inline]
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, Error> {
        match rustix::io::readv(&self.fd, &mut [IoSliceMut::new(first), IoSliceMut::new(second)]) {
            Ok(0) => Err(CLOSED),
            result => self.outcome(result),
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
