//! The client's side of the handshake, as a state machine that does no I/O.
//!
//! It never reads beyond the end of the next message, so plain text that a server sends before the
//! switch to TLS cannot be mistaken for data received over TLS.

mod options;
mod replies;

use blkring_core::Error;
use heapless::Vec;

use super::wire::{HandshakeFlags, MAX_STRING_BYTES, OptionReplyType, OptionType};
use super::{Export, Stream};

/// The longest message in either direction, which is an `NBD_REP_SERVER` entry of the export list.
const MESSAGE_BYTES: usize = 4 + 2 * MAX_STRING_BYTES;
/// The space for the names of the metadata contexts, each preceded by its 32-bit length.
const QUERY_BYTES: usize = 1024;
/// Bounds the work of one [`Handshake::exchange`], even if the server never stops sending.
const STEPS_PER_EXCHANGE: usize = 256;

/// Whether to switch to TLS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TlsMode {
    /// Never.
    #[default]
    Disable,
    /// If the server supports it. Whoever controls the network can then force plain text.
    Allow,
    /// Always. The handshake fails if the server does not support it.
    Require,
}

/// The protocol features to negotiate with a server.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Preferences {
    /// Whether to switch to TLS. Off by default.
    pub tls: TlsMode,
    /// Ask for structured replies. On by default.
    pub structured_replies: bool,
    /// Ask for extended headers, which need structured replies. On by default.
    pub extended_headers: bool,
}

impl Default for Preferences {
    fn default() -> Self {
        Self { tls: TlsMode::Disable, structured_replies: true, extended_headers: true }
    }
}

/// What a handshake needs next.
#[derive(Debug)]
pub enum Step<'a> {
    /// Send some of these bytes, then call [`Handshake::advance`].
    Send(&'a [u8]),
    /// Receive into the start of this, then call [`Handshake::advance`].
    Receive(&'a mut [u8]),
    /// There is nothing to send or receive until the caller acts.
    Pause(Pause),
}

/// A state in which the handshake waits for its caller rather than for the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pause {
    /// Wrap the stream in TLS, then call [`Handshake::tls_started`].
    StartTls,
    /// Call [`Handshake::go`], [`info`](Handshake::info), [`list`](Handshake::list) or
    /// [`abort`](Handshake::abort).
    Negotiating,
    /// The transmission phase has begun.
    Ready(Export),
    /// The handshake was aborted or has failed. Close the stream.
    Closed,
}

/// Informational text from the server. It should be UTF-8, but is not validated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// An entry of the export list.
    Listed {
        /// The export's name.
        name: &'a [u8],
        /// Its description; may be empty.
        description: &'a [u8],
    },
    /// The description of the export named in `NBD_OPT_INFO` or `NBD_OPT_GO`.
    Description(&'a [u8]),
    /// The message in an error reply to an option. The call then returns the error itself.
    Refusal(&'a [u8]),
}

/// The message that is expected from the server next.
#[derive(Clone, Copy, Debug)]
enum Expect {
    Greeting,
    OldstyleExport,
    ServerFlags,
    ReplyHeader(OptionType),
    ReplyPayload(OptionType, OptionReplyType),
    ExportNameReply,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// Sending this option, or the client flags if `None`. The flags have no reply.
    Sending(Option<OptionType>),
    Receiving(Expect),
    Paused(Pause),
}

/// The client's handshake state machine. It contains its own buffers, about 13 KiB. It has no
/// clock, so the caller must enforce a deadline.
#[derive(Debug)]
pub struct Handshake {
    preferences: Preferences,
    state: State,
    /// The message that is being sent or received.
    message: Vec<u8, MESSAGE_BYTES>,
    /// How many bytes of `message` have been sent or received.
    done_bytes: usize,
    /// `None` for an oldstyle server.
    flags: Option<HandshakeFlags>,
    name: Vec<u8, MAX_STRING_BYTES>,
    queries: Vec<u8, QUERY_BYTES>,
    /// Whether any metadata context has been requested. A selection stays in force until the next
    /// `NBD_OPT_SET_META_CONTEXT`, so that option must then be sent even with an empty list.
    has_queried: bool,
    export: Export,
    /// Whether `export` has a size and flags.
    has_export_info: bool,
    /// An error after which the protocol allows no option but `NBD_OPT_ABORT`.
    fatal_error: Option<Error>,
}

impl Handshake {
    /// Creates a handshake that waits for the server's greeting.
    pub fn new(preferences: Preferences) -> Self {
        let mut handshake = Self {
            preferences,
            state: State::Paused(Pause::Closed),
            message: Vec::new(),
            done_bytes: 0,
            flags: None,
            name: Vec::new(),
            queries: Vec::new(),
            has_queried: false,
            export: Export::UNKNOWN,
            has_export_info: false,
            fatal_error: None,
        };
        handshake.expect(Expect::Greeting, size_of::<super::wire::Greeting>());
        handshake
    }

    /// Resets the handshake for a new stream.
    pub fn restart(&mut self) {
        *self = Self::new(self.preferences);
    }

    /// What to do next.
    pub fn step(&mut self) -> Step<'_> {
        match self.state {
            State::Sending(_) => Step::Send(&self.message[self.done_bytes..]),
            State::Receiving(_) => Step::Receive(&mut self.message[self.done_bytes..]),
            State::Paused(pause) => Step::Pause(pause),
        }
    }

    /// Records that `bytes` of the current step were sent or received.
    ///
    /// # Errors
    /// - The server refused an option. The handshake is back at [`Pause::Negotiating`], and a
    ///   client that gives up must call [`abort`](Self::abort). If the server refused TLS that is
    ///   required, or is shutting down, nothing but `abort` is allowed.
    /// - The server violated the protocol, or TLS is required and the server does not use the fixed
    ///   newstyle handshake. The handshake is at [`Pause::Closed`].
    pub fn advance(&mut self, bytes: usize, mut notify: impl FnMut(Notice)) -> Result<(), Error> {
        self.done_bytes = self.done_bytes.saturating_add(bytes).min(self.message.len());
        // A payload may be empty, so one message can complete the next.
        while self.done_bytes == self.message.len() {
            match self.state {
                State::Sending(option) => self.sent(option),
                State::Receiving(expected) => {
                    self.pause(Pause::Closed);
                    self.received(expected, &mut notify)?;
                }
                State::Paused(_) => break,
            }
        }
        Ok(())
    }

    /// Sends and receives as much as `stream` allows without blocking. Returns the state in which
    /// the handshake has paused, or `None` if it has more to send or receive.
    ///
    /// # Errors
    /// The errors of [`advance`](Self::advance), and those of `stream`, which close the handshake.
    pub fn exchange(
        &mut self,
        stream: &mut impl Stream,
        mut notify: impl FnMut(Notice),
    ) -> Result<Option<Pause>, Error> {
        for _ in 0..STEPS_PER_EXCHANGE {
            let transferred = match self.step() {
                Step::Send(bytes) => stream.send(&[bytes]),
                Step::Receive(buffer) => stream.receive(buffer, &mut []),
                Step::Pause(_) => break,
            };
            match transferred.map_err(|error| self.on_stream_error(error))? {
                0 => break,
                bytes => self.advance(bytes, &mut notify)?,
            }
        }
        Ok(self.paused_at())
    }

    /// The state in which the handshake waits for its caller, if it is paused.
    pub fn paused_at(&self) -> Option<Pause> {
        match self.state {
            State::Paused(pause) => Some(pause),
            _ => None,
        }
    }

    /// Whether the next step is to send.
    pub fn wants_to_send(&self) -> bool {
        matches!(self.state, State::Sending(_))
    }

    /// The export that the last [`info`](Self::info) or [`go`](Self::go) described.
    pub fn export(&self) -> Option<&Export> {
        self.has_export_info.then_some(&self.export)
    }

    /// The header format that has been negotiated so far.
    pub fn framing(&self) -> super::Framing {
        self.export.framing
    }

    fn pause(&mut self, pause: Pause) {
        self.state = State::Paused(pause);
    }

    /// Prepares to receive a message of `bytes`, which is at most `MESSAGE_BYTES`.
    fn expect(&mut self, expected: Expect, bytes: usize) {
        self.message.clear();
        self.message.extend(core::iter::repeat_n(0, bytes));
        self.done_bytes = 0;
        self.state = State::Receiving(expected);
    }
}
