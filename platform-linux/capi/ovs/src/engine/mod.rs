//! The two threads behind an open volume. One drives its queue, so that requests end without the
//! program's help. The other runs callbacks, so that those may block and make any call.

mod link;
mod task;
mod transfer;
mod worker;

use std::collections::VecDeque;
use std::mem;
use std::os::fd::OwnedFd;
use std::os::unix::thread::JoinHandleExt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;

use blkring::Op;
use blkring::backend::{event_fd, signal};
use link::Link;
pub(crate) use link::{RECONNECT_TIMEOUT, Recovery, Target};
pub(crate) use task::{Caller, Task};
use worker::Worker;

use crate::call::{Errno, Result, lock, spawn};

/// How many asynchronous requests may wait to be sent, or for their callback.
const MAX_BACKLOG: usize = 65_536;

pub(crate) struct Engine {
    pub(crate) block_bytes: usize,
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Shared {
    state: Mutex<State>,
    wake_worker: OwnedFd,
    wake_callbacks: Condvar,
}

#[derive(Default)]
struct State {
    /// Not sent yet, oldest first.
    waiting: VecDeque<Arc<Task>>,
    /// Tasks with a completion, in the order in which their callbacks are to run.
    callbacks: VecDeque<Arc<Task>>,
    /// How many asynchronous tasks the worker has.
    sent: usize,
    /// Whether the worker has looked at this since it was last woken.
    needs_waking: bool,
    is_closing: bool,
}

/// What became of the requests that were to be cancelled.
pub(crate) enum Cancelled {
    All,
    NotAll,
    NothingLeft,
}

impl Engine {
    pub(crate) fn start(target: Target, link: Link) -> Result<Self> {
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            wake_worker: event_fd().map_err(|_| Errno::IO)?,
            wake_callbacks: Condvar::new(),
        });
        let block_bytes = link.block_bytes();
        let engine = Self { block_bytes, shared: shared.clone(), threads: Mutex::default() };
        let worker = Worker::new(shared.clone(), target, link);
        lock(&engine.threads).push(spawn("ovs-io", || worker.run())?);
        lock(&engine.threads).push(spawn("ovs-callbacks", move || shared.run_callbacks())?);
        Ok(engine)
    }

    /// A task that has ended already only has its callback run.
    pub(crate) fn submit(&self, task: &Arc<Task>) -> Result<()> {
        let mut state = lock(&self.shared.state);
        if state.is_closing {
            return Err(Errno::BADF);
        }
        if task.is_asynchronous() && state.waiting.len().max(state.callbacks.len()) >= MAX_BACKLOG {
            return Err(Errno::AGAIN);
        }
        if let Some(completion) = task.completion() {
            completion.expect();
            state.callbacks.push_back(task.clone());
        }
        if task.result().is_none() {
            state.waiting.push_back(task.clone());
        }
        self.shared.wake(&mut state);
        Ok(())
    }

    /// Cancels one asynchronous task, or all, as far as they have not been sent.
    pub(crate) fn cancel(&self, only: Option<&Arc<Task>>) -> Cancelled {
        let mut state = lock(&self.shared.state);
        let before = state.waiting.len();
        state.waiting.retain(|task| {
            let is_meant = only.map_or(task.is_asynchronous(), |only| Arc::ptr_eq(only, task));
            if is_meant {
                task.end(Err(Errno::CANCELED));
            }
            !is_meant
        });
        let has_cancelled = state.waiting.len() < before;
        if has_cancelled {
            // Their callbacks must not wait for the stalled request that they were stuck behind.
            let goes_later = |task: &Arc<Task>| task.result() != Some(Err(Errno::CANCELED));
            state.callbacks.make_contiguous().sort_by_key(goes_later);
            self.shared.wake(&mut state);
        }
        match (only.map_or(state.sent != 0, |task| task.result().is_none()), has_cancelled) {
            (true, _) => Cancelled::NotAll,
            (false, true) => Cancelled::All,
            (false, false) => Cancelled::NothingLeft,
        }
    }

    /// Waits for every task and callback, and closes the volume. A callback cannot wait for itself.
    pub(crate) fn close(&self) {
        let mut state = lock(&self.shared.state);
        state.is_closing = true;
        self.shared.wake(&mut state);
        drop(state);
        let threads = mem::take(&mut *lock(&self.threads));
        // SAFETY: it has no conditions. Rust's own call would leave an allocation in a C thread.
        let this_thread = unsafe { libc::pthread_self() };
        for thread in threads.into_iter().filter(|it| it.as_pthread_t() != this_thread) {
            let _ = thread.join();
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn wake(&self, state: &mut State) {
        if mem::take(&mut state.needs_waking) {
            signal(&self.wake_worker);
        }
        self.wake_callbacks(state);
    }

    fn wake_callbacks(&self, state: &State) {
        if state.callbacks.front().map_or(state.is_closing, |task| task.result().is_some()) {
            self.wake_callbacks.notify_one();
        }
    }

    fn run_callbacks(&self) {
        let mut state = lock(&self.state);
        while !(state.is_closing && state.callbacks.is_empty()) {
            let Some(task) = state.callbacks.pop_front_if(|task| task.result().is_some()) else {
                state = self.wake_callbacks.wait(state).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(state);
            if let Some((completion, result)) = task.completion().zip(task.result()) {
                completion.run(result);
            }
            state = lock(&self.state);
        }
    }
}

impl State {
    /// Ends a task that the worker had. The next flush, if it has been asked for, shares a failure.
    fn end_sent(&mut self, task: &Task, result: Result<usize>) {
        if let Err(errno) = result
            && let Some(flush) = self.waiting.iter().find(|task| task.op == Op::Flush)
        {
            let _ = flush.earlier_failure.set(errno);
        }
        self.sent -= usize::from(task.is_asynchronous());
        task.end(result);
    }
}
