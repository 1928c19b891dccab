//! Sends and receives whole NBD handshake messages before a deadline, for a client or a server.

use zerocopy::{FromBytes, IntoBytes};

use crate::Result;
use crate::sys::deadline::Deadline;
use crate::sys::net::blocking::{receive_exact, send_all};
use crate::sys::net::transport::Transport;
use crate::wire::violation;

/// The longest payload of an option or of a reply to one.
const MAX_PAYLOAD_BYTES: u32 = 16 << 10;

/// A connection in the handshake phase, and the deadline that all its transfers share.
pub(crate) struct Exchange<'a> {
    pub(crate) transport: &'a mut Transport,
    pub(crate) deadline: Deadline<'a>,
}

impl Exchange<'_> {
    pub(crate) fn send(&mut self, bytes: &[u8]) -> Result<()> {
        send_all(self.transport, bytes, self.deadline)
    }

    /// Receives a message of fixed size.
    pub(crate) fn receive<T: FromBytes + IntoBytes>(&mut self) -> Result<T> {
        let mut message = T::new_zeroed();
        self.fill(message.as_mut_bytes()).map(|()| message)
    }

    /// Receives a payload whose length the peer has stated, unless that exceeds the limit.
    pub(crate) fn receive_payload(&mut self, len: u32) -> Result<Vec<u8>> {
        if len > MAX_PAYLOAD_BYTES {
            return Err(violation(format_args!("a handshake message of {len} bytes is too long")));
        }
        let mut payload = vec![0; len as usize];
        self.fill(&mut payload).map(|()| payload)
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        // A peer that never stops sending causes no wait, so the deadline is checked here too.
        self.deadline.check()?;
        receive_exact(self.transport, buffer, self.deadline)
    }
}
