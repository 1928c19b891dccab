//! What the futures of one queue share, and the step that any of them takes to drive the queue.

use std::collections::VecDeque;
use std::mem;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use super::runner::Runner;
use crate::sys::clock::now;
use crate::sys::eventfd::signal;
use crate::sys::sync::{lock, try_lock};
use crate::{Completion, ErrorKind, Full, Request};

/// How many polls one call makes before it leaves the rest to the reactor, so that a task is not
/// kept working for the others.
const MAX_ROUNDS: usize = 16;

#[derive(Debug)]
pub(super) struct Shared {
    /// It is never held while the device is polled, so that submitting never waits for a device.
    pub(super) state: Mutex<State>,
    /// It is taken and released only while `state` is held, and nothing waits for it. A caller that
    /// finds it taken sets `State::wants_poll`, and the holder polls again.
    runner: Mutex<Runner>,
    /// Wakes the reactor, if there is one.
    ready_event: Option<Arc<OwnedFd>>,
}

#[derive(Debug, Default)]
pub(super) struct State {
    /// A request's user data in the queue is the index of its entry.
    pub(super) entries: Vec<Entry>,
    free_entries: Vec<usize>,
    /// Requests that have not been submitted to the queue yet, in order.
    pub(super) backlog: VecDeque<Waiting>,
    /// The earliest deadline in the backlog, or an earlier time.
    backlog_deadline: Option<Duration>,
    /// The entries whose requests the next poll cancels.
    cancellations: Vec<usize>,
    /// Whether there is no reactor, so that each future has to keep waking itself.
    pub(super) is_self_waking: bool,
    /// The device's size as the queue last saw it.
    pub(super) capacity: u64,
    wants_poll: bool,
    is_notified: bool,
}

/// A request in the backlog.
#[derive(Debug)]
pub(super) struct Waiting {
    index: usize,
    request: Request,
    deadline: Option<Duration>,
}

#[derive(Debug)]
pub(super) enum Entry {
    Awaited {
        user_data: u64,
        waker: Waker,
    },
    Done(Completion),
    /// Its future is gone, or it has no request.
    Unused,
}

impl Shared {
    pub(super) fn new(runner: Runner) -> Self {
        let ready_event = runner.poller.as_ref().map(|poller| poller.ready_event.clone());
        let state = State { is_self_waking: ready_event.is_none(), ..State::default() };
        Self { state: Mutex::new(state), runner: Mutex::new(runner), ready_event }
    }

    /// Sends what fits, collects what is done, and wakes the tasks that were waiting for it.
    /// `is_reactor` says that the caller has just been woken by the poller.
    pub(super) fn process(&self, is_reactor: bool) {
        for round in 0..MAX_ROUNDS {
            let mut state = lock(&self.state);
            state.is_notified |= is_reactor && round == 0;
            let Some(mut runner) = try_lock(&self.runner) else {
                state.wants_poll = true;
                return;
            };
            state.wants_poll = false;
            let is_notified = mem::take(&mut state.is_notified);
            state.update_queue(&mut runner);
            let deadline = state.backlog_deadline.unwrap_or(Duration::MAX);
            drop(state);

            runner.poll(is_notified, deadline);

            let mut state = lock(&self.state);
            let has_room = !runner.completions.is_empty() && !state.backlog.is_empty();
            let (mut woken, mut orphans) = (Vec::new(), Vec::new());
            for completion in runner.completions.drain(..) {
                state.complete(completion, &mut woken, &mut orphans);
            }
            state.capacity = runner.queue.limits().capacity;
            let polls_again = has_room || state.wants_poll;
            drop(runner);
            // Waking a task or dropping a buffer may run other code, which may use this queue.
            drop(state);
            drop(orphans);
            for waker in woken {
                // A waker that panics must not keep the other tasks asleep, or end the reactor.
                let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
            }
            if !polls_again {
                return;
            }
        }
        self.ready_event.iter().for_each(signal);
    }
}

impl State {
    /// Adds a request to the backlog, and returns the index of its entry.
    pub(super) fn stage(&mut self, mut request: Request) -> usize {
        let index = self.free_entries.pop().unwrap_or_else(|| {
            self.entries.push(Entry::Unused);
            self.entries.len() - 1
        });
        let user_data = request.replace_user_data(index as u64);
        self.entries[index] = Entry::Awaited { user_data, waker: Waker::noop().clone() };
        let deadline = request.take_timeout().map(|timeout| now().saturating_add(timeout));
        self.backlog_deadline = self.backlog_deadline.into_iter().chain(deadline).min();
        self.backlog.push_back(Waiting { index, request, deadline });
        index
    }

    /// Has the next poll cancel an entry's request, and returns whether that is unfinished.
    pub(super) fn cancel(&mut self, index: usize) -> bool {
        let is_unfinished = matches!(self.entries[index], Entry::Awaited { .. });
        self.cancellations.extend(is_unfinished.then_some(index));
        is_unfinished
    }

    /// Passes the cancellations to the queue, and as much of the backlog as fits. A request that is
    /// cancelled or expires in the backlog completes without reaching the queue.
    fn update_queue(&mut self, Runner { queue, completions, .. }: &mut Runner) {
        for index in self.cancellations.drain(..) {
            let position = self.backlog.iter().position(|waiting| waiting.index == index);
            match position.and_then(|position| self.backlog.remove(position)) {
                Some(waiting) => completions.push(waiting.request.fail(ErrorKind::Aborted.into())),
                None => _ = queue.cancel(index as u64),
            }
        }
        let time = self.backlog_deadline.map_or(Duration::ZERO, |_| now());
        while let Some(Waiting { index, mut request, deadline }) = self.backlog.pop_front() {
            if let Some(deadline) = deadline {
                request = request.timeout(deadline.saturating_sub(time));
            }
            if let Err(Full(request)) = queue.submit(request) {
                self.backlog.push_front(Waiting { index, request, deadline });
                break;
            }
        }
        if self.backlog.is_empty() || self.backlog_deadline.is_some_and(|it| it <= time) {
            for _ in 0..self.backlog.len() {
                let Some(waiting) = self.backlog.pop_front() else { break };
                if waiting.deadline.is_some_and(|deadline| deadline <= time) {
                    completions.push(waiting.request.fail(ErrorKind::TimedOut.into()));
                } else {
                    self.backlog.push_back(waiting);
                }
            }
            self.backlog_deadline = self.backlog.iter().filter_map(|it| it.deadline).min();
        }
    }

    /// Stores a completion for its future, or adds it to `orphans` if the future is gone.
    fn complete(
        &mut self,
        mut completion: Completion,
        woken: &mut Vec<Waker>,
        orphans: &mut Vec<Completion>,
    ) {
        let index = completion.user_data as usize;
        self.cancellations.retain(|cancelled| *cancelled != index);
        match mem::replace(&mut self.entries[index], Entry::Unused) {
            Entry::Awaited { user_data, waker } => {
                completion.user_data = user_data;
                self.entries[index] = Entry::Done(completion);
                woken.push(waker);
            }
            _ => {
                self.free_entries.push(index);
                orphans.push(completion);
            }
        }
    }

    /// Takes a request back if it has not been submitted to the queue, and frees its entry.
    pub(super) fn withdraw(&mut self, index: usize) -> Option<Request> {
        let position = self.backlog.iter().position(|waiting| waiting.index == index)?;
        // A cancellation that no poll has seen yet would otherwise hit the entry's next request.
        self.cancellations.retain(|cancelled| *cancelled != index);
        self.free_entries.push(index);
        self.backlog.remove(position).map(|waiting| waiting.request)
    }

    /// Detaches a future from its entry. An entry whose request is still in the queue stays
    /// allocated until that completes.
    pub(super) fn release(&mut self, index: usize) -> Entry {
        let old = mem::replace(&mut self.entries[index], Entry::Unused);
        if matches!(old, Entry::Done(_)) {
            self.free_entries.push(index);
        }
        old
    }
}
