//! Whole messages with a deadline, for the handshake on either side.

use std::os::fd::AsFd;

use blkring_drivers::nbd::Stream;
use rustix::event::PollFlags;
use zerocopy::{FromBytes, IntoBytes};

use crate::Result;
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::wire::violation;

/// The longest payload of an option or of a reply to one.
const MAX_PAYLOAD_BYTES: u32 = 16 << 10;

pub(crate) struct Exchange<'a> {
    pub(crate) transport: &'a mut Transport,
    pub(crate) patience: Deadline<'a>,
}

impl Exchange<'_> {
    pub(crate) fn send(&mut self, mut bytes: &[u8]) -> Result<()> {
        loop {
            bytes = &bytes[self.transport.send(&[bytes])?..];
            if bytes.is_empty() && !self.transport.wants_to_send() {
                return Ok(());
            }
            self.patience.wait(self.transport.socket.as_fd(), PollFlags::OUT)?;
        }
    }

    /// Takes no byte beyond the message, so none can slip across the switch to TLS.
    fn fill(&mut self, mut room: &mut [u8]) -> Result<()> {
        self.patience.left()?;
        while !room.is_empty() {
            let received = self.transport.receive(room, &mut [])?;
            room = &mut room[received..];
            if received == 0 {
                let mut events = PollFlags::IN;
                events.set(PollFlags::OUT, self.transport.wants_to_send());
                self.patience.wait(self.transport.socket.as_fd(), events)?;
            }
        }
        Ok(())
    }

    pub(crate) fn receive<T: FromBytes + IntoBytes>(&mut self) -> Result<T> {
        let mut message = T::new_zeroed();
        self.fill(message.as_mut_bytes()).map(|()| message)
    }

    pub(crate) fn receive_payload(&mut self, len: u32) -> Result<Vec<u8>> {
        if len > MAX_PAYLOAD_BYTES {
            return Err(violation(format_args!("a handshake message of {len} bytes is too long")));
        }
        let mut payload = vec![0; len as usize];
        self.fill(&mut payload).map(|()| payload)
    }
}
