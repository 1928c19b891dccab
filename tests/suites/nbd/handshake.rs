//! Handshakes with scripted servers, for cases that real servers do not produce.

use std::time::Duration;

use blkring::nbd::{Endpoint, Handle, list_exports};
use blkring::{ErrorKind, Uri};
use blkring_drivers::nbd::Framing;
use blkring_tests::nbd::script::{Offer, Script, option_reply};

use crate::{FRAMINGS, assert_fails, is_on, open};

#[test]
fn the_best_framing_is_chosen_and_the_client_disconnects_cleanly() {
    for framing in FRAMINGS {
        let script =
            Script::serve(Offer::new(framing), |peer| assert_eq!(peer.request().command, 2));
        let device = open(&script.uri());
        assert_eq!(is_on(&device, "extended-headers"), framing == Framing::Extended);
        assert_eq!(is_on(&device, "structured-replies"), framing != Framing::Simple);
        assert_eq!(device.capacity(), 1 << 40);
    }
}

#[test]
fn a_server_without_opt_go_gets_opt_export_name() {
    let offer = Offer { has_go: false, size: 12345, ..Offer::new(Framing::Structured) };
    let script = Script::run(move |listener| {
        listener.accept().negotiate(offer).read_to_end();
        let mut peer = listener.accept();
        peer.greet();
        while let option @ 2.. = peer.option() {
            peer.send(&offer.answer(option));
        }
    });
    assert_eq!(open(&script.uri()).capacity(), 12345);
    assert_fails(blkring::open(script.uri()), "no such export");
}

#[test]
fn an_invalid_size_or_block_size_is_rejected() {
    let good = Offer::new(Framing::Simple);
    let sizes = [[0, 512, 512], [3, 512, 512], [512, 512, 511], [1 << 17, 1 << 17, 1 << 17]];
    let offers = sizes.map(|sizes| Offer { block_sizes: Some(sizes), ..good });
    for offer in offers.into_iter().chain([Offer { size: 1 << 63, ..good }]) {
        let script = Script::serve(offer, |_| {});
        assert_eq!(blkring::open(script.uri()).unwrap_err().kind(), ErrorKind::Protocol);
    }
}

#[test]
fn each_handshake_violation_has_its_own_message() {
    let after_greeting = |bytes: Vec<u8>| [Offer::greeting(), bytes].concat();
    let up_to_go = [11, 10].map(|option| Offer::new(Framing::Extended).answer(option)).concat();
    for (bytes, expected_text) in [
        (b"HTTP/1.1 400 Bad Request\r\n".to_vec(), "not an NBD server"),
        (after_greeting(option_reply(7, 1, b"")), "did not answer the option"),
        (after_greeting(option_reply(11, 1, b"x")), "malformed"),
        (after_greeting(option_reply(11, 2, b"")), "reply type is invalid"),
        (after_greeting(option_reply(11, 0x8000_0001, &[0; 9000])), "oversized"),
        (after_greeting([up_to_go.clone(), option_reply(7, 1, b"")].concat()), "export's size"),
        (after_greeting([up_to_go, option_reply(7, 0x8000_0002, b"no\nway")].concat()), r"no\nway"),
    ] {
        let script = Script::run(move |listener| {
            let mut peer = listener.accept();
            peer.send(&bytes);
            peer.read_to_end();
        });
        assert_fails(blkring::open(script.uri()), expected_text);
    }
}

#[test]
fn connecting_has_a_deadline() {
    let silent = Script::run(|listener| drop(listener.accept().read_to_end()));
    let endless = Script::run(|listener| {
        let mut peer = listener.accept();
        let answers = [11, 10].map(|option| Offer::new(Framing::Extended).answer(option));
        peer.send(&[Offer::greeting(), answers.concat()].concat());
        while peer.send(&option_reply(7, 3, &[0, 99])) {
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    for script in [silent, endless] {
        let error = blkring::open(script.uri() + "&connect-timeout=300ms").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
    }
}

#[test]
fn an_endless_export_list_fails_at_the_size_limit() {
    let script = Script::run(|listener| {
        let mut peer = listener.accept();
        peer.send(&[Offer::greeting(), option_reply(11, 1, b"")].concat());
        while peer.send(&option_reply(3, 2, &[0; 4000])) {}
    });
    assert_fails(list_exports(&Uri::parse(script.uri()).unwrap()), "exceeds 16 MiB");
}

const ABORT: u32 = 2;

#[test]
fn a_client_that_is_refused_aborts() {
    // The cases: an unknown export, a shutdown at the first option, a shutdown at
    // NBD_OPT_SET_META_CONTEXT, and a policy that forbids listing.
    for (refused, reply, expected_text) in [
        (7, 6, "no such export"),
        (11, 7, "shutting down"),
        (10, 7, "shutting down"),
        (3, 2, "policy"),
    ] {
        let script = Script::run(move |listener| {
            let mut peer = listener.accept();
            peer.greet();
            while let option = peer.option()
                && option != refused
            {
                peer.send(&Offer::new(Framing::Extended).answer(option));
            }
            peer.send(&option_reply(refused, 1 << 31 | reply, b""));
            assert_eq!((peer.option(), peer.read_to_end()), (ABORT, Vec::new()));
        });
        match refused {
            3 => assert_fails(list_exports(&Uri::parse(script.uri()).unwrap()), expected_text),
            _ => assert_fails(blkring::open(script.uri()), expected_text),
        }
    }
}

#[test]
fn a_management_call_ends_with_an_abort() {
    // The cases: a reply without a record, a server that is not blkring's, and one that is
    // stopping.
    for (reply, expected_text) in [
        (1, "has no record"),
        (1 << 31 | 1, "does not support blkring's"),
        (1 << 31 | 7, "shutting down"),
    ] {
        let script = Script::run(move |listener| {
            let mut peer = listener.accept();
            peer.greet();
            let option = peer.option();
            peer.send(&option_reply(option, reply, b""));
            assert_eq!((peer.option(), peer.read_to_end()), (ABORT, Vec::new()));
        });
        assert_fails(
            blkring::volume::open(format!("server:{}", script.socket().display())),
            expected_text,
        );
    }
}

#[test]
fn a_server_without_the_fixed_newstyle_is_sent_no_other_option() {
    let script = Script::run(|listener| {
        let mut peer = listener.accept();
        peer.send(b"NBDMAGICIHAVEOPT\0\0");
        assert_eq!(peer.read_to_end(), [0; 4]);
    });
    assert_fails(list_exports(&Uri::parse(script.uri()).unwrap()), "too old");
}

#[test]
fn a_name_with_a_nul_is_not_sent() {
    let script = Script::run(|listener| {
        let mut peer = listener.accept();
        peer.greet();
        let option = peer.option();
        peer.send(&Offer::new(Framing::Extended).answer(option));
        assert_eq!(peer.option(), ABORT);
    });
    let mut handle = Handle::new();
    handle.options_mut().unwrap().export = "a\0b".into();
    handle.start_connect(&Endpoint::Unix(script.socket())).unwrap();
    assert_fails(handle.finish_connect(), "without NUL");
}
