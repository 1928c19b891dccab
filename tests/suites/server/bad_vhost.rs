//! vhost-user clients that misbehave lose their connection, and nobody else does.

use std::fs::File;
use std::io::{IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use blkring::backend::{event_fd, signal};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use zerocopy::IntoBytes;

use crate::bad_nbd::Raw;
use crate::*;

/// Where things lie in the client's memory, which starts at address 0.
const AVAILABLE: u64 = 0x1000;
const USED: u64 = 0x2000;
const HEADER: u64 = 0x3000;
const STATUS: u64 = 0x3100;
const DATA: u64 = 0x4000;
const END: u64 = 0x10000;

const PROTOCOL_FEATURES: u64 = 1 << 30;

const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

/// An address, a length, flags, and the next descriptor.
type Descriptor = (u64, u32, u16, u16);

const GOOD_READ: [Descriptor; 3] =
    [(HEADER, 16, NEXT, 1), (DATA, 512, WRITE | NEXT, 2), (STATUS, 1, WRITE, 0)];

struct Front {
    raw: Raw,
    memory: File,
    kick: OwnedFd,
}

impl Front {
    /// Without the protocol features, so its ring needs no enabling.
    fn new(rig: &Rig) -> Self {
        Self::with_features(rig, 0)
    }

    /// Sets up one ring of eight entries.
    fn with_features(rig: &Rig, features: u64) -> Self {
        let memory = File::from(memfd_create("front", MemfdFlags::CLOEXEC).unwrap());
        memory.set_len(END).unwrap();
        let mut this =
            Self { raw: Raw::connect(&rig.path("v.sock")), memory, kick: event_fd().unwrap() };
        this.tell(2, &[features], &[]);
        this.tell(5, &[1, 0, END, 0, 0], &[this.memory.as_fd()]);
        this.tell(8, &[8 << 32], &[]);
        this.tell(9, &[0, 0, USED, AVAILABLE, 0], &[]);
        this.tell(12, &[0], &[this.kick.as_fd()]);
        this.settle();
        this
    }

    /// Waits until the server has carried out all that it has been told.
    fn settle(&mut self) {
        self.tell(1, &[], &[]);
        self.raw.take(20);
    }

    fn tell(&self, request: u32, body: &[u64], fds: &[BorrowedFd<'_>]) {
        let header = [request, 1, size_of_val(body) as u32];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(fds.is_empty() || control.push(SendAncillaryMessage::ScmRights(fds)));
        let parts = [header.as_bytes(), body.as_bytes()].map(IoSlice::new);
        sendmsg(&self.raw.0, &parts, &mut control, SendFlags::NOSIGNAL).unwrap();
    }

    fn put(&self, address: u64, bytes: &[u8]) {
        self.memory.write_all_at(bytes, address).unwrap();
    }

    fn get<const BYTES: usize>(&self, address: u64) -> [u8; BYTES] {
        let mut bytes = [0; BYTES];
        self.memory.read_exact_at(&mut bytes, address).unwrap();
        bytes
    }

    /// Offers the chain at descriptor 0, and moves the ring's index to `index`.
    fn offer(&self, chain: &[Descriptor], index: u16) {
        for (&(address, len, flags, next), at) in chain.iter().zip((0..).step_by(16)) {
            let rest = u64::from(len) | u64::from(flags) << 32 | u64::from(next) << 48;
            self.put(at, [address, rest].as_bytes());
        }
        self.put(AVAILABLE + 2, index.as_bytes());
        signal(&self.kick);
    }

    /// Returns the status.
    fn run(&self, chain: &[Descriptor], kind: u64, sector: u64) -> u8 {
        let index = u16::from_le_bytes(self.get(USED + 2)) + 1;
        self.put(HEADER, [kind, sector].as_bytes());
        self.offer(chain, index);
        eventually(|| self.get(USED + 2) == index.to_le_bytes());
        self.get::<1>(STATUS)[0]
    }
}

#[test]
fn any_framing_works_and_bad_requests_get_errors() {
    let rig = Rig::new();
    let front = Front::new(&rig);
    front.put(HEADER + 16, &[9; 128]);
    let write = [
        (HEADER, 5, NEXT, 1),
        (HEADER + 5, 11 + 128, NEXT, 2),
        (DATA, 384, NEXT, 3),
        (STATUS, 1, WRITE, 0),
    ];
    assert_eq!(front.run(&write, 1, 0), 0);
    assert_eq!(front.run(&GOOD_READ, 0, 0), 0);
    assert_eq!(front.get(DATA + 127), [9, 0]);
    assert_eq!(front.run(&GOOD_READ, 8, 0), 0);
    assert_eq!(&front.get(DATA), b"v\0");
    assert_eq!(front.run(&GOOD_READ, 0, 64 * MIB / 512), 1);
    assert_eq!(front.run(&GOOD_READ, 0, u64::MAX), 1);
    assert_eq!(front.run(&GOOD_READ, 11, 0), 1);
    assert_eq!(front.run(&GOOD_READ, 99, 0), 2);
}

#[test]
fn bad_descriptors_end_the_connection() {
    let rig = Rig::new();
    let bystander = open(&*rig.pools()[0], "v");
    for (place, descriptor) in [
        (1, (END, 512, WRITE | NEXT, 2)),
        (1, (END - 511, 512, WRITE | NEXT, 2)),
        (1, (u64::MAX - 8, 512, WRITE | NEXT, 2)),
        (1, (DATA, u32::MAX, WRITE | NEXT, 2)),
        (1, (DATA, 0, WRITE | NEXT, 1)),
        (1, (DATA, 512, WRITE | NEXT, 8)),
        (0, (0, 16, INDIRECT, 0)),
        (0, (END - 16, 32, INDIRECT, 0)),
        (0, (HEADER, 15, NEXT, 1)),
        (0, (HEADER, 16, 0, 0)),
        (2, (STATUS, 1, 0, 0)),
    ] {
        let (front, mut chain) = (Front::new(&rig), GOOD_READ);
        chain[place] = descriptor;
        front.offer(&chain, 1);
        front.raw.assert_dropped();
    }
    let front = Front::new(&rig);
    front.offer(&GOOD_READ, 9);
    front.raw.assert_dropped();
    round_trip(&bystander, 1);
    drop(bystander);
    rig.server.stop().unwrap();
}

#[test]
fn bad_messages_end_the_connection() {
    let rig = Rig::new();
    let messages: [(u32, &[u64]); 8] = [
        (999, &[]),
        (8, &[]),
        (8, &[7 << 32]),
        (8, &[8 << 32 | 64]),
        (24, &[0; 200]),
        (37, &[0, END, END + 1, END, 0]),
        (37, &[0, END, END, END, u64::MAX]),
        (12, &[0]),
    ];
    for (request, body) in messages {
        let front = Front::new(&rig);
        front.tell(request, body, &[front.memory.as_fd()]);
        front.raw.assert_dropped();
    }
    rig.assert_serves();
    rig.server.stop().unwrap();
}

#[test]
fn a_full_eventfd_does_not_hold_the_server() {
    let rig = Rig::new();
    let mut front = Front::new(&rig);
    let blocking = rustix::event::eventfd(0, rustix::event::EventfdFlags::CLOEXEC).unwrap();
    rustix::io::write(&blocking, (u64::MAX - 1).as_bytes()).unwrap();
    front.tell(13, &[0], &[blocking.as_fd()]);
    front.settle();
    assert_eq!([(); 2].map(|()| front.run(&GOOD_READ, 0, 0)), [0, 0]);
    rig.server.stop().unwrap();
}

#[test]
fn memory_may_vanish_under_the_server() {
    let rig = Rig::new();
    let front = Front::new(&rig);
    assert_eq!(front.run(&GOOD_READ, 0, 0), 0);
    front.memory.set_len(0).unwrap();
    signal(&front.kick);
    front.raw.assert_dropped();
    rig.assert_serves();
}

#[test]
fn the_length_of_a_failed_request_reaches_its_status() {
    let rig = Rig::new();
    let front = Front::new(&rig);
    front.put(DATA, &[9; 512]);
    assert_eq!(front.run(&GOOD_READ, 0, u64::MAX), 1);
    assert_eq!((u32::from_le_bytes(front.get(USED + 8)), front.get(DATA)), (513, [0; 512]));
}

#[test]
fn an_unknown_flag_is_unsupported_whatever_the_range() {
    let rig = Rig::new();
    let front = Front::new(&rig);
    for (kind, flags) in [(11, 1u64), (13, 2)] {
        front.put(HEADER + 16, [u64::MAX, 8 | flags << 32].as_bytes());
        assert_eq!(front.run(&[(HEADER, 32, NEXT, 1), (STATUS, 1, WRITE, 0)], kind, 0), 2);
    }
}

#[test]
fn rare_requests_leave_the_ring_running() {
    let rig = Rig::new();
    let scripts: [&[(u32, &[u64])]; 4] = [
        // RESET_OWNER.
        &[(4, &[])],
        // A kick without an eventfd asks for polling.
        &[(12, &[1 << 8])],
        // Features without the protocol's own enable a ring that was disabled.
        &[(18, &[0]), (2, &[1 << 32])],
        // A region with another user address is another region.
        &[(38, &[0, 0, END, END, 0])],
    ];
    for script in scripts {
        let mut front = Front::new(&rig);
        script.iter().for_each(|(request, body)| front.tell(*request, body, &[]));
        front.settle();
        (0..3).for_each(|_| assert_eq!(front.run(&GOOD_READ, 0, 0), 0));
    }
}

#[test]
fn with_the_protocol_features_a_ring_waits_to_be_enabled() {
    let rig = Rig::new();
    let mut front = Front::with_features(&rig, PROTOCOL_FEATURES);
    front.offer(&GOOD_READ, 1);
    front.settle();
    // Stopping the ring ends what the server has taken from it, and says how much that is.
    front.tell(11, &[0], &[]);
    assert_eq!(front.raw.take(20)[12..], [0; 8]);

    // A stopped ring remembers that it is enabled, and the features do not disable it.
    front.tell(18, &[1 << 32], &[]);
    front.tell(2, &[PROTOCOL_FEATURES], &[]);
    front.tell(12, &[0], &[front.kick.as_fd()]);
    eventually(|| front.get(USED + 2) == [1, 0]);
}

#[test]
fn requests_that_end_before_the_call_is_set_are_announced() {
    let rig = Rig::new();
    let mut front = Front::new(&rig);
    let is_announced = |front: &mut Front| {
        let call = event_fd().unwrap();
        front.tell(13, &[0], &[call.as_fd()]);
        front.settle();
        rustix::io::read(&call, &mut [0; 8]).is_ok()
    };
    assert_eq!(front.run(&GOOD_READ, 0, 0), 0);
    assert!(is_announced(&mut front));
    front.tell(11, &[0], &[]);
    front.raw.take(20);
    assert!(!is_announced(&mut front), "a stopped ring is silent");
}

#[test]
fn writing_the_configuration_is_refused() {
    let rig = Rig::new();
    let mut front = Front::new(&rig);
    front.tell(16, &[1 << 3 | 1 << 9], &[]);
    // With a wish for an acknowledgement: four bytes at offset 0.
    front.raw.send([25u32, 1 | 8, 16, 0, 4, 0, 7].as_bytes());
    assert_eq!(front.raw.take(20), [[25u32, 5, 8].as_bytes(), 1u64.as_bytes()].concat());
}

#[test]
fn a_stopped_client_hears_of_a_resize_only_when_it_starts() {
    let rig = Rig::new();
    let mut front = Front::new(&rig);
    let (mut notices, theirs) = UnixStream::pair().unwrap();
    notices.set_nonblocking(true).unwrap();
    front.tell(16, &[1 << 5 | 1 << 9], &[]);
    front.tell(21, &[], &[theirs.as_fd()]);
    front.tell(24, &[4 << 32, 0], &[]);
    front.tell(11, &[0], &[]);
    front.raw.take(28 + 20);

    rig.pools()[0].resize("v", 65 * MIB).unwrap();
    let mut notice = [0; 24];
    assert!(notices.read(&mut notice).is_err());
    front.tell(12, &[0], &[front.kick.as_fd()]);
    front.settle();
    assert_eq!(notices.read(&mut notice).unwrap(), 12);
    assert_eq!(&notice[..12], [2u32, 1, 0].as_bytes());
}
