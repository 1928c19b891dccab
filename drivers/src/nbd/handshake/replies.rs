//! What the client makes of the server's messages during the handshake.
//!
//! Each function starts with the handshake closed, and leaves it so when it fails unless it says
//! otherwise.

use blkring_core::{Error, ErrorKind};
use zerocopy::FromBytes;
use zerocopy::big_endian::{U16, U32};

use super::{Expect, Handshake, MESSAGE_BYTES, Notice, Pause, State, TlsMode};
use crate::nbd::error::{from_refusal, violation};
use crate::nbd::wire::{
    ExportInfo, GREETING_MAGIC, Greeting, HandshakeFlags, InfoType, OLDSTYLE_MAGIC, OPTION_MAGIC,
    OPTION_REPLY_MAGIC, OldstyleExport, OptionReplyHeader, OptionReplyType, OptionType,
    PADDING_BYTES, TransmissionFlags,
};
use crate::nbd::{BlockSizes, Framing, MAX_CONTEXTS};

const MALFORMED: Error = violation(&"the NBD server sent a malformed reply to an option");

fn split<T: FromBytes>(bytes: &[u8]) -> Result<(T, &[u8]), Error> {
    T::read_from_prefix(bytes).map_err(|_| MALFORMED)
}

fn exactly<T: FromBytes>(bytes: &[u8]) -> Result<T, Error> {
    T::read_from_bytes(bytes).map_err(|_| MALFORMED)
}

/// Splits off a string that follows its 32-bit length.
pub(super) fn split_string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = split::<U32>(bytes).ok()?;
    rest.split_at_checked(length.get() as usize)
}

impl Handshake {
    pub(super) fn received(
        &mut self,
        expected: Expect,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<(), Error> {
        match expected {
            Expect::Greeting => self.on_greeting(),
            Expect::ServerFlags => self.on_server_flags(),
            Expect::ReplyHeader(option) => self.on_reply_header(option),
            Expect::ReplyPayload(option, OptionReplyType::ACK) => self.on_ack(option),
            Expect::ReplyPayload(option, reply) if reply.is_error() => {
                self.on_refusal(option, reply, notify)
            }
            Expect::ReplyPayload(option, reply) => self.on_item(option, reply, notify),
            Expect::OldstyleExport => {
                let (OldstyleExport { size, flags, .. }, _) = split(&self.message)?;
                self.describe(ExportInfo { size, flags })?;
                self.pause(Pause::Negotiating);
                Ok(())
            }
            Expect::NamedExport => {
                self.describe(split(&self.message)?.0)?;
                self.pause(Pause::Ready(self.export));
                Ok(())
            }
        }
    }

    /// Closes the handshake, and explains `error` where the protocol gives it a meaning.
    pub(super) fn stream_broke(&mut self, error: Error) -> Error {
        let by_name = matches!(self.state, State::Receiving(Expect::NamedExport));
        self.pause(Pause::Closed);
        if by_name && error.kind() == ErrorKind::Gone {
            let detail = &"the NBD server hung up, which means that it has no such export";
            return Error::new(ErrorKind::NotFound, detail);
        }
        error
    }

    fn on_greeting(&mut self) -> Result<(), Error> {
        let greeting: Greeting = exactly(&self.message)?;
        match (greeting.magic.get(), greeting.style.get()) {
            (GREETING_MAGIC, OPTION_MAGIC) => self.expect(Expect::ServerFlags, size_of::<U16>()),
            (GREETING_MAGIC, OLDSTYLE_MAGIC) => {
                self.allow_plain_text()?;
                self.expect(Expect::OldstyleExport, size_of::<OldstyleExport>() + PADDING_BYTES);
            }
            _ => return Err(violation(&"the peer is not an NBD server")),
        }
        Ok(())
    }

    fn on_server_flags(&mut self) -> Result<(), Error> {
        let flags = HandshakeFlags::from_bits_truncate(exactly::<U16>(&self.message)?.get());
        if !flags.contains(HandshakeFlags::FIXED_NEWSTYLE) {
            self.allow_plain_text()?;
        }
        self.send_flags(flags);
        Ok(())
    }

    /// Every path that goes on without TLS passes through here.
    fn allow_plain_text(&self) -> Result<(), Error> {
        let detail = &"TLS is required, but the NBD server does not offer it";
        match self.preferences.tls {
            TlsMode::Require => Err(Error::new(ErrorKind::Unsupported, detail)),
            TlsMode::Allow | TlsMode::Disable => Ok(()),
        }
    }

    fn on_reply_header(&mut self, option: OptionType) -> Result<(), Error> {
        let header: OptionReplyHeader = exactly(&self.message)?;
        if header.magic != OPTION_REPLY_MAGIC || header.option != option {
            return Err(violation(&"the NBD server did not answer the option that was sent"));
        }
        let bytes = header.length.get() as usize;
        if bytes > MESSAGE_BYTES {
            return Err(violation(&"the NBD server sent an oversized reply to an option"));
        }
        self.expect(Expect::ReplyPayload(option, header.reply), bytes);
        Ok(())
    }

    fn on_ack(&mut self, option: OptionType) -> Result<(), Error> {
        if !self.message.is_empty() {
            return Err(MALFORMED);
        }
        match option {
            OptionType::STARTTLS => self.pause(Pause::StartTls),
            OptionType::EXTENDED_HEADERS => self.agree_on(Framing::Extended),
            OptionType::STRUCTURED_REPLY => self.agree_on(Framing::Structured),
            OptionType::SET_META_CONTEXT => self.send_option(OptionType::GO),
            OptionType::INFO | OptionType::GO if !self.described => {
                return Err(violation(&"the NBD server did not give the export's size"));
            }
            OptionType::GO => self.pause(Pause::Ready(self.export)),
            _ => self.pause(Pause::Negotiating),
        }
        Ok(())
    }

    fn agree_on(&mut self, framing: Framing) {
        self.export.framing = framing;
        self.pause(Pause::Negotiating);
    }

    /// Falls back where there is something to fall back on, or else returns to negotiating.
    fn on_refusal(
        &mut self,
        option: OptionType,
        reply: OptionReplyType,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<(), Error> {
        let predates_go =
            reply == OptionReplyType::ERR_UNSUP && self.export.framing != Framing::Extended;
        self.dead_end = match (option, reply) {
            (_, OptionReplyType::ERR_SHUTDOWN) => Some(from_refusal(reply)),
            (OptionType::STARTTLS, _) => self.allow_plain_text().err(),
            _ => None,
        };
        match option {
            _ if self.dead_end.is_some() => return self.refused(reply, notify),
            OptionType::STARTTLS => self.ask_for_framing(),
            OptionType::EXTENDED_HEADERS => self.send_option(OptionType::STRUCTURED_REPLY),
            OptionType::STRUCTURED_REPLY => self.agree_on(Framing::Simple),
            OptionType::SET_META_CONTEXT => {
                self.export.context_ids = [None; MAX_CONTEXTS];
                self.send_option(OptionType::GO);
            }
            OptionType::GO if predates_go => self.send_option(OptionType::EXPORT_NAME),
            _ => return self.refused(reply, notify),
        }
        Ok(())
    }

    fn refused(
        &mut self,
        reply: OptionReplyType,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<(), Error> {
        notify(Notice::Refusal(&self.message));
        self.described = false;
        self.pause(Pause::Negotiating);
        Err(self.dead_end.unwrap_or(from_refusal(reply)))
    }

    /// Takes one of the replies that come before an option's acknowledgement.
    fn on_item(
        &mut self,
        option: OptionType,
        reply: OptionReplyType,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<(), Error> {
        match (option, reply) {
            (OptionType::LIST, OptionReplyType::SERVER) => {
                let (name, description) = split_string(&self.message).ok_or(MALFORMED)?;
                notify(Notice::Listed { name, description });
            }
            (OptionType::SET_META_CONTEXT, OptionReplyType::META_CONTEXT) => self.on_context()?,
            (OptionType::INFO | OptionType::GO, OptionReplyType::INFO) => self.on_info(notify)?,
            _ => return Err(violation(&"the NBD server's reply does not suit the option")),
        }
        self.expect_reply(option);
        Ok(())
    }

    fn on_context(&mut self) -> Result<(), Error> {
        let (id, name) = split::<U32>(&self.message)?;
        let index = self.contexts().position(|asked| asked == name);
        let index = index.ok_or(violation(&"the NBD server chose a context unasked"))?;
        self.export.context_ids[index] = Some(id.get());
        Ok(())
    }

    fn on_info(&mut self, notify: &mut dyn FnMut(Notice)) -> Result<(), Error> {
        match split(&self.message)? {
            (InfoType::EXPORT, data) => self.describe(exactly(data)?)?,
            (InfoType::DESCRIPTION, text) => notify(Notice::Description(text)),
            (InfoType::BLOCK_SIZE, data) => {
                let invalid = violation(&"the NBD server's block sizes are impossible");
                let sizes = BlockSizes::checked(&exactly(data)?).ok_or(invalid)?;
                self.export.block_sizes = Some(sizes);
            }
            _ => {}
        }
        Ok(())
    }

    fn describe(&mut self, info: ExportInfo) -> Result<(), Error> {
        if i64::try_from(info.size.get()).is_err() {
            return Err(violation(&"the NBD export claims to hold 8 EiB or more"));
        }
        let mut flags = TransmissionFlags::from_bits_truncate(info.flags.get());
        // Each of these flags modifies something that may be absent.
        if !flags.contains(TransmissionFlags::SEND_WRITE_ZEROES) {
            flags.remove(TransmissionFlags::SEND_FAST_ZERO);
        }
        if self.export.framing == Framing::Simple {
            flags.remove(TransmissionFlags::SEND_DF);
        }
        (self.export.size_bytes, self.export.flags) = (info.size.get(), flags);
        self.described = true;
        Ok(())
    }
}
