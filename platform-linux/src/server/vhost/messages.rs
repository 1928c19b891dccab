//! Receiving and answering messages on the control socket.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use zerocopy::{FromBytes, IntoBytes};

use crate::server::sockets::Patience;
use crate::server::violation;
use crate::vhost::user::wire::{CONFIG_CHANGE, Header, TABLE_REGIONS, message};
use crate::{ErrorKind, Result};

/// No request that the server knows is nearly as long.
const MAX_BODY_BYTES: u32 = 1024;
const SEND_FLAGS: SendFlags = SendFlags::DONTWAIT.union(SendFlags::NOSIGNAL);

#[derive(Default)]
pub(super) struct Message {
    pub(super) header: Header,
    pub(super) body: Vec<u8>,
    pub(super) fds: Vec<OwnedFd>,
}

impl Message {
    pub(super) fn receive(socket: &OwnedFd, patience: Patience<'_>) -> Result<Self> {
        let mut this = Self::default();
        fill(socket, this.header.as_mut_bytes(), &mut this.fds, patience)?;
        let Header { flags, size, .. } = this.header;
        if flags & Header::VERSION_MASK != Header::VERSION || size > MAX_BODY_BYTES {
            return Err(violation("it sent something other than a vhost-user message"));
        }
        this.body = vec![0; size as usize];
        fill(socket, &mut this.body, &mut this.fds, patience)?;
        Ok(this)
    }

    /// What the body holds from `offset` on.
    pub(super) fn at<T: FromBytes>(&self, offset: usize) -> Result<T> {
        let found = self.body.get(offset..).and_then(|rest| T::read_from_prefix(rest).ok());
        Ok(found.ok_or_else(|| violation("a vhost-user message is too short"))?.0)
    }

    pub(super) fn take_fd(&mut self) -> Result<OwnedFd> {
        self.fds.pop().ok_or_else(|| violation("a vhost-user message lacks its descriptor"))
    }

    pub(super) fn reply(
        &self,
        socket: &OwnedFd,
        body: &[u8],
        patience: Patience<'_>,
    ) -> Result<()> {
        let mut bytes = &message(self.header.request, Header::REPLY, body)[..];
        while !bytes.is_empty() {
            match net::send(socket, bytes, SEND_FLAGS) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(Errno::AGAIN | Errno::INTR) => patience.wait(socket.as_fd(), PollFlags::OUT)?,
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }
}

fn fill(
    socket: &OwnedFd,
    mut room: &mut [u8],
    fds: &mut Vec<OwnedFd>,
    patience: Patience<'_>,
) -> Result<()> {
    while !room.is_empty() {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(TABLE_REGIONS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        match net::recvmsg(socket, &mut [IoSliceMut::new(room)], &mut control, flags) {
            Ok(received) if received.bytes == 0 => return Err(ErrorKind::Gone.into()),
            Ok(received) => room = &mut room[received.bytes..],
            Err(Errno::AGAIN | Errno::INTR) => patience.wait(socket.as_fd(), PollFlags::IN)?,
            Err(errno) => return Err(errno.into()),
        }
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        if fds.len() > TABLE_REGIONS {
            return Err(violation("a vhost-user message has too many descriptors"));
        }
    }
    Ok(())
}

/// Tells a client to read the configuration again.
pub(in crate::server) fn announce_change(notices: &OwnedFd) {
    // If there is no room, the client has many such messages left to read.
    let _ = net::send(notices, &message(CONFIG_CHANGE, 0, &[]), SEND_FLAGS);
}
