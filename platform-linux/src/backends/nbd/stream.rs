//! Lets the NBD protocol code run over a [`Transport`].

use blkring_drivers::nbd::{MAX_SEND_PARTS, Stream};

use crate::sys::net::socket;
use crate::sys::net::transport::Transport;
use crate::{ErrorKind, RequestError};

// Otherwise a send would be cut short although the socket could take more.
const _: () = assert!(MAX_SEND_PARTS <= socket::MAX_SEND_PARTS);

pub(super) const SERVER_CLOSED: RequestError =
    RequestError::new(ErrorKind::Gone, &"the NBD server closed the connection");

/// Replaces the socket layer's message for a closed connection with one that names the peer.
#[cold]
fn name_peer(error: RequestError) -> RequestError {
    if error == socket::CLOSED { SERVER_CLOSED } else { error }
}

impl Stream for Transport {
    #[inline]
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        Transport::send(self, parts).map_err(name_peer)
    }

    #[inline]
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, RequestError> {
        Transport::receive(self, first, second).map_err(name_peer)
    }
}
