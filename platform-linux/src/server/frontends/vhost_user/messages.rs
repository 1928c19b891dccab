//! Receives messages from the control socket, and sends replies and notifications.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes};

use crate::Result;
use crate::sys::deadline::Deadline;
use crate::sys::net::unix;
use crate::wire::vhost_user::{BACKEND_CONFIG_CHANGE_MSG, Header, message};
use crate::wire::violation;

/// The maximum payload size. Every supported request is much smaller.
const MAX_PAYLOAD_BYTES: u32 = 1024;

#[derive(Default)]
pub(super) struct Message {
    pub(super) header: Header,
    pub(super) payload: Vec<u8>,
    pub(super) fds: Vec<OwnedFd>,
}

impl Message {
    pub(super) fn receive(socket: &OwnedFd, deadline: Deadline<'_>) -> Result<Self> {
        let mut this = Self::default();
        unix::receive(socket.as_fd(), this.header.as_mut_bytes(), &mut this.fds, deadline)?;
        let Header { flags, size, .. } = this.header;
        if flags & Header::VERSION_MASK != Header::VERSION || size > MAX_PAYLOAD_BYTES {
            return Err(violation("a vhost-user message has the wrong version, or is too long"));
        }
        this.payload = vec![0; size as usize];
        unix::receive(socket.as_fd(), &mut this.payload, &mut this.fds, deadline)?;
        Ok(this)
    }

    /// Reads a `T` from the payload at `offset`.
    pub(super) fn at<T: FromBytes>(&self, offset: usize) -> Result<T> {
        let found = self.payload.get(offset..).and_then(|rest| T::read_from_prefix(rest).ok());
        Ok(found.ok_or_else(|| violation("a vhost-user message is too short"))?.0)
    }

    pub(super) fn take_fd(&mut self) -> Result<OwnedFd> {
        self.fds.pop().ok_or_else(|| violation("a vhost-user message lacks its file descriptor"))
    }

    pub(super) fn reply(
        &self,
        socket: &OwnedFd,
        payload: &[u8],
        fds: &[BorrowedFd<'_>],
        deadline: Deadline<'_>,
    ) -> Result<()> {
        let reply = message(self.header.request, Header::REPLY, payload);
        unix::send(socket.as_fd(), &reply, fds, deadline)
    }
}

/// Sends `VHOST_USER_BACKEND_CONFIG_CHANGE_MSG`, so that the client reads the configuration again.
pub(super) fn send_config_change(backend_channel: &OwnedFd) {
    // This never waits. If the socket is full, the client already has such messages to read.
    let change = message(BACKEND_CONFIG_CHANGE_MSG, 0, &[]);
    let _ = unix::send(backend_channel.as_fd(), &change, &[], Deadline::after(Duration::ZERO));
}
