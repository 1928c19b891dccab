//! The two threads behind an open volume. The worker polls the volume's queue, so that requests
//! complete without further calls from the program. The other thread runs the callbacks, so that
//! they may block and call back into the library.

mod connection;
mod task;
mod transfer;
mod worker;
mod write_order;

use std::collections::VecDeque;
use std::mem;
use std::os::fd::OwnedFd;
use std::os::unix::thread::JoinHandleExt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;

use blkring::Op;
use blkring_capi_common::{event_fd, lock, signal};
use connection::Connection;
pub(crate) use connection::{RECONNECT_TIMEOUT, Recovery, Target};
pub(crate) use task::{Mode, Task};
use worker::Worker;

use crate::ffi::{Errno, Result, spawn};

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
    /// Tasks that have not been handed to the worker yet, oldest first.
    waiting: VecDeque<Arc<Task>>,
    /// Tasks with a completion, in the order in which their callbacks are to run.
    callbacks: VecDeque<Arc<Task>>,
    /// How many asynchronous tasks the worker has taken and not yet ended.
    sent: usize,
    /// Set by the worker whenever it has read this state, so that a batch of submissions signals
    /// its eventfd only once.
    needs_waking: bool,
    is_closing: bool,
    /// Whether a write has succeeded since the program last asked for a flush or was told that the
    /// device has failed. Closing must then find out whether that write is safe.
    has_unflushed_writes: bool,
    /// The flush that the worker added in order to close.
    final_flush: Option<Arc<Task>>,
}

/// The result of a cancellation: `AIO_CANCELED`, `AIO_NOTCANCELED` or `AIO_ALLDONE`.
pub(crate) enum CancelOutcome {
    All,
    NotAll,
    AllDone,
}

impl Engine {
    pub(crate) fn start(target: Target, connection: Connection) -> Result<Self> {
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            wake_worker: event_fd().map_err(|_| Errno::IO)?,
            wake_callbacks: Condvar::new(),
        });
        let block_bytes = connection.block_bytes();
        let engine = Self { block_bytes, shared: shared.clone(), threads: Mutex::default() };
        let worker = Worker::new(shared.clone(), target, connection);
        lock(&engine.threads).push(spawn("ovs-io", || worker.run())?);
        lock(&engine.threads).push(spawn("ovs-callbacks", move || shared.run_callbacks())?);
        Ok(engine)
    }

    /// Queues a task for the worker. If the task has already ended, only its callback is queued.
    pub(crate) fn submit(&self, task: &Arc<Task>) -> Result<()> {
        let mut state = lock(&self.shared.state);
        if state.is_closing {
            return Err(Errno::BADF);
        }
        if task.is_asynchronous() && state.waiting.len().max(state.callbacks.len()) >= MAX_BACKLOG {
            return Err(Errno::AGAIN);
        }
        if let Some(completion) = task.completion() {
            completion.add_request();
            state.callbacks.push_back(task.clone());
        }
        if task.result().is_none() {
            state.waiting.push_back(task.clone());
        }
        self.shared.wake(&mut state);
        Ok(())
    }

    /// Cancels one asynchronous task, or all of them. Tasks that the worker has taken cannot be
    /// cancelled.
    pub(crate) fn cancel(&self, only: Option<&Arc<Task>>) -> CancelOutcome {
        let mut state = lock(&self.shared.state);
        let before = state.waiting.len();
        state.waiting.retain(|task| {
            let is_selected = only.map_or(task.is_asynchronous(), |only| Arc::ptr_eq(only, task));
            if is_selected {
                task.end(Err(Errno::CANCELED));
            }
            !is_selected
        });
        let has_cancelled = state.waiting.len() < before;
        if has_cancelled {
            // Move their callbacks to the front, so that they do not wait for an earlier request
            // that may be stalled.
            let goes_later = |task: &Arc<Task>| task.result() != Some(Err(Errno::CANCELED));
            state.callbacks.make_contiguous().sort_by_key(goes_later);
            self.shared.wake(&mut state);
        }
        match (only.map_or(state.sent != 0, |task| task.result().is_none()), has_cancelled) {
            (true, _) => CancelOutcome::NotAll,
            (false, true) => CancelOutcome::All,
            (false, false) => CancelOutcome::AllDone,
        }
    }

    /// Waits for every task and callback, and flushes if writes need it, and closes the volume. Returns
    /// the result of that flush. When called from a callback, it does not wait for the callback
    /// thread.
    pub(crate) fn close(&self) -> Result<()> {
        let mut state = lock(&self.shared.state);
        state.is_closing = true;
        self.shared.wake(&mut state);
        drop(state);
        let threads = mem::take(&mut *lock(&self.threads));
        // `thread::current` would leave an allocation behind in a thread that C created.
        #[allow(unsafe_code, reason = "calls `pthread_self`")]
        // SAFETY: `pthread_self` has no preconditions.
        let this_thread = unsafe { libc::pthread_self() };
        for thread in threads.into_iter().filter(|it| it.as_pthread_t() != this_thread) {
            let _ = thread.join();
        }
        let final_flush = lock(&self.shared.state).final_flush.take();
        final_flush.map_or(Ok(()), |flush| flush.result().unwrap_or(Err(Errno::IO)).map(drop))
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        let _ = self.close();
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
    /// Ends a task that the worker had taken. If it failed, the flushes that are waiting will fail
    /// too.
    fn end_sent(&mut self, task: &Task, result: Result<usize>) {
        if let Err(errno) = result {
            for flush in self.waiting.iter().filter(|task| task.op == Op::Flush) {
                let _ = flush.earlier_error.set(errno);
            }
        }
        self.sent -= usize::from(task.is_asynchronous());
        task.end(result);
    }
}
