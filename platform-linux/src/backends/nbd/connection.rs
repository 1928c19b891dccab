//! The connection under a queue's driver, and the state machine that reconnects it.

use std::sync::Arc;
use std::time::Duration;

use blkring_drivers::nbd::{Link, Stream};

use super::dialer::{DialConfig, Dialer};
use super::{Export, Options};
use crate::backend::Waker;
use crate::sys::clock::now;
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::{ErrorKind, RequestError};

const RETRY_DELAY: Duration = Duration::from_millis(100);

/// The parameters for connecting to one export.
#[derive(Debug)]
pub(super) struct Target {
    pub(super) dial_config: Arc<DialConfig>,
    pub(super) options: Options,
    /// How long to keep trying to reconnect, or `None` if reconnection is off.
    pub(super) reconnect_timeout: Option<Duration>,
}

#[derive(Debug)]
enum Phase {
    /// `transport` is in use.
    Up,
    /// The server has begun to close `transport`. Until it has, it may still execute writes that
    /// were sent on it.
    Draining,
    /// Waiting before the next attempt to connect.
    RetryDelay(Deadline<'static>),
    /// Connecting, or running the handshake.
    Dialing(Box<Dialer>),
}

#[derive(Debug)]
pub(super) struct SocketConnection {
    target: Arc<Target>,
    pub(super) transport: Transport,
    phase: Phase,
    /// When to stop trying to reconnect. It is set each time the connection is lost.
    reconnect_deadline: Deadline<'static>,
    /// The total number of bytes received. It wraps around.
    pub(super) received_bytes: usize,
}

impl SocketConnection {
    pub(super) fn new(target: Arc<Target>, transport: Transport) -> Self {
        Self {
            target,
            transport,
            phase: Phase::Up,
            reconnect_deadline: Deadline::after(Duration::ZERO),
            received_bytes: 0,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Up)
    }

    /// The descriptor to sleep on. There is none between attempts; the queue's next tick ends that
    /// wait.
    pub(super) fn waker(&self, has_requests_to_send: bool) -> Option<Waker> {
        let (transport, has_output) = match &self.phase {
            Phase::Up => (&self.transport, has_requests_to_send),
            Phase::Draining => return Some(Waker::shared_readable(self.transport.socket.fd())),
            Phase::RetryDelay(_) => return None,
            Phase::Dialing(dialer) => (&dialer.transport, dialer.handshake.wants_to_send()),
        };
        let waker = Waker::shared_readable(transport.socket.fd());
        Some(waker.or_writable(has_output || transport.wants_to_send()))
    }

    fn dial(&mut self) -> crate::Result<Option<Export>> {
        let Target { dial_config, options, .. } = &*self.target;
        let mut dialer = match std::mem::replace(&mut self.phase, Phase::Up) {
            Phase::Dialing(dialer) => dialer,
            _ => Box::new(Dialer::new(dial_config.clone(), options, None)?),
        };
        let export = dialer.step_to_export(options)?;
        match export {
            Some(_) => self.transport = dialer.transport,
            None => self.phase = Phase::Dialing(dialer),
        }
        Ok(export)
    }
}

impl Stream for SocketConnection {
    #[inline]
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        Stream::send(&mut self.transport, parts)
    }

    #[inline]
    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, RequestError> {
        let bytes = Stream::receive(&mut self.transport, first, second)?;
        self.received_bytes = self.received_bytes.wrapping_add(bytes);
        Ok(bytes)
    }
}

impl Link for SocketConnection {
    fn now(&self) -> Duration {
        now()
    }

    fn late_reply_timeout(&self) -> Duration {
        self.target.reconnect_timeout.unwrap_or_default()
    }

    fn lost(&mut self, changes_in_doubt: bool) -> bool {
        self.transport.finish_sending();
        let Some(timeout) = self.target.reconnect_timeout else { return false };
        self.reconnect_deadline = Deadline::after(timeout);
        if changes_in_doubt {
            self.phase = Phase::Draining;
        } else {
            // Make the server's pending sends fail. One that serves a single client at a time must
            // finish with the old connection before it accepts the new one.
            self.transport.socket.finish_receiving();
            self.phase = Phase::RetryDelay(Deadline::after(Duration::ZERO));
        }
        true
    }

    fn reconnect(&mut self) -> Result<Option<Export>, RequestError> {
        let has_timed_out = self.reconnect_deadline.has_expired();
        let give_up = |detail| Err(RequestError::new(ErrorKind::Gone, detail));
        match self.phase {
            Phase::Draining => match self.transport.socket.drain() {
                Ok(true) => {}
                Ok(false) if !has_timed_out => return Ok(None),
                _ => {
                    return give_up(&"the NBD server may still be writing on the lost connection");
                }
            },
            _ if has_timed_out => {
                return give_up(&"the NBD server did not come back within reconnect-timeout");
            }
            Phase::RetryDelay(delay) if !delay.has_expired() => return Ok(None),
            _ => {}
        }
        self.dial().or_else(|error| {
            log::debug!("cannot reconnect: {error}");
            self.phase = Phase::RetryDelay(Deadline::after(RETRY_DELAY));
            Ok(None)
        })
    }
}

impl Drop for SocketConnection {
    fn drop(&mut self) {
        self.transport.finish_sending();
    }
}
