//! The fixed newstyle handshake.

use std::os::fd::AsFd;

use blkring_drivers::nbd::wire::{
    BASE_ALLOCATION, BlockSizeInfo, ExportInfo, GREETING_MAGIC, Greeting, HandshakeFlags, InfoType,
    MAX_STRING_BYTES, OPTION_MAGIC, OPTION_REPLY_MAGIC, OptionHeader, OptionReplyHeader,
    OptionReplyType as Reply, OptionType, PADDING_BYTES, TransmissionFlags,
};
use zerocopy::IntoBytes;
use zerocopy::big_endian::U32;

use super::{ALLOCATION_CONTEXT, Terms, block_bytes};
use crate::server::clients::Seat;
use crate::server::{HANDSHAKE_TIMEOUT, Shared, buffers, management};
use crate::sys::deadline::Deadline;
use crate::sys::net::transport::Transport;
use crate::wire::management::ExportName;
use crate::wire::management::fields::Reader;
use crate::wire::nbd_exchange::Exchange;
use crate::wire::violation;
use crate::{Device, Error, ErrorKind, Limits, Result};

/// Above the size of any volume.
const UNBOUNDED_BYTES: u64 = 1 << 62;

pub(super) enum Outcome {
    Transmit(Device, Terms),
    /// The connection goes on as a vhost-user socket for this volume.
    VhostUser(Device, String),
    Abort,
}

/// Why an option is refused. The handshake goes on.
struct Refusal(Reply, String);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Protocol => Self(Reply::ERR_INVALID, error.to_string()),
            ErrorKind::Busy => Self(Reply::ERR_POLICY, format!("{error} (EBUSY)")),
            _ => Self(Reply::ERR_UNKNOWN, error.to_string()),
        }
    }
}

/// `message`, which may quote the client, as the protocol allows a string to be.
fn as_string(message: &str) -> String {
    message[..message.floor_char_boundary(MAX_STRING_BYTES)].replace('\0', " ")
}

type Answer = Result<Option<Outcome>, Refusal>;

struct Handshake<'a> {
    shared: &'a Shared,
    seat: &'a Seat<'a>,
    exchange: Exchange<'a>,
    is_unix: bool,
    /// Without the fixed newstyle there is no TLS.
    is_fixed: bool,
    has_padding: bool,
    structured_replies: bool,
    /// The export for which `base:allocation` was selected.
    context_export: Option<Vec<u8>>,
    option: OptionType,
    /// The replies to `option` so far.
    replies: Vec<u8>,
}

/// Stopping does not cut options short: the server refuses them until the client aborts.
fn option_patience() -> Deadline<'static> {
    Deadline::after(HANDSHAKE_TIMEOUT).waiting_for("the client")
}

pub(super) fn run(
    shared: &Shared,
    seat: &Seat<'_>,
    transport: &mut Transport,
    is_unix: bool,
) -> Result<Outcome> {
    let for_options = option_patience();
    let patience = Deadline::after(HANDSHAKE_TIMEOUT)
        .waiting_for("the client")
        .with_stop_event(shared.stop_event.as_fd());
    let mut exchange = Exchange { transport, deadline: patience };
    let greeting = Greeting { magic: GREETING_MAGIC.into(), style: OPTION_MAGIC.into() };
    exchange.send(&[greeting.as_bytes(), &HandshakeFlags::all().bits().to_be_bytes()].concat())?;
    let flags = u16::try_from(exchange.receive::<U32>()?.get()).ok();
    let flags = flags.and_then(HandshakeFlags::from_bits);
    let flags = flags.ok_or_else(|| violation("it does not speak NBD"))?;
    exchange.deadline = for_options;
    let mut handshake = Handshake {
        shared,
        seat,
        exchange,
        is_unix,
        is_fixed: flags.contains(HandshakeFlags::FIXED_NEWSTYLE),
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
    fn next_option(&mut self) -> Result<Option<Outcome>> {
        let header: OptionHeader = self.exchange.receive()?;
        if header.magic != OPTION_MAGIC {
            return Err(violation("it sent something other than an NBD option"));
        }
        let payload = self.exchange.receive_payload(header.length.get())?;
        self.option = header.option;
        if self.option == OptionType::EXPORT_NAME {
            return self.export_name(&payload).map(Some);
        }
        let answer = self.answer(&payload);
        match &answer {
            Ok(_) => self.reply(Reply::ACK, &[]),
            Err(Refusal(reply, message)) => self.reply(*reply, &[as_string(message).as_bytes()]),
        }
        self.exchange.send(&std::mem::take(&mut self.replies))?;
        if let (OptionType::STARTTLS, Ok(_), Some(tls)) = (self.option, &answer, &self.shared.tls) {
            self.exchange.transport.tls = Some(Box::new(tls.start()?));
            (self.structured_replies, self.context_export) = (false, None);
        }
        Ok(answer.unwrap_or(None))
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

    /// The mode of a Unix socket has done the work of a certificate.
    fn needs_tls(&self) -> bool {
        self.shared.tls.is_some() && !self.is_unix && !self.has_tls()
    }

    fn answer(&mut self, payload: &[u8]) -> Answer {
        let refuse = |reply, message: &str| Err(Refusal(reply, message.into()));
        match self.option {
            OptionType::ABORT => return Ok(Some(Outcome::Abort)),
            option if !self.is_fixed && (option == OptionType::STARTTLS || self.needs_tls()) => {
                return refuse(Reply::ERR_POLICY, "TLS needs the fixed newstyle handshake");
            }
            option if option != OptionType::STARTTLS && self.needs_tls() => {
                return refuse(Reply::ERR_TLS_REQD, "the server requires TLS");
            }
            _ if self.shared.is_stopping() => return refuse(Reply::ERR_SHUTDOWN, ""),
            OptionType::STARTTLS | OptionType::LIST | OptionType::STRUCTURED_REPLY
                if !payload.is_empty() =>
            {
                return refuse(Reply::ERR_INVALID, "the option takes no data");
            }
            OptionType::STARTTLS if self.has_tls() => {
                return refuse(Reply::ERR_INVALID, "TLS is on already");
            }
            OptionType::STARTTLS if self.shared.tls.is_none() => {
                return refuse(Reply::ERR_POLICY, "the server has no certificates");
            }
            OptionType::STARTTLS => {}

            OptionType::STRUCTURED_REPLY => self.structured_replies = true,
            OptionType::LIST => {
                for name in self.shared.exports.names()? {
                    self.reply(
                        Reply::SERVER,
                        &[&(name.len() as u32).to_be_bytes(), name.as_bytes()],
                    );
                }
            }
            OptionType::INFO | OptionType::GO => return self.describe(Reader(payload)),
            OptionType::LIST_META_CONTEXT | OptionType::SET_META_CONTEXT => {
                self.contexts(Reader(payload))?;
            }
            crate::wire::management::OPTION => return Ok(self.manage(payload)),
            _ => return refuse(Reply::ERR_UNSUP, "the server does not know the option"),
        }
        Ok(None)
    }

    fn terms(&self, name: &[u8]) -> Terms {
        let block_status = self.context_export.as_deref() == Some(name);
        Terms { structured_replies: self.structured_replies, block_status }
    }

    fn export_info(&self, wish: &ExportName, limits: &Limits) -> ExportInfo {
        use TransmissionFlags as F;
        let mut flags = F::HAS_FLAGS | F::CAN_MULTI_CONN | F::SEND_CACHE | F::SEND_FLUSH;
        flags.set(F::SEND_DF, self.structured_replies);
        flags.set(F::READ_ONLY, limits.read_only);
        flags.set(F::SEND_FUA | F::SEND_WRITE_ZEROES | F::SEND_FAST_ZERO, !limits.read_only);
        flags.set(F::SEND_TRIM, !limits.read_only && limits.max_discard != 0);
        let size = if wish.unbounded { UNBOUNDED_BYTES } else { limits.capacity };
        ExportInfo { size: size.into(), flags: flags.bits().into() }
    }

    /// The old way to select an export, which can refuse only by hanging up.
    fn export_name(&mut self, name: &[u8]) -> Result<Outcome> {
        if self.needs_tls() {
            return Err(Error::new(ErrorKind::PermissionDenied, "it does not use TLS"));
        }
        if self.shared.is_stopping() {
            return Ok(Outcome::Abort);
        }
        let wish = ExportName::parse(name)?;
        let device = self.shared.exports.take(&wish, self.seat)?;
        let padding = &[0; PADDING_BYTES][..if self.has_padding { PADDING_BYTES } else { 0 }];
        let info = self.export_info(&wish, &device.limits());
        self.exchange.send(&[info.as_bytes(), padding].concat())?;
        Ok(Outcome::Transmit(device, self.terms(name)))
    }

    /// The size and the block sizes are sent whatever the client has asked for.
    fn describe(&mut self, mut fields: Reader<'_>) -> Answer {
        let name = fields.bytes()?;
        for _ in 0..u16::from_be_bytes(fields.array()?) {
            fields.array::<2>()?;
        }
        fields.end()?;
        let (wish, selects) = (ExportName::parse(name)?, self.option == OptionType::GO);
        let exports = &self.shared.exports;
        let device = if selects { exports.take(&wish, self.seat) } else { exports.open(&wish) }?;
        let limits = device.limits();
        let minimum = block_bytes(&limits);
        let sizes = BlockSizeInfo {
            minimum: minimum.into(),
            preferred: minimum.max(4096).into(),
            maximum: (buffers::MAX_BYTES as u32).into(),
        };
        let info = self.export_info(&wish, &limits);
        self.reply(Reply::INFO, &[InfoType::EXPORT.as_bytes(), info.as_bytes()]);
        self.reply(Reply::INFO, &[InfoType::BLOCK_SIZE.as_bytes(), sizes.as_bytes()]);
        Ok(selects.then(|| Outcome::Transmit(device, self.terms(name))))
    }

    fn contexts(&mut self, mut fields: Reader<'_>) -> Result<()> {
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

    fn manage(&mut self, call: &[u8]) -> Option<Outcome> {
        let can_attach = self.is_unix && !self.has_tls();
        let answer = management::answer(self.shared, self.seat, call, can_attach);
        // The time that the pool took is not the client's.
        self.exchange.deadline = option_patience();
        match answer {
            Ok(management::Answer::Records(records)) => {
                records
                    .iter()
                    .for_each(|record| self.reply(crate::wire::management::RECORD, &[record]));
            }
            Ok(management::Answer::Attached(device, volume)) => {
                return Some(Outcome::VhostUser(device, volume));
            }
            Err(error) => self.reply(
                crate::wire::management::FAILURE,
                &[&crate::wire::management::fields::encode(&error)],
            ),
        }
        None
    }
}
