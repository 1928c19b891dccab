//! Counts the calls that a queue makes to its stream. On a socket, each would be a system call.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::Read;
use std::time::Duration;

use blkring::{Request, RequestError};
use blkring_core::{Queue, Slot};
use blkring_drivers::nbd::{self, Connection, Framing, Link, NbdDriver, Stream};
use blkring_tests::conformance::{assert_same, pattern};
use blkring_tests::nbd::script::Received;

use crate::decoder::{handshake_bytes, negotiate};
use crate::{FRAMINGS, open};

#[derive(Default)]
struct Counts {
    sends: usize,
    receives: usize,
    /// Bytes that went into the connection's own buffer, and so had to be copied.
    buffered_bytes: usize,
}

/// Answers each read at once, with the pattern of its offset.
struct PatternServer<'a> {
    framing: Framing,
    replies: VecDeque<u8>,
    counts: &'a RefCell<Counts>,
}

impl Stream for PatternServer<'_> {
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, RequestError> {
        self.counts.borrow_mut().sends += 1;
        let bytes = parts.concat();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let read = Received::read(&mut rest, self.framing);
            self.replies.extend(read.all_data(&pattern(read.offset, read.length as usize)));
        }
        self.replies.make_contiguous();
        Ok(bytes.len())
    }

    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, RequestError> {
        let [direct, buffered] = [first, second].map(|buffer| self.replies.read(buffer).unwrap());
        let mut counts = self.counts.borrow_mut();
        counts.receives += 1;
        counts.buffered_bytes += buffered;
        Ok(direct + buffered)
    }
}

impl Link for PatternServer<'_> {
    fn now(&self) -> Duration {
        Duration::ZERO
    }
}

fn counts_for_32_reads(framing: Framing, bytes: usize) -> Counts {
    let counts = RefCell::default();
    let export = negotiate(&handshake_bytes(framing), 0).unwrap();
    let connection = Connection::new(export, ([nbd::Slot::new(); 32], vec![0; 256 << 10]), 0);
    let link = PatternServer { framing, replies: VecDeque::new(), counts: &counts };
    let mut slots = [const { Slot::new() }; 32];
    let driver = NbdDriver::new(link, connection.unwrap(), Duration::MAX);
    let mut queue = Queue::new(driver, &mut slots).unwrap();

    for (buffer, offset) in open("null:?size=1M").buffers(32, bytes).unwrap().into_iter().zip(0..) {
        queue.submit(Request::read(offset, buffer).user_data(offset)).unwrap();
    }
    assert!(!queue.poll() && queue.poll());
    for _ in 0..32 {
        let read = queue.pop().unwrap();
        assert_same(read.bytes().unwrap(), &pattern(read.user_data, bytes), "a read");
    }
    assert!(!queue.poll());
    counts.take()
}

#[test]
fn small_reads_take_one_call_each_way_for_the_batch() {
    for framing in FRAMINGS {
        let counts = counts_for_32_reads(framing, 4096);
        assert_eq!((counts.sends, counts.receives), (1, 1));
    }
}

#[test]
fn large_reads_go_straight_into_their_buffers() {
    for framing in FRAMINGS {
        let counts = counts_for_32_reads(framing, 128 << 10);
        assert_eq!((counts.receives, counts.buffered_bytes), (33, 32 * nbd::MIN_BUFFER_BYTES));
    }
}
