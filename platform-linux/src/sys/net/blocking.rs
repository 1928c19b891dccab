//! Sends or receives a whole message on a non-blocking stream, sleeping until a deadline if needed.
//!
//! This is for handshakes and control messages. A queue's `poll` never calls it.

use std::os::fd::AsFd;

use rustix::event::PollFlags;

use crate::Result;
use crate::sys::deadline::Deadline;

/// A byte stream over a descriptor, on which a transfer that would block returns 0.
pub(crate) trait NonBlockingStream: AsFd {
    /// Sends a prefix of `bytes`, and returns its length.
    fn try_send(&mut self, bytes: &[u8]) -> Result<usize>;

    /// Receives into the start of `buffer`, which is not empty, and returns the number of bytes.
    fn try_receive(&mut self, buffer: &mut [u8]) -> Result<usize>;

    /// Whether the stream holds output that the descriptor has not taken yet, as TLS may. Both
    /// sending and receiving flush it.
    fn has_buffered_output(&self) -> bool {
        false
    }
}

/// Sends all of `bytes`, and any output that the stream has buffered.
///
/// # Errors
/// Those of the stream, and of [`Deadline::wait`].
pub(crate) fn send_all(
    stream: &mut impl NonBlockingStream,
    mut bytes: &[u8],
    deadline: Deadline<'_>,
) -> Result<()> {
    loop {
        let sent_bytes = stream.try_send(bytes)?;
        bytes = &bytes[sent_bytes..];
        if bytes.is_empty() && !stream.has_buffered_output() {
            return Ok(());
        }
        if sent_bytes == 0 {
            deadline.wait(stream.as_fd(), PollFlags::OUT)?;
        }
    }
}

/// Fills `buffer`, and reads nothing beyond it. A protocol that switches to TLS relies on that to
/// keep plain text from being taken for part of the encrypted stream.
///
/// # Errors
/// Those of the stream, and of [`Deadline::wait`].
pub(crate) fn receive_exact(
    stream: &mut impl NonBlockingStream,
    mut buffer: &mut [u8],
    deadline: Deadline<'_>,
) -> Result<()> {
    while !buffer.is_empty() {
        let received_bytes = stream.try_receive(buffer)?;
        buffer = &mut buffer[received_bytes..];
        if received_bytes == 0 {
            let mut events = PollFlags::IN;
            events.set(PollFlags::OUT, stream.has_buffered_output());
            deadline.wait(stream.as_fd(), events)?;
        }
    }
    Ok(())
}
