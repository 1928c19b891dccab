//! A misbehaving NBD client is disconnected or throttled, and other clients are not affected.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use blkring::devices::Random;
use blkring::nbd::Framing;
use blkring_tests::nbd::Certificates;
use blkring_tests::nbd::script::{Offer, Script};

use crate::*;

pub(crate) const READ: u16 = 0;
pub(crate) const WRITE: u16 = 1;

/// A client that sends raw bytes, so that it can violate the protocol.
pub(crate) struct RawClient(pub(crate) UnixStream);

impl RawClient {
    pub(crate) fn connect(socket: &Path) -> Self {
        let stream = UnixStream::connect(socket).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    /// Connects and exchanges handshake flags, so that options can follow.
    pub(crate) fn after_greeting(socket: &Path) -> Self {
        let mut this = Self::connect(socket);
        assert_eq!(&this.receive(18), b"NBDMAGICIHAVEOPT\0\x03");
        this.send(&3u32.to_be_bytes());
        this
    }

    /// Selects `v` with `NBD_OPT_EXPORT_NAME`, which starts the transmission phase.
    pub(crate) fn in_transmission(socket: &Path) -> Self {
        let mut this = Self::after_greeting(socket);
        this.option(1, b"v");
        assert_eq!(this.receive(10)[..8], (64 * MIB).to_be_bytes());
        this
    }

    /// Ignores errors, because the server may have closed the connection already.
    pub(crate) fn send(&mut self, bytes: &[u8]) {
        let _ = self.0.write_all(bytes);
    }

    pub(crate) fn receive(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub(crate) fn option(&mut self, option: u32, data: &[u8]) {
        self.send(
            &[b"IHAVEOPT", &option.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data]
                .concat(),
        );
    }

    /// Reads the replies to an option, and returns the type of the final one.
    pub(crate) fn reply_type(&mut self) -> u32 {
        self.last_reply().0
    }

    fn last_reply(&mut self) -> (u32, Vec<u8>) {
        loop {
            let header = self.receive(20);
            let [kind, len] =
                [12, 16].map(|at| u32::from_be_bytes(header[at..][..4].try_into().unwrap()));
            let payload = self.receive(len as usize);
            if kind == 1 || kind >> 31 == 1 {
                return (kind, payload);
            }
        }
    }

    pub(crate) fn request(&mut self, command: u16, flags: u16, offset: u64, len: u32) {
        self.send(&request(command, flags, offset, len));
    }

    /// Reads a simple reply and returns its error code.
    pub(crate) fn status(&mut self) -> i32 {
        i32::from_be_bytes(self.receive(16)[4..8].try_into().unwrap())
    }

    #[track_caller]
    pub(crate) fn assert_disconnected(mut self) {
        let result = io::copy(&mut self.0, &mut io::sink());
        assert!(result.is_ok() || result.unwrap_err().kind() == io::ErrorKind::ConnectionReset);
    }
}

pub(crate) fn request(command: u16, flags: u16, offset: u64, len: u32) -> Vec<u8> {
    let (flags, command) = (flags.to_be_bytes(), command.to_be_bytes());
    [
        &0x2560_9513u32.to_be_bytes()[..],
        &flags,
        &command,
        &[7; 8],
        &offset.to_be_bytes(),
        &len.to_be_bytes(),
    ]
    .concat()
}

#[test]
fn garbage_ends_the_connection() {
    let fixture = TestServer::new();
    for start in [RawClient::connect, RawClient::after_greeting, RawClient::in_transmission] {
        let mut client = start(&fixture.path("s"));
        client.send(&pattern(1, 4096));
        client.assert_disconnected();
    }
    let mut client = RawClient::after_greeting(&fixture.path("s"));
    client.send(b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff");
    client.assert_disconnected();
    let mut client = RawClient::in_transmission(&fixture.path("s"));
    client.request(WRITE, 0, 0, u32::MAX);
    client.assert_disconnected();
    fixture.assert_serves();
    fixture.server.stop().unwrap();
}

#[test]
fn malformed_options_are_refused() {
    let (fixture, mut random) = (TestServer::new(), Random::new(1));
    for option in [3, 5, 6, 7, 9, 10, 11, u32::from_be_bytes(*b"blkr")] {
        let mut client = RawClient::after_greeting(&fixture.path("s"));
        for len in 1..40 {
            // Mostly zeros, so that lengths often fit.
            let mut data = vec![0; len];
            random.fill(&mut data);
            data.iter_mut().for_each(|byte| *byte = byte.saturating_sub(240));
            client.option(option, &data);
            let reply_type = client.reply_type();
            assert!(reply_type != 1 || option > 8, "option {option} accepted {data:?}");
        }
    }
    fixture.assert_serves();
    fixture.server.stop().unwrap();
}

#[test]
fn bad_requests_get_errors() {
    let fixture = TestServer::new();
    let mut client = RawClient::in_transmission(&fixture.path("s"));
    for (command, flags, offset, len, errno) in [
        (READ, 0, 0, 64 << 20, libc::EOVERFLOW),
        (READ, 0, 64 * MIB, 512, libc::EINVAL),
        (READ, 0, u64::MAX, 512, libc::EINVAL),
        (READ, 0, 0, 0, libc::EINVAL),
        (READ, 1 << 9, 0, 512, libc::EINVAL),
        (WRITE, 0, 64 * MIB, 512, libc::ENOSPC),
        (7, 0, 0, 512, libc::EINVAL),
        (99, 0, 0, 512, libc::EINVAL),
        (WRITE, 1, 0, 32 << 20, 0),
    ] {
        client.request(command, flags, offset, len);
        client.send(&vec![1; if command == WRITE { len as usize } else { 0 }]);
        assert_eq!(client.status(), errno, "command {command} at {offset}");
    }
}

#[test]
fn silent_clients_are_dropped() {
    let fixture = TestServer::new();
    let silent = [
        RawClient::connect(&fixture.path("s")),
        RawClient::after_greeting(&fixture.path("s")),
        RawClient::connect(&fixture.path("v.sock")),
    ];
    let mut mid_payload = RawClient::in_transmission(&fixture.path("s"));
    mid_payload.request(WRITE, 0, 0, 4096);
    mid_payload.send(&[0; 100]);
    round_trip(&open(&*fixture.pools()[0], "v"), 1);
    silent.into_iter().chain([mid_payload]).for_each(RawClient::assert_disconnected);
}

#[test]
fn an_error_reply_is_a_valid_string_for_any_export_name() {
    let fixture = TestServer::new();
    let mut client = RawClient::after_greeting(&fixture.path("s"));
    for name in ["é".repeat(4000), "a\0b".into(), format!("v@{}", "\u{1}".repeat(4000))] {
        client.option(7, &[&(name.len() as u32).to_be_bytes(), name.as_bytes(), &[0, 0]].concat());
        let (kind, message) = client.last_reply();
        assert!(kind >> 31 == 1 && message.len() <= 4096, "{} bytes", message.len());
        assert!(!String::from_utf8(message).unwrap().contains('\0'));
    }
}

#[test]
fn only_a_fast_zero_is_answered_with_enotsup() {
    // The backing device supports neither trim nor write zeroes.
    let offer = Offer { flags: 1, size: 64 * MIB, ..Offer::new(Framing::Simple) };
    let script = Script::serve(offer, |_| {});
    let fixture = TestServer::device(blkring::open(script.uri()).unwrap());
    let mut client = RawClient::in_transmission(&fixture.path("s"));
    for (command, flags, errno) in [(4, 0, libc::EINVAL), (6, 1 << 4, libc::ENOTSUP)] {
        client.request(command, flags, 0, 4096);
        assert_eq!(client.status(), errno, "command {command}");
    }
}

#[test]
#[ignore = "needs certtool; run tests/run"]
fn tls_required_takes_precedence_over_other_errors() {
    const POLICY: u32 = 1 << 31 | 2;
    const TLS_REQUIRED: u32 = 1 << 31 | 5;
    let certificates = Certificates::generate();
    let fixture =
        TestServer::with(|config| config.tls_certificates = Some(certificates.path().into()));
    // A client that does not set `NBD_FLAG_C_FIXED_NEWSTYLE` (bit 0) cannot negotiate TLS.
    for (flags, option, data, reply_type) in [
        (3u32, 3, &b"x"[..], TLS_REQUIRED),
        (3, 99, b"", TLS_REQUIRED),
        (2, 5, b"", POLICY),
        (2, 3, b"", POLICY),
    ] {
        let stream = TcpStream::connect(fixture.server.address().unwrap()).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        // `UnixStream` only reads and writes the descriptor here, so it works for a TCP socket too.
        let mut client = RawClient(OwnedFd::from(stream).into());
        client.receive(18);
        client.send(&flags.to_be_bytes());
        client.option(option, data);
        assert_eq!(client.reply_type(), reply_type, "option {option}");
    }
}
