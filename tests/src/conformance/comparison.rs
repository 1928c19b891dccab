//! Random requests, many in flight, compared with a plain byte array.

use std::collections::HashMap;
use std::ops::Range;

use blkring::devices::Random;
use blkring::{Completion, Device, Flags, Op, Queue, Request};

use super::transfers::{gather, scatter};
use super::{Waiting, assert_holds, assert_same, block_bytes, buffer_with, pattern};

const COMPARED_BYTES: usize = 1 << 20;

struct Run<'a> {
    device: &'a Device,
    queue: Queue,
    random: Random,
    block: usize,
    expected: Vec<u8>,
    /// What each request in flight touches. No two overlap, so their order does not matter.
    in_flight: HashMap<u64, (Op, Range<usize>)>,
    seed: u64,
}

/// Sends `count` requests that `seed` determines, and checks every read and the final contents.
pub fn random_comparison(device: &Device, seed: u64, count: u64) {
    let expected = pattern(seed, COMPARED_BYTES);
    device.write_at(0, &expected).unwrap();
    let (queue, block) = (device.queue(16).unwrap(), block_bytes(device));
    let mut run = Run {
        device,
        queue,
        random: Random::new(seed),
        block,
        expected,
        in_flight: HashMap::new(),
        seed,
    };
    for id in 0..count {
        let range = run.random_range();
        while run.is_blocked(&range) || (!run.in_flight.is_empty() && run.random.one_in(4)) {
            run.take_completion();
        }
        let request = run.random_request(range.clone()).user_data(id);
        run.in_flight.insert(id, (request.command().op, range));
        run.queue.submit(request).unwrap();
    }
    while !run.in_flight.is_empty() {
        run.take_completion();
    }
    drop(run.queue);
    assert_holds(device, 0, &run.expected);
}

impl Run<'_> {
    fn random_range(&mut self) -> Range<usize> {
        let blocks = (COMPARED_BYTES / self.block) as u64;
        let most = if self.random.one_in(16) { blocks / 8 } else { blocks.min(6) };
        let count = 1 + self.random.below(most);
        let first = self.random.below(blocks - count + 1);
        first as usize * self.block..(first + count) as usize * self.block
    }

    fn is_blocked(&self, range: &Range<usize>) -> bool {
        self.in_flight.len() == self.queue.depth()
            || self
                .in_flight
                .values()
                .any(|(_, other)| other.start < range.end && range.start < other.end)
    }

    fn random_request(&mut self, range: Range<usize>) -> Request {
        let (device, offset, len) = (self.device, range.start as u64, range.len());
        let fua = if self.random.one_in(32) { Flags::FUA } else { Flags::empty() };
        let first = self.random.below((len / self.block) as u64) as usize * self.block;
        let lens = [first, len - first];
        let expected = &mut self.expected[range];
        match self.random.below(64) {
            0..20 => Request::read(offset, buffer_with(device, &vec![0xEE; len])),
            20..28 => Request::read_vectored(offset, scatter(device, &vec![0xEE; len], &lens)),
            28..48 => {
                self.random.fill(expected);
                Request::write(offset, buffer_with(device, expected)).flags(fua)
            }
            48..56 => {
                self.random.fill(expected);
                Request::write_vectored(offset, scatter(device, expected, &lens)).flags(fua)
            }
            56..60 => {
                expected.fill(0);
                Request::write_zeroes(offset, len as u64).flags(fua)
            }
            60..63 if self.queue.limits().max_discard != 0 => Request::discard(offset, len as u64),
            _ => Request::flush(),
        }
    }

    fn take_completion(&mut self) {
        self.queue.enable_completion_fd(false);
        let completion = Waiting::ALL[self.random.below(3) as usize].next(&mut self.queue);
        let (id, result) = (completion.user_data, completion.result);
        let (op, range) = self.in_flight.remove(&id).expect("a request completed twice");
        let what = format!("seed {}, request {id}: {op:?} of {range:?}", self.seed);
        assert_eq!(result, Ok(0), "{what}");
        match op {
            Op::Read => assert_same(&contents(completion), &self.expected[range], what),
            // Its contents are unspecified now, so give it known ones.
            Op::Discard => {
                let rewrite = Request::write(
                    range.start as u64,
                    buffer_with(self.device, &self.expected[range.clone()]),
                );
                self.queue.submit(rewrite.user_data(id)).unwrap();
                self.in_flight.insert(id, (Op::Write, range));
            }
            _ => {}
        }
    }
}

fn contents(completion: Completion) -> Vec<u8> {
    match completion.bytes() {
        Some(bytes) => bytes.to_vec(),
        None => gather(&completion.into_buffers().unwrap()),
    }
}
