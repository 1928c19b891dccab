//! What the client sends during the handshake.

use blkring_core::{Error, ErrorKind};
use zerocopy::IntoBytes;

use super::{Expect, Handshake, Pause, State, TlsMode};
use crate::nbd::wire::{
    ExportInfo, HandshakeFlags, InfoType, OPTION_MAGIC, OptionHeader, OptionReplyHeader,
    OptionType, PADDING_BYTES,
};
use crate::nbd::{Framing, MAX_CONTEXTS};

const INFO_REQUESTS: [InfoType; 2] = [InfoType::BLOCK_SIZE, InfoType::DESCRIPTION];

impl Handshake {
    /// Resumes the handshake after [`Pause::StartTls`]. Does nothing in any other state.
    pub fn tls_started(&mut self) {
        if self.paused_at() == Some(Pause::StartTls) {
            self.negotiate_framing();
        }
    }

    /// Selects the export `name`, and those of the metadata `contexts` that the server supports
    /// (`NBD_OPT_GO`, or `NBD_OPT_EXPORT_NAME` on an older server). Leads to [`Pause::Ready`].
    ///
    /// # Errors
    /// - The handshake is not at [`Pause::Negotiating`], or may only be aborted.
    /// - The name is not UTF-8, contains a NUL or exceeds 4,096 bytes.
    /// - The name is not empty and the server uses the oldstyle handshake.
    /// - There are more than 8 contexts, or their names exceed 1 KiB.
    pub fn go(&mut self, name: &[u8], contexts: &[&[u8]]) -> Result<(), Error> {
        self.check_no_fatal_error()?;
        let Some(flags) = self.flags else {
            if !name.is_empty() {
                let detail = &"an oldstyle NBD server has no export names";
                return Err(Error::new(ErrorKind::NotFound, detail));
            }
            self.pause(Pause::Ready(self.export));
            return Ok(());
        };
        self.set_name(name)?;
        self.set_queries(contexts)?;
        if !flags.contains(HandshakeFlags::FIXED_NEWSTYLE) {
            self.send_option(OptionType::EXPORT_NAME);
        } else if self.export.framing == Framing::Simple || !self.has_queried {
            self.send_option(OptionType::GO);
        } else {
            self.send_option(OptionType::SET_META_CONTEXT);
        }
        Ok(())
    }

    /// Queries the export `name` (`NBD_OPT_INFO`). Leads back to [`Pause::Negotiating`], with the
    /// answer in [`export`](Self::export).
    ///
    /// # Errors
    /// The errors of [`list`](Self::list), or the name is one that [`go`](Self::go) rejects.
    pub fn info(&mut self, name: &[u8]) -> Result<(), Error> {
        self.check_options_supported()?;
        self.set_name(name)?;
        self.send_option(OptionType::INFO);
        Ok(())
    }

    /// Requests the list of exports (`NBD_OPT_LIST`). Each entry arrives as a
    /// [`Notice::Listed`](crate::nbd::Notice::Listed).
    /// Leads back to [`Pause::Negotiating`].
    ///
    /// # Errors
    /// The handshake is not at [`Pause::Negotiating`] or may only be aborted, or the server does
    /// not use the fixed newstyle handshake.
    pub fn list(&mut self) -> Result<(), Error> {
        self.check_options_supported()?;
        self.send_option(OptionType::LIST);
        Ok(())
    }

    /// Ends the negotiation, with `NBD_OPT_ABORT` if the server supports options. Leads to
    /// [`Pause::Closed`].
    ///
    /// # Errors
    /// The handshake is not at [`Pause::Negotiating`].
    pub fn abort(&mut self) -> Result<(), Error> {
        self.check_negotiating()?;
        match self.has_negotiated(HandshakeFlags::FIXED_NEWSTYLE) {
            true => self.send_option(OptionType::ABORT),
            false => self.pause(Pause::Closed),
        }
        Ok(())
    }

    fn check_negotiating(&self) -> Result<(), Error> {
        let detail = &"the NBD handshake is not waiting for an option";
        let negotiating = self.paused_at() == Some(Pause::Negotiating);
        negotiating.then_some(()).ok_or(Error::new(ErrorKind::InvalidInput, detail))
    }

    fn check_no_fatal_error(&self) -> Result<(), Error> {
        self.check_negotiating()?;
        self.fatal_error.map_or(Ok(()), Err)
    }

    fn check_options_supported(&self) -> Result<(), Error> {
        self.check_no_fatal_error()?;
        let detail = &"the NBD server is too old to describe its exports";
        let fixed = self.has_negotiated(HandshakeFlags::FIXED_NEWSTYLE);
        fixed.then_some(()).ok_or(Error::new(ErrorKind::Unsupported, detail))
    }

    pub(super) fn has_negotiated(&self, flag: HandshakeFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }

    /// Sets the export name, and clears what was learned about the previous export.
    fn set_name(&mut self, name: &[u8]) -> Result<(), Error> {
        if name.contains(&0) || str::from_utf8(name).is_err() {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"the export name must be UTF-8 without NUL",
            ));
        }
        let too_long = Error::new(ErrorKind::TooLarge, &"the export name exceeds 4096 bytes");
        self.name = name.try_into().map_err(|_| too_long)?;
        self.has_export_info = false;
        self.export.block_sizes = None;
        self.export.context_ids = [None; MAX_CONTEXTS];
        Ok(())
    }

    fn set_queries(&mut self, contexts: &[&[u8]]) -> Result<(), Error> {
        let bytes: usize = contexts.iter().map(|name| 4 + name.len()).sum();
        if contexts.len() > MAX_CONTEXTS || bytes > self.queries.capacity() {
            let detail = &"more than 8 metadata contexts, or 1 KiB of their names";
            return Err(Error::new(ErrorKind::TooLarge, detail));
        }
        self.has_queried |= !contexts.is_empty();
        self.queries.clear();
        for name in contexts {
            self.queries.extend((name.len() as u32).to_be_bytes());
            self.queries.extend(name.iter().copied());
        }
        Ok(())
    }

    /// The names of the metadata contexts that were requested.
    pub(super) fn contexts(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.queries.as_slice();
        core::iter::from_fn(move || {
            let name;
            (name, rest) = super::replies::split_string(rest)?;
            Some(name)
        })
    }

    pub(super) fn negotiate_framing(&mut self) {
        match (self.preferences.structured_replies, self.preferences.extended_headers) {
            (true, true) => self.send_option(OptionType::EXTENDED_HEADERS),
            (true, false) => self.send_option(OptionType::STRUCTURED_REPLY),
            (false, _) => self.pause(Pause::Negotiating),
        }
    }

    pub(super) fn send_flags(&mut self, flags: HandshakeFlags) {
        self.flags = Some(flags);
        self.message.clear();
        self.message.extend(u32::from(flags.bits()).to_be_bytes());
        self.done_bytes = 0;
        self.state = State::Sending(None);
    }

    pub(super) fn send_option(&mut self, option: OptionType) {
        let name_length = (self.name.len() as u32).to_be_bytes();
        let info_count = (INFO_REQUESTS.len() as u16).to_be_bytes();
        let query_count = (self.contexts().count() as u32).to_be_bytes();
        let payload: &[&[u8]] = match option {
            OptionType::EXPORT_NAME => &[&self.name],
            OptionType::INFO | OptionType::GO => {
                &[&name_length, &self.name, &info_count, INFO_REQUESTS.as_bytes()]
            }
            OptionType::SET_META_CONTEXT => {
                &[&name_length, &self.name, &query_count, &self.queries]
            }
            _ => &[],
        };
        let length: usize = payload.iter().map(|part| part.len()).sum();
        let header =
            OptionHeader { magic: OPTION_MAGIC.into(), option, length: (length as u32).into() };
        self.message.clear();
        self.message.extend(header.as_bytes().iter().copied());
        self.message.extend(payload.iter().copied().flatten().copied());
        self.done_bytes = 0;
        self.state = State::Sending(Some(option));
    }

    /// Moves to the next state once `option`, or the client flags if `None`, has been sent.
    pub(super) fn sent(&mut self, option: Option<OptionType>) {
        match option {
            None if !self.has_negotiated(HandshakeFlags::FIXED_NEWSTYLE) => {
                self.pause(Pause::Negotiating)
            }
            None if self.preferences.tls == TlsMode::Disable => self.negotiate_framing(),
            None => self.send_option(OptionType::STARTTLS),
            // Some servers close without acknowledging, so a client need not wait.
            Some(OptionType::ABORT) => self.pause(Pause::Closed),
            Some(OptionType::EXPORT_NAME) => {
                let padded = !self.has_negotiated(HandshakeFlags::NO_ZEROES);
                let bytes = size_of::<ExportInfo>() + usize::from(padded) * PADDING_BYTES;
                self.expect(Expect::ExportNameReply, bytes);
            }
            Some(option) => self.expect_reply(option),
        }
    }

    pub(super) fn expect_reply(&mut self, option: OptionType) {
        self.expect(Expect::ReplyHeader(option), size_of::<OptionReplyHeader>());
    }
}
