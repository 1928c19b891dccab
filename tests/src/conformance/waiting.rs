//! The three ways of waiting.

use std::time::{Duration, Instant};

use blkring::{Completion, Device, Queue, Request};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{TEST_TIMEOUT, assert_same, pattern};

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
    pub fn next(self, queue: &mut Queue) -> Completion {
        let start = Instant::now();
        if self == Self::CompletionFd {
            queue.completion_fd().unwrap();
        }
        loop {
            queue.poll();
            if let Some(completion) = queue.pop() {
                return completion;
            }
            assert!(start.elapsed() < TEST_TIMEOUT, "no completion came by {self:?}");
            match self {
                Self::Poll => std::thread::yield_now(),
                Self::Block => assert!(queue.wait(TEST_TIMEOUT), "no completion came by blocking"),
                Self::CompletionFd => {
                    assert!(
                        becomes_readable(queue, TEST_TIMEOUT),
                        "the completion fd did not become readable"
                    )
                }
            }
        }
    }
}

fn becomes_readable(queue: &mut Queue, timeout: Duration) -> bool {
    let fd = queue.completion_fd().unwrap();
    let timeout = Timespec::try_from(timeout).unwrap();
    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout)))
        .unwrap()
        != 0
}

/// Writes a batch and reads it back.
pub(super) fn write_and_read_back(
    device: &Device,
    queue: &mut Queue,
    waiting: Waiting,
    offset: u64,
    seed: u64,
) {
    const LEN: usize = 4096;
    let count = queue.depth().min(8);
    let data = pattern(seed, count * LEN);
    let place = |index: u64| offset + index * LEN as u64;
    for (index, bytes) in (0..).zip(data.chunks(LEN)) {
        let buffer = super::buffer_with(device, bytes);
        queue.submit(Request::write(place(index), buffer).user_data(index)).unwrap();
    }
    let written: Vec<_> = (0..count).map(|_| waiting.next(queue)).collect();
    for completion in written {
        assert_eq!(completion.result, Ok(0), "write by {waiting:?}");
        let index = completion.user_data;
        let mut buffer = completion.into_buffer().unwrap();
        buffer.fill(0xEE);
        queue.submit(Request::read(place(index), buffer).user_data(index)).unwrap();
    }
    for _ in 0..count {
        let read = waiting.next(queue);
        assert_eq!(read.result, Ok(0), "read by {waiting:?}");
        let expected = &data[read.user_data as usize * LEN..][..LEN];
        assert_same(read.bytes().unwrap(), expected, format_args!("read by {waiting:?}"));
    }
}

/// One queue can switch between the ways of waiting.
pub(super) fn each_way(device: &Device) {
    let mut queue = device.queue(8).unwrap();
    for (seed, waiting) in (70..).zip(Waiting::ALL.into_iter().chain(Waiting::ALL)) {
        queue.enable_completion_fd(false);
        write_and_read_back(device, &mut queue, waiting, 0, seed);
    }
    write_and_read_back(device, &mut queue, Waiting::Block, 0, 77);
    drop(queue);
    if device.supports_poll_queues() {
        let mut queue = device.poll_queue(8).unwrap();
        assert!(queue.completion_fd().is_err());
        write_and_read_back(device, &mut queue, Waiting::Poll, 0, 78);
        write_and_read_back(device, &mut queue, Waiting::Block, 0, 79);
    }
}

/// A queue with nothing to do neither blocks its caller nor keeps an event loop awake.
pub(super) fn idle_queue(device: &Device) {
    let mut queue = device.queue(2).unwrap();
    assert!(!queue.wait(Duration::MAX));
    write_and_read_back(device, &mut queue, Waiting::CompletionFd, 0, 80);
    let becomes_idle =
        (0..10).any(|_| !queue.poll() && !becomes_readable(&mut queue, Duration::from_millis(2)));
    assert!(becomes_idle, "the completion fd of an idle queue stays readable");
}
