//! Seeded property tests of the state machines without a socket. The input is split at every
//! offset, truncated, and mutated.

use std::collections::VecDeque;

use blkring::devices::Random;
use blkring::{ErrorKind, RequestError};
use blkring_drivers::nbd::wire::{CommandFlags, CommandType};
use blkring_drivers::nbd::{
    Connection, Export, Framing, Handshake, Owner, Pause, Preferences, Request, Slot, StatusExtent,
    Stream, TlsMode,
};
use blkring_tests::nbd::script::{Offer, Received, option_reply};

use crate::FRAMINGS;

/// The initial contents of each buffer. No valid reply contains this byte as data.
const STALE: u8 = 0xee;

/// A stream that delivers at most one of its pieces per call, then reports a closed connection.
/// Each send accepts only a few bytes.
#[derive(Default)]
struct ReplayStream {
    pieces: VecDeque<Vec<u8>>,
    sent: Vec<u8>,
    sends: usize,
}

impl ReplayStream {
    fn load(&mut self, bytes: &[u8], cut: usize) {
        let pieces = [&bytes[..cut], &bytes[cut..]].into_iter().filter(|piece| !piece.is_empty());
        self.pieces = pieces.map(Vec::from).collect();
    }
}

impl Stream for ReplayStream {
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        let before = self.sent.len();
        self.sent.extend(parts.concat().iter().take(self.sends % 41));
        self.sends += 7;
        Ok(self.sent.len() - before)
    }

    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, RequestError> {
        let piece = self.pieces.front_mut().ok_or(ErrorKind::Gone)?;
        let bytes = piece.len().min(first.len() + second.len());
        first.iter_mut().chain(second).zip(piece.drain(..bytes)).for_each(|(to, from)| *to = from);
        self.pieces.pop_front_if(|piece| piece.is_empty());
        Ok(bytes)
    }
}

pub(crate) fn handshake_bytes(framing: Framing) -> Vec<u8> {
    let offer = Offer { block_sizes: Some([1, 4096, 1 << 20]), ..Offer::new(framing) };
    let options: &[u32] = match framing {
        Framing::Simple => &[11, 8, 7],
        Framing::Structured => &[11, 8, 10, 7],
        _ => &[11, 10, 7],
    };
    let answers = options.iter().flat_map(|&option| offer.answer(option));
    Offer::greeting().into_iter().chain(answers).collect()
}

pub(crate) fn negotiate(bytes: &[u8], cut: usize) -> Result<Export, RequestError> {
    let (mut handshake, mut stream) =
        (Handshake::new(Preferences::default()), ReplayStream::default());
    stream.load(bytes, cut);
    loop {
        match handshake.exchange(&mut stream, |_| {})? {
            Some(Pause::Ready(export)) => return Ok(export),
            Some(_) => handshake.go(b"disk", &[b"base:allocation"])?,
            None => {}
        }
    }
}

/// The buffer and the result of one request.
#[derive(Clone, Debug, PartialEq)]
struct Outcome {
    memory: Vec<u8>,
    extents: Vec<(u64, u32)>,
    result: Option<Result<(), ErrorKind>>,
}

/// Exposes each buffer in segments of 13 bytes, like a vectored request.
struct Outcomes(Vec<Outcome>);

fn piece(at: usize, len: usize) -> std::ops::Range<usize> {
    at..len.min((at / 13 + 1) * 13)
}

impl Owner for Outcomes {
    fn source(&self, id: u16, at: usize) -> &[u8] {
        let memory = &self.0[usize::from(id)].memory;
        &memory[piece(at, memory.len())]
    }

    fn destination(&mut self, id: u16, at: usize) -> &mut [u8] {
        let Outcome { memory, result, .. } = &mut self.0[usize::from(id)];
        assert!(result.is_none(), "memory is used after its request has finished");
        let range = piece(at, memory.len());
        &mut memory[range]
    }

    fn extent(&mut self, id: u16, extent: StatusExtent) -> bool {
        self.0[usize::from(id)].extents.push((extent.length, extent.state as u32));
        true
    }

    fn finish(&mut self, id: u16, _: &Request, result: Result<u64, RequestError>) {
        let result = result.map(drop).map_err(|error| error.kind());
        assert_eq!(self.0[usize::from(id)].result.replace(result), None, "it finished twice");
    }
}

/// Some requests, valid replies to them, and the expected outcomes.
struct Scenario {
    export: Export,
    requests: Vec<Request>,
    replies: Vec<u8>,
    expected: Vec<Outcome>,
}

fn shuffle<T>(items: &mut [T], random: &mut Random) {
    (1..items.len()).for_each(|index| items.swap(index, random.below(index as u64 + 1) as usize));
}

/// The chunks of a valid reply, in order, and their outcome.
fn answer(request: &Received, random: &mut Random) -> (Vec<Vec<u8>>, Outcome) {
    let mut outcome = Outcome {
        memory: vec![STALE; request.length as usize],
        extents: Vec::new(),
        result: Some(Ok(())),
    };
    let chunks = match request.command {
        _ if random.below(6) == 0 => {
            outcome.result = Some(Err(ErrorKind::Io));
            vec![request.status(5)]
        }
        0 => {
            outcome.memory.fill_with(|| random.below(128) as u8);
            read_chunks(request, &mut outcome.memory, random)
        }
        7 => {
            outcome.extents = (0..=random.below(9)).map(|n| (n + 1, n as u32 % 4)).collect();
            vec![request.extents(&outcome.extents)]
        }
        _ => vec![request.status(0)],
    };
    (chunks, outcome)
}

fn read_chunks(request: &Received, data: &mut [u8], random: &mut Random) -> Vec<Vec<u8>> {
    if request.framing == Framing::Simple || random.below(3) == 0 {
        return vec![request.all_data(data)];
    }
    let step = 20 + random.below(60) as usize;
    let mut chunks = Vec::new();
    for (part, distance) in data.chunks_mut(step).zip((0..).step_by(step)) {
        chunks.push(if random.below(3) == 0 {
            part.fill(0);
            request.hole(distance, part.len() as u32, false)
        } else {
            request.data(distance, part, false)
        });
    }
    shuffle(&mut chunks, random);
    chunks.push(request.status(0));
    chunks
}

type SmallConnection = Connection<([Slot; 6], [u8; 200])>;

impl Scenario {
    fn new(framing: Framing, random: &mut Random) -> Self {
        use CommandType as Type;
        let kinds = [Type::READ, Type::READ, Type::WRITE, Type::WRITE_ZEROES, Type::BLOCK_STATUS];
        let request = |_| Request {
            command: kinds[random.below(4 + u64::from(framing != Framing::Simple)) as usize],
            flags: CommandFlags::empty(),
            offset: random.below(1 << 39),
            length: 1 + random.below(300),
        };
        let export = negotiate(&handshake_bytes(framing), 0).unwrap();
        let requests = (0..6).map(request).collect();
        let mut scenario = Self { export, requests, replies: Vec::new(), expected: Vec::new() };

        let (_, _, stream) = scenario.start();
        let (mut sent, mut replies) = (&stream.sent[..], Vec::new());
        for request in &scenario.requests {
            let received = Received::read(&mut sent, framing);
            assert_eq!((received.offset, received.length), (request.offset, request.length));
            assert!(received.payload.iter().all(|&byte| byte == STALE));
            let (chunks, outcome) = answer(&received, random);
            replies.push(chunks.into_iter());
            scenario.expected.push(outcome);
        }
        let order =
            replies.iter().enumerate().flat_map(|(index, chunks)| vec![index; chunks.len()]);
        let mut order: Vec<_> = order.collect();
        shuffle(&mut order, random);
        scenario.replies =
            order.into_iter().flat_map(|index| replies[index].next().unwrap()).collect();
        scenario
    }

    /// A connection that has sent the requests.
    fn start(&self) -> (SmallConnection, Outcomes, ReplayStream) {
        let mut connection = Connection::new(self.export, ([Slot::new(); 6], [0; 200]), 9).unwrap();
        let (mut outcomes, mut stream) = (Outcomes(Vec::new()), ReplayStream::default());
        for (index, request) in (0..).zip(&self.requests) {
            connection.submit(index, index, *request).unwrap();
            let memory = vec![STALE; request.length as usize];
            outcomes.0.push(Outcome { memory, extents: Vec::new(), result: None });
        }
        while connection.wants_to_send() {
            connection.send(&mut stream, &outcomes).unwrap();
        }
        (connection, outcomes, stream)
    }

    fn play(&self, replies: &[u8], cut: usize) -> Vec<Outcome> {
        let (mut connection, mut outcomes, mut stream) = self.start();
        stream.load(replies, cut);
        while connection.in_flight() > 0 {
            if let Err(error) = connection.receive(&mut stream, &mut outcomes) {
                connection.fail_all(&mut outcomes, error);
            }
        }
        outcomes.0
    }

    /// Asserts that every request finishes, and that no read succeeds with stale bytes in its
    /// buffer.
    fn assert_safe(&self, replies: &[u8], cut: usize) {
        for (request, outcome) in self.requests.iter().zip(self.play(replies, cut)) {
            let is_read = outcome.result.unwrap().is_ok() && request.command == CommandType::READ;
            let stale = outcome.memory.iter().filter(|&&byte| byte == STALE).count();
            let sent = replies.iter().filter(|&&byte| byte == STALE).count();
            assert!(!is_read || stale <= sent, "{request:?} kept stale bytes");
        }
    }
}

fn mutate(bytes: &[u8], random: &mut Random) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..=random.below(3) {
        let at = random.below(bytes.len() as u64) as usize;
        let end = bytes.len().min(at + 1 + random.below(40) as usize);
        match random.below(5) {
            0 => bytes[at] = [0, 1, 0x7f, 0x80, 0xff][random.below(5) as usize],
            1 if end - at < bytes.len() => drop(bytes.drain(at..end)),
            2 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
            _ => bytes[at] ^= 1 << random.below(7),
        }
    }
    bytes
}

fn for_each_scenario(seeds: u64, check: impl Fn(&Scenario, &mut Random, u64)) {
    for (seed, framing) in (0..seeds).zip(FRAMINGS.into_iter().cycle()) {
        let mut random = Random::new(seed);
        check(&Scenario::new(framing, &mut random), &mut random, seed);
    }
}

#[test]
fn replies_split_at_any_offset_decode_the_same() {
    for_each_scenario(30, |scenario, _, seed| {
        for cut in 0..scenario.replies.len() {
            assert_eq!(
                scenario.play(&scenario.replies, cut),
                scenario.expected,
                "seed {seed}, cut {cut}"
            );
        }
    });
}

#[test]
fn truncated_replies_fail_the_unanswered_requests() {
    for_each_scenario(12, |scenario, _, seed| {
        for end in 0..scenario.replies.len() {
            let outcomes = scenario.play(&scenario.replies[..end], 0);
            let is_open = |outcome: &Outcome| outcome.result == Some(Err(ErrorKind::Gone));
            assert!(outcomes.iter().any(is_open), "seed {seed}, end {end}");
            let mut pairs = outcomes.iter().zip(&scenario.expected);
            assert!(pairs.all(|(found, expected)| is_open(found) || found == expected));
        }
    });
}

#[test]
fn mutated_replies_never_expose_stale_data() {
    for_each_scenario(150, |scenario, random, _| {
        for _ in 0..200 {
            let replies = mutate(&scenario.replies, random);
            scenario.assert_safe(&replies, random.below(replies.len() as u64) as usize);
        }
    });
}

#[test]
fn split_or_mutated_handshakes_give_a_usable_export_or_an_error() {
    let mut random = Random::new(1);
    for framing in FRAMINGS {
        let bytes = handshake_bytes(framing);
        let whole = negotiate(&bytes, 0).unwrap();
        assert_eq!((whole.framing, whole.max_payload_bytes()), (framing, 1 << 20));
        for cut in 0..bytes.len() {
            assert_eq!(negotiate(&bytes, cut), Ok(whole));
            assert_eq!(negotiate(&bytes[..cut], 0).unwrap_err().kind(), ErrorKind::Gone);
        }
        for export in (0..3000).flat_map(|_| negotiate(&mutate(&bytes, &mut random), 0)) {
            export.limits().checked().unwrap();
        }
    }
}

#[test]
fn a_handshake_that_is_refused_required_tls_can_only_abort() {
    let mut preferences = Preferences::default();
    preferences.tls = TlsMode::Require;
    for reply in 1..12 {
        let (mut handshake, mut stream) = (Handshake::new(preferences), ReplayStream::default());
        stream.load(&[Offer::greeting(), option_reply(5, 1 << 31 | reply, b"")].concat(), 0);
        let refusal = (0..100).find_map(|_| handshake.exchange(&mut stream, |_| {}).err()).unwrap();
        let attempts = [handshake.go(b"", &[]), handshake.info(b""), handshake.list()];
        assert_eq!((attempts, handshake.abort()), ([Err(refusal); 3], Ok(())));
    }
}
