//! Fuzzes the NBD client with a server that corrupts its handshake messages and replies.

use std::cell::Cell;
use std::collections::VecDeque;
use std::time::Duration;

use blkring::backend::{Arena, heap_slots};
use blkring::devices::Random;
use blkring::{Buffer, Command, ErrorKind, RequestError};
use blkring_core::Queue;
use blkring_drivers::nbd::{
    Connection, Export, Framing, Handshake, Link, NbdDriver, Pause, Preferences, Slot, Stream,
    TlsMode,
};

use super::traffic::{self, Clock, Device, STALE};
use super::{Input, MessageKind, Mutator};
use crate::nbd::script::{Offer, Received, option_reply};

/// The value of every byte of the export that is not in a hole.
const DATA: u8 = 0x5a;

/// The state that the server and the checks share.
struct Target {
    arena: Arena,
    mutator: Mutator,
    offer: Offer,
    preferences: Preferences,
    /// The second half of the greeting.
    style: &'static [u8],
    has_sent_stale: Cell<bool>,
}

pub(super) fn run(bytes: &[u8]) -> usize {
    let input = &mut Input(bytes);
    let target = Target::new(input);
    let mut server = Server::new(&target, input.number(2));
    let Ok(export) = server.negotiate() else { return 0 };
    let memory = (vec![Slot::new(); 8], vec![0; input.pick(&[8192, 128, 200])]);
    let connection = Connection::new(export, memory, 0x9e37_79b9_7f4a_7c15).unwrap();
    let queue = Queue::new(NbdDriver::new(server, connection, Clock::TIMEOUT), heap_slots(8));
    queue.map_or(0, |mut queue| traffic::run(&mut queue, &target, input))
}

impl Target {
    fn new(input: &mut Input<'_>) -> Self {
        use Framing::{Extended, Simple, Structured};
        let mutator = Mutator::big_endian(
            input,
            &[MessageKind::Setup, MessageKind::Traffic, MessageKind::Traffic],
        );
        let offer = Offer {
            size: input.pick(&[1 << 40, 100_000]),
            block_sizes: input.pick(&[None, Some([512, 4096, 8192])]),
            has_go: !input.one_in(8),
            ..Offer::new(input.pick(&[Structured, Extended, Simple]))
        };
        let mut preferences = Preferences::default();
        preferences.tls = input.pick(&[TlsMode::Disable, TlsMode::Allow, TlsMode::Require]);
        preferences.extended_headers = !input.one_in(8);
        preferences.structured_replies = !input.one_in(8);
        let style: &[u8] = match input.below(16) {
            13 => b"IHAVEOPT\0\x01",
            14 => b"IHAVEOPT\0\0",
            15 => b"\0\0\x42\x02\x81\x86\x12\x53",
            _ => b"IHAVEOPT\0\x03",
        };
        let (arena, has_sent_stale) = (Arena::new(None), Cell::new(false));
        Self { arena, mutator, offer, preferences, style, has_sent_stale }
    }
}

impl Device for Target {
    fn buffer(&self, len: usize) -> Buffer {
        self.arena.take(len, 4096).unwrap()
    }

    fn check_read(&self, command: Command, data: &[u8]) {
        assert!(self.has_sent_stale.get() || !data.contains(&STALE), "{command:?} left a gap");
    }
}

/// Answers each message as soon as it is complete, and transfers a random number of bytes per call.
struct Server<'a> {
    target: &'a Target,
    random: Random,
    clock: Clock,
    /// Set once the transmission phase has begun.
    framing: Option<Framing>,
    has_flags: bool,
    received: Vec<u8>,
    unsent: VecDeque<u8>,
    reconnections_left: u32,
}

impl<'a> Server<'a> {
    fn new(target: &'a Target, seed: u64) -> Self {
        let (clock, framing, has_flags, received, unsent) = Default::default();
        let (random, reconnections_left) = (Random::new(seed), seed as u32 % 6);
        Self { target, random, clock, framing, has_flags, received, unsent, reconnections_left }
    }

    fn negotiate(&mut self) -> Result<Export, RequestError> {
        let Target { offer, preferences, style, .. } = *self.target;
        (self.framing, self.has_flags, self.received, self.unsent) = Default::default();
        let mut greeting = [b"NBDMAGIC", style].concat();
        if style.len() == 8 {
            let flags = u32::from(offer.flags).to_be_bytes();
            greeting.extend([&offer.size.to_be_bytes()[..], &flags, &[0; 124]].concat());
        }
        self.queue_message(MessageKind::Setup, greeting);
        let (mut handshake, mut has_tls) = (Handshake::new(preferences), false);
        for _ in 0..200 {
            let pause = handshake.exchange(self, |_| {}).unwrap_or(handshake.paused_at());
            match pause {
                None => {}
                Some(Pause::StartTls) => {
                    has_tls = true;
                    handshake.tls_started();
                }
                Some(Pause::Negotiating) => {
                    _ = match self.random.below(32) {
                        0 => handshake.abort(),
                        1..5 => handshake.list(),
                        5..9 => handshake.info(b"disk"),
                        _ => handshake.go(b"", &[b"base:allocation", b"other:context"]),
                    }
                }
                Some(Pause::Ready(export)) => {
                    assert!(has_tls || preferences.tls != TlsMode::Require, "TLS was skipped");
                    self.framing = Some(export.framing);
                    self.received.clear();
                    return Ok(export);
                }
                Some(_) => break,
            }
        }
        Err(ErrorKind::Gone.into())
    }

    fn queue_message(&mut self, topic: MessageKind, mut message: Vec<u8>) {
        self.target.mutator.edit(topic, &mut message);
        if message.contains(&STALE) {
            self.target.has_sent_stale.set(true);
        }
        self.unsent.extend(message);
    }

    /// The big-endian integer of `width` bytes at offset `at` of the received data, if it has
    /// arrived.
    fn field(&self, at: usize, width: usize) -> Option<usize> {
        let bytes = self.received.get(at..at + width)?;
        Some(bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    /// Answers the first message in the received data, if it is complete.
    fn answer(&mut self) -> Option<()> {
        let len = match self.framing {
            None if !self.has_flags => 4,
            None => 16 + self.field(12, 4)?,
            Some(framing) => {
                let width = if framing == Framing::Extended { 8 } else { 4 };
                24 + width + if self.field(6, 2)? == 1 { self.field(24, width)? } else { 0 }
            }
        };
        let (option, message) = (self.field(8, 4), self.received.get(..len)?.to_vec());
        self.received.drain(..len);
        match self.framing {
            None if !self.has_flags => self.has_flags = true,
            None => self.answer_option(option? as u32),
            Some(framing) => self.answer_request(&Received::read(&mut &message[..], framing)),
        }
        Some(())
    }

    fn answer_option(&mut self, option: u32) {
        let offer = self.target.offer;
        let reply = |kind, payload: &[u8]| option_reply(option, kind, payload);
        let answer = match option {
            1 if self.target.style.ends_with(&[3]) => offer.answer(1),
            1 => [offer.answer(1), vec![0; 124]].concat(),
            _ if self.random.one_in(16) => reply(0x8000_0001 + self.random.below(11) as u32, b"no"),
            3 => [reply(2, b"\0\0\0\x04diskof mine"), reply(1, &[])].concat(),
            5 => reply(1, &[]),
            6 => {
                let export = [&[0, 0], &offer.answer(1)[..]].concat();
                [reply(3, b"\0\x02mine"), reply(3, &export), reply(1, &[])].concat()
            }
            _ => offer.answer(option),
        };
        self.queue_message(MessageKind::Setup, answer);
    }

    fn answer_request(&mut self, request: &Received) {
        let (length, has_chunks) = (request.length, request.framing != Framing::Simple);
        let (data, cut) = (|len| vec![DATA; len as usize], self.random.below(length));
        let chunks = match request.command {
            _ if self.random.one_in(12) => {
                vec![request.status([1, 5, 12, 22, 28, 75, 95, 108][self.random.below(8) as usize])]
            }
            0 if has_chunks && cut > 0 => vec![
                request.data(cut, &data(length - cut), false),
                match self.random.one_in(2) {
                    true => request.hole(0, cut as u32, false),
                    false => request.data(0, &data(cut), false),
                },
                request.status(0),
            ],
            0 => vec![request.all_data(&data(length))],
            7 => vec![request.extents(&[(cut + 1, 0), (512, 3), (length, 1)])],
            _ => vec![request.status(0)],
        };
        for chunk in chunks {
            // Corrupt only the start of the chunk, so that mutations hit its fields, not its data.
            let (fields, data) = chunk.split_at(chunk.len().min(96));
            self.queue_message(MessageKind::Traffic, fields.to_vec());
            self.unsent.extend(data);
        }
    }

    fn piece_bytes(&mut self) -> usize {
        if self.random.one_in(3) { self.random.below(64) as usize } else { usize::MAX }
    }
}

impl Stream for Server<'_> {
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        let bytes = parts.concat();
        let len = bytes.len().min(self.piece_bytes());
        self.received.extend(&bytes[..len]);
        while self.answer().is_some() {}
        Ok(len)
    }

    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, RequestError> {
        use std::io::Read;
        let limit = self.piece_bytes() as u64;
        let mut piece = (&*self.unsent.make_contiguous()).take(limit);
        let len = piece.read(first).unwrap() + piece.read(second).unwrap();
        self.unsent.drain(..len);
        Ok(len)
    }
}

impl Link for Server<'_> {
    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn lost(&mut self, _: bool) -> bool {
        self.reconnections_left = self.reconnections_left.saturating_sub(1);
        self.reconnections_left > 0
    }

    fn reconnect(&mut self) -> Result<Option<Export>, RequestError> {
        self.negotiate().map(Some)
    }
}
