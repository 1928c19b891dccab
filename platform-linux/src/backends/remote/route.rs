//! The way to a server, and one call on it.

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

/// All but the first mean what they do for NBD.
pub(crate) const KEYS: &[&str] =
    &["transport", "timeout", "reconnect", "reconnect-timeout", "tls-certificates", "tls-hostname"];

/// Far above the list of a full pool.
const MAX_ANSWER_BYTES: usize = 512 << 20;

#[derive(Clone)]
pub(super) struct Route {
    scheme: &'static str,
    authority: String,
    pairs: Vec<(&'static str, OsString)>,
    timeout: Duration,
    pub(super) uses_vhost_user: bool,
}

impl Route {
    pub(super) fn new(uri: &Uri) -> Result<Self> {
        uri.check_keys(KEYS)?;
        let invalid = |message| Error::new(ErrorKind::InvalidInput, message);
        let given = |key: &&'static str| Some((*key, uri.get(key)?.into()));
        let mut pairs: Vec<(_, OsString)> = KEYS[1..].iter().filter_map(given).collect();
        let body = String::from_utf8_lossy(uri.body());
        let authority = body.strip_prefix("//").filter(|rest| !rest.starts_with('/'));
        let authority = authority.map(|it| it.trim_end_matches('/'));
        if authority.is_some_and(|it| it.contains('/')) {
            return Err(invalid(
                "nothing follows HOST:PORT; a volume is volume:NAME?pool=server:...",
            ));
        }
        if authority.is_none() {
            let socket = if body.is_empty() { default_socket() } else { uri.path().into() };
            pairs.push(("socket", std::path::absolute(&socket).unwrap_or(socket).into()));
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
            "vhost-user" => Err(invalid("vhost-user has no TCP, no TLS and no reconnection")),
            _ => Err(invalid("it is nbd or vhost-user")),
        })?;
        Ok(Self {
            scheme,
            authority: authority.map(with_port).unwrap_or_default(),
            pairs,
            timeout: uri.timeout()?,
            uses_vhost_user: uses_vhost_user.unwrap_or(can_use_vhost_user),
        })
    }

    /// The same route, for a question that holds up other work and can do without an answer.
    pub(super) fn impatient(&self) -> Self {
        let mut route = self.clone();
        route.timeout = self.timeout.min(Duration::from_secs(5));
        route.pairs.push(("connect-timeout", format!("{}ms", route.timeout.as_millis()).into()));
        route
    }

    pub(super) fn nbd(&self, export: &str) -> Uri {
        let export = utf8_percent_encode(export, NON_ALPHANUMERIC);
        let uri = Uri::new(self.scheme, format!("//{}/{export}", self.authority));
        self.pairs.iter().fold(uri, |uri, (key, value)| uri.with(key, value))
    }

    pub(super) fn vhost_user(&self, socket: OwnedFd) -> Uri {
        let timeout = self.pairs.iter().filter(|(key, _)| *key == "timeout");
        timeout.fold(Uri::from_fd("vhost-user", socket), |uri, (key, value)| uri.with(key, value))
    }

    pub(super) fn connect(&self) -> Result<Transport> {
        negotiate(&self.nbd(""))
    }

    pub(super) fn call<T: Field>(&self, call: &Call) -> Result<Vec<T>> {
        let mut transport = self.connect()?;
        self.call_on(&mut transport, call).inspect(|_| take_leave(&mut transport))
    }

    /// A failure ends the connection.
    pub(super) fn call_on<T: Field>(
        &self,
        transport: &mut Transport,
        call: &Call,
    ) -> Result<Vec<T>> {
        self.converse(transport, call).inspect_err(|_| take_leave(transport))
    }

    fn converse<T: Field>(&self, transport: &mut Transport, call: &Call) -> Result<Vec<T>> {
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
                || total_bytes > MAX_ANSWER_BYTES
            {
                return Err(violation("the server's answer is garbled"));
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
                        "this NBD server is not blkring's",
                    ));
                }
            }
        }
    }
}

/// Aborts the handshake, as a client that leaves must. It does not wait. Unlike closing, this is
/// seen even if a child process has inherited the socket.
pub(super) fn take_leave(transport: &mut Transport) {
    let abort =
        OptionHeader { magic: OPTION_MAGIC.into(), option: OptionType::ABORT, length: 0.into() };
    // If this fails, the server is gone already.
    let _ = transport.send(&[abort.as_bytes()]);
    transport.finish_sending();
}
