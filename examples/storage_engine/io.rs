//! A queue that takes any number of requests, and keeps those that do not fit yet.

use std::collections::VecDeque;

use blkring_core::{BlockQueue, Completion, Error, Full, Request};

pub(super) struct Io<Q> {
    pub(super) queue: Q,
    backlog: VecDeque<Request>,
}

impl<Q: BlockQueue> Io<Q> {
    pub(super) fn new(queue: Q) -> Self {
        Self { queue, backlog: VecDeque::new() }
    }

    pub(super) fn push(&mut self, request: Request) {
        self.backlog.push_back(request);
    }

    /// Sends as much as fits in one batch, and collects what has completed.
    pub(super) fn poll(&mut self) {
        while let Some(request) = self.backlog.pop_front() {
            if let Err(Full(request)) = self.queue.submit(request) {
                self.backlog.push_front(request);
                break;
            }
        }
        self.queue.poll();
    }

    /// Carries out one request while no other is outstanding.
    pub(super) fn execute(&mut self, request: Request) -> Result<Completion, Error> {
        self.push(request);
        loop {
            self.poll();
            if let Some(completion) = self.queue.pop() {
                return completion.result.map(|_| completion);
            }
        }
    }
}
