//! [`blkring::conformance`] as assertions, and the steps that most tests are made of.

use std::time::{Duration, Instant};

pub use blkring::conformance::AREA_BYTES;
use blkring::conformance::support::{self, Stop};
pub use blkring::conformance::support::{block_bytes, pattern};
use blkring::conformance::{Check, Options, Outcome};
use blkring::{Buffer, Completion, Device, Queue, Request, RequestError};

/// How long to wait for what must happen. Generous, for emulators on busy machines.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(120);

/// Runs the suite on a writable device that has no zones, and panics if a check fails. It
/// overwrites the first [`AREA_BYTES`] of the device, and its last block.
#[track_caller]
pub fn run(device: &Device) {
    assert_passes(device, destructive(), "transfers::round_trips");
}

/// Sends `count` requests that `seed` determines, and checks every read and the final contents.
#[track_caller]
pub fn random_comparison(device: &Device, seed: u64, count: u64) {
    const NAME: &str = "comparison::random_requests";
    let mut options = destructive();
    (options.filter, options.seed, options.random_requests) = (NAME.into(), seed, count);
    assert_passes(device, options, NAME);
}

/// Runs the suite on a read-only device: every change is refused, and reading works.
#[track_caller]
pub fn read_only(device: &Device) {
    assert_passes(device, destructive(), "refusals::changes_when_read_only");
}

/// The options for every check that applies.
pub fn destructive() -> Options {
    let mut options = Options::default();
    (options.destructive, options.timeout) = (true, TEST_TIMEOUT);
    options
}

/// Panics if a check fails. The check `required` must also apply, so that a device of the wrong
/// kind cannot pass by having the checks skipped.
#[track_caller]
pub(crate) fn assert_passes(device: &Device, options: Options, required: &str) -> Vec<Check> {
    let report = blkring::conformance::run(device, &options);
    let has_passed = |check: &Check| check.name == required && check.outcome == Outcome::Passed;
    let is_good = report.is_success() && report.checks.iter().any(has_passed);
    assert!(is_good, "on {device:?}, {required} must pass and no check may fail:\n{report}");
    report.checks
}

/// The value of a step that must succeed.
#[track_caller]
pub(crate) fn ok<T>(step: Result<T, Stop>) -> T {
    match step {
        Ok(value) => value,
        Err(cause) => panic!("{cause}"),
    }
}

/// A way to wait for a completion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    /// [`Queue::poll`] in a loop.
    Poll,
    /// [`Queue::wait`].
    Block,
    /// [`Queue::poll`] whenever [`Queue::completion_fd`] is readable.
    CompletionFd,
}

impl Waiting {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Poll, Self::Block, Self::CompletionFd];

    /// The queue's next completion. Panics if none comes.
    #[track_caller]
    pub fn next(self, queue: &mut Queue) -> Completion {
        let waiting = match self {
            Self::Poll => support::Waiting::Poll,
            Self::Block => support::Waiting::Block,
            Self::CompletionFd => support::Waiting::CompletionFd,
        };
        ok(waiting.next(queue, TEST_TIMEOUT))
    }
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
    ok(support::ensure_same(found, expected, what));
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
