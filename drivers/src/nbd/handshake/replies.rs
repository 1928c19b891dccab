//! How the client handles the server's messages during the handshake.
//!
//! The state is set to `Pause::Closed` before each handler runs. A handler that fails therefore
//! leaves the handshake closed, unless it sets another state first.

use blkring_core::{Error, ErrorKind};
use zerocopy::FromBytes;
use zerocopy::big_endian::{U16, U32};

use super::{Expect, Handshake, MESSAGE_BYTES, Notice, Pause, State, TlsMode};
use crate::nbd::error::{from_option_error, violation};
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

fn parse_exact<T: FromBytes>(bytes: &[u8]) -> Result<T, Error> {
    T::read_from_bytes(bytes).map_err(|_| MALFORMED)
}

/// Splits a string with a 32-bit length prefix off the front of `bytes`.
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
                self.on_error_reply(option, reply, notify)
            }
            Expect::ReplyPayload(option, reply) => {
                self.on_intermediate_reply(option, reply, notify)
            }
            Expect::OldstyleExport => {
                let (OldstyleExport { size, flags, .. }, _) = split(&self.message)?;
                self.set_export_info(ExportInfo { size, flags })?;
                self.pause(Pause::Negotiating);
                Ok(())
            }
            Expect::ExportNameReply => {
                self.set_export_info(split(&self.message)?.0)?;
                self.pause(Pause::Ready(self.export));
                Ok(())
            }
        }
    }

    /// Closes the handshake after a stream error. `NBD_OPT_EXPORT_NAME` has no error reply, so a
    /// disconnect in answer to it is reported as a missing export.
    pub(super) fn on_stream_error(&mut self, error: Error) -> Error {
        let by_name = matches!(self.state, State::Receiving(Expect::ExportNameReply));
        self.pause(Pause::Closed);
        if by_name && error.kind() == ErrorKind::Gone {
            let detail = &"the NBD server has no such export (it closed the connection)";
            return Error::new(ErrorKind::NotFound, detail);
        }
        error
    }

    fn on_greeting(&mut self) -> Result<(), Error> {
        let greeting: Greeting = parse_exact(&self.message)?;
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
        let flags = HandshakeFlags::from_bits_truncate(parse_exact::<U16>(&self.message)?.get());
        if !flags.contains(HandshakeFlags::FIXED_NEWSTYLE) {
            self.allow_plain_text()?;
        }
        self.send_flags(flags);
        Ok(())
    }

    /// Fails if TLS is required. Every path that continues without TLS calls this.
    fn allow_plain_text(&self) -> Result<(), Error> {
        let detail = &"TLS is required, but the NBD server does not offer it";
        match self.preferences.tls {
            TlsMode::Require => Err(Error::new(ErrorKind::Unsupported, detail)),
            TlsMode::Allow | TlsMode::Disable => Ok(()),
        }
    }

    fn on_reply_header(&mut self, option: OptionType) -> Result<(), Error> {
        let header: OptionReplyHeader = parse_exact(&self.message)?;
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
            OptionType::EXTENDED_HEADERS => self.set_framing(Framing::Extended),
            OptionType::STRUCTURED_REPLY => self.set_framing(Framing::Structured),
            OptionType::SET_META_CONTEXT => self.send_option(OptionType::GO),
            OptionType::INFO | OptionType::GO if !self.has_export_info => {
                return Err(violation(&"the NBD server did not give the export's size"));
            }
            OptionType::GO => self.pause(Pause::Ready(self.export)),
            _ => self.pause(Pause::Negotiating),
        }
        Ok(())
    }

    fn set_framing(&mut self, framing: Framing) {
        self.export.framing = framing;
        self.pause(Pause::Negotiating);
    }

    /// Handles an error reply. Falls back to an older option if there is one, and otherwise returns
    /// the error with the handshake at `Pause::Negotiating`.
    fn on_error_reply(
        &mut self,
        option: OptionType,
        reply: OptionReplyType,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<(), Error> {
        let predates_go =
            reply == OptionReplyType::ERR_UNSUP && self.export.framing != Framing::Extended;
        self.fatal_error = match (option, reply) {
            (_, OptionReplyType::ERR_SHUTDOWN) => Some(from_option_error(reply)),
            (OptionType::STARTTLS, _) => self.allow_plain_text().err(),
            _ => None,
        };
        match option {
            _ if self.fatal_error.is_some() => return self.report_refusal(reply, notify),
            OptionType::STARTTLS => self.negotiate_framing(),
            OptionType::EXTENDED_HEADERS => self.send_option(OptionType::STRUCTURED_REPLY),
            OptionType::STRUCTURED_REPLY => self.set_framing(Framing::Simple),
            OptionType::SET_META_CONTEXT => {
                self.export.context_ids = [None; MAX_CONTEXTS];
                self.send_option(OptionType::GO);
            }
            OptionType::GO if predates_go => self.send_option(OptionType::EXPORT_NAME),
            _ => return self.report_refusal(reply, notify),
        }
        Ok(())
    }

    fn report_refusal(
        &mut self,
        reply: OptionReplyType,
        notify: &mut dyn FnMut(Notice),
    ) -> Result<(), Error> {
        notify(Notice::Refusal(&self.message));
        self.has_export_info = false;
        self.pause(Pause::Negotiating);
        Err(self.fatal_error.unwrap_or(from_option_error(reply)))
    }

    /// Handles one of the replies that precede an option's final `NBD_REP_ACK`.
    fn on_intermediate_reply(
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
            _ => return Err(violation(&"the NBD server's reply type is invalid for the option")),
        }
        self.expect_reply(option);
        Ok(())
    }

    fn on_context(&mut self) -> Result<(), Error> {
        let (id, name) = split::<U32>(&self.message)?;
        let index = self.contexts().position(|requested| requested == name);
        let unrequested = violation(&"the NBD server selected a context that was not requested");
        let index = index.ok_or(unrequested)?;
        self.export.context_ids[index] = Some(id.get());
        Ok(())
    }

    fn on_info(&mut self, notify: &mut dyn FnMut(Notice)) -> Result<(), Error> {
        match split(&self.message)? {
            (InfoType::EXPORT, data) => self.set_export_info(parse_exact(data)?)?,
            (InfoType::DESCRIPTION, text) => notify(Notice::Description(text)),
            (InfoType::BLOCK_SIZE, data) => {
                let invalid = violation(&"the NBD server's block size constraints are invalid");
                let sizes = BlockSizes::checked(&parse_exact(data)?).ok_or(invalid)?;
                self.export.block_sizes = Some(sizes);
            }
            _ => {}
        }
        Ok(())
    }

    fn set_export_info(&mut self, info: ExportInfo) -> Result<(), Error> {
        if i64::try_from(info.size.get()).is_err() {
            return Err(violation(&"the NBD export claims to hold 8 EiB or more"));
        }
        let mut flags = TransmissionFlags::from_bits_truncate(info.flags.get());
        // Ignore a flag that depends on a command or a reply format that is not available.
        if !flags.contains(TransmissionFlags::SEND_WRITE_ZEROES) {
            flags.remove(TransmissionFlags::SEND_FAST_ZERO);
        }
        if self.export.framing == Framing::Simple {
            flags.remove(TransmissionFlags::SEND_DF);
        }
        (self.export.size_bytes, self.export.flags) = (info.size.get(), flags);
        self.has_export_info = true;
        Ok(())
    }
}
