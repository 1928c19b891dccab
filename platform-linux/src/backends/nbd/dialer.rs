//! Connects to an NBD server and runs the handshake, without blocking unless asked to.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use blkring_drivers::nbd::{Handshake, Notice, Pause};

use super::{Endpoint, Export, Listing, Options, TlsMode};
use crate::sys::deadline::Deadline;
use crate::sys::net::connect::{self, Connector, Destination};
use crate::sys::net::socket::Socket;
use crate::sys::net::tls;
use crate::sys::net::transport::Transport;
use crate::{Error, ErrorKind, RequestError, Result};

/// The most memory that a server's list of exports may occupy.
const MAX_LISTING_BYTES: usize = 16 << 20;

/// A server's resolved addresses and TLS configuration. Preparing them may block, so it is done
/// once, and every later connection or reconnection reuses them.
#[derive(Debug)]
pub(super) struct DialConfig {
    destination: Arc<Destination>,
    tls: Option<tls::Client>,
}

impl DialConfig {
    /// Reads the certificates and looks up the host. `endpoint` is `None` if the caller will supply
    /// a connected socket.
    pub(super) fn new(endpoint: Option<&Endpoint>, options: &Options) -> Result<Arc<Self>> {
        let wants_tls = options.preferences.tls != TlsMode::Disable;
        let tls = wants_tls.then(|| tls_client(options, endpoint.and_then(Endpoint::host)));
        Ok(Arc::new(Self {
            tls: tls.transpose()?,
            destination: Arc::new(Destination {
                addresses: endpoint.map_or(Ok(Vec::new()), Endpoint::resolve)?,
                name: endpoint.map(ToString::to_string).unwrap_or_default(),
            }),
        }))
    }
}

/// The TLS configuration that `options` select. `host` is `None` for a Unix socket.
fn tls_client(options: &Options, host: Option<&str>) -> Result<tls::Client> {
    let directory = options.tls_certificates.clone().or_else(default_certificate_directory);
    // The zone of an IPv6 address, after `%`, is not part of the name in a certificate.
    let host = host.and_then(|host| host.split('%').next());
    let host_name = options.tls_hostname.as_deref().or(host);
    tls::Client::new(directory.as_deref(), host_name, options.tls_verify_peer)
}

/// The first of libnbd's default directories that has certificate authorities.
fn default_certificate_directory() -> Option<PathBuf> {
    let in_home = std::env::home_dir().map(|home| home.join(".pki/libnbd"));
    in_home.into_iter().chain(["/etc/pki/libnbd".into()]).find(|path| tls::has_authorities(path))
}

/// Connects to the server of an NBD URI, and runs the handshake until the client may send an option.
#[cfg(feature = "remote")]
pub(crate) fn negotiate(uri: &crate::Uri) -> Result<Transport> {
    let mut options = Options::default();
    options.preferences.structured_replies = false;
    let endpoint = super::uri::apply(uri, &mut options)?;
    let mut dialer = Dialer::new(DialConfig::new(Some(&endpoint), &options)?, &options, None)?;
    dialer.run(Dialer::step).inspect_err(|_| dialer.disconnect())?;
    Ok(dialer.transport)
}

/// The text that a server has sent in its replies to options.
#[derive(Debug, Default)]
pub(super) struct ServerMessages {
    pub(super) listings: Vec<Listing>,
    listing_bytes: usize,
    pub(super) description: String,
    error_message: String,
}

impl ServerMessages {
    fn record(&mut self, notice: Notice) {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match notice {
            Notice::Listed { name, description } => {
                self.listing_bytes += size_of::<Listing>() + name.len() + description.len();
                let (name, description) = (text(name), text(description));
                self.listings.push(Listing { name, description, export: None });
            }
            Notice::Description(description) => self.description = text(description),
            Notice::Refusal(message) => self.error_message = text(message),
            _ => {}
        }
    }
}

/// A connection that is being established, or whose handshake is in progress.
#[derive(Debug)]
pub(super) struct Dialer {
    config: Arc<DialConfig>,
    /// `None` if the caller supplied a connected socket.
    connector: Option<Connector>,
    pub(super) transport: Transport,
    pub(super) handshake: Box<Handshake>,
    pub(super) messages: ServerMessages,
    timeout: Duration,
    deadline: Deadline<'static>,
}

impl Dialer {
    /// Starts the handshake on `socket`, or starts to connect if there is none.
    pub(super) fn new(
        config: Arc<DialConfig>,
        options: &Options,
        socket: Option<Socket>,
    ) -> Result<Self> {
        let (connector, socket) = match socket {
            Some(socket) => (None, socket),
            None => {
                let (connector, socket) = Connector::start(config.destination.clone())?;
                (Some(connector), socket)
            }
        };
        Ok(Self {
            config,
            connector,
            transport: Transport::plain(socket),
            handshake: Box::new(Handshake::new(options.preferences)),
            messages: ServerMessages::default(),
            timeout: options.connect_timeout,
            deadline: Deadline::after(options.connect_timeout).waiting_for("the NBD server"),
        })
    }

    /// Makes as much progress as possible without blocking. Returns the state in which the handshake
    /// has paused, or `None` if the caller must wait for the socket.
    ///
    /// An NBD server sends first, so its greeting or a failure to connect makes the socket readable.
    pub(super) fn step(&mut self) -> Result<Option<Pause>> {
        if let Some(connector) = &mut self.connector
            && !connector.poll(&mut self.transport.socket)?
        {
            return self.deadline.check().map(|()| None);
        }
        loop {
            let listed_before = self.messages.listings.len();
            let result =
                self.handshake.exchange(&mut self.transport, |it| self.messages.record(it));
            if self.messages.listing_bytes > MAX_LISTING_BYTES {
                let message = "the NBD server's list of exports exceeds 16 MiB";
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
            match result.map_err(|error| self.add_details(error))? {
                Some(Pause::StartTls) => self.start_tls()?,
                Some(pause) => return Ok(Some(pause)),
                None => {
                    self.deadline.check()?;
                    // An exchange does bounded work, so it can stop in the middle of a long list.
                    // The rest may be buffered in TLS, where it does not make the socket readable.
                    if self.messages.listings.len() == listed_before {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Like [`step`](Self::step), but also selects the export named in `options`, and returns it
    /// once the handshake is complete.
    pub(super) fn step_to_export(&mut self, options: &Options) -> Result<Option<Export>> {
        loop {
            let result = match self.step() {
                Ok(None) => return Ok(None),
                Ok(Some(Pause::Ready(export))) => return Ok(Some(export)),
                Ok(Some(_)) => self.go(options),
                Err(error) => Err(error),
            };
            result.inspect_err(|_| self.disconnect())?;
        }
    }

    /// Sends `NBD_OPT_ABORT` if the handshake is waiting for an option, as the protocol requires of
    /// a client that gives up. It does not block.
    pub(super) fn disconnect(&mut self) {
        if self.handshake.abort().is_ok() {
            // If this fails, the server has already closed the connection.
            let _ = self.handshake.exchange(&mut self.transport, |_| {});
            self.transport.finish_sending();
        }
    }

    /// Starts to select the export and the metadata contexts named in `options`.
    pub(super) fn go(&mut self, options: &Options) -> Result<()> {
        let contexts: Vec<_> = options.contexts.iter().map(String::as_bytes).collect();
        Ok(self.handshake.go(options.export.as_bytes(), &contexts)?)
    }

    /// Calls `step` until it returns a value, sleeping on the socket between calls.
    pub(super) fn run<T>(&mut self, step: impl Fn(&mut Self) -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(value) = step(self)? {
                return Ok(value);
            }
            let timeout = self.deadline.remaining().min(connect::POLL_INTERVAL);
            self.transport.wait(self.handshake.wants_to_send(), None, timeout)?;
        }
    }

    /// Sends the option that `start` begins, and waits for its replies with a new deadline.
    pub(super) fn run_option(
        &mut self,
        start: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Pause> {
        start(self)?;
        self.messages = ServerMessages::default();
        self.deadline = Deadline::after(self.timeout).waiting_for("a reply to an NBD option");
        self.run(Self::step)
    }

    fn start_tls(&mut self) -> Result<()> {
        let client = self.config.tls.as_ref().ok_or(ErrorKind::Unsupported)?;
        self.transport.tls = Some(Box::new(client.start()?));
        self.handshake.tls_started();
        Ok(())
    }

    /// Appends the reason that TLS or the server gave, if any, to a handshake error.
    fn add_details(&self, cause: RequestError) -> Error {
        let error = self.transport.explain(cause);
        match self.messages.error_message.as_str() {
            "" => error,
            message => error.hint(format_args!("it says {message:.200?}")),
        }
    }
}
