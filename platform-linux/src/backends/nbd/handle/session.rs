//! A handle's transmission phase, and its orderly end.

use std::time::Duration;

use blkring_drivers::nbd::Connection;

use super::pending::Pending;
use crate::backends::nbd::memory::HeapMemory;
use crate::sys::clock::now;
use crate::sys::net::transport::Transport;
use crate::{ErrorKind, RequestError};

/// How far the client has come in taking its leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Parting {
    NotAsked,
    /// The request to disconnect goes out once the commands are over.
    Asked,
    /// The server has until then to close its end.
    Told(Duration),
}

#[derive(Debug)]
pub(super) struct Session {
    pub(super) transport: Transport,
    pub(super) connection: Connection<HeapMemory>,
    pub(super) timeout: Duration,
    pub(super) parting: Parting,
}

impl Session {
    pub(super) fn is_busy(&self, pending: &Pending) -> bool {
        self.connection.in_flight() > 0 || pending.has_backlog()
    }

    pub(super) fn can_start(&self, pending: &Pending) -> bool {
        pending.has_backlog() && (self.connection.in_flight() as usize) < self.connection.depth()
    }

    pub(super) fn wants_to_send(&self, pending: &Pending) -> bool {
        self.connection.wants_to_send()
            || self.can_start(pending)
            || (self.parting == Parting::Asked && self.connection.in_flight() == 0)
    }

    pub(super) fn send(&mut self, pending: &mut Pending) -> Result<(), RequestError> {
        pending.start(&mut self.connection);
        self.connection.send(&mut self.transport, pending)?;
        if self.parting == Parting::Asked && self.connection.disconnect(&mut self.transport)? {
            self.transport.finish_sending();
            self.parting = Parting::Told(now().saturating_add(self.timeout));
        }
        Ok(())
    }

    pub(super) fn exchange(&mut self, pending: &mut Pending) -> Result<(), RequestError> {
        let sent = self.send(pending);
        self.connection.receive(&mut self.transport, pending).and(sent)?;
        match self.parting {
            Parting::Told(deadline) if now() >= deadline => {
                Err(RequestError::new(ErrorKind::TimedOut, &"the NBD server did not hang up"))
            }
            _ => self.connection.check_time(now(), self.timeout),
        }
    }
}
