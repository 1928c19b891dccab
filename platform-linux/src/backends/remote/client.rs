//! Connects to a server and makes management calls.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::time::Duration;

use blkring_drivers::nbd::wire::{
    OPTION_MAGIC, OPTION_REPLY_MAGIC, OptionHeader, OptionReplyHeader, OptionReplyType, OptionType,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use zerocopy::IntoBytes;

use crate::backends::nbd::dialer::negotiate;
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::wire::management::fields::{Field, Reader, encode};
use crate::wire::management::{Call, default_socket, with_port};
use crate::wire::nbd_exchange::Exchange;
use crate::wire::{management, violation};
use crate::{Error, ErrorKind, Result, Uri};

/// The keys of a `server:` URI. All but `transport` are passed on to the NBD backend.
pub(crate) const KEYS: &[&str] =
    &["transport", "timeout", "reconnect", "reconnect-timeout", "tls-certificates", "tls-hostname"];

/// Bounds the memory that one response can use. The volume list of a full pool is far smaller.
const MAX_RESPONSE_BYTES: usize = 512 << 20;

/// A server's address and connection options. It holds no connection.
#[derive(Clone)]
pub(super) struct Client {
    /// The NBD URI scheme that reaches the server.
    scheme: &'static str,
    authority: String,
    /// The keys and values of the NBD URI.
    keys: Vec<(&'static str, OsString)>,
    timeout: Duration,
    pub(super) uses_vhost_user: bool,
}

impl Client {
    pub(super) fn new(uri: &Uri) -> Result<Self> {
        uri.check_keys(KEYS)?;
        let invalid = |message| Error::new(ErrorKind::InvalidInput, message);
        let given = |key: &&'static str| Some((*key, uri.get(key)?.into()));
        let mut keys: Vec<(_, OsString)> = KEYS[1..].iter().filter_map(given).collect();
        let body = String::from_utf8_lossy(uri.body());
        let authority = body.strip_prefix("//").filter(|rest| !rest.starts_with('/'));
        let authority = authority.map(|it| it.trim_end_matches('/'));
        if authority.is_some_and(|it| it.contains('/')) {
            return Err(invalid(
                "a path cannot follow HOST:PORT; name a volume as volume:NAME?pool=server:...",
            ));
        }
        if authority.is_none() {
            let socket = if body.is_empty() { default_socket() } else { uri.path().into() };
            keys.push(("socket", std::path::absolute(&socket).unwrap_or(socket).into()));
        }
        let scheme = match (authority.is_some(), uri.get("tls-certificates").is_some()) {
            (true, false) => "nbd",
            (true, true) => "nbds",
            (false, false) => "nbd+unix",
            (false, true) => "nbds+unix",
        };
        let reconnects = uri.switch("reconnect")?.unwrap_or(uri.get("reconnect-timeout").is_some());
        let can_use_vhost_user = scheme == "nbd+unix" && !reconnects;
        let uses_vhost_user = uri.value("transport", |name| match name {
            "nbd" => Ok(false),
            "vhost-user" if can_use_vhost_user => Ok(true),
            "vhost-user" => Err(invalid("vhost-user cannot be used with TCP, TLS or reconnection")),
            _ => Err(invalid("expected nbd or vhost-user")),
        })?;
        Ok(Self {
            scheme,
            authority: authority.map(with_port).unwrap_or_default(),
            keys,
            timeout: uri.timeout()?,
            uses_vhost_user: uses_vhost_user.unwrap_or(can_use_vhost_user),
        })
    }

    /// A copy with a time-out of at most 5 s, for a query that delays other work and whose failure
    /// is harmless.
    pub(super) fn with_short_timeout(&self) -> Self {
        let mut client = self.clone();
        client.timeout = self.timeout.min(Duration::from_secs(5));
        client.keys.push(("connect-timeout", format!("{}ms", client.timeout.as_millis()).into()));
        client
    }

    pub(super) fn nbd_uri(&self, export: &str) -> Uri {
        let export = utf8_percent_encode(export, NON_ALPHANUMERIC);
        let uri = Uri::new(self.scheme, format!("//{}/{export}", self.authority));
        self.keys.iter().fold(uri, |uri, (key, value)| uri.with(key, value))
    }

    pub(super) fn vhost_user_uri(&self, socket: OwnedFd) -> Uri {
        let timeout = self.keys.iter().filter(|(key, _)| *key == "timeout");
        timeout.fold(Uri::from_fd("vhost-user", socket), |uri, (key, value)| uri.with(key, value))
    }

    /// Opens a connection, and leaves it in the options phase of the NBD handshake.
    pub(super) fn connect(&self) -> Result<Transport> {
        negotiate(&self.nbd_uri(""))
    }

    /// Makes one call on a new connection, and returns its records.
    pub(super) fn call<T: Field>(&self, call: &Call) -> Result<Vec<T>> {
        let mut transport = self.connect()?;
        self.call_on(&mut transport, call).inspect(|_| disconnect(&mut transport))
    }

    /// Makes one call on an open connection, and disconnects if it fails.
    pub(super) fn call_on<T: Field>(
        &self,
        transport: &mut Transport,
        call: &Call,
    ) -> Result<Vec<T>> {
        self.send_and_receive(transport, call).inspect_err(|_| disconnect(transport))
    }

    fn send_and_receive<T: Field>(&self, transport: &mut Transport, call: &Call) -> Result<Vec<T>> {
        let mut exchange = Exchange {
            transport,
            deadline: Deadline::after(self.timeout).waiting_for("the server"),
        };
        let (data, option) = (encode(call), management::OPTION);
        let header =
            OptionHeader { magic: OPTION_MAGIC.into(), option, length: (data.len() as u32).into() };
        exchange.send(&[header.as_bytes(), &data].concat())?;
        let (mut records, mut total_bytes) = (Vec::new(), 0);
        loop {
            let header: OptionReplyHeader = exchange.receive()?;
            total_bytes += size_of::<T>() + header.length.get() as usize;
            if header.magic != OPTION_REPLY_MAGIC
                || header.option != option
                || total_bytes > MAX_RESPONSE_BYTES
            {
                return Err(violation("the server's response is malformed or too long"));
            }
            let payload = exchange.receive_payload(header.length.get())?;
            match header.reply {
                OptionReplyType::ACK => return Ok(records),
                management::RECORD => records.push(T::read(&mut Reader(&payload))?),
                management::FAILURE => return Err(Error::read(&mut Reader(&payload))?),
                OptionReplyType::ERR_TLS_REQD => {
                    let message = "the server requires TLS; add ?tls-certificates=DIR";
                    return Err(Error::new(ErrorKind::PermissionDenied, message));
                }
                OptionReplyType::ERR_SHUTDOWN => {
                    return Err(Error::new(ErrorKind::Gone, "the server is shutting down"));
                }
                _ => {
                    return Err(Error::new(
                        ErrorKind::Unsupported,
                        "this NBD server does not support blkring's management calls",
                    ));
                }
            }
        }
    }
}

/// Sends `NBD_OPT_ABORT`, as the protocol requires of a client that leaves during the handshake,
/// and shuts down the sending side without waiting. Unlike a close, the server sees this even if a
/// child process has inherited the socket.
pub(super) fn disconnect(transport: &mut Transport) {
    let abort =
        OptionHeader { magic: OPTION_MAGIC.into(), option: OptionType::ABORT, length: 0.into() };
    // If this fails, the server has already closed the connection.
    let _ = transport.send(&[abort.as_bytes()]);
    transport.finish_sending();
}
