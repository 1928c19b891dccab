//! A socket that may have switched to TLS.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use blkring_core::Error;
use blkring_drivers::nbd::Stream;

use super::socket::Socket;
use super::tls::Session;

#[derive(Debug)]
pub(crate) struct Transport {
    pub(crate) socket: Socket,
    pub(crate) tls: Option<Box<Session>>,
}

impl Transport {
    pub(crate) fn plain(socket: Socket) -> Self {
        Self { socket, tls: None }
    }

    /// Whether bytes that were accepted still wait for room. Receiving sends them too.
    pub(crate) fn wants_to_send(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_to_send())
    }

    /// Like [`Socket::wait`], and also waits for room if TLS needs some.
    pub(crate) fn wait(
        &self,
        to_send: bool,
        also: Option<BorrowedFd>,
        timeout: Duration,
    ) -> Result<bool, Error> {
        self.socket.wait(to_send || self.wants_to_send(), also, timeout)
    }

    /// Tells the server that nothing more will come.
    pub(crate) fn finish_sending(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&mut self.socket);
        }
        self.socket.finish_sending();
    }
}

impl Stream for Transport {
    #[inline]
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, Error> {
        match &mut self.tls {
            None => self.socket.send(parts),
            Some(tls) => tls.send(&mut self.socket, parts),
        }
    }

    #[inline]
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, Error> {
        match &mut self.tls {
            None => self.socket.receive(first, second),
            Some(tls) => tls.receive(&mut self.socket, [first, second]),
        }
    }
}
