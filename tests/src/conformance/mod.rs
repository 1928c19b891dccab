//! One suite for every backend, written against the queue interface alone.
//!
//! It overwrites the first [`AREA_BYTES`] of a device, and its last block.

mod comparison;
mod queues;
mod refusals;
mod transfers;
mod waiting;

use std::time::{Duration, Instant};

use blkring::devices::Random;
use blkring::{Buffer, Completion, Device, Queue, Request, RequestError};
pub use comparison::random_comparison;
pub use refusals::read_only;
pub use waiting::Waiting;

/// How much of a device the suite uses. The device must be at least so large.
pub const AREA_BYTES: u64 = 4 << 20;

/// How long to wait for what must happen. Generous, for emulators on busy machines.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(120);

type Check = (&'static str, fn(&Device));

macro_rules! checks {
    ($($check:path),* $(,)?) => { &[$((stringify!($check), $check)),*] };
}
pub(crate) use checks;

const CHECKS: &[Check] = checks![
    transfers::round_trips,
    transfers::last_block,
    transfers::vectored,
    transfers::zeroes,
    transfers::discard,
    transfers::extents,
    transfers::empty_requests,
    transfers::plain_slices,
    transfers::cursor,
    refusals::bad_requests,
    refusals::foreign_buffers,
    refusals::bad_depths,
    waiting::each_way,
    waiting::idle_queue,
    queues::full_queue,
    queues::threads,
    queues::dropped_in_flight,
    queues::shut_down_with_requests_staged,
    queues::regions_mapped_during_io,
];

/// Runs every check on a writable device that has no zones, and panics at the first that fails.
pub fn run(device: &Device) {
    assert!(device.capacity() >= AREA_BYTES, "{device:?} is too small for the suite");
    for (name, check) in CHECKS {
        let _name_on_failure = Running(name);
        check(device);
    }
    random_comparison(device, 1, 600);
}

/// Names the check that is running, if it panics.
pub(crate) struct Running(pub(crate) &'static str);

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the check {} failed", self.0);
        }
    }
}

/// The smallest transfer that the suite makes: what the device allows, but at least 512 bytes.
pub fn block_bytes(device: &Device) -> usize {
    let limits = device.limits();
    limits.request_alignment.max(limits.buffer_alignment).max(512) as usize
}

/// `len` bytes that depend on `seed` alone.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Random::new(seed).fill(&mut bytes);
    bytes
}

/// A buffer of the device's that holds `bytes`.
pub fn buffer_with(device: &Device, bytes: &[u8]) -> Buffer {
    let mut buffer = device.buffer(bytes.len()).unwrap();
    buffer.copy_from_slice(bytes);
    buffer
}

/// The next completion, by blocking.
pub fn next_completion(queue: &mut Queue) -> Completion {
    Waiting::Block.next(queue)
}

/// Submits one request to an idle queue and waits for it.
pub fn complete(queue: &mut Queue, request: Request) -> Completion {
    queue.submit(request).unwrap();
    next_completion(queue)
}

/// Like [`complete`], for only the result.
pub fn outcome(queue: &mut Queue, request: Request) -> Result<u64, RequestError> {
    complete(queue, request).result
}

/// Like `assert_eq!`, but names the first difference instead of printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8], what: impl std::fmt::Display) {
    assert_eq!(found.len(), expected.len(), "{what}: lengths differ");
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b).unwrap_or_default();
        panic!("{what}: byte {at} is {:#04x}, not {:#04x}", found[at], expected[at]);
    }
}

/// Panics unless the device holds `expected` at `offset`.
#[track_caller]
pub fn assert_holds(device: &Device, offset: u64, expected: &[u8]) {
    let mut found = vec![0xEE; expected.len()];
    device.read_at(offset, &mut found).unwrap();
    assert_same(&found, expected, format_args!("{} bytes at {offset}", expected.len()));
}

/// Waits until a condition `holds`, and panics if that takes longer than [`TEST_TIMEOUT`].
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(
            start.elapsed() < TEST_TIMEOUT,
            "the condition did not become true within {TEST_TIMEOUT:?}"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}
