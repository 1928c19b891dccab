//! The three ways of waiting.

use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::reads::{MIN_PAGES, Sample};
use super::tester::{FILLER, Tester, contents, pattern, returned_buffer};
use super::verdict::{Stop, Verdict, ensure, ensure_eq, ensure_same, present};
use crate::sys::clock::now;
use crate::sys::deadline::sleep_on;
use crate::{Completion, Context, Queue, Request};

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
    pub(super) const ALL: [Self; 3] = [Self::Poll, Self::Block, Self::CompletionFd];

    /// The queue's next completion, or an error if none comes within `timeout`.
    pub fn next(self, queue: &mut Queue, timeout: Duration) -> Result<Completion, Stop> {
        let deadline = now().saturating_add(timeout);
        if self == Self::CompletionFd {
            queue.completion_fd()?;
        }
        loop {
            queue.poll();
            if let Some(completion) = queue.pop() {
                return Ok(completion);
            }
            ensure!(queue.outstanding() != 0, "no request is outstanding");
            let left = deadline.saturating_sub(now());
            let is_woken = match self {
                _ if left.is_zero() => false,
                Self::Poll => {
                    std::thread::yield_now();
                    true
                }
                Self::Block => queue.wait(left),
                Self::CompletionFd => becomes_readable(queue, left)?,
            };
            if !is_woken {
                return Err(Stop::Fatal(format!("no completion came by {self:?} in {timeout:?}")));
            }
        }
    }
}

fn becomes_readable(queue: &mut Queue, timeout: Duration) -> Verdict<bool> {
    let (fd, deadline) = (queue.completion_fd()?, now().saturating_add(timeout));
    let mut fds = [PollFd::new(&fd, PollFlags::IN)];
    loop {
        sleep_on(&mut fds, Some(deadline.saturating_sub(now())));
        let is_readable = !fds[0].revents().is_empty();
        if is_readable || now() >= deadline {
            return Ok(is_readable);
        }
    }
}

/// Batches of requests whose data is checked. If the device may be changed, a batch is written and
/// read back. Otherwise it is read, and compared with an earlier read.
pub(super) struct Batches<'a> {
    tester: &'a Tester,
    sample: Option<Sample>,
}

impl<'a> Batches<'a> {
    /// How many batches can run at once, each on a part of the device of its own.
    pub(super) const PARTS: usize = 2;
    const MAX_REQUESTS: usize = MIN_PAGES / Self::PARTS;

    /// Call this before making a queue, because it may need the device's only one.
    pub(super) fn new(tester: &'a Tester) -> Verdict<Self> {
        let sample = tester.require_writes().is_err().then(|| Sample::read(tester, 0));
        Ok(Self { tester, sample: sample.transpose()? })
    }

    pub(super) fn run(
        &self,
        queue: &mut Queue,
        waiting: Waiting,
        part: usize,
        seed: u64,
    ) -> Verdict {
        let (tester, page) = (self.tester, self.tester.page());
        let count = queue.depth().min(Self::MAX_REQUESTS);
        let (start, data) = match &self.sample {
            Some(sample) => {
                let skip = part * Self::MAX_REQUESTS * page;
                (sample.start + skip as u64, sample.bytes[skip..][..count * page].to_vec())
            }
            None => ((part as u64) << 20, pattern(seed, count * page)),
        };
        let offset_of = |index: u64| start + index * page as u64;
        let buffers = data.chunks(page).map(|bytes| tester.buffer_with(bytes));
        let mut buffers = buffers.collect::<Verdict<Vec<_>>>()?;
        if self.sample.is_none() {
            for (index, buffer) in (0..).zip(buffers.drain(..)) {
                queue.submit(Request::write(offset_of(index), buffer))?;
            }
            for _ in 0..count {
                let write = tester.next(queue, waiting)?;
                ensure_eq!(write.result, Ok(0), "a write by {waiting:?}");
                buffers.push(returned_buffer(write)?);
            }
        }
        for (index, mut buffer) in (0..).zip(buffers) {
            buffer.fill(FILLER);
            queue.submit(Request::read(offset_of(index), buffer).user_data(index))?;
        }
        for _ in 0..count {
            let (read, what) = (tester.next(queue, waiting)?, format!("a read by {waiting:?}"));
            ensure_eq!(read.result.context(&what)?, 0, "the value of {what}");
            let expected = data.chunks(page).nth(read.user_data as usize);
            let expected = present(expected, "a completion has unknown user data")?;
            ensure_same(&contents(read)?, expected, what)?;
        }
        Ok(())
    }
}

/// One queue can switch between the ways of waiting.
pub(super) fn each_way(tester: &Tester) -> Verdict {
    let batches = Batches::new(tester)?;
    let mut queue = tester.queue(8)?;
    for (seed, waiting) in (70..).zip(Waiting::ALL.into_iter().chain(Waiting::ALL)) {
        queue.enable_completion_fd(false);
        batches.run(&mut queue, waiting, 0, seed)?;
    }
    batches.run(&mut queue, Waiting::Block, 0, 77)?;
    drop(queue);
    if tester.device.supports_poll_queues() {
        let mut queue = tester.step()?.poll_queue(8)?;
        ensure!(queue.completion_fd().is_err(), "a poll queue has a completion fd");
        batches.run(&mut queue, Waiting::Poll, 0, 78)?;
        batches.run(&mut queue, Waiting::Block, 0, 79)?;
    }
    Ok(())
}

/// A queue with nothing to do neither blocks its caller nor keeps an event loop awake.
pub(super) fn idle_queue(tester: &Tester) -> Verdict {
    let batches = Batches::new(tester)?;
    let mut queue = tester.queue(2)?;
    ensure!(!queue.wait(Duration::MAX), "a new queue has a completion");
    batches.run(&mut queue, Waiting::CompletionFd, 0, 80)?;
    for _ in 0..10 {
        if !queue.poll() && !becomes_readable(&mut queue, Duration::from_millis(2))? {
            return Ok(());
        }
    }
    Err(Stop::Failed("the completion fd of an idle queue stays readable".into()))
}
