//! What the client needs from its platform.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::Export;

/// The most parts that [`Stream::send`] is given at once.
pub const MAX_SEND_PARTS: usize = 64;

/// A reliable byte stream that never blocks, such as a TCP connection.
pub trait Stream {
    /// Sends a prefix of `parts`, taken as one run of bytes, and returns its length: 0 if there is
    /// no room. A count short of the total tells the client not to try again in this poll.
    ///
    /// # Errors
    /// The stream is broken.
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, Error>;

    /// Fills `first`, then `second`, and returns the number of bytes: 0 if nothing has arrived.
    /// A count short of the total promises that the stream holds back nothing it could deliver.
    ///
    /// # Errors
    /// The stream is broken, or the peer has closed it and every byte has been delivered.
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, Error>;
}

/// The stream under an [`NbdDriver`](super::NbdDriver), with a clock and perhaps a way to replace it.
pub trait Link: Stream {
    /// The time since any fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// Hears that the stream is of no more use, and returns whether to try
    /// [`reconnect`](Self::reconnect). If there are `changes_in_doubt`, the server may still carry
    /// them out until it has closed its end, so a new stream must not be used before that.
    fn lost(&mut self, _changes_in_doubt: bool) -> bool {
        false
    }

    /// Works on a new stream without blocking, and returns its export once the handshake is over.
    ///
    /// # Errors
    /// It has given up.
    fn reconnect(&mut self) -> Result<Option<Export>, Error> {
        Err(ErrorKind::Gone.into())
    }
}
