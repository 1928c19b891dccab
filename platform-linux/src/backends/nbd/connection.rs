//! The stream under a queue, and how it is replaced when it breaks.

use std::sync::Arc;
use std::time::Duration;

use blkring_drivers::nbd::{Link, Stream};

use super::dialer::{Dialer, Route};
use super::{Export, Options};
use crate::backend::Waker;
use crate::sys::clock::now;
use crate::sys::net::transport::Transport;
use crate::{ErrorKind, RequestError};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How to reach one export.
#[derive(Debug)]
pub(super) struct Target {
    pub(super) route: Arc<Route>,
    pub(super) options: Options,
    /// How long to try for a new connection, if at all.
    pub(super) reconnect_timeout: Option<Duration>,
}

#[derive(Debug)]
enum Phase {
    /// `transport` is in use.
    Up,
    /// Waiting for the server to close `transport`, on which it may still be writing.
    Draining,
    Pausing {
        until: Duration,
    },
    Dialing(Box<Dialer>),
}

#[derive(Debug)]
pub(super) struct SocketLink {
    target: Arc<Target>,
    pub(super) transport: Transport,
    phase: Phase,
    give_up_at: Duration,
    /// Counts the attempts to connect.
    attempts: u64,
    /// Wraps.
    pub(super) received_bytes: usize,
}

impl SocketLink {
    pub(super) fn new(target: Arc<Target>, transport: Transport) -> Self {
        Self {
            target,
            transport,
            phase: Phase::Up,
            give_up_at: Duration::ZERO,
            attempts: 0,
            received_bytes: 0,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Up)
    }

    /// What to sleep on. A pause has nothing, and ends with the queue's next tick.
    pub(super) fn waker(&self, has_requests_to_send: bool) -> Option<Waker> {
        let (transport, to_send, address) = match &self.phase {
            Phase::Up => (&self.transport, has_requests_to_send, 0),
            Phase::Draining => return Some(Waker::readable(&self.transport.socket)),
            Phase::Pausing { .. } => return None,
            Phase::Dialing(dialer) => {
                (&dialer.transport, dialer.handshake.wants_to_send(), dialer.next_address)
            }
        };
        let waker = Waker::readable(&transport.socket).epoch(self.attempts << 16 | address as u64);
        Some(waker.or_writable(to_send || transport.wants_to_send()))
    }

    fn dial(&mut self) -> crate::Result<Option<Export>> {
        let Target { route, options, .. } = &*self.target;
        let mut dialer = match std::mem::replace(&mut self.phase, Phase::Up) {
            Phase::Dialing(dialer) => dialer,
            _ => {
                self.attempts += 1;
                Box::new(Dialer::new(route.clone(), options, None)?)
            }
        };
        let export = dialer.step_to_export(options)?;
        match export {
            Some(_) => self.transport = dialer.transport,
            None => self.phase = Phase::Dialing(dialer),
        }
        Ok(export)
    }
}

impl Stream for SocketLink {
    #[inline]
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        self.transport.send(parts)
    }

    #[inline]
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, RequestError> {
        let bytes = self.transport.receive(first, second)?;
        self.received_bytes = self.received_bytes.wrapping_add(bytes);
        Ok(bytes)
    }
}

impl Link for SocketLink {
    fn now(&self) -> Duration {
        now()
    }

    fn lost(&mut self, changes_in_doubt: bool) -> bool {
        self.transport.finish_sending();
        let Some(timeout) = self.target.reconnect_timeout else { return false };
        self.give_up_at = now().saturating_add(timeout);
        if changes_in_doubt {
            self.phase = Phase::Draining;
        } else {
            // A server that takes one client at a time must be able to finish with the old one.
            self.transport.socket.finish_receiving();
            self.phase = Phase::Pausing { until: Duration::ZERO };
        }
        true
    }

    fn reconnect(&mut self) -> Result<Option<Export>, RequestError> {
        let is_late = now() >= self.give_up_at;
        let give_up = |detail| Err(RequestError::new(ErrorKind::Gone, detail));
        match self.phase {
            Phase::Draining => match self.transport.socket.drain() {
                Ok(true) => {}
                Ok(false) if !is_late => return Ok(None),
                _ => return give_up(&"the lost NBD connection may still be writing"),
            },
            _ if is_late => return give_up(&"the NBD server did not come back in time"),
            Phase::Pausing { until } if now() < until => return Ok(None),
            _ => {}
        }
        self.dial().or_else(|error| {
            log::debug!("cannot reconnect: {error}");
            self.phase = Phase::Pausing { until: now() + RETRY_PAUSE };
            Ok(None)
        })
    }
}

impl Drop for SocketLink {
    fn drop(&mut self) {
        self.transport.finish_sending();
    }
}
