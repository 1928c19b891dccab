//! Reconnection: which requests survive a lost connection, and which must report an error.

use blkring::{Flags, Request};
use blkring_drivers::nbd::Framing;
use blkring_tests::conformance::{Waiting, assert_holds, buffer_with, outcome};
use blkring_tests::nbd::script::{Listener, Offer, Peer, Script};
use blkring_tests::nbd::{Listen, Server};

use crate::{FLUSH, READ, WRITE, assert_fails, image, open, read};

pub(crate) const RECONNECT: &str = "&reconnect=on&reconnect-timeout=100s&connect-timeout=100s";

pub(crate) fn connect(listener: &Listener) -> Peer {
    listener.accept().negotiate(Offer::new(Framing::Structured))
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn reconnect_survives_a_restart_but_unflushed_writes_fail_later_flushes() {
    for listen in [Listen::Unix, Listen::Tcp] {
        let image = image(1 << 20);
        let plugin = ["file", image.path().to_str().unwrap()];
        let mut server = Server::activate(listen, "nbdkit", &plugin);
        let plain = open(&server.uri());
        let device = open(&server.uri_with("nbd", "", &["reconnect=on"]));
        assert_eq!(device.max_queues(), 1);

        device.write_at(0, b"flushed").unwrap();
        device.flush().unwrap();
        server.restart("nbdkit", &plugin);
        assert_fails(plain.flush(), "closed the connection");
        device.write_at(7, b", twice").unwrap();
        device.flush().unwrap();

        device.write_at(100, b"unflushed").unwrap();
        server.restart("nbdkit", &plugin);
        assert_fails(device.flush(), "writes unflushed");
        assert_holds(&device, 0, b"flushed, twice");
        assert_fails(outcome(&mut device.queue(1).unwrap(), Request::flush()), "writes unflushed");
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn reconnecting_fails_if_the_export_changed_or_the_server_is_gone() {
    let mut server = Server::nbdkit(&["memory", "1M"]);
    let device = open(&(server.uri() + RECONNECT));
    server.restart("nbdkit", &["memory", "2M"]);
    assert_fails(device.write_at(0, b"stray"), "another size");
    assert_holds(&open(&server.uri()), 0, &[0; 5]);

    let device = open(&(server.uri() + "&reconnect-timeout=300ms"));
    server.kill();
    assert_fails(device.flush(), "did not come back");
}

#[test]
fn requests_in_flight_are_sent_again_however_the_queue_waits() {
    for waiting in [Waiting::Block, Waiting::Poll, Waiting::CompletionFd] {
        let script = Script::run(|listener| {
            let mut peer = connect(&listener);
            let request = peer.request();
            peer.send(&request.all_data(&[1; 512])[..100]);
            drop(peer);
            drop(listener.accept());
            let mut peer = connect(&listener);
            let request = peer.request();
            assert_eq!((request.command, request.offset), (READ, 77));
            peer.send(&request.all_data(&[2; 512]));
            peer.read_to_end();
        });
        let device = open(&(script.uri() + RECONNECT));
        let mut queue = device.queue(1).unwrap();
        queue.submit(read(&device, 77, 512)).unwrap();
        let completion = waiting.next(&mut queue);
        assert_eq!((completion.result, completion.bytes()), (Ok(0), Some(&[2; 512][..])));
    }
}

#[test]
fn a_flush_covers_only_the_writes_that_were_acknowledged_before_it() {
    for (flags, is_lost) in [(Flags::empty(), true), (Flags::FUA, false)] {
        let script = Script::run(|listener| {
            let mut peer = connect(&listener);
            let [flush, write] = [peer.request(), peer.request()];
            peer.send(&[write.status(0), flush.status(0)].concat());
            peer.request();
            drop(peer);
            let mut peer = connect(&listener);
            assert_eq!(peer.answer(0).command, FLUSH);
            peer.read_to_end();
        });
        let device = open(&(script.uri() + RECONNECT));
        let mut queue = device.queue(2).unwrap();
        queue.submit(Request::flush()).unwrap();
        queue.submit(Request::write(0, buffer_with(&device, b"late")).flags(flags)).unwrap();
        assert_eq!(crate::results(&mut queue), [Ok(0); 2]);
        assert_eq!(outcome(&mut queue, Request::flush()).is_err(), is_lost);
    }
}

#[test]
fn eshutdown_makes_the_client_disconnect() {
    let script = Script::run(|listener| {
        for errno in [108, 108, 0] {
            let mut peer = connect(&listener);
            assert_eq!([peer.answer(errno).command, peer.request().command], [WRITE, 2]);
            peer.read_to_end();
        }
    });
    assert_fails(open(&script.uri()).write_at(0, b"data"), "shutting down");
    open(&(script.uri() + RECONNECT)).write_at(0, b"data").unwrap();
}

#[test]
fn a_request_fails_after_four_lost_connections() {
    let script = Script::run(|listener| {
        (0..4).for_each(|_| assert_eq!(connect(&listener).request().command, READ));
        let mut peer = connect(&listener);
        assert_eq!(peer.answer(0).command, FLUSH);
        peer.read_to_end();
    });
    let device = open(&(script.uri() + RECONNECT));
    assert_fails(device.read_at(0, &mut [0]), "closed the connection");
    device.flush().unwrap();
}
