//! The client's side of the handshake, as a state machine that does no I/O.
//!
//! It asks for exactly the bytes of the next message, so nothing that a server sends before the
//! switch to TLS can be mistaken for something that it sent after.

mod options;
mod replies;

use blkring_core::Error;
use heapless::Vec;

use super::wire::{HandshakeFlags, MAX_STRING_BYTES, OptionReplyType, OptionType};
use super::{Export, Stream};

/// The longest message either way: an entry of the export list.
const MESSAGE_BYTES: usize = 4 + 2 * MAX_STRING_BYTES;
/// Room for the names of the metadata contexts, each after its 32-bit length.
const QUERY_BYTES: usize = 1024;
/// Keeps [`Handshake::exchange`] short even if a server never stops talking.
const STEPS_PER_EXCHANGE: usize = 256;

/// Whether to switch to TLS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TlsMode {
    /// Never.
    #[default]
    Disable,
    /// If the server can. Whoever controls the network can then force plain text.
    Allow,
    /// Always; fail if the server cannot.
    Require,
}

/// What to ask a server for.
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
    /// No bytes are due.
    Pause(Pause),
}

/// A point at which the handshake waits for its user.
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

/// Text from the server, which should be UTF-8 but need not be.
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
    /// The description of the export that was asked about.
    Description(&'a [u8]),
    /// The server's words for the refusal that is about to be returned.
    Refusal(&'a [u8]),
}

/// The message that the server owes.
#[derive(Clone, Copy, Debug)]
enum Expect {
    Greeting,
    OldstyleExport,
    ServerFlags,
    ReplyHeader(OptionType),
    ReplyPayload(OptionType, OptionReplyType),
    NamedExport,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// Sending the message; the server then answers this option, or nothing after the flags.
    Sending(Option<OptionType>),
    Receiving(Expect),
    Paused(Pause),
}

/// A client's handshake. It holds its own buffers, about 13 KiB, and reads no clock: give up on
/// it when your deadline passes.
#[derive(Debug)]
pub struct Handshake {
    preferences: Preferences,
    state: State,
    /// The message that is being sent or received.
    message: Vec<u8, MESSAGE_BYTES>,
    /// How much of `message` has been.
    done_bytes: usize,
    /// `None` for an oldstyle server.
    flags: Option<HandshakeFlags>,
    name: Vec<u8, MAX_STRING_BYTES>,
    queries: Vec<u8, QUERY_BYTES>,
    /// Contexts that were once asked for stay selected until they are replaced.
    has_queried: bool,
    export: Export,
    /// Whether `export` has a size and flags.
    described: bool,
    /// Why nothing is left to do but to abort.
    dead_end: Option<Error>,
}

impl Handshake {
    /// A handshake that waits for the server's greeting.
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
            described: false,
            dead_end: None,
        };
        handshake.expect(Expect::Greeting, size_of::<super::wire::Greeting>());
        handshake
    }

    /// Starts again, for another stream.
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
    /// If the server refused an option, the handshake is back at [`Pause::Negotiating`], and a
    /// client that gives up must [`abort`](Self::abort). Nothing else is allowed once the server has
    /// refused the TLS that is required, or is shutting down. If it broke the protocol, or is too
    /// old for that TLS, the handshake is at [`Pause::Closed`].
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

    /// Takes the steps that `stream` allows now. Returns `None` if more bytes are due.
    ///
    /// # Errors
    /// As for [`advance`](Self::advance). A broken stream closes the handshake.
    pub fn exchange(
        &mut self,
        stream: &mut impl Stream,
        mut notify: impl FnMut(Notice),
    ) -> Result<Option<Pause>, Error> {
        for _ in 0..STEPS_PER_EXCHANGE {
            let moved = match self.step() {
                Step::Send(bytes) => stream.send(&[bytes]),
                Step::Receive(room) => stream.receive(room, &mut []),
                Step::Pause(_) => break,
            };
            match moved.map_err(|error| self.stream_broke(error))? {
                0 => break,
                bytes => self.advance(bytes, &mut notify)?,
            }
        }
        Ok(self.paused_at())
    }

    /// Where the handshake waits for its user, if it does.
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
        self.described.then_some(&self.export)
    }

    /// The form of requests and replies that has been agreed so far.
    pub fn framing(&self) -> super::Framing {
        self.export.framing
    }

    fn pause(&mut self, pause: Pause) {
        self.state = State::Paused(pause);
    }

    /// `bytes` is at most `MESSAGE_BYTES`.
    fn expect(&mut self, expected: Expect, bytes: usize) {
        self.message.clear();
        self.message.extend(core::iter::repeat_n(0, bytes));
        self.done_bytes = 0;
        self.state = State::Receiving(expected);
    }
}
