//! Replies that are unusual but valid, and replies that violate the protocol.

use blkring::{ErrorKind, Extent, Request};
use blkring_drivers::nbd::Framing;
use blkring_tests::conformance::{Waiting, assert_same, buffer_with, complete, outcome, pattern};
use blkring_tests::nbd::script::{Offer, Received, Script};

use crate::{FRAMINGS, assert_fails, open, read, results};

type Reply = fn(&Received) -> Vec<u8>;

const CHUNKED: [Framing; 2] = [Framing::Structured, Framing::Extended];

#[test]
fn chunks_may_be_reordered_and_interleaved() {
    for framing in CHUNKED {
        let script = Script::serve(Offer::new(framing), |peer| {
            let reads = [peer.request(), peer.request()];
            // 7 and 256 share no factor, so this visits each piece once.
            for piece in (0..256).map(|step| (step * 7 + 3) % 256) {
                for read in &reads {
                    peer.send(&match piece % 2 {
                        0 => read.data(piece * 16, &[piece as u8; 16], false),
                        _ => read.hole(piece * 16, 16, false),
                    });
                }
            }
            peer.send(&[reads[1].status(0), reads[0].status(0)].concat());
        });
        let device = open(&script.uri());
        let mut queue = device.queue(2).unwrap();
        for offset in [0, 1 << 33] {
            queue.submit(Request::read(offset, buffer_with(&device, &[0xee; 4096]))).unwrap();
        }
        let expected: Vec<u8> = (0..=255).flat_map(|n| [n * (1 - n % 2); 16]).collect();
        for _ in 0..2 {
            let completion = Waiting::Block.next(&mut queue);
            assert_eq!(completion.result, Ok(0));
            assert_same(completion.bytes().unwrap(), &expected, "the read");
        }
    }
}

#[test]
fn missing_data_fails_that_read_alone() {
    let replies: [Reply; 4] = [
        |read| read.status(0),
        |read| read.data(0, &[1; 4095], true),
        |read| read.data(1, &[1; 4095], true),
        // The total length is right, but the chunks overlap and leave a gap.
        |read| [read.data(2048, &[1; 2048], false), read.hole(1024, 2048, true)].concat(),
    ];
    for framing in CHUNKED {
        let script = Script::serve(Offer::new(framing), move |peer| {
            for reply in replies.into_iter().chain([(|read| read.all_data(&[1; 4096])) as Reply]) {
                let request = peer.request();
                peer.send(&reply(&request));
            }
        });
        let device = open(&script.uri());
        let mut queue = device.queue(1).unwrap();
        for _ in replies {
            assert_fails(outcome(&mut queue, read(&device, 0, 4096)), "without sending all");
        }
        assert_eq!(outcome(&mut queue, read(&device, 0, 4096)), Ok(0));
    }
}

#[test]
fn a_protocol_violation_fails_requests_in_flight_and_later_ones() {
    let cases: [(Reply, &str); 12] = [
        (|r| Received { cookie: r.cookie ^ 1 << 40, ..r.clone() }.status(0), "unknown cookie"),
        (|r| Received { cookie: !0, ..r.clone() }.status(0), "unknown cookie"),
        (|r| r.data(0, &[0; 4097], true), "outside the read"),
        (|r| r.data(!0, &[0; 2], true), "outside the read"),
        (|r| [r.chunk_header(1, u32::MAX.into(), true), vec![0; 8]].concat(), "outside the read"),
        (|r| r.hole(1, u32::MAX, true), "outside the read"),
        (|r| [r.data(0, &[0; 9], false), r.data(8, &[0; 4088], true)].concat(), "overlap"),
        (|r| r.chunk_header(0x8001, 1 << 30, true), "malformed"),
        (|r| r.chunk(0, &[], false), "malformed"),
        (|r| r.chunk(0x8001, &[0, 0, 0, 5, 0, 0], false).repeat(1 << 16), "too many error chunks"),
        (|r| r.extents(&[(512, 0)]), "reply type is invalid"),
        (|_| vec![0xaa; 32], "wrong magic"),
    ];
    for (framing, (reply, expected_text)) in
        CHUNKED.into_iter().flat_map(|f| cases.map(|case| (f, case)))
    {
        let script = Script::serve(Offer::new(framing), move |peer| {
            let [first, _] = [peer.request(), peer.request()];
            peer.send(&reply(&first));
        });
        let device = open(&script.uri());
        let mut queue = device.queue(2).unwrap();
        (0..2).for_each(|_| queue.submit(read(&device, 8192, 4096)).unwrap());
        results(&mut queue).into_iter().for_each(|result| assert_fails(result, expected_text));
        assert_fails(outcome(&mut queue, Request::flush()), expected_text);
    }
}

#[test]
fn an_extended_header_must_repeat_the_offset_of_its_request() {
    // An otherwise valid data chunk, a final empty chunk, and an error chunk.
    let replies: [Reply; 3] = [
        |read| read.chunk(1, &[&8192u64.to_be_bytes()[..], &[1; 4096]].concat(), true),
        |read| read.status(0),
        |read| read.status(5),
    ];
    for reply in replies {
        let script = Script::serve(Offer::new(Framing::Extended), move |peer| {
            let request = peer.request();
            peer.send(&reply(&Received { offset: 8192 + (1 << 32), ..request }));
        });
        assert_fails(open(&script.uri()).read_at(8192, &mut [0; 4096]), "another offset");
    }
}

#[test]
fn a_duplicate_reply_does_not_complete_the_next_request() {
    let script = Script::serve(Offer::new(Framing::Simple), |peer| {
        let first = peer.answer(0);
        peer.request();
        peer.send(&first.status(0));
    });
    let device = open(&script.uri());
    device.flush().unwrap();
    assert_fails(device.flush(), "unknown cookie");
}

#[test]
fn a_server_that_closes_or_stalls_mid_reply_fails_the_read() {
    let ends =
        [(true, "&timeout=100s", ErrorKind::Gone), (false, "&timeout=200ms", ErrorKind::TimedOut)];
    for (framing, (closes, timeout, kind)) in
        FRAMINGS.into_iter().flat_map(|f| ends.map(|e| (f, e)))
    {
        let script = Script::run(move |listener| {
            let mut peer = listener.accept().negotiate(Offer::new(framing));
            let request = peer.request();
            peer.send(&request.all_data(&[1; 4096])[..2000]);
            if !closes {
                peer.read_to_end();
            }
        });
        let device = open(&(script.uri() + timeout + "&connect-timeout=100s"));
        assert_eq!(device.read_at(0, &mut [0; 4096]).unwrap_err().kind(), kind);
    }
}

#[test]
fn extents_are_truncated_to_the_request_and_the_buffer() {
    for framing in CHUNKED {
        let script = Script::serve(Offer::new(framing), |peer| {
            for _ in 0..3 {
                let request = peer.request();
                peer.send(&request.extents(&[(100, 0), (200, 3), (1 << 30, 2), (5, 1)]));
            }
            peer.answer(0);
            let request = peer.request();
            peer.send(&request.extents(&[(0, 0)]));
        });
        let device = open(&script.uri());
        let mut queue = device.queue(1).unwrap();
        let mut ask = |len, records: usize| {
            let buffer = device.buffer(records * Extent::RECORD_BYTES).unwrap();
            let completion = complete(&mut queue, Request::extents(4096, len, buffer));
            let fields = |extent: Extent| (extent.len, extent.allocated, extent.zero);
            completion.result.map(|_| completion.extents().map(fields).collect::<Vec<_>>())
        };
        let all = [(100, true, false), (200, false, true), (700, true, true)];
        assert_eq!(ask(1000, 9).unwrap(), all);
        assert_eq!(ask(1000, 2).unwrap(), all[..2]);
        assert_eq!(ask(50, 9).unwrap(), [(50, true, false)]);
        assert_fails(ask(50, 9), "without sending the extents");
        assert_fails(ask(50, 9), "empty extent");
    }
}

#[test]
fn a_reply_to_a_write_that_is_still_being_sent_is_refused() {
    let script = Script::serve(Offer::new(Framing::Simple), |peer| {
        let first = peer.answer(0);
        // A cookie has a sequence number above its 16-bit slot index, so the next is predictable.
        peer.wait_for_bytes();
        peer.send(&Received { cookie: first.cookie + (1 << 16), ..first }.status(0));
        peer.wait_for_shutdown();
    });
    let device = open(&script.uri());
    let mut queue = device.queue(1).unwrap();
    outcome(&mut queue, Request::flush()).unwrap();
    let write = Request::write(0, buffer_with(&device, &pattern(0, 16 << 20)));
    assert_fails(outcome(&mut queue, write), "still being sent");
}

#[test]
fn a_timeout_sends_a_disconnect_request() {
    let script = Script::serve(Offer::new(Framing::Simple), |peer| {
        assert_eq!([peer.request().command, peer.request().command], [crate::FLUSH, 2]);
        assert_eq!(peer.read_to_end(), b"");
    });
    assert_fails(
        open(&(script.uri() + "&timeout=200ms&connect-timeout=100s")).flush(),
        "timed out waiting for a reply",
    );
}

/// nbd-server 3.25 to 3.27 does not convert that length to network byte order.
#[test]
fn an_error_message_with_a_little_endian_length_fails_that_read_alone() {
    let script = Script::serve(Offer::new(Framing::Structured), |peer| {
        let [bad, good] = [peer.request(), peer.request()];
        let payload = [&5u32.to_be_bytes()[..], &12u16.to_le_bytes(), b"Read failed\0"].concat();
        peer.send(&[bad.chunk(0x8001, &payload, true), good.all_data(&[1; 512])].concat());
    });
    let device = open(&script.uri());
    let mut queue = device.queue(2).unwrap();
    (0..2).for_each(|index| queue.submit(read(&device, 0, 512).user_data(index)).unwrap());
    let kinds: Vec<_> = results(&mut queue).iter().map(|it| it.map_err(|it| it.kind())).collect();
    assert_eq!(kinds, [Err(ErrorKind::Io), Ok(0)]);
}
