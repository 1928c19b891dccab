//! Seeded property tests of the state machines, with no socket: streams cut everywhere and mutated.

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

/// Fills the buffers at first. No read is answered with it.
const STALE: u8 = 0xee;

/// Delivers its pieces one call at a time, then reports the end. Sends a few bytes at a time.
#[derive(Default)]
struct Tape {
    pieces: VecDeque<Vec<u8>>,
    sent: Vec<u8>,
    sends: usize,
}

impl Tape {
    fn load(&mut self, bytes: &[u8], cut: usize) {
        let pieces = [&bytes[..cut], &bytes[cut..]].into_iter().filter(|piece| !piece.is_empty());
        self.pieces = pieces.map(Vec::from).collect();
    }
}

impl Stream for Tape {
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
    let (mut handshake, mut tape) = (Handshake::new(Preferences::default()), Tape::default());
    tape.load(bytes, cut);
    loop {
        match handshake.exchange(&mut tape, |_| {})? {
            Some(Pause::Ready(export)) => return Ok(export),
            Some(_) => handshake.go(b"disk", &[b"base:allocation"])?,
            None => {}
        }
    }
}

/// What one request holds and comes to.
#[derive(Clone, Debug, PartialEq)]
struct Outcome {
    memory: Vec<u8>,
    extents: Vec<(u64, u32)>,
    result: Option<Result<(), ErrorKind>>,
}

/// Memory comes in pieces of 13 bytes, as that of a vectored request might.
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

/// Some requests, valid replies to them, and what those come to.
struct Scene {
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

impl Scene {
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
        let mut scene = Self { export, requests, replies: Vec::new(), expected: Vec::new() };

        let (_, _, tape) = scene.start();
        let (mut sent, mut replies) = (&tape.sent[..], Vec::new());
        for request in &scene.requests {
            let received = Received::read(&mut sent, framing);
            assert_eq!((received.offset, received.length), (request.offset, request.length));
            assert!(received.payload.iter().all(|&byte| byte == STALE));
            let (chunks, outcome) = answer(&received, random);
            replies.push(chunks.into_iter());
            scene.expected.push(outcome);
        }
        let turns =
            replies.iter().enumerate().flat_map(|(index, chunks)| vec![index; chunks.len()]);
        let mut turns: Vec<_> = turns.collect();
        shuffle(&mut turns, random);
        scene.replies = turns.into_iter().flat_map(|turn| replies[turn].next().unwrap()).collect();
        scene
    }

    /// A connection that has sent the requests.
    fn start(&self) -> (SmallConnection, Outcomes, Tape) {
        let mut connection = Connection::new(self.export, ([Slot::new(); 6], [0; 200]), 9).unwrap();
        let (mut outcomes, mut tape) = (Outcomes(Vec::new()), Tape::default());
        for (index, request) in (0..).zip(&self.requests) {
            connection.submit(index, index, *request).unwrap();
            let memory = vec![STALE; request.length as usize];
            outcomes.0.push(Outcome { memory, extents: Vec::new(), result: None });
        }
        while connection.wants_to_send() {
            connection.send(&mut tape, &outcomes).unwrap();
        }
        (connection, outcomes, tape)
    }

    fn play(&self, replies: &[u8], cut: usize) -> Vec<Outcome> {
        let (mut connection, mut outcomes, mut tape) = self.start();
        tape.load(replies, cut);
        while connection.in_flight() > 0 {
            if let Err(error) = connection.receive(&mut tape, &mut outcomes) {
                connection.fail_all(&mut outcomes, error);
            }
        }
        outcomes.0
    }

    /// Every request finishes, and no read succeeds with any of its buffer as it was.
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

fn each_scene(seeds: u64, check: impl Fn(&Scene, &mut Random, u64)) {
    for (seed, framing) in (0..seeds).zip(FRAMINGS.into_iter().cycle()) {
        let mut random = Random::new(seed);
        check(&Scene::new(framing, &mut random), &mut random, seed);
    }
}

#[test]
fn replies_cut_at_any_point_mean_the_same() {
    each_scene(30, |scene, _, seed| {
        for cut in 0..scene.replies.len() {
            assert_eq!(scene.play(&scene.replies, cut), scene.expected, "seed {seed}, cut {cut}");
        }
    });
}

#[test]
fn replies_that_end_at_any_point_fail_what_they_leave_open() {
    each_scene(12, |scene, _, seed| {
        for end in 0..scene.replies.len() {
            let outcomes = scene.play(&scene.replies[..end], 0);
            let is_open = |outcome: &Outcome| outcome.result == Some(Err(ErrorKind::Gone));
            assert!(outcomes.iter().any(is_open), "seed {seed}, end {end}");
            let mut pairs = outcomes.iter().zip(&scene.expected);
            assert!(pairs.all(|(found, expected)| is_open(found) || found == expected));
        }
    });
}

#[test]
fn mutated_replies_do_no_harm() {
    each_scene(150, |scene, random, _| {
        for _ in 0..200 {
            let replies = mutate(&scene.replies, random);
            scene.assert_safe(&replies, random.below(replies.len() as u64) as usize);
        }
    });
}

#[test]
fn handshakes_cut_or_mutated_give_a_usable_export_or_an_error() {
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
        let (mut handshake, mut tape) = (Handshake::new(preferences), Tape::default());
        tape.load(&[Offer::greeting(), option_reply(5, 1 << 31 | reply, b"")].concat(), 0);
        let refusal = (0..100).find_map(|_| handshake.exchange(&mut tape, |_| {}).err()).unwrap();
        let attempts = [handshake.go(b"", &[]), handshake.info(b""), handshake.list()];
        assert_eq!((attempts, handshake.abort()), ([Err(refusal); 3], Ok(())));
    }
}
