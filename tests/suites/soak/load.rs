//! A random workload whose requests may fail. Every read is checked against a model of the disk.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use blkring::devices::Random;
use blkring::{Buffer, Device, Op, Queue, Request};
use blkring_tests::conformance::{Waiting, assert_same, outcome, pattern};

/// The size of every device under test.
pub(crate) const DISK_BYTES: u64 = 1 << 20;
/// The number of the bad sector, on devices that have one.
pub(crate) const BAD_SECTOR: u64 = 1000;

const BLOCK_BYTES: usize = 4096;
const BLOCKS: usize = DISK_BYTES as usize / BLOCK_BYTES;
const MAX_BLOCKS: usize = 4;
const DEPTH: usize = 8;
const REQUESTS_PER_ROUND: u64 = 48;

#[derive(Clone, Copy)]
enum Contents {
    Zeros,
    Pattern(u64),
    /// The block was discarded, or a write to it failed or may have been lost in a crash.
    Unknown,
}

impl Contents {
    fn bytes(self) -> Option<Vec<u8>> {
        match self {
            Self::Zeros => Some(vec![0; BLOCK_BYTES]),
            Self::Pattern(seed) => Some(pattern(seed, BLOCK_BYTES)),
            Self::Unknown => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Stats {
    requests: u64,
    failures: u64,
    verified_blocks: u64,
}

impl Stats {
    /// Asserts that enough requests succeeded, and enough data was verified, for the run to count.
    pub(crate) fn assert_enough_coverage(&self) {
        assert!(self.failures < self.requests / 3 && self.verified_blocks > self.requests / 4);
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, failures, verified_blocks } = self;
        write!(f, "{requests} requests, {failures} failed, {verified_blocks} blocks verified")
    }
}

pub(crate) struct Load {
    random: Random,
    blocks: [Contents; BLOCKS],
    is_flushed: [bool; BLOCKS],
    /// The blocks of each request in flight. No two overlap.
    in_flight: BTreeMap<u64, (Op, Range<usize>)>,
    buffers: Vec<Buffer>,
    stats: Stats,
}

impl Load {
    pub(crate) fn new() -> Self {
        let (in_flight, buffers, stats) = Default::default();
        let (blocks, is_flushed) = ([Contents::Zeros; _], [true; _]);
        Self { random: Random::new(1), blocks, is_flushed, in_flight, buffers, stats }
    }

    pub(crate) fn take_stats(&mut self) -> Stats {
        std::mem::take(&mut self.stats)
    }

    pub(crate) fn invalidate_unflushed(&mut self) {
        for (contents, _) in self.blocks.iter_mut().zip(self.is_flushed).filter(|it| !it.1) {
            *contents = Contents::Unknown;
        }
    }

    /// Runs one round on a new queue with new buffers, and calls `fault` halfway through. The round
    /// ends with an out-of-range read, and then drops the queue with a read in flight.
    pub(crate) fn round(&mut self, device: &Device, fault: impl FnOnce()) {
        let mut queue = device.queue(DEPTH).unwrap();
        self.buffers = device.buffers(DEPTH, MAX_BLOCKS * BLOCK_BYTES).unwrap();
        let waiting = Waiting::ALL[self.random.below(3) as usize];
        let (before, after) =
            (0..REQUESTS_PER_ROUND / 2, REQUESTS_PER_ROUND / 2..REQUESTS_PER_ROUND);
        before.for_each(|id| self.submit(&mut queue, waiting, id));
        queue.poll();
        fault();
        after.for_each(|id| self.submit(&mut queue, waiting, id));
        while !self.in_flight.is_empty() {
            self.complete(&mut queue, waiting);
        }
        if outcome(&mut queue, Request::flush()).is_ok() {
            self.is_flushed.fill(true);
        }
        outcome(&mut queue, Request::read(DISK_BYTES, self.buffer(&[0; BLOCK_BYTES]))).unwrap_err();
        queue.submit(Request::read(0, self.buffer(&[0; BLOCK_BYTES]))).unwrap();
        queue.poll();
        self.buffers.clear();
    }

    fn buffer(&mut self, bytes: &[u8]) -> Buffer {
        let mut buffer = self.buffers.pop().expect("a buffer was not returned");
        buffer.set_len(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }

    fn submit(&mut self, queue: &mut Queue, waiting: Waiting, id: u64) {
        let count = 1 + self.random.below(MAX_BLOCKS as u64) as usize;
        let first = self.random.below((BLOCKS - count + 1) as u64) as usize;
        let range = first..first + count;
        let overlaps =
            |(_, other): &(Op, Range<usize>)| other.start < range.end && first < other.end;
        while self.in_flight.len() == queue.depth() || self.in_flight.values().any(overlaps) {
            self.complete(queue, waiting);
        }
        let (offset, len) = ((first * BLOCK_BYTES) as u64, count * BLOCK_BYTES);
        let blocks = &mut self.blocks[range.clone()];
        let request = match self.random.below(32) {
            0..16 => Request::read(offset, self.buffer(&vec![0xee; len])),
            16 => {
                blocks.fill(Contents::Zeros);
                Request::write_zeroes(offset, len as u64)
            }
            17 if queue.limits().max_discard != 0 => {
                blocks.fill(Contents::Unknown);
                Request::discard(offset, len as u64)
            }
            _ => {
                blocks.fill_with(|| Contents::Pattern(self.random.next_u64()));
                let data: Vec<_> = blocks.iter().filter_map(|block| block.bytes()).collect();
                Request::write(offset, self.buffer(&data.concat()))
            }
        };
        if request.command().op.modifies() {
            self.is_flushed[range.clone()].fill(false);
        }
        self.in_flight.insert(id, (request.command().op, range));
        queue.submit(request.user_data(id)).unwrap();
    }

    fn complete(&mut self, queue: &mut Queue, waiting: Waiting) {
        let completion = waiting.next(queue);
        let (op, range) =
            self.in_flight.remove(&completion.user_data).expect("a request completed twice");
        self.stats.requests += 1;
        self.stats.failures += u64::from(completion.result.is_err());
        match (op, completion.result) {
            (Op::Read, Ok(_)) => {
                for (found, block) in completion.bytes().unwrap().chunks(BLOCK_BYTES).zip(range) {
                    let Some(expected) = self.blocks[block].bytes() else { continue };
                    assert_same(found, &expected, format_args!("block {block}"));
                    self.stats.verified_blocks += 1;
                }
            }
            (Op::Read, Err(_)) | (_, Ok(_)) => {}
            (_, Err(_)) => self.blocks[range].fill(Contents::Unknown),
        }
        self.buffers.extend(completion.into_buffer());
    }
}
