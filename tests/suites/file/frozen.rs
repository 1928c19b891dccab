//! Cancellation and `timeout` on a frozen file system, where every change blocks in the kernel.
//! These checks run in the guest.

use std::time::Duration;

use blkring::ErrorKind::{Aborted, TimedOut};
use blkring::{Device, ErrorKind, Queue, Request};
use blkring_tests::conformance::{
    Waiting, assert_holds, buffer_with, eventually, next_completion, outcome,
};
use blkring_tests::guest::shell;

use crate::uri;

/// On the file system that `without_fallocate::SETUP` mounts.
const PATH: &str = "/tmp/ext3/frozen";

/// Keeps the file system frozen while it lives.
struct Frozen;

impl Frozen {
    fn new() -> Self {
        shell("/usr/sbin/fsfreeze --freeze /tmp/ext3");
        Self
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        shell("/usr/sbin/fsfreeze --unfreeze /tmp/ext3");
    }
}

fn open(keys: &str) -> (Device, Queue) {
    std::fs::write(PATH, [7; 64 << 10]).unwrap();
    let device = uri(PATH, keys).open().unwrap();
    let queue = device.queue(8).unwrap();
    (device, queue)
}

fn write(device: &Device, id: u64) -> Request {
    Request::write(id * 4096, buffer_with(device, &[1; 4096])).user_data(id)
}

/// Sends write 0, and waits until it blocks. An io_uring worker takes all the writes that are queued
/// when it starts, and those could not be cancelled.
fn block_first_write(device: &Device, queue: &mut Queue) {
    queue.submit(write(device, 0)).unwrap();
    queue.poll();
    eventually(|| {
        std::fs::read_dir("/proc/self/task").unwrap().any(|task| {
            let status = std::fs::read_to_string(task.unwrap().path().join("stat"));
            status.is_ok_and(|it| {
                it.contains(") D ") && (it.contains("(iou-") || it.contains("(blkring-"))
            })
        })
    });
}

/// The user data and the error of the next completion, and whether it has a buffer.
fn next_failure(queue: &mut Queue, waiting: Waiting) -> (u64, ErrorKind, bool) {
    let done = waiting.next(queue);
    (done.user_data, done.result.unwrap_err().kind(), done.into_buffer().is_some())
}

/// io_uring runs the buffered writes to one file in turn, so all but the first can be cancelled.
pub(crate) fn io_uring_cancels_a_write_that_waits_in_the_kernel() {
    let (device, mut queue) = open("");
    let frozen = Frozen::new();
    block_first_write(&device, &mut queue);
    queue.submit(write(&device, 1)).unwrap();
    assert!(!queue.poll() && queue.cancel(1));
    assert_eq!(next_failure(&mut queue, Waiting::Block), (1, Aborted, true));
    for waiting in Waiting::ALL {
        queue.submit(write(&device, 1).timeout(Duration::from_millis(50))).unwrap();
        assert_eq!(next_failure(&mut queue, waiting), (1, TimedOut, true));
    }
    drop(frozen);
    assert_eq!(next_completion(&mut queue).result, Ok(0));
    assert_holds(&device, 0, &[[1; 4096], [7; 4096]].concat());
}

pub(crate) fn a_command_that_waits_for_a_worker_is_withdrawn() {
    for keys in ["", "io-uring=off&timeout=1000"] {
        let (device, mut queue) = open(keys);
        let frozen = Frozen::new();
        (0..8)
            .for_each(|id| queue.submit(Request::discard(id * 4096, 4096).user_data(id)).unwrap());
        assert!(!queue.poll() && queue.cancel(7));
        assert_eq!(queue.pop().unwrap().result.unwrap_err().kind(), Aborted);
        drop(frozen);
        (0..7).for_each(|_| assert_eq!(next_completion(&mut queue).result, Ok(0)));
        assert_holds(&device, 6 * 4096, &[[0; 4096], [7; 4096]].concat());
    }
}

pub(crate) fn a_stuck_write_times_out_and_the_queue_recovers() {
    for keys in ["timeout=500ms", "timeout=500ms&io-uring=off"] {
        let (device, mut queue) = open(keys);
        let frozen = Frozen::new();
        block_first_write(&device, &mut queue);
        (1..8).for_each(|id| queue.submit(write(&device, id)).unwrap());
        let mut failures = [(); 8].map(|()| next_failure(&mut queue, Waiting::Block));
        failures.sort_unstable_by_key(|(id, ..)| *id);
        // The first is stuck in the file system, and the last had not begun.
        assert_eq!(
            [failures[0], failures[7]],
            [(0, TimedOut, false), (7, TimedOut, true)],
            "{keys}"
        );
        assert!(failures.iter().all(|(_, kind, _)| *kind == TimedOut), "{failures:?}");
        queue.submit(write(&device, 9)).unwrap();
        assert_eq!(next_failure(&mut queue, Waiting::Block), (9, TimedOut, true));
        assert_eq!(queue.counters().timeouts, 9);

        drop(frozen);
        eventually(|| outcome(&mut queue, write(&device, 8)).is_ok());
        let expected = [[7; 4096], [1; 4096], [7; 4096]].concat();
        assert!(std::fs::read(PATH).unwrap()[7 * 4096..10 * 4096] == expected);
        assert!(queue.close());
    }
}
