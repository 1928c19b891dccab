//! One queue that several threads block on at once, with no thread of its own.
//!
//! One caller, the leader, takes the queue, submits everyone's requests and hands out the
//! completions. When its own request is done, it passes the queue to a caller that is still waiting.

use std::collections::VecDeque;
use std::mem;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use super::Queue;
use crate::backend::Waker;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::sync::{ignore_poison, lock};
use crate::{Completion, Error, ErrorKind, Full, Request, Result};

/// Lets another thread end a queue's [`wait`](Queue::wait).
pub(super) struct Interrupt {
    event_fd: Arc<OwnedFd>,
    is_raised: AtomicBool,
}

impl Interrupt {
    pub(super) fn is_raised(&self) -> bool {
        self.is_raised.load(SeqCst)
    }

    pub(super) fn waker(&self) -> Waker {
        Waker::shared_counter(&self.event_fd)
    }
}

pub(crate) struct SharedQueue {
    state: Mutex<State>,
    /// One for each caller. It is notified when the caller's request is done, or it is to lead.
    wakeups: Vec<Condvar>,
    /// Raised when there is a new request for the leader to submit.
    interrupt: Arc<Interrupt>,
}

struct State {
    /// Absent while there is a leader.
    queue: Option<Box<Queue>>,
    backlog: VecDeque<Request>,
    /// One for each caller. A request's user data in the queue is the index of its entry.
    entries: Vec<Entry>,
    /// The driver has panicked, and the queue is gone.
    has_panicked: bool,
}

enum Entry {
    Unused,
    Waiting,
    Done(Completion),
}

/// Releases the other callers if the driver panics on the leader's thread.
struct PanicGuard<'a>(&'a SharedQueue);

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        lock(&self.0.state).has_panicked = true;
        self.0.wakeups.iter().for_each(Condvar::notify_one);
    }
}

impl SharedQueue {
    /// Shares an idle queue between `callers` callers.
    pub(crate) fn new(mut queue: Queue, callers: usize) -> Result<Self> {
        let interrupt =
            Arc::new(Interrupt { event_fd: event_fd()?.into(), is_raised: false.into() });
        queue.interrupt = Some(interrupt.clone());
        let state = State {
            queue: Some(Box::new(queue)),
            backlog: VecDeque::with_capacity(callers),
            entries: (0..callers).map(|_| Entry::Unused).collect(),
            has_panicked: false,
        };
        let wakeups = (0..callers).map(|_| Condvar::new()).collect();
        Ok(Self { state: Mutex::new(state), wakeups, interrupt })
    }

    /// Whether the driver has panicked, or has given up on a device that it could not quiesce.
    pub(crate) fn has_failed(&self) -> bool {
        let state = lock(&self.state);
        state.has_panicked || state.queue.as_ref().is_some_and(|queue| queue.has_abandoned())
    }

    /// Carries out one request and waits for it. No other thread may be using the index `caller`.
    pub(crate) fn execute(&self, caller: usize, mut request: Request) -> Result<Completion> {
        let user_data = request.replace_user_data(caller as u64);
        let mut state = lock(&self.state);
        state.entries[caller] = Entry::Waiting;
        state.backlog.push_back(request);
        if state.queue.is_none() && !self.interrupt.is_raised.swap(true, SeqCst) {
            signal(&self.interrupt.event_fd);
        }
        while matches!(state.entries[caller], Entry::Waiting) && !state.has_panicked {
            state = match state.queue.take() {
                Some(queue) => self.lead(caller, queue, state),
                None => ignore_poison(self.wakeups[caller].wait(state)),
            };
        }
        let entry = mem::replace(&mut state.entries[caller], Entry::Unused);
        if state.queue.is_some()
            && let Some(next) = state.entries.iter().position(|it| matches!(it, Entry::Waiting))
        {
            self.wakeups[next].notify_one();
        }
        match entry {
            Entry::Done(mut completion) => {
                completion.user_data = user_data;
                Ok(completion)
            }
            _ => Err(Error::new(ErrorKind::Aborted, "the driver panicked on another thread")),
        }
    }

    /// Drives the queue until `caller`'s request is done.
    fn lead<'a>(
        &'a self,
        caller: usize,
        mut queue: Box<Queue>,
        mut state: MutexGuard<'a, State>,
    ) -> MutexGuard<'a, State> {
        while matches!(state.entries[caller], Entry::Waiting) {
            self.interrupt.is_raised.store(false, SeqCst);
            queue.submit_backlog(&mut state.backlog);
            drop(state);
            let guard = PanicGuard(self);
            queue.wait(Duration::MAX);
            mem::forget(guard);
            state = lock(&self.state);
            while let Some(completion) = queue.pop() {
                let index = completion.user_data as usize;
                state.entries[index] = Entry::Done(completion);
                if index != caller {
                    self.wakeups[index].notify_one();
                }
            }
        }
        state.queue = Some(queue);
        state
    }
}

impl Queue {
    /// Submits requests from the front of `backlog` until the queue is full.
    fn submit_backlog(&mut self, backlog: &mut VecDeque<Request>) {
        while let Some(request) = backlog.pop_front() {
            if let Err(Full(request)) = self.submit(request) {
                return backlog.push_front(request);
            }
        }
    }

    /// Whether the driver has given up on a device that it could not quiesce.
    pub(crate) fn has_abandoned(&self) -> bool {
        self.inner.abandonment().is_some()
    }
}
