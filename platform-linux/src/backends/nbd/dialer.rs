//! Connects and negotiates, a step at a time.

use std::sync::Arc;
use std::time::Duration;

use blkring_drivers::nbd::{Handshake, Notice, Pause};

use super::{Endpoint, Export, Listing, Options, TlsMode};
use crate::sys::clock::now;
use crate::sys::net::socket::{Address, Socket};
use crate::sys::net::tls;
use crate::sys::net::transport::Transport;
use crate::{Context, Error, ErrorKind, RequestError, Result};

/// How long a silent address is given while there are others to try.
const PATIENCE_PER_ADDRESS: Duration = Duration::from_secs(3);
/// The most memory that a server's list of exports may take.
const MAX_LISTING_BYTES: usize = 16 << 20;

/// All that is needed to reach a server, again and again, without blocking.
#[derive(Debug)]
pub(super) struct Route {
    addresses: Vec<Address>,
    tls: Option<tls::Client>,
    /// The server, for messages.
    name: String,
}

impl Route {
    /// Looks up the host and reads the certificates. Without an endpoint, the socket is given.
    pub(super) fn new(endpoint: Option<&Endpoint>, options: &Options) -> Result<Arc<Self>> {
        let wants_tls = options.preferences.tls != TlsMode::Disable;
        let tls = wants_tls.then(|| tls::Client::new(options, endpoint.and_then(Endpoint::host)));
        Ok(Arc::new(Self {
            tls: tls.transpose()?,
            addresses: endpoint.map_or(Ok(Vec::new()), Endpoint::resolve)?,
            name: endpoint.map(ToString::to_string).unwrap_or_default(),
        }))
    }

    /// Starts on the first address from `*next` on that does not fail at once.
    fn connect(&self, next: &mut usize) -> Result<Transport> {
        let mut outcome = Err(RequestError::new(ErrorKind::NotFound, &"the host has no address"));
        while let (Err(_), Some(address)) = (&outcome, self.addresses.get(*next)) {
            outcome = Socket::connect(address);
            *next += 1;
        }
        outcome.map(Transport::plain).context(format_args!("cannot connect to {}", self.name))
    }
}

/// A connection to the server of an NBD URI, on which the next thing to send is an option.
#[cfg(feature = "remote")]
pub(crate) fn negotiate(uri: &crate::Uri) -> Result<Transport> {
    let mut options = Options::default();
    options.preferences.structured_replies = false;
    let endpoint = super::uri::apply(uri, &mut options)?;
    let mut dialer = Dialer::new(Route::new(Some(&endpoint), &options)?, &options, None)?;
    dialer.run(Dialer::step).inspect_err(|_| dialer.take_leave())?;
    Ok(dialer.transport)
}

/// The text that a server has sent.
#[derive(Debug, Default)]
pub(super) struct Heard {
    pub(super) listings: Vec<Listing>,
    listing_bytes: usize,
    pub(super) description: String,
    refusal: String,
}

impl Heard {
    fn note(&mut self, notice: Notice) {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match notice {
            Notice::Listed { name, description } => {
                self.listing_bytes += size_of::<Listing>() + name.len() + description.len();
                let (name, description) = (text(name), text(description));
                self.listings.push(Listing { name, description, export: None });
            }
            Notice::Description(description) => self.description = text(description),
            Notice::Refusal(reason) => self.refusal = text(reason),
            _ => {}
        }
    }
}

/// A connection whose handshake is under way.
#[derive(Debug)]
pub(super) struct Dialer {
    route: Arc<Route>,
    pub(super) transport: Transport,
    pub(super) handshake: Box<Handshake>,
    pub(super) heard: Heard,
    /// The index of the address after the one in use.
    pub(super) next_address: usize,
    is_connected: bool,
    timeout: Duration,
    deadline: Duration,
    address_deadline: Duration,
}

impl Dialer {
    /// Starts on `socket`, or else on the route's addresses.
    pub(super) fn new(
        route: Arc<Route>,
        options: &Options,
        socket: Option<Socket>,
    ) -> Result<Self> {
        let (mut next_address, is_connected) = (0, socket.is_some());
        let transport = match socket {
            Some(socket) => Transport::plain(socket),
            None => route.connect(&mut next_address)?,
        };
        Ok(Self {
            route,
            transport,
            handshake: Box::new(Handshake::new(options.preferences)),
            heard: Heard::default(),
            next_address,
            is_connected,
            timeout: options.connect_timeout,
            deadline: now().saturating_add(options.connect_timeout),
            address_deadline: now() + PATIENCE_PER_ADDRESS,
        })
    }

    /// Does what can be done without waiting. Gives `None` if more is due from the server.
    pub(super) fn step(&mut self) -> Result<Option<Pause>> {
        loop {
            let was_connected = self.is_connected || self.transport.socket.is_connected();
            let listed = self.heard.listings.len();
            let outcome = self.handshake.exchange(&mut self.transport, |it| self.heard.note(it));
            self.is_connected = was_connected || self.transport.socket.is_connected();
            let has_others = !self.is_connected && self.next_address < self.route.addresses.len();
            match outcome {
                _ if self.heard.listing_bytes > MAX_LISTING_BYTES => {
                    let message = "the NBD server's list of exports exceeds 16 MiB";
                    return Err(Error::new(ErrorKind::TooLarge, message));
                }
                Ok(Some(Pause::StartTls)) => self.start_tls()?,
                Ok(None) if now() >= self.deadline => {
                    let message = format!("the NBD server did not answer in {:?}", self.timeout);
                    return Err(Error::new(ErrorKind::TimedOut, message));
                }
                Ok(None) if has_others && now() >= self.address_deadline => self.try_next()?,
                // An exchange stops early in a long list, the rest of which may sit inside TLS.
                Ok(None) if self.heard.listings.len() > listed => {}
                Ok(pause) => return Ok(pause),
                Err(_) if has_others => self.try_next()?,
                Err(error) => return Err(self.explain(error)),
            }
        }
    }

    /// Like [`step`](Self::step), and selects the export of `options` when the time comes.
    pub(super) fn step_to_export(&mut self, options: &Options) -> Result<Option<Export>> {
        loop {
            let outcome = match self.step() {
                Ok(None) => return Ok(None),
                Ok(Some(Pause::Ready(export))) => return Ok(Some(export)),
                Ok(Some(_)) => self.go(options),
                Err(error) => Err(error),
            };
            outcome.inspect_err(|_| self.take_leave())?;
        }
    }

    /// Aborts a handshake that waits for an option, as a client that gives up must. It does not wait.
    pub(super) fn take_leave(&mut self) {
        if self.handshake.abort().is_ok() {
            // If this fails, the server is gone already.
            let _ = self.handshake.exchange(&mut self.transport, |_| {});
            self.transport.finish_sending();
        }
    }

    pub(super) fn go(&mut self, options: &Options) -> Result<()> {
        let contexts: Vec<_> = options.contexts.iter().map(String::as_bytes).collect();
        Ok(self.handshake.go(options.export.as_bytes(), &contexts)?)
    }

    /// Repeats `step` until it gives something, and sleeps in between.
    pub(super) fn run<T>(&mut self, step: impl Fn(&mut Self) -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(value) = step(self)? {
                return Ok(value);
            }
            let patience = self.deadline.saturating_sub(now()).min(PATIENCE_PER_ADDRESS / 4);
            self.transport.wait(self.handshake.wants_to_send(), None, patience)?;
        }
    }

    /// Sends an option with a time-out of its own, and waits for the answer.
    pub(super) fn ask(&mut self, option: impl FnOnce(&mut Self) -> Result<()>) -> Result<Pause> {
        option(self)?;
        self.heard = Heard::default();
        self.deadline = now().saturating_add(self.timeout);
        self.run(Self::step)
    }

    fn try_next(&mut self) -> Result<()> {
        self.transport = self.route.connect(&mut self.next_address)?;
        self.handshake.restart();
        self.address_deadline = now() + PATIENCE_PER_ADDRESS;
        Ok(())
    }

    fn start_tls(&mut self) -> Result<()> {
        let client = self.route.tls.as_ref().ok_or(ErrorKind::Unsupported)?;
        self.transport.tls = Some(Box::new(client.start()?));
        self.handshake.tls_started();
        Ok(())
    }

    fn explain(&self, cause: RequestError) -> Error {
        let error = Error::from(cause);
        if !self.is_connected && cause.status().is_some() {
            return error.context(format_args!("cannot connect to {}", self.route.name));
        }
        match (self.transport.tls.as_ref().and_then(|tls| tls.explanation()), &self.heard.refusal) {
            (Some(explanation), _) => error.hint(explanation),
            (None, reason) if !reason.is_empty() => {
                error.hint(format_args!("it says {reason:.200?}"))
            }
            _ => error,
        }
    }
}
