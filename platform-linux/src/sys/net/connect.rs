//! Connecting without blocking, trying each of a server's addresses in turn.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::net::sockopt;

use super::address::Address;
use super::socket::{Socket, socket_error};
use crate::sys::deadline::{Deadline, wait_ready};
use crate::{Error, ErrorKind, RequestError, Result};

/// How long an address may go without answering while there are others left to try.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest that a caller should sleep between two calls to [`Connector::poll`]. No descriptor
/// becomes ready when an address times out.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(750);

/// A server whose name has been resolved, so that connecting to it never blocks.
#[derive(Debug)]
pub(crate) struct Destination {
    /// The server as the user named it, for messages.
    pub(crate) name: String,
    /// The addresses in the order in which to try them.
    pub(crate) addresses: Vec<Address>,
}

/// The progress of connecting to a [`Destination`]. It has no overall deadline: the caller applies
/// one that also covers its protocol's handshake.
#[derive(Debug)]
pub(crate) struct Connector {
    destination: Arc<Destination>,
    /// How many addresses have been tried, including the current one.
    attempts: usize,
    attempt_deadline: Deadline<'static>,
    is_connected: bool,
}

impl Connector {
    /// Starts to connect, and returns the socket to pass to [`poll`](Self::poll).
    ///
    /// # Errors
    /// The error of the last address, if every address fails immediately.
    pub(crate) fn start(destination: Arc<Destination>) -> Result<(Self, Socket)> {
        let attempt_deadline = Deadline::after(ADDRESS_TIMEOUT);
        let mut this = Self { destination, attempts: 0, attempt_deadline, is_connected: false };
        let no_address = RequestError::new(ErrorKind::NotFound, &"the host has no address");
        let socket = this.try_next_address(no_address)?;
        Ok((this, socket))
    }

    /// Returns whether `socket` is connected. If its address has failed or timed out, this replaces
    /// it with a socket for the next address.
    ///
    /// The socket becomes writable when its attempt ends. If the server sends first, waiting for
    /// the socket to become readable is enough.
    ///
    /// # Errors
    /// The error of the last address, once every address has failed.
    pub(crate) fn poll(&mut self, socket: &mut Socket) -> Result<bool> {
        while !self.is_connected {
            let has_more_addresses = self.attempts < self.destination.addresses.len();
            let error = if wait_ready(socket.as_fd(), PollFlags::OUT, None, Duration::ZERO)?.fd {
                sockopt::socket_error(&*socket)?.err().map(socket_error)
            } else if has_more_addresses && self.attempt_deadline.has_expired() {
                Some(ErrorKind::TimedOut.into())
            } else {
                return Ok(false);
            };
            match error {
                Some(error) => *socket = self.try_next_address(error)?,
                None => self.is_connected = true,
            }
        }
        Ok(true)
    }

    /// Starts on the next address that does not fail immediately.
    fn try_next_address(&mut self, mut last_error: RequestError) -> Result<Socket> {
        let Destination { name, addresses } = &*self.destination;
        while let Some(address) = addresses.get(self.attempts) {
            self.attempts += 1;
            self.attempt_deadline = Deadline::after(ADDRESS_TIMEOUT);
            match Socket::connect(address) {
                Ok(socket) => return Ok(socket),
                Err(errno) => last_error = socket_error(errno),
            }
        }
        Err(Error::from(last_error).context(format_args!("cannot connect to {name}")))
    }
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, TcpListener};
    use std::os::fd::OwnedFd;

    use rustix::net::{bind, getpeername, getsockname};

    use super::*;
    use crate::sys::net::socket::create;

    /// Reserves a loopback port that refuses connections, by binding it without listening.
    fn refusing_port() -> (OwnedFd, SocketAddr) {
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        let socket = create(&Address::Tcp(any_port)).unwrap();
        bind(&socket, &any_port).unwrap();
        let address = getsockname(&socket).unwrap().try_into().unwrap();
        (socket, address)
    }

    fn connect(addresses: &[SocketAddr]) -> Result<Socket> {
        let addresses = addresses.iter().copied().map(Address::Tcp).collect();
        let destination = Arc::new(Destination { name: "the target".into(), addresses });
        let (mut connector, mut socket) = Connector::start(destination)?;
        let deadline = Deadline::after(Duration::from_secs(100));
        while !connector.poll(&mut socket)? {
            deadline.wait(socket.as_fd(), PollFlags::OUT)?;
        }
        Ok(socket)
    }

    #[test]
    fn the_next_address_is_tried_after_a_refusal() {
        let (_reserved, refusing) = refusing_port();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let listening = listener.local_addr().unwrap();
        let socket = connect(&[refusing, listening]).unwrap();
        assert_eq!(getpeername(&socket), Ok(Some(listening.into())));
    }

    #[test]
    fn a_failure_of_every_address_names_the_destination() {
        let (_reserved, refusing) = refusing_port();
        let error = connect(&[refusing, refusing]).unwrap_err();
        assert_eq!(error.errno(), libc::ECONNREFUSED);
        assert!(error.to_string().starts_with("cannot connect to the target: "), "{error}");
        assert_eq!(connect(&[]).unwrap_err().kind(), ErrorKind::NotFound);
    }
}
