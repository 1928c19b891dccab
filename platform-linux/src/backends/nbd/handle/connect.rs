//! Connecting and negotiating.

use std::ffi::OsStr;
use std::mem;
use std::os::fd::OwnedFd;

use blkring_drivers::nbd::Pause;

use super::session::{Parting, Session};
use super::{Handle, Phase, Settled, State};
use crate::backends::nbd::dialer::{Dialer, Route};
use crate::backends::nbd::memory::new_connection;
use crate::backends::nbd::{Endpoint, Listing, Options, uri};
use crate::sys::net::socket::Socket;
use crate::{Error, ErrorKind, Result, Uri};

/// Keys whose promise a handle would not keep.
const DEVICE_KEYS: [&str; 3] = ["read-only", "reconnect", "reconnect-timeout"];

impl Handle {
    /// Connects to an NBD URI.
    ///
    /// # Errors
    /// As [`start_connect_uri`](Self::start_connect_uri) and [`finish_connect`](Self::finish_connect).
    pub fn connect_uri(&mut self, uri: impl AsRef<OsStr>) -> Result<()> {
        self.start_connect_uri(uri)?;
        self.finish_connect()
    }

    /// Starts to connect to an NBD URI.
    ///
    /// # Errors
    /// If the URI is wrong, which changes nothing, or as [`start_connect`](Self::start_connect).
    pub fn start_connect_uri(&mut self, uri: impl AsRef<OsStr>) -> Result<()> {
        self.require(&[State::Created])?;
        let mut options = self.options.clone();
        let uri = Uri::parse(uri)?;
        if let Some(key) = DEVICE_KEYS.iter().find(|key| uri.get(key).is_some()) {
            let message = format!("{key} applies to a device, not to an NBD handle");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let endpoint = uri::apply(&uri, &mut options)?;
        self.options = options;
        self.start_connect(&endpoint)
    }

    /// Starts to connect. Only looking up a host name blocks.
    ///
    /// # Errors
    /// If the handle is not new. If the host or the certificates cannot be found, or the connection
    /// is refused at once, the handle is dead.
    pub fn start_connect(&mut self, endpoint: &Endpoint) -> Result<()> {
        self.start(|options| Dialer::new(Route::new(Some(endpoint), options)?, options, None))
    }

    /// Starts the handshake on a socket that is connected to a server.
    ///
    /// # Errors
    /// As [`start_connect`](Self::start_connect).
    pub fn start_on_socket(&mut self, socket: OwnedFd) -> Result<()> {
        self.start(|options| {
            Dialer::new(Route::new(None, options)?, options, Some(Socket::adopt(socket)?))
        })
    }

    /// Waits while the handle is connecting.
    ///
    /// # Errors
    /// If connecting fails, which leaves the handle dead.
    pub fn finish_connect(&mut self) -> Result<()> {
        while self.state() == State::Connecting {
            self.poll(None, None)?;
        }
        Ok(())
    }

    /// Asks for the server's exports.
    ///
    /// # Errors
    /// If the handle is not negotiating, or the server refuses, in which case it still is.
    pub fn list(&mut self) -> Result<Vec<Listing>> {
        self.ask(|dialer, _| Ok(dialer.handshake.list()?))?;
        let Phase::Negotiating(dialer) = &mut self.phase else { return Err(self.wrong_state()) };
        Ok(mem::take(&mut dialer.heard.listings))
    }

    /// Asks about the export that the options name; [`export`](Self::export) has the answer.
    ///
    /// # Errors
    /// As [`list`](Self::list).
    pub fn info(&mut self) -> Result<()> {
        self.ask(|dialer, options| Ok(dialer.handshake.info(options.export.as_bytes())?))
    }

    /// Selects the export that the options name, which connects the handle.
    ///
    /// # Errors
    /// As [`list`](Self::list).
    pub fn go(&mut self) -> Result<()> {
        self.ask(Dialer::go)
    }

    /// Ends the negotiation, which shuts the handle down.
    ///
    /// # Errors
    /// If the handle is not negotiating.
    pub fn abort(&mut self) -> Result<()> {
        self.ask(|dialer, _| Ok(dialer.handshake.abort()?))
    }

    fn start(&mut self, dial: impl FnOnce(&Options) -> Result<Dialer>) -> Result<()> {
        self.require(&[State::Created])?;
        self.phase = Phase::Dead;
        self.phase = Phase::Connecting(Box::new(dial(&self.options)?));
        Ok(())
    }

    pub(super) fn advance_handshake(&mut self) -> Result<()> {
        let Phase::Connecting(dialer) = &mut self.phase else { return Ok(()) };
        let outcome = match self.options.negotiate {
            true => dialer.step().map(drop),
            false => dialer.step_to_export(&self.options).map(drop),
        };
        match outcome {
            Ok(()) if dialer.handshake.paused_at().is_none() => Ok(()),
            Ok(()) => self.follow_handshake(),
            Err(_) => {
                dialer.take_leave();
                self.phase = Phase::Dead;
                outcome
            }
        }
    }

    fn ask(&mut self, option: impl FnOnce(&mut Dialer, &Options) -> Result<()>) -> Result<()> {
        let Phase::Negotiating(dialer) = &mut self.phase else { return Err(self.wrong_state()) };
        let outcome = dialer.ask(|dialer| option(dialer, &self.options));
        if outcome.is_err() && dialer.handshake.paused_at() != Some(Pause::Negotiating) {
            self.phase = Phase::Dead;
        }
        self.follow_handshake().and(outcome.map(drop))
    }

    /// Moves to the phase that the handshake has reached.
    fn follow_handshake(&mut self) -> Result<()> {
        let (Phase::Connecting(mut dialer) | Phase::Negotiating(mut dialer)) =
            mem::replace(&mut self.phase, Phase::Dead)
        else {
            return Ok(());
        };
        self.settled = Settled {
            export: dialer.handshake.export().copied(),
            framing: dialer.handshake.framing(),
            uses_tls: dialer.transport.tls.is_some(),
        };
        self.phase = match dialer.handshake.paused_at() {
            Some(Pause::Negotiating) => Phase::Negotiating(dialer),
            Some(Pause::Ready(export)) => Phase::Connected(Box::new(Session {
                transport: dialer.transport,
                connection: new_connection(export)?,
                timeout: self.options.timeout,
                parting: Parting::NotAsked,
            })),
            _ => {
                dialer.transport.finish_sending();
                Phase::ShutDown
            }
        };
        Ok(())
    }
}
