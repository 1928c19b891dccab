//! One connection, with the states and checks that libnbd gives it.

mod commands;
mod connect;
mod pending;
mod session;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

pub use pending::Finished;
use pending::Pending;
use rustix::io::Errno;
use session::Session;

use super::dialer::Dialer;
use super::{Export, Framing, Options, Strict};
use crate::sys::clock::now;
use crate::sys::net::transport::Transport;
use crate::{Error, ErrorKind, RequestError, Result, Status};

/// The longest sleep between two looks for time-outs.
const TICK: Duration = Duration::from_millis(200);
const HAS_NEGOTIATED: [State; 3] = [State::Negotiating, State::Connected, State::ShutDown];

/// Where a [`Handle`] is in its life. Commands need [`Connected`](Self::Connected).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It has not started to connect.
    Created,
    /// It is connecting.
    Connecting,
    /// It waits for an option, because of [`Options::negotiate`].
    Negotiating,
    /// It takes commands.
    Connected,
    /// One side has closed the connection.
    ShutDown,
    /// The connection has failed.
    Dead,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Created => "not yet connected",
            Self::Connecting => "connecting",
            Self::Negotiating => "negotiating",
            Self::Connected => "connected",
            Self::ShutDown => "shut down",
            Self::Dead => "dead",
        })
    }
}

#[derive(Debug)]
enum Phase {
    Created,
    Connecting(Box<Dialer>),
    Negotiating(Box<Dialer>),
    Connected(Box<Session>),
    ShutDown,
    Dead,
}

/// What has been settled with the server. It outlasts the connection.
#[derive(Clone, Copy, Debug)]
struct Settled {
    export: Option<Export>,
    framing: Framing,
    uses_tls: bool,
}

/// A client that sends NBD's commands as they are: never split, emulated or sent again.
///
/// It connects once. Most methods wait for the server; those that do not leave the rest to
/// [`poll`](Self::poll), or to [`advance`](Self::advance) in an event loop.
#[derive(Debug)]
pub struct Handle {
    options: Options,
    strict: Strict,
    phase: Phase,
    settled: Settled,
    pending: Pending,
}

impl Default for Handle {
    fn default() -> Self {
        Self::new()
    }
}

impl Handle {
    /// A handle that has not connected, with every [`Strict`] check on.
    pub fn new() -> Self {
        Self {
            options: Options::default(),
            strict: Strict::all(),
            phase: Phase::Created,
            settled: Settled { export: None, framing: Framing::Simple, uses_tls: false },
            pending: Pending::default(),
        }
    }

    /// The state.
    pub fn state(&self) -> State {
        match self.phase {
            Phase::Created => State::Created,
            Phase::Connecting(_) => State::Connecting,
            Phase::Negotiating(_) => State::Negotiating,
            Phase::Connected(_) => State::Connected,
            Phase::ShutDown => State::ShutDown,
            Phase::Dead => State::Dead,
        }
    }

    /// Passes if the handle is in one of `states`.
    ///
    /// # Errors
    /// ENOTCONN if it has not started to connect, and EINVAL in any other wrong state.
    pub fn require(&self, states: &[State]) -> Result<()> {
        if states.contains(&self.state()) { Ok(()) } else { Err(self.wrong_state()) }
    }

    #[cold]
    fn wrong_state(&self) -> Error {
        let errno = if self.state() == State::Created { Errno::NOTCONN } else { Errno::INVAL };
        let error = RequestError::new(ErrorKind::InvalidInput, &"invalid state");
        let error = error.with_status(Status::Errno(errno.raw_os_error() as u16));
        Error::from(error).context(format_args!("the handle is {}", self.state()))
    }

    /// The settings.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The settings, to change. While negotiating, only the export, its contexts and the time-out
    /// of commands still matter.
    ///
    /// # Errors
    /// Unless the handle is new or negotiating.
    pub fn options_mut(&mut self) -> Result<&mut Options> {
        self.require(&[State::Created, State::Negotiating])?;
        Ok(&mut self.options)
    }

    /// The checks that are made before a command is sent.
    pub fn strict(&self) -> Strict {
        self.strict
    }

    /// Chooses the checks. What passes them is left for the server to judge.
    pub fn set_strict(&mut self, checks: Strict) {
        self.strict = checks;
    }

    /// The export's size, capabilities and block sizes.
    ///
    /// # Errors
    /// If the server has not described an export, or the handle is dead.
    pub fn export(&self) -> Result<&Export> {
        self.require(&HAS_NEGOTIATED)?;
        let unknown = || Error::new(ErrorKind::InvalidInput, "no export has been described yet");
        self.settled.export.as_ref().ok_or_else(unknown)
    }

    /// The form of requests. Only [`Framing::Extended`] carries a count of 4 GiB or more.
    ///
    /// # Errors
    /// If the handle has not negotiated, or is dead.
    pub fn framing(&self) -> Result<Framing> {
        self.require(&HAS_NEGOTIATED).map(|()| self.settled.framing)
    }

    /// Whether the connection is encrypted.
    ///
    /// # Errors
    /// If the handle has not negotiated, or is dead.
    pub fn uses_tls(&self) -> Result<bool> {
        self.require(&HAS_NEGOTIATED).map(|()| self.settled.uses_tls)
    }

    fn transport(&self) -> Option<&Transport> {
        match &self.phase {
            Phase::Connecting(dialer) | Phase::Negotiating(dialer) => Some(&dialer.transport),
            Phase::Connected(session) => Some(&session.transport),
            _ => None,
        }
    }

    /// The socket, for an event loop. It can change while connecting.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.transport().map(|transport| transport.socket.as_fd())
    }

    /// Whether an event loop should wait for the socket to be writable, as well as readable.
    pub fn wants_to_send(&self) -> bool {
        let has_bytes = match &self.phase {
            Phase::Connecting(dialer) => dialer.handshake.wants_to_send(),
            Phase::Connected(session) => session.wants_to_send(&self.pending),
            _ => false,
        };
        has_bytes || self.transport().is_some_and(Transport::wants_to_send)
    }

    /// Whether a command is partly sent, or a reply partly received.
    pub fn is_mid_message(&self) -> bool {
        matches!(&self.phase, Phase::Connected(session) if session.connection.is_mid_message())
    }

    /// Sends and receives what it can without waiting, and looks for time-outs.
    ///
    /// # Errors
    /// If the connection fails, which finishes every command, or there is none.
    pub fn advance(&mut self) -> Result<()> {
        match &mut self.phase {
            Phase::Connecting(_) => self.advance_handshake(),
            Phase::Connected(_) => self.transmit(Session::exchange),
            _ => Err(self.wrong_state()),
        }
    }

    /// Sends what is due, or else waits until the server or the descriptor `also` has something
    /// and advances. Returns false if `timeout` passes first.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    pub fn poll(&mut self, also: Option<BorrowedFd>, timeout: Option<Duration>) -> Result<bool> {
        self.require(&[State::Connecting, State::Connected])?;
        if matches!(&self.phase, Phase::Connected(session) if session.can_start(&self.pending)) {
            return self.transmit(Session::send).map(|()| true);
        }
        let deadline = timeout.map_or(Duration::MAX, |timeout| now().saturating_add(timeout));
        while let Some(transport) = self.transport() {
            let patience = deadline.saturating_sub(now()).min(TICK);
            let is_ready = transport.wait(self.wants_to_send(), also, patience)?;
            let before = (self.state(), self.pending.finished.len());
            self.advance()?;
            if is_ready || before != (self.state(), self.pending.finished.len()) {
                break;
            }
            if now() >= deadline {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
