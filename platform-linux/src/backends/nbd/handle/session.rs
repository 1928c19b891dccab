//! The transmission phase of a handle, including the soft disconnect that ends it.

use std::time::Duration;

use blkring_drivers::nbd::Connection;

use super::table::CommandTable;
use crate::backends::nbd::memory::HeapMemory;
use crate::sys::clock::now;
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::{ErrorKind, RequestError};

/// The progress of a soft disconnect.
#[derive(Clone, Copy, Debug)]
pub(super) enum DisconnectState {
    NotRequested,
    /// `NBD_CMD_DISC` will be sent once the commands in flight have finished.
    Requested,
    /// `NBD_CMD_DISC` has been sent. The server must close its end by this deadline.
    Sent(Deadline<'static>),
}

#[derive(Debug)]
pub(super) struct Session {
    pub(super) transport: Transport,
    pub(super) connection: Connection<HeapMemory>,
    pub(super) timeout: Duration,
    pub(super) disconnect_state: DisconnectState,
}

impl Session {
    fn is_disconnect_requested(&self) -> bool {
        matches!(self.disconnect_state, DisconnectState::Requested)
    }

    pub(super) fn is_busy(&self, commands: &CommandTable) -> bool {
        self.connection.in_flight() > 0 || commands.has_backlog()
    }

    pub(super) fn can_start(&self, commands: &CommandTable) -> bool {
        commands.has_backlog() && (self.connection.in_flight() as usize) < self.connection.depth()
    }

    pub(super) fn wants_to_send(&self, commands: &CommandTable) -> bool {
        self.connection.wants_to_send()
            || self.can_start(commands)
            || (self.is_disconnect_requested() && self.connection.in_flight() == 0)
    }

    pub(super) fn send(&mut self, commands: &mut CommandTable) -> Result<(), RequestError> {
        commands.start(&mut self.connection);
        self.connection.send(&mut self.transport, commands)?;
        if self.is_disconnect_requested() && self.connection.disconnect(&mut self.transport)? {
            self.transport.finish_sending();
            self.disconnect_state = DisconnectState::Sent(Deadline::after(self.timeout));
        }
        Ok(())
    }

    pub(super) fn exchange(&mut self, commands: &mut CommandTable) -> Result<(), RequestError> {
        let sent = self.send(commands);
        self.connection.receive(&mut self.transport, commands).and(sent)?;
        match self.disconnect_state {
            DisconnectState::Sent(deadline) if deadline.has_expired() => {
                let detail = &"timed out waiting for the NBD server to close the connection";
                Err(RequestError::new(ErrorKind::TimedOut, detail))
            }
            _ => self.connection.check_time(now(), self.timeout),
        }
    }
}
