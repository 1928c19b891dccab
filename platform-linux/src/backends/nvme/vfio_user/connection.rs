//! The socket to a vfio-user server. One request is outstanding at a time, and each has a deadline.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{self, Shutdown};
use zerocopy::{FromBytes, IntoBytes};

use crate::sys::deadline::Deadline;
use crate::sys::net::unix;
use crate::wire::vfio_user;
use crate::wire::vfio_user::Header;
use crate::{Error, ErrorKind, RequestError, Result};

/// A limit on a reply's payload, far above any that this client asks for.
const MAX_PAYLOAD_BYTES: usize = 1 << 16;

const STALLED: RequestError =
    RequestError::new(ErrorKind::TimedOut, &"the vfio-user server does not answer");
const CLOSED: RequestError =
    RequestError::new(ErrorKind::Gone, &"the connection to the vfio-user server is closed");
const MALFORMED: RequestError =
    RequestError::new(ErrorKind::Protocol, &"the vfio-user server sent a malformed reply");

pub(super) struct Connection {
    socket: OwnedFd,
    timeout: Duration,
    next_id: u16,
    /// Set once the connection is unusable. After a late or malformed reply, nothing that follows
    /// can be matched to a request.
    failure: Option<Error>,
}

pub(super) struct Reply {
    pub(super) payload: Vec<u8>,
    pub(super) fd: Option<OwnedFd>,
}

impl Reply {
    /// The `T` that starts `offset` bytes into the payload.
    pub(super) fn get<T: FromBytes>(&self, offset: usize) -> Result<T> {
        let bytes = self.payload.get(offset..).unwrap_or_default();
        let (value, _) = T::read_from_prefix(bytes).map_err(|_| malformed("it is too short"))?;
        Ok(value)
    }
}

pub(super) fn malformed(why: &str) -> Error {
    Error::from(MALFORMED).hint(why)
}

/// How long the reply to `command` may take.
///
/// The driver detects a stalled server by reading CSTS once a request has been in flight for up to
/// 1.5 s. That request must fail within `timeout`, so a register access gets only the remainder.
fn reply_timeout(command: u16, timeout: Duration) -> Duration {
    const DETECTION_DELAY: Duration = Duration::from_secs(2);
    /// A shorter time-out would break the connection to a server that is merely busy.
    const MIN_TIMEOUT: Duration = Duration::from_millis(500);
    match command {
        vfio_user::REGION_READ | vfio_user::REGION_WRITE => {
            timeout.saturating_sub(DETECTION_DELAY).max(timeout.min(MIN_TIMEOUT))
        }
        _ => timeout,
    }
}

impl Connection {
    pub(super) fn open(path: &Path, timeout: Duration) -> Result<Self> {
        Ok(Self { socket: unix::connect(path, timeout)?, timeout, next_id: 0, failure: None })
    }

    /// Sends a command and waits for its reply. An error reply is returned as its errno.
    pub(super) fn call(
        &mut self,
        command: u16,
        payload: &[&[u8]],
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<Reply> {
        if let Some(error) = &self.failure {
            return Err(error.clone());
        }
        let (header, reply) = self
            .exchange(command, &payload.concat(), fd)
            .map_err(|error| name_server(error, reply_timeout(command, self.timeout)))
            .inspect_err(|error| {
                self.failure = Some(error.clone());
            })?;
        match i32::try_from(header.errno) {
            _ if header.flags & vfio_user::FLAG_ERROR == 0 => Ok(reply),
            Ok(errno @ 1..4096) => Err(RequestError::from_errno(errno).into()),
            _ => Err(Errno::IO.into()),
        }
    }

    /// Whether the server has closed its end, which implies that it has unmapped the client's
    /// memory.
    pub(super) fn is_closed(&self) -> bool {
        let mut fds = [PollFd::new(&self.socket, PollFlags::RDHUP)];
        rustix::event::poll(&mut fds, Some(&Timespec::default())) == Ok(1)
    }

    /// Shuts the connection down, and returns whether the server closed its end within the
    /// time-out.
    pub(super) fn disconnect(&mut self) -> bool {
        let is_stalled = self.failure.get_or_insert(CLOSED.into()).kind() == ErrorKind::TimedOut;
        let deadline = Deadline::after(if is_stalled { Duration::ZERO } else { self.timeout });
        // This fails only if the server has already closed its end.
        _ = net::shutdown(&self.socket, Shutdown::Write);
        while !self.is_closed() && deadline.wait(self.socket.as_fd(), PollFlags::RDHUP).is_ok() {}
        let has_closed = self.is_closed();
        if !has_closed {
            self.failure = Some(STALLED.into());
        }
        has_closed
    }

    fn exchange(
        &mut self,
        command: u16,
        payload: &[u8],
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<(Header, Reply)> {
        let (socket, deadline) =
            (self.socket.as_fd(), Deadline::after(reply_timeout(command, self.timeout)));
        let sent = Header {
            id: self.next_id,
            command,
            message_bytes: (size_of::<Header>() + payload.len()) as u32,
            ..Header::default()
        };
        self.next_id = self.next_id.wrapping_add(1);
        unix::send(socket, &[sent.as_bytes(), payload].concat(), fd.as_slice(), deadline)?;

        let (mut header, mut fds) = (Header::default(), Vec::new());
        unix::receive(socket, header.as_mut_bytes(), &mut fds, deadline)?;
        let is_reply = header.flags & vfio_user::TYPE_MASK == vfio_user::TYPE_REPLY;
        if !is_reply || (header.id, header.command) != (sent.id, sent.command) {
            return Err(malformed("its type, id or command does not match the request"));
        }
        let payload_bytes = (header.message_bytes as usize)
            .checked_sub(size_of::<Header>())
            .filter(|&bytes| bytes <= MAX_PAYLOAD_BYTES)
            .ok_or_else(|| malformed("its size is less than a header or more than 64 KiB"))?;
        let mut payload = vec![0; payload_bytes];
        unix::receive(socket, &mut payload, &mut fds, deadline)?;
        Ok((header, Reply { payload, fd: fds.into_iter().next() }))
    }
}

/// Replaces the generic errors of a socket with ones that name the vfio-user server.
fn name_server(error: Error, timeout: Duration) -> Error {
    match error.kind() {
        ErrorKind::TimedOut => {
            Error::from(STALLED).context(format_args!("timed out after {timeout:?}"))
        }
        ErrorKind::Gone => CLOSED.into(),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn register_accesses_get_the_timeout_less_the_detection_delay() {
        let ms = Duration::from_millis;
        for (timeout, left) in [(30_000, 28_000), (3000, 1000), (2000, 500), (100, 100)] {
            assert_eq!(reply_timeout(vfio_user::REGION_READ, ms(timeout)), ms(left));
            assert_eq!(reply_timeout(vfio_user::DMA_MAP, ms(timeout)), ms(timeout));
        }
    }
}
