//! Bytes and descriptors over a Unix socket, within a deadline: for vhost-user and vfio-user.
//!
//! A peer that stalls is `TimedOut`, and one that has hung up is `Gone`.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType,
};

use crate::sys::deadline::Deadline;
use crate::{Error, ErrorKind, Result};

/// The most descriptors in one message: those of a vhost-user memory table.
const MAX_FDS: usize = 8;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_FDS));

/// Connects, waiting at most `timeout` for room in the listener's backlog.
pub(crate) fn connect(path: &Path, timeout: Duration) -> Result<OwnedFd> {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
    let address = SocketAddrUnix::new(path)?;
    match rustix::io::retry_on_intr(|| net::connect(&socket, &address)) {
        Ok(()) => Ok(socket),
        Err(Errno::AGAIN) => Err(Error::new(ErrorKind::TimedOut, "the other side does not answer")),
        Err(errno @ Errno::CONNREFUSED) => Err(Error::from(errno).hint("no backend listens there")),
        Err(errno) => Err(errno.into()),
    }
}

/// Sends all of `bytes`, and `fds` with the first of them.
pub(crate) fn send(
    socket: BorrowedFd<'_>,
    mut bytes: &[u8],
    mut fds: &[BorrowedFd<'_>],
    patience: Deadline<'_>,
) -> Result<()> {
    while !bytes.is_empty() {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
            return Err(too_many_descriptors());
        }
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        match net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, flags) {
            Ok(sent) => (bytes, fds) = (&bytes[sent..], &[]),
            Err(Errno::AGAIN | Errno::INTR) => patience.wait(socket, PollFlags::OUT)?,
            Err(errno) => return Err(failure(errno)),
        }
    }
    Ok(())
}

/// Fills `room`, and adds the descriptors that come with it to `fds`.
pub(crate) fn receive(
    socket: BorrowedFd<'_>,
    mut room: &mut [u8],
    fds: &mut Vec<OwnedFd>,
    patience: Deadline<'_>,
) -> Result<()> {
    while !room.is_empty() {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        match net::recvmsg(socket, &mut [IoSliceMut::new(room)], &mut control, flags) {
            Ok(received) if received.bytes == 0 => return Err(ErrorKind::Gone.into()),
            Ok(received) => room = &mut room[received.bytes..],
            Err(Errno::AGAIN | Errno::INTR) => patience.wait(socket, PollFlags::IN)?,
            Err(errno) => return Err(failure(errno)),
        }
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        if fds.len() > MAX_FDS {
            return Err(too_many_descriptors());
        }
    }
    Ok(())
}

fn too_many_descriptors() -> Error {
    Error::new(ErrorKind::Protocol, "a message has too many descriptors")
}

fn failure(errno: Errno) -> Error {
    match errno {
        Errno::PIPE | Errno::CONNRESET => ErrorKind::Gone.into(),
        _ => errno.into(),
    }
}
