//! Bytes and descriptors over a vhost-user socket, for the front end and the backend alike.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use super::wire::TABLE_REGIONS;
use crate::patience::Patience;
use crate::{Error, ErrorKind, Result};

const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(TABLE_REGIONS));

/// Sends all of `bytes`, and `fds` with the first of them.
pub(crate) fn send(
    socket: BorrowedFd<'_>,
    mut bytes: &[u8],
    mut fds: &[BorrowedFd<'_>],
    patience: Patience<'_>,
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
    patience: Patience<'_>,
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
        if fds.len() > TABLE_REGIONS {
            return Err(too_many_descriptors());
        }
    }
    Ok(())
}

fn too_many_descriptors() -> Error {
    Error::new(ErrorKind::Protocol, "a vhost-user message has too many descriptors")
}

fn failure(errno: Errno) -> Error {
    match errno {
        Errno::PIPE | Errno::CONNRESET => ErrorKind::Gone.into(),
        _ => errno.into(),
    }
}
