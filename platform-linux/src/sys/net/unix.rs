//! Unix control sockets, whose messages can carry descriptors (`SCM_RIGHTS`).
//!
//! Every transfer passes `MSG_DONTWAIT`, so the deadline holds on a blocking socket too, such as
//! one that another process has supplied.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix,
};

use super::address::Address;
use super::blocking::{NonBlockingStream, receive_exact, send_all};
use super::socket::{self, CLOSED, transferred};
use crate::sys::deadline::Deadline;
use crate::{Error, ErrorKind, Result};

/// The most descriptors in one message. A vhost-user memory table needs this many.
const MAX_FDS: usize = 8;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_FDS));

/// Connects to the socket at `path`, waiting at most `timeout` for space in the listener's backlog.
pub(crate) fn connect(path: &Path, timeout: Duration) -> Result<OwnedFd> {
    let address = Address::Unix(SocketAddrUnix::new(path)?);
    let socket = socket::create(&address)?;
    // `poll` cannot wait for space in a backlog. A blocking `connect` can, bounded by SO_SNDTIMEO.
    rustix::io::ioctl_fionbio(&socket, false)?;
    set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
    match rustix::io::retry_on_intr(|| net::connect(&socket, &address.to_sockaddr())) {
        Ok(()) => Ok(socket),
        Err(Errno::AGAIN) => {
            let awaited = "the peer to accept the connection";
            Err(Deadline::after(timeout).waiting_for(awaited).timeout_error())
        }
        Err(errno @ Errno::CONNREFUSED) => Err(Error::from(errno).hint("no backend listens there")),
        Err(errno) => Err(errno.into()),
    }
}

/// Sends all of `bytes`, with `fds` attached to the first byte.
pub(crate) fn send(
    socket: BorrowedFd<'_>,
    bytes: &[u8],
    fds: &[BorrowedFd<'_>],
    deadline: Deadline<'_>,
) -> Result<()> {
    let mut stream = FdStream { socket, unsent_fds: fds, received_fds: &mut Vec::new() };
    send_all(&mut stream, bytes, deadline)
}

/// Fills `buffer`, and appends the descriptors that arrive with its bytes to `fds`.
pub(crate) fn receive(
    socket: BorrowedFd<'_>,
    buffer: &mut [u8],
    fds: &mut Vec<OwnedFd>,
    deadline: Deadline<'_>,
) -> Result<()> {
    receive_exact(&mut FdStream { socket, unsent_fds: &[], received_fds: fds }, buffer, deadline)
}

/// A socket, and the descriptors of the message that is being transferred on it.
struct FdStream<'a> {
    socket: BorrowedFd<'a>,
    unsent_fds: &'a [BorrowedFd<'a>],
    received_fds: &'a mut Vec<OwnedFd>,
}

impl NonBlockingStream for FdStream<'_> {
    fn try_send(&mut self, bytes: &[u8]) -> Result<usize> {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        let fds = self.unsent_fds;
        if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
            return Err(too_many_descriptors());
        }
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        let result = net::sendmsg(self.socket, &[IoSlice::new(bytes)], &mut control, flags);
        if result.is_ok() {
            self.unsent_fds = &[];
        }
        Ok(transferred(result)?)
    }

    fn try_receive(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let result = net::recvmsg(self.socket, &mut [IoSliceMut::new(buffer)], &mut control, flags);
        let received_bytes = match result.map(|message| message.bytes) {
            Ok(0) => return Err(CLOSED.into()),
            result => transferred(result)?,
        };
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(fds) = message {
                self.received_fds.extend(fds);
            }
        }
        if self.received_fds.len() > MAX_FDS {
            return Err(too_many_descriptors());
        }
        Ok(received_bytes)
    }
}

impl AsFd for FdStream<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket
    }
}

fn too_many_descriptors() -> Error {
    Error::new(ErrorKind::Protocol, "a message has too many descriptors")
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;
    use std::thread;

    use super::*;

    #[test]
    fn a_message_larger_than_the_socket_buffer_carries_its_descriptor_once() {
        let (sender, receiver) = UnixStream::pair().unwrap();
        let deadline = Deadline::after(Duration::from_secs(100));
        let message: Vec<u8> = (0..251).cycle().take(4 << 20).collect();
        let (mut received, mut fds) = (vec![0; message.len()], Vec::new());
        thread::scope(|scope| {
            scope.spawn(|| send(sender.as_fd(), &message, &[sender.as_fd()], deadline).unwrap());
            receive(receiver.as_fd(), &mut received, &mut fds, deadline).unwrap();
        });
        assert!(received == message);
        assert_eq!(fds.len(), 1);
    }

    #[test]
    fn a_stalled_peer_times_out_and_a_closed_one_is_gone() {
        let (socket, peer) = UnixStream::pair().unwrap();
        let error_kind = || {
            let deadline = Deadline::after(Duration::from_millis(5));
            receive(socket.as_fd(), &mut [0], &mut Vec::new(), deadline).unwrap_err().kind()
        };
        assert_eq!(error_kind(), ErrorKind::TimedOut);
        peer.shutdown(std::net::Shutdown::Both).unwrap();
        assert_eq!(error_kind(), ErrorKind::Gone);
    }
}
