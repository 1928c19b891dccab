//! A misbehaving vhost-user client is disconnected, and other clients are not affected.

use std::fs::File;
use std::io::{IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use blkring::backend::{event_fd, signal};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use zerocopy::IntoBytes;

use crate::bad_nbd::RawClient;
use crate::*;

/// The layout of the client's memory. The descriptor table is at address 0.
pub(crate) const AVAILABLE: u64 = 0x1000;
pub(crate) const USED: u64 = 0x2000;
pub(crate) const HEADER: u64 = 0x3000;
pub(crate) const STATUS: u64 = 0x3100;
pub(crate) const DATA: u64 = 0x4000;
pub(crate) const END: u64 = 0x10000;

const PROTOCOL_FEATURES: u64 = 1 << 30;

pub(crate) const NEXT: u16 = 1;
pub(crate) const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

/// The fields of `virtq_desc`: `addr`, `len`, `flags` and `next`.
type Descriptor = (u64, u32, u16, u16);

pub(crate) const GOOD_READ: [Descriptor; 3] =
    [(HEADER, 16, NEXT, 1), (DATA, 512, WRITE | NEXT, 2), (STATUS, 1, WRITE, 0)];

/// A vhost-user front end that sends raw messages and descriptors, so that it can violate the
/// protocol.
pub(crate) struct RawFrontend {
    pub(crate) raw: RawClient,
    pub(crate) memory: File,
    pub(crate) kick: OwnedFd,
}

impl RawFrontend {
    /// Does not negotiate `VHOST_USER_F_PROTOCOL_FEATURES`, so the ring starts out enabled.
    fn new(fixture: &TestServer) -> Self {
        Self::with_features(fixture, 0)
    }

    /// Sets up one ring of eight entries.
    fn with_features(fixture: &TestServer, features: u64) -> Self {
        let mut this = Self::without_rings(&fixture.path("v.sock"), features);
        this.start_ring(0);
        this
    }

    pub(crate) fn without_rings(socket: &Path, features: u64) -> Self {
        let memory = File::from(memfd_create("front", MemfdFlags::CLOEXEC).unwrap());
        memory.set_len(END).unwrap();
        let this = Self { raw: RawClient::connect(socket), memory, kick: event_fd().unwrap() };
        // SET_FEATURES and SET_MEM_TABLE.
        this.send(2, &[features], &[]);
        this.send(5, &[1, 0, END, 0, 0], &[this.memory.as_fd()]);
        this
    }

    pub(crate) fn start_ring(&mut self, index: u64) {
        // SET_VRING_NUM, SET_VRING_ADDR and SET_VRING_KICK, whose index has only eight bits.
        self.send(8, &[8 << 32 | index], &[]);
        self.send(9, &[index, 0, USED, AVAILABLE, 0], &[]);
        self.send(12, &[index & 0xff], &[self.kick.as_fd()]);
        self.sync();
    }

    /// Waits until the server has handled all earlier messages, by a GET_FEATURES round trip.
    pub(crate) fn sync(&mut self) {
        self.send(1, &[], &[]);
        self.raw.receive(20);
    }

    pub(crate) fn send(&self, request: u32, body: &[u64], fds: &[BorrowedFd<'_>]) {
        let header = [request, 1, size_of_val(body) as u32];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(fds.is_empty() || control.push(SendAncillaryMessage::ScmRights(fds)));
        let parts = [header.as_bytes(), body.as_bytes()].map(IoSlice::new);
        sendmsg(&self.raw.0, &parts, &mut control, SendFlags::NOSIGNAL).unwrap();
    }

    pub(crate) fn write_memory(&self, address: u64, bytes: &[u8]) {
        self.memory.write_all_at(bytes, address).unwrap();
    }

    pub(crate) fn read_memory<const BYTES: usize>(&self, address: u64) -> [u8; BYTES] {
        let mut bytes = [0; BYTES];
        self.memory.read_exact_at(&mut bytes, address).unwrap();
        bytes
    }

    fn write_descriptors(&self, table: u64, chain: &[Descriptor]) {
        for (&(address, len, flags, next), at) in chain.iter().zip((table..).step_by(16)) {
            let rest = u64::from(len) | u64::from(flags) << 32 | u64::from(next) << 48;
            self.write_memory(at, [address, rest].as_bytes());
        }
    }

    /// Writes `chain` from descriptor 0 on, sets the available index to `index`, and kicks.
    pub(crate) fn make_available(&self, chain: &[Descriptor], index: u16) {
        self.write_descriptors(0, chain);
        self.write_memory(AVAILABLE + 2, index.as_bytes());
        signal(&self.kick);
    }

    /// Submits a request, waits for its completion, and returns its status byte.
    pub(crate) fn run(&self, chain: &[Descriptor], kind: u64, sector: u64) -> u8 {
        let index = u16::from_le_bytes(self.read_memory(USED + 2)) + 1;
        self.write_memory(HEADER, [kind, sector].as_bytes());
        self.make_available(chain, index);
        eventually(|| self.read_memory(USED + 2) == index.to_le_bytes());
        self.read_memory::<1>(STATUS)[0]
    }
}

#[test]
fn any_framing_works_and_bad_requests_get_errors() {
    let fixture = TestServer::new();
    let frontend = RawFrontend::new(&fixture);
    frontend.write_memory(HEADER + 16, &[9; 128]);
    let write = [
        (HEADER, 5, NEXT, 1),
        (HEADER + 5, 11 + 128, NEXT, 2),
        (DATA, 384, NEXT, 3),
        (STATUS, 1, WRITE, 0),
    ];
    assert_eq!(frontend.run(&write, 1, 0), 0);
    assert_eq!(frontend.run(&GOOD_READ, 0, 0), 0);
    assert_eq!(frontend.read_memory(DATA + 127), [9, 0]);
    assert_eq!(frontend.run(&GOOD_READ, 8, 0), 0);
    assert_eq!(&frontend.read_memory(DATA), b"v\0");
    assert_eq!(frontend.run(&GOOD_READ, 0, 64 * MIB / 512), 1);
    assert_eq!(frontend.run(&GOOD_READ, 0, u64::MAX), 1);
    assert_eq!(frontend.run(&GOOD_READ, 11, 0), 1);
    assert_eq!(frontend.run(&GOOD_READ, 99, 0), 2);
}

#[test]
fn a_failed_request_is_zeroed_only_if_it_is_within_the_announced_size() {
    const INDIRECT_DESC: u64 = 1 << 28;
    const TABLE: u64 = 0xc000;
    let fixture = TestServer::new();
    let frontend = RawFrontend::with_features(&fixture, INDIRECT_DESC);
    let segment_bytes = (TABLE - DATA) as u32;
    for (used_entry, segments, used_len, byte) in
        [(0, 1022, 0, 7), (1, 2, 2 * segment_bytes + 1, 0)]
    {
        // Every data descriptor names the same memory.
        let data = (2..segments + 2).map(|next| (DATA, segment_bytes, WRITE | NEXT, next));
        let table = [GOOD_READ[0]].into_iter().chain(data).chain([GOOD_READ[2]]);
        frontend.write_descriptors(TABLE, &table.collect::<Vec<_>>());
        frontend.write_memory(DATA, &[7]);
        let indirect = (TABLE, 16 * (u32::from(segments) + 2), INDIRECT, 0);
        assert_eq!(frontend.run(&[indirect], 99, 0), 2);
        assert_eq!(u32::from_le_bytes(frontend.read_memory(USED + 8 + 8 * used_entry)), used_len);
        assert_eq!(frontend.read_memory(DATA), [byte]);
    }
}

#[test]
fn bad_descriptors_end_the_connection() {
    let fixture = TestServer::new();
    let other_client = open(&*fixture.pools()[0], "v");
    for (index, descriptor) in [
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
        let (frontend, mut chain) = (RawFrontend::new(&fixture), GOOD_READ);
        chain[index] = descriptor;
        frontend.make_available(&chain, 1);
        frontend.raw.assert_disconnected();
    }
    let frontend = RawFrontend::new(&fixture);
    frontend.make_available(&GOOD_READ, 9);
    frontend.raw.assert_disconnected();
    round_trip(&other_client, 1);
    drop(other_client);
    fixture.server.stop().unwrap();
}

#[test]
fn bad_messages_end_the_connection() {
    let fixture = TestServer::new();
    let messages: [(u32, &[u64]); 8] = [
        (999, &[]),
        (8, &[]),
        (8, &[7 << 32]),
        (8, &[8 << 32 | 1024]),
        (24, &[0; 200]),
        (37, &[0, END, END + 1, END, 0]),
        (37, &[0, END, END, END, u64::MAX]),
        (12, &[0]),
    ];
    for (request, body) in messages {
        let frontend = RawFrontend::new(&fixture);
        frontend.send(request, body, &[frontend.memory.as_fd()]);
        frontend.raw.assert_disconnected();
    }
    fixture.assert_serves();
    fixture.server.stop().unwrap();
}

#[test]
fn a_full_eventfd_does_not_block_the_server() {
    let fixture = TestServer::new();
    let mut frontend = RawFrontend::new(&fixture);
    let blocking = rustix::event::eventfd(0, rustix::event::EventfdFlags::CLOEXEC).unwrap();
    rustix::io::write(&blocking, (u64::MAX - 1).as_bytes()).unwrap();
    frontend.send(13, &[0], &[blocking.as_fd()]);
    frontend.sync();
    assert_eq!([(); 2].map(|()| frontend.run(&GOOD_READ, 0, 0)), [0, 0]);
    fixture.server.stop().unwrap();
}

#[test]
fn the_server_survives_a_truncated_memory_file() {
    let fixture = TestServer::new();
    let frontend = RawFrontend::new(&fixture);
    assert_eq!(frontend.run(&GOOD_READ, 0, 0), 0);
    frontend.memory.set_len(0).unwrap();
    signal(&frontend.kick);
    frontend.raw.assert_disconnected();
    fixture.assert_serves();
}

#[test]
fn the_used_length_of_a_failed_request_includes_the_status() {
    let fixture = TestServer::new();
    let frontend = RawFrontend::new(&fixture);
    frontend.write_memory(DATA, &[9; 512]);
    assert_eq!(frontend.run(&GOOD_READ, 0, u64::MAX), 1);
    assert_eq!(
        (u32::from_le_bytes(frontend.read_memory(USED + 8)), frontend.read_memory(DATA)),
        (513, [0; 512])
    );
}

#[test]
fn an_unknown_flag_is_unsupported_whatever_the_range() {
    let fixture = TestServer::new();
    let frontend = RawFrontend::new(&fixture);
    for (kind, flags) in [(11, 1u64), (13, 2)] {
        frontend.write_memory(HEADER + 16, [u64::MAX, 8 | flags << 32].as_bytes());
        assert_eq!(frontend.run(&[(HEADER, 32, NEXT, 1), (STATUS, 1, WRITE, 0)], kind, 0), 2);
    }
}

#[test]
fn rare_requests_leave_the_ring_running() {
    let fixture = TestServer::new();
    let scripts: [&[(u32, &[u64])]; 4] = [
        // RESET_OWNER.
        &[(4, &[])],
        // SET_VRING_KICK without an eventfd asks the server to poll the ring.
        &[(12, &[1 << 8])],
        // SET_FEATURES without `VHOST_USER_F_PROTOCOL_FEATURES` enables a ring that was disabled.
        &[(18, &[0]), (2, &[1 << 32])],
        // REM_MEM_REG with a different user address does not match the region, which stays.
        &[(38, &[0, 0, END, END, 0])],
    ];
    for script in scripts {
        let mut frontend = RawFrontend::new(&fixture);
        script.iter().for_each(|(request, body)| frontend.send(*request, body, &[]));
        frontend.sync();
        (0..3).for_each(|_| assert_eq!(frontend.run(&GOOD_READ, 0, 0), 0));
    }
}

#[test]
fn with_the_protocol_features_a_ring_waits_to_be_enabled() {
    let fixture = TestServer::new();
    let mut frontend = RawFrontend::with_features(&fixture, PROTOCOL_FEATURES);
    frontend.make_available(&GOOD_READ, 1);
    frontend.sync();
    // GET_VRING_BASE stops the ring and returns how many requests the server has consumed.
    frontend.send(11, &[0], &[]);
    assert_eq!(frontend.raw.receive(20)[12..], [0; 8]);

    // A ring can be enabled while it is stopped, and SET_FEATURES does not disable it again.
    frontend.send(18, &[1 << 32], &[]);
    frontend.send(2, &[PROTOCOL_FEATURES], &[]);
    frontend.send(12, &[0], &[frontend.kick.as_fd()]);
    eventually(|| frontend.read_memory(USED + 2) == [1, 0]);
}

#[test]
fn completions_before_set_vring_call_are_notified() {
    let fixture = TestServer::new();
    let mut frontend = RawFrontend::new(&fixture);
    let is_notified = |frontend: &mut RawFrontend| {
        let call = event_fd().unwrap();
        frontend.send(13, &[0], &[call.as_fd()]);
        frontend.sync();
        rustix::io::read(&call, &mut [0; 8]).is_ok()
    };
    assert_eq!(frontend.run(&GOOD_READ, 0, 0), 0);
    assert!(is_notified(&mut frontend));
    frontend.send(11, &[0], &[]);
    frontend.raw.receive(20);
    assert!(!is_notified(&mut frontend), "a stopped ring must not send notifications");
}

#[test]
fn writing_the_configuration_is_refused() {
    let fixture = TestServer::new();
    let mut frontend = RawFrontend::new(&fixture);
    frontend.send(16, &[1 << 3 | 1 << 9], &[]);
    // SET_CONFIG with the NEED_REPLY flag, for four bytes at offset 0.
    frontend.raw.send([25u32, 1 | 8, 16, 0, 4, 0, 7].as_bytes());
    assert_eq!(frontend.raw.receive(20), [[25u32, 5, 8].as_bytes(), 1u64.as_bytes()].concat());
}

#[test]
fn a_resize_is_notified_only_once_a_ring_is_started() {
    let fixture = TestServer::new();
    let mut frontend = RawFrontend::new(&fixture);
    let (mut backend_channel, server_end) = UnixStream::pair().unwrap();
    backend_channel.set_nonblocking(true).unwrap();
    frontend.send(16, &[1 << 5 | 1 << 9], &[]);
    frontend.send(21, &[], &[server_end.as_fd()]);
    frontend.send(24, &[4 << 32, 0], &[]);
    frontend.send(11, &[0], &[]);
    frontend.raw.receive(28 + 20);

    fixture.pools()[0].resize("v", 65 * MIB).unwrap();
    let mut message = [0; 24];
    assert!(backend_channel.read(&mut message).is_err());
    frontend.send(12, &[0], &[frontend.kick.as_fd()]);
    frontend.sync();
    assert_eq!(backend_channel.read(&mut message).unwrap(), 12);
    assert_eq!(&message[..12], [2u32, 1, 0].as_bytes());
}
