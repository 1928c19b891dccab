//! Receiving and answering messages on the control socket.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes};

use crate::Result;
use crate::sys::deadline::Deadline;
use crate::sys::net::unix;
use crate::wire::vhost_user::{BACKEND_CONFIG_CHANGE_MSG, Header, message};
use crate::wire::violation;

/// No request that the server knows is nearly as long.
const MAX_BODY_BYTES: u32 = 1024;

#[derive(Default)]
pub(super) struct Message {
    pub(super) header: Header,
    pub(super) body: Vec<u8>,
    pub(super) fds: Vec<OwnedFd>,
}

impl Message {
    pub(super) fn receive(socket: &OwnedFd, patience: Deadline<'_>) -> Result<Self> {
        let mut this = Self::default();
        unix::receive(socket.as_fd(), this.header.as_mut_bytes(), &mut this.fds, patience)?;
        let Header { flags, size, .. } = this.header;
        if flags & Header::VERSION_MASK != Header::VERSION || size > MAX_BODY_BYTES {
            return Err(violation("it sent something other than a vhost-user message"));
        }
        this.body = vec![0; size as usize];
        unix::receive(socket.as_fd(), &mut this.body, &mut this.fds, patience)?;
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
        patience: Deadline<'_>,
    ) -> Result<()> {
        let reply = message(self.header.request, Header::REPLY, body);
        unix::send(socket.as_fd(), &reply, &[], patience)
    }
}

/// Tells a client to read the configuration again.
pub(in crate::server) fn announce_change(notices: &OwnedFd) {
    // If there is no room, the client has many such messages left to read.
    let change = message(BACKEND_CONFIG_CHANGE_MSG, 0, &[]);
    let _ = unix::send(notices.as_fd(), &change, &[], Deadline::after(Duration::ZERO));
}
