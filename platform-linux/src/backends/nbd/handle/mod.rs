//! [`Handle`]: one NBD connection, with the same states and checks as a libnbd handle.

mod commands;
mod connect;
mod session;
mod table;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::io::Errno;
use session::Session;
use table::CommandTable;
pub use table::Finished;

use super::dialer::Dialer;
use super::{Export, Framing, Options, Strict};
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::{Error, ErrorKind, RequestError, Result, Status};

/// The longest sleep between two checks for time-outs.
const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(200);
const HAS_NEGOTIATED: [State; 3] = [State::Negotiating, State::Connected, State::ShutDown];

/// The state of a [`Handle`]. Commands are allowed only in [`Connected`](Self::Connected).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// The handle has not started to connect.
    Created,
    /// The connection or the handshake is in progress.
    Connecting,
    /// The handshake waits for the caller to send an option, because of [`Options::negotiate`].
    Negotiating,
    /// The transmission phase: the handle accepts commands.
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

/// The result of the handshake, which can still be queried after a shutdown.
#[derive(Clone, Copy, Debug)]
struct Negotiated {
    export: Option<Export>,
    framing: Framing,
    uses_tls: bool,
}

/// A client that sends NBD commands unmodified: it never splits, emulates or resends them.
///
/// A handle connects only once. Most methods block until the server replies. After one that does
/// not, call [`poll`](Self::poll) to make progress, or [`advance`](Self::advance) from an event
/// loop.
#[derive(Debug)]
pub struct Handle {
    options: Options,
    strict: Strict,
    phase: Phase,
    negotiated: Negotiated,
    commands: CommandTable,
}

impl Default for Handle {
    fn default() -> Self {
        Self::new()
    }
}

impl Handle {
    /// Creates an unconnected handle with every [`Strict`] check enabled.
    pub fn new() -> Self {
        Self {
            options: Options::default(),
            strict: Strict::all(),
            phase: Phase::Created,
            negotiated: Negotiated { export: None, framing: Framing::Simple, uses_tls: false },
            commands: CommandTable::default(),
        }
    }

    /// The current state.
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

    /// Checks that the handle is in one of `states`.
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

    /// The settings, for modification. While negotiating, only changes to the export name, the
    /// metadata contexts and the command time-out still have an effect.
    ///
    /// # Errors
    /// The handle is neither in [`State::Created`] nor negotiating.
    pub fn options_mut(&mut self) -> Result<&mut Options> {
        self.require(&[State::Created, State::Negotiating])?;
        Ok(&mut self.options)
    }

    /// The checks that are made before a command is sent.
    pub fn strict(&self) -> Strict {
        self.strict
    }

    /// Selects the checks to make. A command that passes them is sent, and the server may still
    /// reject it.
    pub fn set_strict(&mut self, checks: Strict) {
        self.strict = checks;
    }

    /// The export's size, capabilities and block sizes.
    ///
    /// # Errors
    /// The server has not described an export yet, or the handle is dead.
    pub fn export(&self) -> Result<&Export> {
        self.require(&HAS_NEGOTIATED)?;
        let unknown = || Error::new(ErrorKind::InvalidInput, "no export has been described yet");
        self.negotiated.export.as_ref().ok_or_else(unknown)
    }

    /// The negotiated header format. Only [`Framing::Extended`] allows a count of 4 GiB or more.
    ///
    /// # Errors
    /// The handle has not connected or is still connecting, or is dead.
    pub fn framing(&self) -> Result<Framing> {
        self.require(&HAS_NEGOTIATED).map(|()| self.negotiated.framing)
    }

    /// Whether the connection is encrypted.
    ///
    /// # Errors
    /// The handle has not connected or is still connecting, or is dead.
    pub fn uses_tls(&self) -> Result<bool> {
        self.require(&HAS_NEGOTIATED).map(|()| self.negotiated.uses_tls)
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
        let has_output = match &self.phase {
            Phase::Connecting(dialer) => dialer.handshake.wants_to_send(),
            Phase::Connected(session) => session.wants_to_send(&self.commands),
            _ => false,
        };
        has_output || self.transport().is_some_and(Transport::wants_to_send)
    }

    /// Whether a command is partly sent, or a reply partly received.
    pub fn is_mid_message(&self) -> bool {
        matches!(&self.phase, Phase::Connected(session) if session.connection.is_mid_message())
    }

    /// Sends and receives as much as possible without blocking, and checks for time-outs.
    ///
    /// # Errors
    /// The handle is neither connecting nor connected, or the connection fails or times out, which
    /// also fails every command.
    pub fn advance(&mut self) -> Result<()> {
        match &mut self.phase {
            Phase::Connecting(_) => self.advance_handshake(),
            Phase::Connected(_) => self.with_session(Session::exchange),
            _ => Err(self.wrong_state()),
        }
    }

    /// Sends queued commands if there are any. Otherwise waits until the socket is ready or the
    /// descriptor `extra_fd` is readable, and then calls [`advance`](Self::advance). Returns false
    /// if `timeout` passes first.
    ///
    /// # Errors
    /// As [`advance`](Self::advance).
    pub fn poll(
        &mut self,
        extra_fd: Option<BorrowedFd>,
        timeout: Option<Duration>,
    ) -> Result<bool> {
        self.require(&[State::Connecting, State::Connected])?;
        if matches!(&self.phase, Phase::Connected(session) if session.can_start(&self.commands)) {
            return self.with_session(Session::send).map(|()| true);
        }
        let deadline = Deadline::after(timeout.unwrap_or(Duration::MAX));
        while let Some(transport) = self.transport() {
            let sleep = deadline.remaining().min(TIMEOUT_CHECK_INTERVAL);
            let is_ready = transport.wait(self.wants_to_send(), extra_fd, sleep)?;
            let before = (self.state(), self.commands.finished.len());
            self.advance()?;
            if is_ready || before != (self.state(), self.commands.finished.len()) {
                break;
            }
            if deadline.has_expired() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
