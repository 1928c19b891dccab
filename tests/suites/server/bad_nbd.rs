//! NBD clients that misbehave lose their connection, or their speed, and nobody else does.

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

/// A client that sends whatever it is told to.
pub(crate) struct Raw(pub(crate) UnixStream);

impl Raw {
    pub(crate) fn connect(socket: &Path) -> Self {
        let stream = UnixStream::connect(socket).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    pub(crate) fn greeted(socket: &Path) -> Self {
        let mut this = Self::connect(socket);
        assert_eq!(&this.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        this.send(&3u32.to_be_bytes());
        this
    }

    /// Selects `v` in the old way.
    pub(crate) fn ready(socket: &Path) -> Self {
        let mut this = Self::greeted(socket);
        this.option(1, b"v");
        assert_eq!(this.take(10)[..8], (64 * MIB).to_be_bytes());
        this
    }

    /// The server may have hung up already.
    pub(crate) fn send(&mut self, bytes: &[u8]) {
        let _ = self.0.write_all(bytes);
    }

    pub(crate) fn take(&mut self, len: usize) -> Vec<u8> {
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

    /// The type of the last reply to an option.
    pub(crate) fn verdict(&mut self) -> u32 {
        self.last_reply().0
    }

    fn last_reply(&mut self) -> (u32, Vec<u8>) {
        loop {
            let header = self.take(20);
            let [kind, len] =
                [12, 16].map(|at| u32::from_be_bytes(header[at..][..4].try_into().unwrap()));
            let payload = self.take(len as usize);
            if kind == 1 || kind >> 31 == 1 {
                return (kind, payload);
            }
        }
    }

    pub(crate) fn request(&mut self, command: u16, flags: u16, offset: u64, len: u32) {
        self.send(&request(command, flags, offset, len));
    }

    pub(crate) fn status(&mut self) -> i32 {
        i32::from_be_bytes(self.take(16)[4..8].try_into().unwrap())
    }

    #[track_caller]
    pub(crate) fn assert_dropped(mut self) {
        let ending = io::copy(&mut self.0, &mut io::sink());
        assert!(ending.is_ok() || ending.unwrap_err().kind() == io::ErrorKind::ConnectionReset);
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
    let rig = Rig::new();
    for start in [Raw::connect, Raw::greeted, Raw::ready] {
        let mut client = start(&rig.path("s"));
        client.send(&pattern(1, 4096));
        client.assert_dropped();
    }
    let mut client = Raw::greeted(&rig.path("s"));
    client.send(b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff");
    client.assert_dropped();
    let mut client = Raw::ready(&rig.path("s"));
    client.request(WRITE, 0, 0, u32::MAX);
    client.assert_dropped();
    rig.assert_serves();
    rig.server.stop().unwrap();
}

#[test]
fn malformed_options_are_refused() {
    let (rig, mut random) = (Rig::new(), Random::new(1));
    for option in [3, 5, 6, 7, 9, 10, 11, u32::from_be_bytes(*b"blkr")] {
        let mut client = Raw::greeted(&rig.path("s"));
        for len in 1..40 {
            // Mostly zeros, so that lengths often fit.
            let mut data = vec![0; len];
            random.fill(&mut data);
            data.iter_mut().for_each(|byte| *byte = byte.saturating_sub(240));
            client.option(option, &data);
            let verdict = client.verdict();
            assert!(verdict != 1 || option > 8, "option {option} took {data:?}");
        }
    }
    rig.assert_serves();
    rig.server.stop().unwrap();
}

#[test]
fn bad_requests_get_errors() {
    let rig = Rig::new();
    let mut client = Raw::ready(&rig.path("s"));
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
    let rig = Rig::new();
    let silent = [
        Raw::connect(&rig.path("s")),
        Raw::greeted(&rig.path("s")),
        Raw::connect(&rig.path("v.sock")),
    ];
    let mut halfway = Raw::ready(&rig.path("s"));
    halfway.request(WRITE, 0, 0, 4096);
    halfway.send(&[0; 100]);
    round_trip(&open(&*rig.pools()[0], "v"), 1);
    silent.into_iter().chain([halfway]).for_each(Raw::assert_dropped);
}

#[test]
fn a_refusal_is_a_string_whatever_the_name() {
    let rig = Rig::new();
    let mut client = Raw::greeted(&rig.path("s"));
    for name in ["é".repeat(4000), "a\0b".into(), format!("v@{}", "\u{1}".repeat(4000))] {
        client.option(7, &[&(name.len() as u32).to_be_bytes(), name.as_bytes(), &[0, 0]].concat());
        let (kind, message) = client.last_reply();
        assert!(kind >> 31 == 1 && message.len() <= 4096, "{} bytes", message.len());
        assert!(!String::from_utf8(message).unwrap().contains('\0'));
    }
}

#[test]
fn only_a_fast_zero_is_answered_with_enotsup() {
    // The device beneath has neither trim nor write zeroes.
    let offer = Offer { flags: 1, size: 64 * MIB, ..Offer::new(Framing::Simple) };
    let script = Script::serve(offer, |_| {});
    let rig = Rig::device(blkring::open(script.uri()).unwrap());
    let mut client = Raw::ready(&rig.path("s"));
    for (command, flags, errno) in [(4, 0, libc::EINVAL), (6, 1 << 4, libc::ENOTSUP)] {
        client.request(command, flags, 0, 4096);
        assert_eq!(client.status(), errno, "command {command}");
    }
}

#[test]
#[ignore = "needs certtool; run tests/run"]
fn required_tls_comes_before_any_other_refusal() {
    const POLICY: u32 = 1 << 31 | 2;
    const TLS_REQUIRED: u32 = 1 << 31 | 5;
    let certificates = Certificates::generate();
    let rig = Rig::with(|config| config.tls_certificates = Some(certificates.path().into()));
    // Without the fixed newstyle, flag 1, there is no TLS to ask for.
    for (flags, option, data, verdict) in [
        (3u32, 3, &b"x"[..], TLS_REQUIRED),
        (3, 99, b"", TLS_REQUIRED),
        (2, 5, b"", POLICY),
        (2, 3, b"", POLICY),
    ] {
        let stream = TcpStream::connect(rig.server.address().unwrap()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // Reading and writing are the same on any socket.
        let mut client = Raw(OwnedFd::from(stream).into());
        client.take(18);
        client.send(&flags.to_be_bytes());
        client.option(option, data);
        assert_eq!(client.verdict(), verdict, "option {option}");
    }
}
