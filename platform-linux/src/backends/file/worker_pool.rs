//! The threads that make blocking system calls for one queue, or for all the files in a set.
//!
//! A thread starts when it is first needed, and executes its commands in order. All commands for
//! one zone go to the same thread, which keeps writes in order with any I/O scheduler.

#![allow(unsafe_code, reason = "executes a command on a job's segments")]

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};

use super::OpenFile;
use super::blocking::CommandResult;
use super::flush::FlushEpoch;
use crate::backend::Waker;
use crate::driver::Tag;
use crate::raw::Segments;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::{ignore_poison, lock};
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Command, Op, Result};

/// A server has a flush thread for each client that flushes, so the stacks are kept small.
const STACK_BYTES: usize = 512 << 10;

pub(super) enum Work {
    Command { command: Command, memory: Segments<'static>, epoch: FlushEpoch },
    QuerySize,
}

struct WorkItem {
    client: usize,
    file: Arc<OpenFile>,
    tag: Tag,
    work: Work,
}

struct Worker {
    work_queue: VecDeque<WorkItem>,
    /// The client whose command the thread is executing.
    running: Option<usize>,
    thread: Option<JoinHandle<()>>,
}

/// A queue that uses the pool.
struct Client {
    /// The queue's token, if it is in a set.
    token: Option<usize>,
    completions: Vec<(Tag, CommandResult)>,
}

struct State {
    workers: Vec<Worker>,
    clients: Vec<Option<Client>>,
    /// The tokens of the clients that have got a completion since `take_ready`.
    ready: Vec<usize>,
    /// The number of clients that are waiting in `stop`.
    stopping_clients: usize,
    is_closed: bool,
}

impl State {
    fn is_running(&self, client: usize) -> bool {
        self.workers.iter().any(|worker| worker.running == Some(client))
    }

    /// The thread with the fewest commands. This keeps a short command from waiting behind a long
    /// one while another thread is idle.
    fn least_loaded(&self, indexes: Range<usize>) -> usize {
        let load =
            |worker: &Worker| worker.work_queue.len() + usize::from(worker.running.is_some());
        indexes.min_by_key(|&index| load(&self.workers[index])).unwrap_or(0)
    }
}

struct Shared {
    state: Mutex<State>,
    has_work: Vec<Condvar>,
    /// Notified when a command ends while a client is stopping.
    has_finished: Condvar,
    /// An eventfd that is signalled with each completion.
    completion_fd: Arc<OwnedFd>,
}

impl Shared {
    /// The main loop of the thread with this index.
    fn run(&self, index: usize) {
        let mut state = lock(&self.state);
        while !state.is_closed {
            let Some(WorkItem { client, file, tag, work }) =
                state.workers[index].work_queue.pop_front()
            else {
                state = ignore_poison(self.has_work[index].wait(state));
                continue;
            };
            state.workers[index].running = Some(client);
            drop(state);
            let outcome = match work {
                // SAFETY: the caller of `submit` keeps the job in flight until the command ends.
                Work::Command { command, memory, epoch } => unsafe {
                    file.execute(command, memory, epoch)
                },
                Work::QuerySize => file.size(),
            };
            // The file must be closed by the time that its queue and its device have been dropped.
            drop(file);
            state = lock(&self.state);
            state.workers[index].running = None;
            let State { clients, ready, .. } = &mut *state;
            if let Some(client) = &mut clients[client] {
                ready.extend(client.token.filter(|_| client.completions.is_empty()));
                client.completions.push((tag, outcome));
            }
            signal(&self.completion_fd);
            if state.stopping_clients != 0 {
                self.has_finished.notify_all();
            }
        }
    }
}

pub(super) struct WorkerPool {
    shared: Arc<Shared>,
    /// The first threads only flush, so that a slow flush delays no other kind of command.
    flush_threads: usize,
}

impl WorkerPool {
    /// A pool for one queue of `depth` requests.
    pub(super) fn for_queue(depth: usize) -> Result<Arc<Self>> {
        Self::new(4, 1, depth)
    }

    #[cfg(feature = "io-uring")]
    pub(super) fn for_set() -> Result<Arc<Self>> {
        Self::new(16, 8, 0)
    }

    fn new(threads: usize, flush_threads: usize, depth: usize) -> Result<Arc<Self>> {
        let worker =
            |_| Worker { work_queue: VecDeque::with_capacity(depth), running: None, thread: None };
        let state = State {
            workers: (0..threads).map(worker).collect(),
            clients: Vec::new(),
            ready: Vec::new(),
            stopping_clients: 0,
            is_closed: false,
        };
        let shared = Shared {
            state: Mutex::new(state),
            has_work: (0..threads).map(|_| Condvar::new()).collect(),
            has_finished: Condvar::new(),
            completion_fd: event_fd()?.into(),
        };
        Ok(Arc::new(Self { shared: Arc::new(shared), flush_threads }))
    }

    pub(super) fn waker(&self) -> Waker {
        Waker::shared_counter(&self.shared.completion_fd)
    }

    /// Adds a queue of `depth` requests, and returns its index.
    pub(super) fn add_client(&self, depth: usize, token: Option<usize>) -> usize {
        let clients = &mut lock(&self.shared.state).clients;
        let index = clients.iter().position(Option::is_none).unwrap_or_else(|| {
            clients.push(None);
            clients.len() - 1
        });
        clients[index] = Some(Client { token, completions: Vec::with_capacity(depth) });
        index
    }

    /// Queues `work` on one of the threads.
    ///
    /// # Safety
    /// A command and its segments are those of a job that stays in flight until its completion has
    /// been taken, it has been withdrawn, or [`stop`](Self::stop) has returned true.
    pub(super) unsafe fn submit(
        &self,
        client: usize,
        file: &Arc<OpenFile>,
        tag: Tag,
        work: Work,
    ) -> io::Result<()> {
        let mut state = lock(&self.shared.state);
        let count = state.workers.len();
        let index = match (&work, file.geometry.limits.zones) {
            (Work::Command { command, .. }, Some(zones)) => {
                ((command.offset / zones.size) as usize + client) % count
            }
            (Work::Command { command, .. }, None) if command.op == Op::Flush => {
                state.least_loaded(0..self.flush_threads)
            }
            _ => state.least_loaded(self.flush_threads..count),
        };
        let worker = &mut state.workers[index];
        if worker.thread.is_none() {
            let shared = self.shared.clone();
            let builder =
                thread::Builder::new().name("blkring-file".into()).stack_size(STACK_BYTES);
            worker.thread =
                Some(with_signals_blocked(|| builder.spawn(move || shared.run(index)))?);
        }
        worker.work_queue.push_back(WorkItem { client, file: file.clone(), tag, work });
        drop(state);
        self.shared.has_work[index].notify_one();
        Ok(())
    }

    /// Takes back a command that no thread has started, and returns whether there was one.
    pub(super) fn withdraw(&self, client: usize, tag: Tag) -> bool {
        lock(&self.shared.state).workers.iter_mut().any(|Worker { work_queue, .. }| {
            let position = work_queue.iter().position(|it| (it.client, it.tag) == (client, tag));
            position.and_then(|position| work_queue.remove(position)).is_some()
        })
    }

    /// Moves a client's completions to `completions`. With `clears_event`, also clears the eventfd.
    pub(super) fn take_completions(
        &self,
        client: usize,
        completions: &mut Vec<(Tag, CommandResult)>,
        clears_event: bool,
    ) {
        let mut state = lock(&self.shared.state);
        let Some(client) = &mut state.clients[client] else { return };
        if clears_event && !client.completions.is_empty() {
            // An eventfd that stayed readable would end every sleep of a caller that enables its
            // completion fd for each one, as the server does. Threads signal it under the lock, so
            // no signal is lost.
            _ = rustix::io::read(&self.shared.completion_fd, &mut [0; 8]);
        }
        completions.append(&mut client.completions);
    }

    /// Adds the tokens of the clients that have new completions to `ready`.
    #[cfg(feature = "io-uring")]
    pub(super) fn take_ready(&self, ready: &mut Vec<usize>) {
        ready.append(&mut lock(&self.shared.state).ready);
    }

    /// Removes a client without starting any of its queued commands. Returns false if a running
    /// command does not end within [`DEFAULT_TIMEOUT`]. The client's index is then never reused.
    pub(super) fn stop(&self, client: usize) -> bool {
        let mut state = lock(&self.shared.state);
        for worker in &mut state.workers {
            worker.work_queue.retain(|item| item.client != client);
        }
        state.stopping_clients += 1;
        let is_running = |state: &mut State| state.is_running(client);
        let waited =
            self.shared.has_finished.wait_timeout_while(state, DEFAULT_TIMEOUT, is_running);
        let (mut state, _) = ignore_poison(waited);
        state.stopping_clients -= 1;
        let is_idle = !state.is_running(client);
        if is_idle {
            state.clients[client] = None;
        }
        is_idle
    }
}

impl Drop for WorkerPool {
    /// Joins the threads, except for any that is stuck in a command.
    fn drop(&mut self) {
        lock(&self.shared.state).is_closed = true;
        for (index, has_work) in self.shared.has_work.iter().enumerate() {
            let mut state = lock(&self.shared.state);
            let Worker { thread, running, .. } = &mut state.workers[index];
            let Some(thread) = thread.take_if(|_| running.is_none()) else { continue };
            drop(state);
            has_work.notify_one();
            _ = thread.join();
        }
    }
}
