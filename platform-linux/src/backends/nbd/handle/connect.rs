//! Connecting a handle, and option negotiation.

use std::ffi::OsStr;
use std::mem;
use std::os::fd::OwnedFd;

use blkring_drivers::nbd::Pause;

use super::session::{DisconnectState, Session};
use super::{Handle, Negotiated, Phase, State};
use crate::backends::nbd::dialer::{DialConfig, Dialer};
use crate::backends::nbd::memory::new_connection;
use crate::backends::nbd::{Endpoint, Listing, Options, uri};
use crate::sys::net::socket::Socket;
use crate::{Error, ErrorKind, Result};

/// URI keys that only a device implements. A handle rejects them rather than ignore them.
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
    /// The URI is invalid, which leaves the handle unchanged, or an error of
    /// [`start_connect`](Self::start_connect).
    pub fn start_connect_uri(&mut self, uri: impl AsRef<OsStr>) -> Result<()> {
        self.require(&[State::Created])?;
        let mut options = self.options.clone();
        let uri = uri::parse(uri.as_ref())?;
        if let Some(key) = DEVICE_KEYS.iter().find(|key| uri.get(key).is_some()) {
            let message = format!("{key} applies to a device, not to an NBD handle");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let endpoint = uri::apply(&uri, &mut options)?;
        self.options = options;
        self.start_connect(&endpoint)
    }

    /// Starts to connect. This blocks only to look up a host name and to read certificates.
    ///
    /// # Errors
    /// The handle is not in [`State::Created`]. Or the host or the certificates cannot be found, or
    /// the connection is refused at once; each of these leaves the handle dead.
    pub fn start_connect(&mut self, endpoint: &Endpoint) -> Result<()> {
        self.start(|options| Dialer::new(DialConfig::new(Some(endpoint), options)?, options, None))
    }

    /// Starts the handshake on a socket that is connected to a server.
    ///
    /// # Errors
    /// As [`start_connect`](Self::start_connect).
    pub fn start_on_socket(&mut self, socket: OwnedFd) -> Result<()> {
        self.start(|options| {
            Dialer::new(DialConfig::new(None, options)?, options, Some(Socket::adopt(socket)?))
        })
    }

    /// Blocks until the handle is no longer connecting.
    ///
    /// # Errors
    /// Connecting or the handshake fails or times out, which leaves the handle dead.
    pub fn finish_connect(&mut self) -> Result<()> {
        while self.state() == State::Connecting {
            self.poll(None, None)?;
        }
        Ok(())
    }

    /// Lists the server's exports (`NBD_OPT_LIST`).
    ///
    /// # Errors
    /// The handle is not negotiating, the server refuses the option, or the connection fails. After
    /// a refusal the handle is still negotiating.
    pub fn list(&mut self) -> Result<Vec<Listing>> {
        self.run_option(|dialer, _| Ok(dialer.handshake.list()?))?;
        let Phase::Negotiating(dialer) = &mut self.phase else { return Err(self.wrong_state()) };
        Ok(mem::take(&mut dialer.messages.listings))
    }

    /// Queries the export named in the options (`NBD_OPT_INFO`). [`export`](Self::export) then
    /// returns the answer.
    ///
    /// # Errors
    /// As [`list`](Self::list).
    pub fn info(&mut self) -> Result<()> {
        self.run_option(|dialer, options| Ok(dialer.handshake.info(options.export.as_bytes())?))
    }

    /// Selects the export named in the options (`NBD_OPT_GO`), which connects the handle.
    ///
    /// # Errors
    /// As [`list`](Self::list).
    pub fn go(&mut self) -> Result<()> {
        self.run_option(Dialer::go)
    }

    /// Ends the negotiation (`NBD_OPT_ABORT`), which shuts the handle down.
    ///
    /// # Errors
    /// The handle is not negotiating, or the connection fails.
    pub fn abort(&mut self) -> Result<()> {
        self.run_option(|dialer, _| Ok(dialer.handshake.abort()?))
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
            Ok(()) => self.update_phase(),
            Err(_) => {
                dialer.disconnect();
                self.phase = Phase::Dead;
                outcome
            }
        }
    }

    fn run_option(
        &mut self,
        option: impl FnOnce(&mut Dialer, &Options) -> Result<()>,
    ) -> Result<()> {
        let Phase::Negotiating(dialer) = &mut self.phase else { return Err(self.wrong_state()) };
        let outcome = dialer.run_option(|dialer| option(dialer, &self.options));
        if outcome.is_err() && dialer.handshake.paused_at() != Some(Pause::Negotiating) {
            self.phase = Phase::Dead;
        }
        self.update_phase().and(outcome.map(drop))
    }

    /// Moves to the phase that the handshake has reached.
    fn update_phase(&mut self) -> Result<()> {
        let (Phase::Connecting(mut dialer) | Phase::Negotiating(mut dialer)) =
            mem::replace(&mut self.phase, Phase::Dead)
        else {
            return Ok(());
        };
        self.negotiated = Negotiated {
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
                disconnect_state: DisconnectState::NotRequested,
            })),
            _ => {
                dialer.transport.finish_sending();
                Phase::ShutDown
            }
        };
        Ok(())
    }
}
