//! A write, write zeroes or discard that was sent and not answered may still run on the server. It
//! must never land on top of a later write that has succeeded.

use std::sync::mpsc;
use std::time::Duration;

use blkring::{Device, Request};
use blkring_drivers::nbd::Framing;
use blkring_tests::conformance::{Waiting, buffer_with, outcome, pattern};
use blkring_tests::nbd::script::{Listener, Offer, Peer, Script};

use crate::reconnect::{RECONNECT, connect};
use crate::{FLUSH, READ, WRITE, assert_fails, open, read, results};

/// The scripts answer every write in the end, so it does no harm if a slow machine makes further
/// writes exceed this.
const SHORT_TIMEOUT: &str = "&timeout=100ms";
const STALL: Duration = Duration::from_millis(1200);
const ESHUTDOWN: u32 = 108;

const CHANGES: [fn(&Device) -> Request; 3] = [
    |device| write(device, b"old"),
    |_| Request::write_zeroes(0, 4096),
    |_| Request::discard(0, 4096),
];

fn write(device: &Device, data: &[u8]) -> Request {
    Request::write(0, buffer_with(device, data))
}

fn connect_one_of_several(listener: &Listener) -> Peer {
    const CAN_MULTI_CONN: u16 = 1 << 8;
    let offer = Offer::new(Framing::Structured);
    listener.accept().negotiate(Offer { flags: offer.flags | CAN_MULTI_CONN, ..offer })
}

#[test]
fn a_late_answer_lets_the_same_connection_continue() {
    let ways = [Waiting::Block, Waiting::CompletionFd, Waiting::Block];
    for (change, waiting) in CHANGES.into_iter().zip(ways) {
        let script = Script::run(|listener| {
            let mut peer = connect(&listener);
            let stalled = peer.request();
            // qemu-nbd would answer a disconnect by closing at once, and go on writing.
            assert!(peer.is_silent_for(STALL));
            peer.send(&stalled.status(0));
            assert_eq!(peer.answer(0).payload, b"new");
            peer.read_to_end();
        });
        let device = open(&(script.uri() + RECONNECT + SHORT_TIMEOUT));
        let mut queue = device.queue(1).unwrap();
        queue.submit(change(&device)).unwrap();
        assert_eq!(waiting.next(&mut queue).result, Ok(0));
        assert_eq!(outcome(&mut queue, write(&device, b"new")), Ok(0));
    }
}

#[test]
fn a_partly_sent_write_is_finished_and_those_behind_it_wait() {
    let script = Script::run(|listener| {
        let mut peer = connect(&listener);
        peer.wait_for_bytes();
        assert!(listener.accept_within(STALL).is_none());
        let stalled = peer.request();
        assert!(stalled.payload == pattern(1, 16 << 20));
        peer.send(&stalled.status(0));
        assert_eq!(peer.answer(0).payload, b"next");
        peer.read_to_end();
    });
    let device = open(&(script.uri() + RECONNECT + SHORT_TIMEOUT));
    let mut queue = device.queue(2).unwrap();
    queue.submit(write(&device, &pattern(1, 16 << 20))).unwrap();
    queue.submit(write(&device, b"next")).unwrap();
    assert_eq!(results(&mut queue), [Ok(0); 2]);
}

#[test]
fn a_stuck_read_is_sent_again_once_the_writes_are_answered() {
    let script = Script::run(|listener| {
        let mut old = connect(&listener);
        let [_, stalled] = [old.request(), old.request()];
        assert!(old.is_silent_for(STALL));
        old.send(&stalled.status(0));
        assert_eq!(connect(&listener).answer(5).command, READ);
    });
    let device = open(&(script.uri() + RECONNECT + "&timeout=400ms"));
    let mut queue = device.queue(2).unwrap();
    queue.submit(read(&device, 0, 512)).unwrap();
    queue.submit(write(&device, b"old").user_data(1)).unwrap();
    let results = results(&mut queue);
    assert!(results[0].is_err() && results[1].is_ok(), "{results:?}");
}

#[test]
fn a_close_is_no_answer_after_a_timeout_or_a_protocol_error() {
    for (change, times_out) in CHANGES.into_iter().zip([true, true, false]) {
        let (close, is_to_close) = mpsc::channel();
        let script = Script::run(move |listener| {
            let mut peer = connect(&listener);
            peer.request();
            if times_out {
                is_to_close.recv().unwrap();
            } else {
                peer.send(&[0xaa; 32]);
                peer.read_to_end();
            }
        });
        let device = open(&(script.uri() + RECONNECT + SHORT_TIMEOUT));
        let mut queue = device.queue(1).unwrap();
        queue.submit(change(&device)).unwrap();
        // The queue checks the time at least once in each of these waits.
        (0..4).for_each(|_| _ = queue.wait(Duration::from_millis(250)));
        _ = close.send(());
        assert_fails(results(&mut queue)[0], "may still be writing");
        assert_fails(outcome(&mut queue, write(&device, b"new")), "may still be writing");
    }
}

#[test]
fn a_write_that_is_never_answered_fails_the_device() {
    let script = Script::run(|listener| {
        let mut peer = connect(&listener);
        assert_eq!(peer.request().command, WRITE);
        peer.wait_until_closed();
        assert!(listener.accept_within(Duration::from_millis(1)).is_none());
    });
    let device = open(&(script.uri() + RECONNECT + SHORT_TIMEOUT + "&reconnect-timeout=300ms"));
    assert_fails(device.write_at(0, b"old"), "may still be writing");
    assert_fails(device.write_at(0, b"new"), "may still be writing");
}

#[test]
fn after_eshutdown_the_other_writes_are_awaited_and_not_sent_again() {
    let script = Script::run(|listener| {
        let mut old = connect(&listener);
        let [running, refused] = [old.request(), old.request()];
        old.send(&refused.status(ESHUTDOWN));
        assert!(old.is_silent_for(Duration::from_millis(300)));
        old.send(&running.status(0));
        assert_eq!(old.request().command, 2);
        let mut peer = connect(&listener);
        assert_eq!(peer.answer(0).payload, b"refused");
        assert_eq!(peer.answer(0).command, FLUSH);
        peer.read_to_end();
    });
    let device = open(&(script.uri() + RECONNECT));
    let mut queue = device.queue(2).unwrap();
    queue.submit(write(&device, b"running")).unwrap();
    queue.submit(write(&device, b"refused")).unwrap();
    assert_eq!(results(&mut queue), [Ok(0); 2]);
    assert_fails(outcome(&mut queue, Request::flush()), "writes unflushed");
}

#[test]
fn a_timeout_or_a_dropped_queue_stops_the_other_queues() {
    for (change, is_dropped) in CHANGES.into_iter().zip([false, false, true]) {
        let script = Script::run(|listener| {
            let [_stalled, mut other] = [(); 2].map(|()| connect_one_of_several(&listener));
            assert_eq!(other.request().command, 2, "only a disconnect may follow");
        });
        let device = open(&(script.uri() + SHORT_TIMEOUT + "&connect-timeout=100s"));
        let [mut first, mut second] = [(); 2].map(|()| device.queue(1).unwrap());
        if is_dropped {
            first.submit(change(&device)).unwrap();
            first.poll();
            drop(first);
        } else {
            assert_fails(outcome(&mut first, change(&device)), "timed out");
        }
        assert!(outcome(&mut second, write(&device, b"new")).is_err());
        assert!(outcome(&mut second, Request::flush()).is_err());
    }
}

#[test]
fn a_new_queue_does_not_flush_for_a_server_that_has_restarted() {
    let (closed, has_closed) = mpsc::channel();
    let script = Script::run(move |listener| {
        let mut old = connect_one_of_several(&listener);
        old.answer(0);
        old.shut_down();
        closed.send(()).unwrap();
        connect_one_of_several(&listener).read_to_end();
    });
    let device = open(&script.uri());
    let mut first = device.queue(1).unwrap();
    outcome(&mut first, write(&device, b"unflushed")).unwrap();
    has_closed.recv().unwrap();
    assert_fails(device.queue(1), "closed the connection");
}
