//! One request and its reply at a time, within a deadline.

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

/// No reply that this client asks for comes near this.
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
    /// Set once a reply is late or malformed: nothing after it can be matched to a request.
    broken: Option<Error>,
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
/// The driver finds a stalled server by reading a register once a request has been slow for up to
/// 1.5 s. That request is to fail within `timeout`, so a register gets only what is left.
fn time_for(command: u16, timeout: Duration) -> Duration {
    const HEAD_START: Duration = Duration::from_secs(2);
    /// Any less would end the connection to a server that is merely busy.
    const LEAST: Duration = Duration::from_millis(500);
    match command {
        vfio_user::REGION_READ | vfio_user::REGION_WRITE => {
            timeout.saturating_sub(HEAD_START).max(timeout.min(LEAST))
        }
        _ => timeout,
    }
}

impl Connection {
    pub(super) fn open(path: &Path, timeout: Duration) -> Result<Self> {
        Ok(Self { socket: unix::connect(path, timeout)?, timeout, next_id: 0, broken: None })
    }

    /// Sends a command and waits for its reply. The server's refusal comes back as its errno.
    pub(super) fn call(
        &mut self,
        command: u16,
        payload: &[&[u8]],
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<Reply> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let (header, reply) = self
            .exchange(command, &payload.concat(), fd)
            .map_err(explain)
            .inspect_err(|error| {
                self.broken = Some(error.clone());
            })?;
        match i32::try_from(header.errno) {
            _ if header.flags & vfio_user::FLAG_ERROR == 0 => Ok(reply),
            Ok(errno @ 1..4096) => Err(RequestError::from_errno(errno).into()),
            _ => Err(Errno::IO.into()),
        }
    }

    /// Whether the server has closed its end, and with it let go of the client's memory.
    pub(super) fn is_closed(&self) -> bool {
        let mut fds = [PollFd::new(&self.socket, PollFlags::RDHUP)];
        rustix::event::poll(&mut fds, Some(&Timespec::default())) == Ok(1)
    }

    /// Ends the conversation, and says whether the server closed its end in time.
    pub(super) fn hang_up(&mut self) -> bool {
        let is_stalled = self.broken.get_or_insert(CLOSED.into()).kind() == ErrorKind::TimedOut;
        let patience = Deadline::new(if is_stalled { Duration::ZERO } else { self.timeout }, None);
        // It fails only if the server has left already.
        _ = net::shutdown(&self.socket, Shutdown::Write);
        while !self.is_closed() && patience.wait(self.socket.as_fd(), PollFlags::RDHUP).is_ok() {}
        let has_left = self.is_closed();
        if !has_left {
            self.broken = Some(STALLED.into());
        }
        has_left
    }

    fn exchange(
        &mut self,
        command: u16,
        payload: &[u8],
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<(Header, Reply)> {
        let (socket, patience) =
            (self.socket.as_fd(), Deadline::new(time_for(command, self.timeout), None));
        let sent = Header {
            id: self.next_id,
            command,
            message_bytes: (size_of::<Header>() + payload.len()) as u32,
            ..Header::default()
        };
        self.next_id = self.next_id.wrapping_add(1);
        unix::send(socket, &[sent.as_bytes(), payload].concat(), fd.as_slice(), patience)?;

        let (mut header, mut fds) = (Header::default(), Vec::new());
        unix::receive(socket, header.as_mut_bytes(), &mut fds, patience)?;
        let is_reply = header.flags & vfio_user::TYPE_MASK == vfio_user::TYPE_REPLY;
        if !is_reply || (header.id, header.command) != (sent.id, sent.command) {
            return Err(malformed("it does not answer the request"));
        }
        let payload_bytes = (header.message_bytes as usize)
            .checked_sub(size_of::<Header>())
            .filter(|&bytes| bytes <= MAX_PAYLOAD_BYTES)
            .ok_or_else(|| malformed("its size is impossible"))?;
        let mut payload = vec![0; payload_bytes];
        unix::receive(socket, &mut payload, &mut fds, patience)?;
        Ok((header, Reply { payload, fd: fds.into_iter().next() }))
    }
}

fn explain(error: Error) -> Error {
    match error.kind() {
        ErrorKind::TimedOut => STALLED.into(),
        ErrorKind::Gone => CLOSED.into(),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_register_gets_what_a_slow_request_has_left_of_its_timeout() {
        let ms = Duration::from_millis;
        for (timeout, left) in [(30_000, 28_000), (3000, 1000), (2000, 500), (100, 100)] {
            assert_eq!(time_for(vfio_user::REGION_READ, ms(timeout)), ms(left));
            assert_eq!(time_for(vfio_user::DMA_MAP, ms(timeout)), ms(timeout));
        }
    }
}
