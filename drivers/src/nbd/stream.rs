//! The byte stream and clock that the platform supplies to the client.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::Export;

/// The most buffers that one call to [`Stream::send`] is given.
pub const MAX_SEND_PARTS: usize = 64;

/// A reliable byte stream that never blocks, such as a TCP connection.
pub trait Stream {
    /// Sends as much of the concatenation of `parts` as possible, like `writev`, and returns the
    /// number of bytes sent: 0 if it would block. After a short count, the client does not try
    /// again in the same poll.
    ///
    /// # Errors
    /// The stream has failed.
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, Error>;

    /// Receives into `first` and then `second`, like `readv`, and returns the number of bytes: 0 if
    /// nothing has arrived. A short count must mean that the stream has no more data buffered.
    ///
    /// # Errors
    /// The stream has failed, or the peer has closed it and every byte has been delivered.
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, Error>;
}

/// The transport of an [`NbdDriver`](super::NbdDriver): a stream, a clock and, optionally, a way to
/// reconnect.
pub trait Link: Stream {
    /// The time on a monotonic clock, from any fixed origin.
    fn now(&self) -> Duration;

    /// How much longer to wait for the answer to a write, trim or write zeroes after a time-out or
    /// `NBD_ESHUTDOWN`. The driver starts no request meanwhile, and fails if the answer does not
    /// come. By default it does not wait.
    fn late_reply_timeout(&self) -> Duration {
        Duration::ZERO
    }

    /// Called when the driver abandons the stream. Returns whether the driver may call
    /// [`reconnect`](Self::reconnect).
    ///
    /// `changes_in_doubt` means that a write, trim or write zeroes was sent and not answered. The
    /// driver then reconnects only if the stream has failed with `Gone`, and a new stream must not
    /// be used unless the server has closed its end of the old one.
    fn lost(&mut self, _changes_in_doubt: bool) -> bool {
        false
    }

    /// Makes progress on a new stream without blocking. Returns the export once the handshake is
    /// complete, and `None` until then.
    ///
    /// # Errors
    /// The link has given up reconnecting. The driver then fails every request with this error.
    fn reconnect(&mut self) -> Result<Option<Export>, Error> {
        Err(ErrorKind::Gone.into())
    }
}
