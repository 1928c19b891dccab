//! One request and its reply at a time, within a deadline.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown, SocketAddrUnix, SocketFlags, SocketType,
};
use zerocopy::{FromBytes, IntoBytes};

use super::wire::{self, Header};
use crate::backend::now;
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

#[derive(Default)]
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
fn patience(command: u16, timeout: Duration) -> Duration {
    const HEAD_START: Duration = Duration::from_secs(2);
    /// Any less would end the connection to a server that is merely busy.
    const LEAST: Duration = Duration::from_millis(500);
    match command {
        wire::REGION_READ | wire::REGION_WRITE => {
            timeout.saturating_sub(HEAD_START).max(timeout.min(LEAST))
        }
        _ => timeout,
    }
}

impl Connection {
    pub(super) fn open(path: &Path, timeout: Duration) -> Result<Self> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
        let socket = net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?;
        // This also bounds `connect`, which waits while the server's backlog is full.
        set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
        match net::connect(&socket, &SocketAddrUnix::new(path)?) {
            Err(Errno::AGAIN) => Err(STALLED.into()),
            Err(errno) => Err(errno.into()),
            Ok(()) => Ok(Self { socket, timeout, next_id: 0, broken: None }),
        }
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
        let (header, reply) =
            self.exchange(command, &payload.concat(), fd).inspect_err(|error| {
                self.broken = Some(error.clone());
            })?;
        match i32::try_from(header.errno) {
            _ if header.flags & wire::FLAG_ERROR == 0 => Ok(reply),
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
        let patience = if is_stalled { Duration::ZERO } else { self.timeout };
        // It fails only if the server has left already.
        _ = net::shutdown(&self.socket, Shutdown::Write);
        let has_left = self.wait(PollFlags::RDHUP, now().saturating_add(patience)).is_ok();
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
        let deadline = now().saturating_add(patience(command, self.timeout));
        let sent = Header {
            id: self.next_id,
            command,
            message_bytes: (size_of::<Header>() + payload.len()) as u32,
            ..Header::default()
        };
        self.next_id = self.next_id.wrapping_add(1);
        self.send(&[sent.as_bytes(), payload].concat(), fd, deadline)?;

        let (mut header, mut reply) = (Header::default(), Reply::default());
        self.receive(header.as_mut_bytes(), &mut reply.fd, deadline)?;
        let is_reply = header.flags & wire::TYPE_MASK == wire::TYPE_REPLY;
        if !is_reply || (header.id, header.command) != (sent.id, sent.command) {
            return Err(malformed("it does not answer the request"));
        }
        let payload_bytes = (header.message_bytes as usize)
            .checked_sub(size_of::<Header>())
            .filter(|&bytes| bytes <= MAX_PAYLOAD_BYTES)
            .ok_or_else(|| malformed("its size is impossible"))?;
        reply.payload.resize(payload_bytes, 0);
        self.receive(&mut reply.payload, &mut reply.fd, deadline)?;
        Ok((header, reply))
    }

    fn send(
        &self,
        mut bytes: &[u8],
        mut fd: Option<BorrowedFd<'_>>,
        deadline: Duration,
    ) -> Result<()> {
        while !bytes.is_empty() {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if fd.is_some() {
                control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
            }
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            match net::sendmsg(&self.socket, &[IoSlice::new(bytes)], &mut control, flags) {
                Ok(sent) => (bytes, fd) = (&bytes[sent..], None),
                Err(Errno::AGAIN | Errno::INTR) => self.wait(PollFlags::OUT, deadline)?,
                Err(Errno::PIPE | Errno::CONNRESET) => return Err(CLOSED.into()),
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn receive(
        &self,
        mut into: &mut [u8],
        fd: &mut Option<OwnedFd>,
        deadline: Duration,
    ) -> Result<()> {
        while !into.is_empty() {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
            let received =
                net::recvmsg(&self.socket, &mut [IoSliceMut::new(into)], &mut control, flags);
            match received.map(|message| message.bytes) {
                Ok(0) | Err(Errno::CONNRESET) => return Err(CLOSED.into()),
                Ok(bytes) => into = &mut into[bytes..],
                Err(Errno::AGAIN | Errno::INTR) => self.wait(PollFlags::IN, deadline)?,
                Err(errno) => return Err(errno.into()),
            }
            if let Some(RecvAncillaryMessage::ScmRights(mut fds)) = control.drain().next() {
                *fd = fds.next();
            }
        }
        Ok(())
    }

    fn wait(&self, events: PollFlags, deadline: Duration) -> Result<()> {
        loop {
            let left = Timespec::try_from(deadline.saturating_sub(now())).ok();
            match rustix::event::poll(&mut [PollFd::new(&self.socket, events)], left.as_ref()) {
                Ok(0) => return Err(STALLED.into()),
                Ok(_) => return Ok(()),
                Err(Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_register_gets_what_a_slow_request_has_left_of_its_timeout() {
        let ms = Duration::from_millis;
        for (timeout, left) in [(30_000, 28_000), (3000, 1000), (2000, 500), (100, 100)] {
            assert_eq!(patience(wire::REGION_READ, ms(timeout)), ms(left));
            assert_eq!(patience(wire::DMA_MAP, ms(timeout)), ms(timeout));
        }
    }
}
