//! TLS with each real server, and the cases in which a connection must be refused.

#![allow(unsafe_code, reason = "calls `Handle::submit` with raw buffers")]

use std::fs;
use std::time::Duration;

use blkring::nbd::{Command, CommandFlags, CommandType, Handle, TlsMode, list_exports};
use blkring::{ErrorKind, Uri};
use blkring_drivers::nbd::Framing;
use blkring_tests::conformance::{self, TEST_TIMEOUT, assert_holds};
use blkring_tests::nbd::script::{Offer, Script, option_reply};
use blkring_tests::nbd::{Certificates, Listen, Server};
use rustix::event::{PollFd, PollFlags, poll};

use crate::{assert_fails, image, is_on, open};

/// An nbdkit that requires TLS and a client certificate.
pub(crate) fn nbdkit(listen: Listen, certificates: &Certificates, plugin: &[&str]) -> Server {
    let directory = format!("--tls-certificates={}", certificates.path().display());
    let options = ["--tls=require", "--tls-verify-peer", &directory];
    Server::activate(listen, "nbdkit", &[&options, plugin].concat())
}

fn conforms(uri: &str) {
    let device = open(uri);
    assert!(is_on(&device, "tls"));
    conformance::run(&device);
}

#[test]
#[ignore = "needs nbdkit and certtool; run tests/run"]
fn nbdkit_conforms() {
    let certificates = Certificates::generate();
    conforms(&nbdkit(Listen::Tcp, &certificates, &["memory", "16M"]).tls_uri("", &certificates));
}

#[test]
#[ignore = "needs qemu-nbd and certtool; run tests/run"]
fn qemu_nbd_conforms() {
    let (certificates, image) = (Certificates::generate(), image(16 << 20));
    let directory = certificates.path().display();
    let object = format!("--object=tls-creds-x509,id=tls,endpoint=server,dir={directory}");
    let server = Server::qemu_nbd(image.path(), &[&object, "--tls-creds=tls", "--cache=unsafe"]);
    conforms(&server.tls_uri("", &certificates));
}

#[test]
#[ignore = "needs nbd-server and certtool; run tests/run"]
fn nbd_server_conforms() {
    let (certificates, image) = (Certificates::generate(), image(16 << 20));
    conforms(&Server::nbd_server(image.path(), Some(&certificates)).tls_uri("disk", &certificates));
}

#[test]
#[ignore = "needs nbdkit and certtool; run tests/run"]
fn both_sides_are_verified() {
    let (ours, theirs) = (Certificates::generate(), Certificates::generate());
    for listen in [Listen::Tcp, Listen::Unix] {
        let server = nbdkit(listen, &ours, &["data", "1 2 3"]);
        let uri = server.tls_uri("", &ours);
        assert_holds(&open(&format!("{uri}&tls-hostname=localhost")), 0, &[1, 2, 3]);
        assert_fails(blkring::open(format!("{uri}&tls-hostname=other")), "not valid for name");
        assert_fails(blkring::open(server.tls_uri("", &theirs)), "certificate is refused");
        assert_fails(blkring::open(server.uri()), "requires TLS");
    }

    let server = nbdkit(Listen::Unix, &ours, &["data", "1 2 3"]);
    let unverified = format!("{}&tls-verify-peer=0", server.tls_uri("", &theirs));
    assert!(blkring::open(&unverified).is_err(), "the server must reject an unknown client");
    for file in ["client-cert.pem", "client-key.pem"] {
        fs::copy(ours.path().join(file), theirs.path().join(file)).unwrap();
    }
    assert_holds(&open(&unverified), 0, &[1, 2, 3]);

    let uri = server.tls_uri("", &ours);
    ours.revoke("server");
    assert_fails(blkring::open(&uri), "Revoked");
    fs::write(ours.path().join("ca-cert.pem"), "rubbish").unwrap();
    assert_fails(blkring::open(&uri), "ca-cert.pem is not the PEM file expected");
}

/// nbdkit closes the connection without an alert, so the client has to find the cause itself.
#[test]
#[ignore = "needs nbdkit and certtool; run tests/run"]
fn a_client_notices_that_its_own_certificate_has_expired() {
    let certificates = Certificates::generate();
    certificates.reissue_for_years("client", [2001, 2002]);
    let server = nbdkit(Listen::Tcp, &certificates, &["null"]);
    assert_fails(blkring::open(server.tls_uri("", &certificates)), "client-cert.pem has expired");
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn required_tls_never_falls_back() {
    for protocol_option in ["--newstyle", "--oldstyle", "--mask-handshake=0"] {
        let server = Server::nbdkit(&["--tls=off", protocol_option, "null"]);
        let uri = server.uri_with("nbds", "", &["tls-verify-peer=0"]);
        assert_fails(blkring::open(uri), "TLS is required");

        let mut handle = Handle::new();
        let options = handle.options_mut().unwrap();
        (options.preferences.tls, options.tls_verify_peer) = (TlsMode::Allow, false);
        handle.connect_uri(server.uri()).unwrap();
        assert!(!handle.uses_tls().unwrap());
    }
}

fn tls_uri(script: &Script) -> String {
    script.uri().replace("nbd+", "nbds+") + "&tls-verify-peer=0"
}

#[test]
fn only_an_abort_follows_a_refusal_of_tls() {
    for (reply, expected_text) in
        [(1, "TLS is required"), (2, "TLS is required"), (7, "shutting down")]
    {
        let script = Script::run(move |listener| {
            for _ in 0..3 {
                let mut peer = listener.accept();
                peer.greet();
                assert_eq!(peer.option(), 5);
                peer.send(&option_reply(5, 1 << 31 | reply, b""));
                assert_eq!((peer.option(), peer.read_to_end()), (2, Vec::new()));
            }
        });
        let uri = tls_uri(&script);
        assert_fails(blkring::open(&uri), expected_text);
        assert_fails(list_exports(&Uri::parse(&uri).unwrap()), expected_text);
        assert_fails(Handle::new().connect_uri(&uri), expected_text);
    }
}

#[test]
fn plain_text_after_starttls_is_rejected() {
    let script = Script::run(|listener| {
        let mut peer = listener.accept();
        peer.greet();
        assert_eq!(peer.option(), 5);
        let replies = [11, 10, 7].map(|option| Offer::new(Framing::Extended).answer(option));
        peer.send(&[option_reply(5, 1, b""), replies.concat()].concat());
        peer.read_to_end();
    });
    assert_eq!(blkring::open(tls_uri(&script)).unwrap_err().kind(), ErrorKind::Protocol);
}

/// A handle's descriptor is the socket itself, with no timer. A reply that stayed buffered in the
/// TLS layer would therefore make `poll` time out.
#[test]
#[ignore = "needs nbdkit and certtool; run tests/run"]
fn no_reply_stays_buffered_in_the_tls_layer() {
    let certificates = Certificates::generate();
    let server = nbdkit(Listen::Unix, &certificates, &["pattern", "1G"]);
    // The buffers are declared first so that they outlive the handle.
    let mut buffers: Vec<_> =
        [40_000, 8, 4096].repeat(40).into_iter().map(|n| vec![1; n]).collect();
    let mut handle = Handle::new();
    handle.connect_uri(server.tls_uri("", &certificates)).unwrap();
    for buffer in &mut buffers {
        let (length, flags) = (buffer.len() as u64, CommandFlags::empty());
        let command = Command { command: CommandType::READ, flags, offset: 256, length };
        // SAFETY: the buffer has `length` bytes, outlives the handle, and is not accessed until
        // every read has finished.
        unsafe { handle.submit(command, buffer.as_mut_ptr()) }.unwrap();
    }
    let mut finished = 0;
    while finished < buffers.len() {
        let mut events = PollFlags::IN;
        events.set(PollFlags::OUT, handle.wants_to_send());
        let mut fds = [PollFd::from_borrowed_fd(handle.fd().unwrap(), events)];
        assert_eq!(poll(&mut fds, Some(&TEST_TIMEOUT.try_into().unwrap())), Ok(1));
        // Let several replies accumulate in the socket.
        std::thread::sleep(Duration::from_millis(5));
        handle.advance().unwrap();
        while let Some(read) = handle.pop() {
            read.result.unwrap();
            finished += 1;
        }
    }
    assert!(buffers.iter().all(|buffer| buffer[..8] == 256u64.to_be_bytes()));
}

#[test]
#[ignore = "needs nbdkit and certtool; run tests/run"]
fn a_long_export_list_arrives_complete() {
    let certificates = Certificates::generate();
    let names: Vec<_> = (0..300).map(|index| format!("exportname=disk{index}")).collect();
    let mut plugin = vec!["--filter=exportname", "null", "1M", "exportname-list=explicit"];
    plugin.extend(names.iter().map(String::as_str));
    let server = nbdkit(Listen::Unix, &certificates, &plugin);
    let listings = list_exports(&Uri::parse(server.tls_uri("", &certificates)).unwrap()).unwrap();
    assert_eq!((listings.len(), &*listings[299].name), (300, "disk299"));
}
