//! The server side of the fixed newstyle handshake.

use std::time::Duration;

use blkring_drivers::nbd::wire::{
    BASE_ALLOCATION, BlockSizeInfo, ExportInfo, GREETING_MAGIC, Greeting, HandshakeFlags, InfoType,
    MAX_STRING_BYTES, OPTION_MAGIC, OPTION_REPLY_MAGIC, OptionHeader, OptionReplyHeader,
    OptionReplyType as Reply, OptionType, PADDING_BYTES, TransmissionFlags,
};
use zerocopy::IntoBytes;
use zerocopy::big_endian::U32;

use super::{ALLOCATION_CONTEXT, NegotiatedOptions, SocketKind};
use crate::server::clients::ConnectionGuard;
use crate::server::frontends::HANDSHAKE_TIMEOUT;
use crate::server::frontends::connection::SocketConnection;
use crate::server::{ServerState, buffers, management};
use crate::sys::deadline::Deadline;
use crate::sys::net::tls;
use crate::sys::net::transport::Transport;
use crate::wire::management::ExportName;
use crate::wire::management::fields::Reader;
use crate::wire::nbd_exchange::Exchange;
use crate::wire::violation;
use crate::{Device, Error, ErrorKind, Limits, Result};

/// The size that is advertised for an export with the `unbounded` option. It exceeds any volume.
const UNBOUNDED_BYTES: u64 = 1 << 62;
/// The further time that a client gets for each export in a list, since it may ask about each one.
const TIME_PER_EXPORT: Duration = Duration::from_millis(250);

/// How the handshake ended.
pub(super) enum Outcome {
    /// The client has selected an export, and the transmission phase begins.
    Transmit(Device, NegotiatedOptions),
    /// The `attach` management call has claimed this volume, and the connection leaves NBD.
    Attach(Device, String),
    Abort,
}

/// The error reply to an option, and its message. The handshake continues after it.
struct OptionError(Reply, String);

impl From<Error> for OptionError {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Protocol => Self(Reply::ERR_INVALID, error.to_string()),
            ErrorKind::Busy => Self(Reply::ERR_POLICY, format!("{error} (EBUSY)")),
            _ => Self(Reply::ERR_UNKNOWN, error.to_string()),
        }
    }
}

/// Makes `message`, which may quote the client, a valid NBD string: limited in length, and without
/// NUL characters.
fn to_nbd_string(message: &str) -> String {
    message[..message.floor_char_boundary(MAX_STRING_BYTES)].replace('\0', " ")
}

/// `Ok(Some(_))` ends the handshake. `Ok(None)` acknowledges the option and continues.
type OptionResult = Result<Option<Outcome>, OptionError>;

struct Handshake<'a> {
    server: &'a ServerState,
    guard: &'a ConnectionGuard<'a>,
    tls: Option<&'a tls::server::Acceptor>,
    exchange: Exchange<'a>,
    /// How much longer the server will wait for the client, in total.
    client_time: Duration,
    /// Whether `client_time` has been extended for a list of exports.
    has_listed: bool,
    is_unix: bool,
    /// Whether the client set `NBD_FLAG_C_FIXED_NEWSTYLE`, without which it cannot negotiate TLS.
    is_fixed_newstyle: bool,
    /// Whether the reply to `NBD_OPT_EXPORT_NAME` ends with zeros.
    has_padding: bool,
    structured_replies: bool,
    /// The export for which `base:allocation` was selected.
    context_export: Option<Vec<u8>>,
    /// The option that is being handled.
    option: OptionType,
    /// The replies to `option` that have not been sent yet.
    replies: Vec<u8>,
}

/// The deadline ignores the stop event, because a stopping server must answer each option with
/// `NBD_REP_ERR_SHUTDOWN` until the client aborts.
fn handshake_deadline(allowed: Duration) -> Deadline<'static> {
    Deadline::after(allowed).waiting_for("the client's NBD handshake")
}

pub(super) fn run(
    connection: &SocketConnection<'_>,
    transport: &mut Transport,
    tls: Option<&tls::server::Acceptor>,
    kind: SocketKind,
) -> Result<Outcome> {
    let deadline = handshake_deadline(HANDSHAKE_TIMEOUT).with_stop_event(connection.stop_event);
    let mut exchange = Exchange { transport, deadline };
    let greeting = Greeting { magic: GREETING_MAGIC.into(), style: OPTION_MAGIC.into() };
    exchange.send(&[greeting.as_bytes(), &HandshakeFlags::all().bits().to_be_bytes()].concat())?;
    let flags = u16::try_from(exchange.receive::<U32>()?.get()).ok();
    let flags = flags.and_then(HandshakeFlags::from_bits);
    let flags = flags.ok_or_else(|| violation("the client sent invalid NBD handshake flags"))?;
    let mut handshake = Handshake {
        server: connection.server,
        guard: &connection.guard,
        tls,
        exchange,
        client_time: deadline.remaining(),
        has_listed: false,
        is_unix: kind == SocketKind::Unix,
        is_fixed_newstyle: flags.contains(HandshakeFlags::FIXED_NEWSTYLE),
        has_padding: !flags.contains(HandshakeFlags::NO_ZEROES),
        structured_replies: false,
        context_export: None,
        option: OptionType::ABORT,
        replies: Vec::new(),
    };
    loop {
        if let Some(outcome) = handshake.next_option()? {
            return Ok(outcome);
        }
    }
}

impl Handshake<'_> {
    /// Runs `transfer`, and takes the time that it needs from `client_time`. The server's own work
    /// happens outside this function, so it does not count against the client.
    fn on_client_time<T>(
        &mut self,
        transfer: impl FnOnce(&mut Exchange<'_>) -> Result<T>,
    ) -> Result<T> {
        let allowed = self.client_time.min(HANDSHAKE_TIMEOUT);
        if self.server.is_stopping() {
            self.client_time = allowed;
        }
        self.exchange.deadline = handshake_deadline(allowed);
        let result = transfer(&mut self.exchange);
        self.client_time -= allowed.saturating_sub(self.exchange.deadline.remaining());
        result.map_err(|error| match self.exchange.deadline.has_expired() {
            true => handshake_deadline(HANDSHAKE_TIMEOUT).timeout_error(),
            false => error,
        })
    }

    fn next_option(&mut self) -> Result<Option<Outcome>> {
        let header: OptionHeader = self.on_client_time(|it| it.receive())?;
        if header.magic != OPTION_MAGIC {
            return Err(violation("an NBD option has the wrong magic number"));
        }
        let payload = self.on_client_time(|it| it.receive_payload(header.length.get()))?;
        self.option = header.option;
        if self.option == OptionType::EXPORT_NAME {
            return self.handle_export_name(&payload).map(Some);
        }
        let result = self.handle_option(&payload);
        match &result {
            Ok(_) => self.reply(Reply::ACK, &[]),
            Err(OptionError(reply, message)) => {
                self.reply(*reply, &[to_nbd_string(message).as_bytes()])
            }
        }
        let replies = std::mem::take(&mut self.replies);
        self.on_client_time(|it| it.send(&replies))?;
        if let (OptionType::STARTTLS, Ok(_), Some(tls)) = (self.option, &result, self.tls) {
            self.exchange.transport.tls = Some(Box::new(tls.start()?));
            (self.structured_replies, self.context_export) = (false, None);
        }
        Ok(result.unwrap_or(None))
    }

    fn reply(&mut self, reply: Reply, parts: &[&[u8]]) {
        let length = (parts.iter().map(|part| part.len()).sum::<usize>() as u32).into();
        let magic = OPTION_REPLY_MAGIC.into();
        let header = OptionReplyHeader { magic, option: self.option, reply, length };
        self.replies.extend(header.as_bytes());
        self.replies.extend(parts.iter().copied().flatten());
    }

    fn has_tls(&self) -> bool {
        self.exchange.transport.tls.is_some()
    }

    /// Whether the client must start TLS before anything else. A Unix socket is exempt, because its
    /// file mode already restricts who can connect.
    fn needs_tls(&self) -> bool {
        self.tls.is_some() && !self.is_unix && !self.has_tls()
    }

    fn handle_option(&mut self, payload: &[u8]) -> OptionResult {
        let refuse = |reply, message: &str| Err(OptionError(reply, message.into()));
        match self.option {
            OptionType::ABORT => return Ok(Some(Outcome::Abort)),
            option
                if !self.is_fixed_newstyle
                    && (option == OptionType::STARTTLS || self.needs_tls()) =>
            {
                return refuse(Reply::ERR_POLICY, "TLS needs the fixed newstyle handshake");
            }
            option if option != OptionType::STARTTLS && self.needs_tls() => {
                return refuse(Reply::ERR_TLS_REQD, "the server requires TLS");
            }
            _ if self.server.is_stopping() => return refuse(Reply::ERR_SHUTDOWN, ""),
            OptionType::STARTTLS | OptionType::LIST | OptionType::STRUCTURED_REPLY
                if !payload.is_empty() =>
            {
                return refuse(Reply::ERR_INVALID, "the option takes no data");
            }
            OptionType::STARTTLS if self.has_tls() => {
                return refuse(Reply::ERR_INVALID, "TLS has already been started");
            }
            OptionType::STARTTLS if self.tls.is_none() => {
                return refuse(Reply::ERR_POLICY, "the server has no certificates");
            }
            OptionType::STARTTLS => {}

            OptionType::STRUCTURED_REPLY => self.structured_replies = true,
            OptionType::LIST => self.handle_list()?,
            OptionType::INFO | OptionType::GO => return self.handle_info(Reader(payload)),
            OptionType::LIST_META_CONTEXT | OptionType::SET_META_CONTEXT => {
                self.handle_meta_context(Reader(payload))?;
            }
            crate::wire::management::OPTION => return Ok(self.handle_management(payload)),
            _ => return refuse(Reply::ERR_UNSUP, "the server does not support this option"),
        }
        Ok(None)
    }

    fn handle_list(&mut self) -> Result<()> {
        for name in self.server.exports.names()? {
            self.reply(Reply::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
            if !self.has_listed {
                self.client_time += TIME_PER_EXPORT;
            }
        }
        self.has_listed = true;
        Ok(())
    }

    fn negotiated(&self, name: &[u8]) -> NegotiatedOptions {
        let block_status = self.context_export.as_deref() == Some(name);
        NegotiatedOptions { structured_replies: self.structured_replies, block_status }
    }

    fn export_info(&self, export: &ExportName, limits: &Limits) -> ExportInfo {
        use TransmissionFlags as F;
        let mut flags = F::HAS_FLAGS | F::SEND_CACHE | F::SEND_FLUSH;
        flags.set(F::CAN_MULTI_CONN, self.guard.allows_more_connections());
        flags.set(F::SEND_DF, self.structured_replies);
        flags.set(F::READ_ONLY, limits.read_only);
        flags.set(F::SEND_FUA | F::SEND_WRITE_ZEROES | F::SEND_FAST_ZERO, !limits.read_only);
        flags.set(F::SEND_TRIM, !limits.read_only && limits.max_discard != 0);
        let size = if export.unbounded { UNBOUNDED_BYTES } else { limits.capacity };
        ExportInfo { size: size.into(), flags: flags.bits().into() }
    }

    /// Handles `NBD_OPT_EXPORT_NAME`. It has no error reply, so any failure closes the connection.
    fn handle_export_name(&mut self, name: &[u8]) -> Result<Outcome> {
        if self.needs_tls() {
            return Err(Error::new(
                ErrorKind::PermissionDenied,
                "the client selected an export without starting TLS",
            ));
        }
        if self.server.is_stopping() {
            return Ok(Outcome::Abort);
        }
        let export = ExportName::parse(name)?;
        let device = self.server.exports.claim(&export, self.guard)?;
        let padding = &[0; PADDING_BYTES][..if self.has_padding { PADDING_BYTES } else { 0 }];
        let info = self.export_info(&export, &device.limits());
        self.on_client_time(|it| it.send(&[info.as_bytes(), padding].concat()))?;
        Ok(Outcome::Transmit(device, self.negotiated(name)))
    }

    /// Handles `NBD_OPT_INFO` and `NBD_OPT_GO`. The export's size and block sizes are always sent,
    /// so the client's list of information requests is ignored.
    fn handle_info(&mut self, mut fields: Reader<'_>) -> OptionResult {
        let name = fields.bytes()?;
        for _ in 0..u16::from_be_bytes(fields.array()?) {
            fields.array::<2>()?;
        }
        fields.end()?;
        let (export, selects) = (ExportName::parse(name)?, self.option == OptionType::GO);
        let exports = &self.server.exports;
        let device =
            if selects { exports.claim(&export, self.guard) } else { exports.open(&export) }?;
        let limits = device.limits();
        let minimum = min_block_bytes(&limits);
        let sizes = BlockSizeInfo {
            minimum: minimum.into(),
            preferred: minimum.max(4096).into(),
            maximum: (buffers::MAX_BUFFER_BYTES as u32).into(),
        };
        let info = self.export_info(&export, &limits);
        self.reply(Reply::INFO, &[InfoType::EXPORT.as_bytes(), info.as_bytes()]);
        self.reply(Reply::INFO, &[InfoType::BLOCK_SIZE.as_bytes(), sizes.as_bytes()]);
        Ok(selects.then(|| Outcome::Transmit(device, self.negotiated(name))))
    }

    /// Handles `NBD_OPT_LIST_META_CONTEXT` and `NBD_OPT_SET_META_CONTEXT`.
    fn handle_meta_context(&mut self, mut fields: Reader<'_>) -> Result<()> {
        let selects = self.option == OptionType::SET_META_CONTEXT;
        self.context_export.take_if(|_| selects);
        if selects && !self.structured_replies {
            return Err(violation("metadata contexts need structured replies"));
        }
        let name = fields.bytes()?;
        let count = u32::from_be_bytes(fields.array()?);
        let mut is_wanted = count == 0 && !selects;
        for _ in 0..count {
            let query = fields.bytes()?;
            is_wanted |= query == BASE_ALLOCATION.as_bytes() || (query == b"base:" && !selects);
        }
        fields.end()?;
        if is_wanted {
            let id = if selects { ALLOCATION_CONTEXT } else { 0 };
            self.reply(Reply::META_CONTEXT, &[&id.to_be_bytes(), BASE_ALLOCATION.as_bytes()]);
            if selects {
                self.context_export = Some(name.into());
            }
        }
        Ok(())
    }

    fn handle_management(&mut self, call: &[u8]) -> Option<Outcome> {
        let can_attach = self.is_unix && !self.has_tls();
        let result = management::execute(self.server, self.guard, call, can_attach);
        // A connection may make any number of calls, and each has the full time.
        self.client_time = self.client_time.max(HANDSHAKE_TIMEOUT);
        match result {
            Ok(management::Response::Records(records)) => {
                records
                    .iter()
                    .for_each(|record| self.reply(crate::wire::management::RECORD, &[record]));
            }
            Ok(management::Response::Attached(device, volume)) => {
                return Some(Outcome::Attach(device, volume));
            }
            Err(error) => self.reply(
                crate::wire::management::FAILURE,
                &[&crate::wire::management::fields::encode(&error)],
            ),
        }
        None
    }
}

/// The minimum block size to advertise. A payload is a single buffer, so its length must satisfy
/// the device's buffer alignment as well as its request alignment.
fn min_block_bytes(limits: &Limits) -> u32 {
    limits.request_alignment.max(limits.buffer_alignment)
}
