//! Worker threads for the commands that do not go through the ring, so that `poll` never blocks.
//!
//! A thread starts when it is first needed, and executes its commands in order. All commands for
//! one zone go to the same thread, which keeps writes in order with any I/O scheduler.

#![allow(unsafe_code, reason = "lends a job's segments to another thread")]

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};

use super::OpenFile;
use super::blocking::CommandResult;
use super::flush::FlushEpoch;
use crate::backend::Waker;
use crate::driver::{Jobs, Tag};
use crate::raw::Segments;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::{ignore_poison, lock};
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Command, Error, Op, Result};

const THREAD_COUNT: usize = 4;
/// A server has a flush thread for each client that flushes, so the stacks are kept small.
const STACK_BYTES: usize = 512 << 10;

struct WorkItem {
    tag: Tag,
    command: Command,
    memory: Segments<'static>,
    epoch: FlushEpoch,
}

struct State {
    work_queues: [VecDeque<WorkItem>; THREAD_COUNT],
    completions: Vec<(Tag, CommandResult)>,
    /// Which threads are executing a command.
    is_running: [bool; THREAD_COUNT],
    is_stopping: bool,
}

impl State {
    fn is_idle(&self) -> bool {
        !self.is_running.contains(&true)
    }

    /// The thread, other than that for flushes, with the fewest commands. This keeps a short
    /// command from waiting behind a long one while another thread is idle.
    fn least_loaded_thread(&self) -> usize {
        let load =
            |&index: &usize| self.work_queues[index].len() + usize::from(self.is_running[index]);
        (1..THREAD_COUNT).min_by_key(load).unwrap_or(0)
    }
}

struct Shared {
    state: Mutex<State>,
    has_work: [Condvar; THREAD_COUNT],
    /// Notified when a thread stops.
    has_stopped: Condvar,
    /// An eventfd that is signalled with each completion.
    completion_fd: Arc<OwnedFd>,
}

impl Shared {
    /// The main loop of the thread with this index.
    fn run(&self, index: usize, file: &OpenFile) {
        let mut state = lock(&self.state);
        while !state.is_stopping {
            let Some(WorkItem { tag, command, memory, epoch }) =
                state.work_queues[index].pop_front()
            else {
                state = ignore_poison(self.has_work[index].wait(state));
                continue;
            };
            state.is_running[index] = true;
            drop(state);
            // SAFETY: the job stays in flight until `reap` has taken its completion, and `stop`
            // waits for running commands too.
            let outcome = unsafe { file.execute(command, memory, epoch) };
            state = lock(&self.state);
            state.is_running[index] = false;
            state.completions.push((tag, outcome));
            signal(&self.completion_fd);
        }
        self.has_stopped.notify_one();
    }
}

pub(super) struct Workers {
    /// The number of jobs that have been submitted and not yet reaped.
    pending: usize,
    /// Whether the program has the eventfd. It is then the only reader, and may make it blocking.
    is_event_fd_shared: Cell<bool>,
    file: Arc<OpenFile>,
    shared: Arc<Shared>,
    threads: [Option<JoinHandle<()>>; THREAD_COUNT],
}

impl Workers {
    pub(super) fn new(file: Arc<OpenFile>, depth: usize) -> Result<Self> {
        let work_queues = std::array::from_fn(|_| VecDeque::with_capacity(depth));
        let state = State {
            work_queues,
            completions: Vec::with_capacity(depth),
            is_running: [false; THREAD_COUNT],
            is_stopping: false,
        };
        let shared = Shared {
            state: Mutex::new(state),
            has_work: Default::default(),
            has_stopped: Condvar::new(),
            completion_fd: event_fd()?.into(),
        };
        Ok(Self {
            pending: 0,
            is_event_fd_shared: Cell::new(false),
            file,
            shared: Arc::new(shared),
            threads: Default::default(),
        })
    }

    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.pending != 0
    }

    pub(super) fn waker(&self) -> Waker {
        Waker::shared_counter(&self.shared.completion_fd)
    }

    /// A duplicate of the eventfd that is signalled with each completion, for the program to read.
    pub(super) fn share_event_fd(&self) -> Option<OwnedFd> {
        self.is_event_fd_shared.set(true);
        self.waker().event_fd()
    }

    /// Queues a job that is in flight on one of the threads.
    #[cold]
    pub(super) fn submit(&mut self, jobs: &mut Jobs, tag: Tag) {
        let Some(job) = jobs.get(tag) else { return };
        let command = job.command();
        let index = match (command.op, self.file.geometry.limits.zones) {
            // Flushes have a thread of their own, so that a slow one delays no other command.
            (Op::Flush, None) => 0,
            (_, None) => lock(&self.shared.state).least_loaded_thread(),
            (_, Some(zones)) => (command.offset / zones.size) as usize % THREAD_COUNT,
        };
        if let Err(error) = self.spawn_if_needed(index) {
            return job.finish(Err(Error::from(error).into()));
        }
        // SAFETY: the segments borrow from the request's payload, not from `job`. The payload stays
        // in place until the job is finished, and is leaked if `stop` fails.
        let memory =
            unsafe { std::mem::transmute::<Segments<'_>, Segments<'static>>(job.segments()) };
        let item = WorkItem { tag, command, memory, epoch: self.file.flusher.epoch() };
        lock(&self.shared.state).work_queues[index].push_back(item);
        self.shared.has_work[index].notify_one();
        self.pending += 1;
    }

    fn spawn_if_needed(&mut self, index: usize) -> io::Result<()> {
        if self.threads[index].is_none() {
            let (shared, file) = (self.shared.clone(), self.file.clone());
            let builder =
                thread::Builder::new().name("blkring-file".into()).stack_size(STACK_BYTES);
            let spawn = || builder.spawn(move || shared.run(index, &file));
            self.threads[index] = Some(with_signals_blocked(spawn)?);
        }
        Ok(())
    }

    /// Completes the jobs whose commands the threads have executed.
    #[cold]
    pub(super) fn reap(&mut self, jobs: &mut Jobs) {
        let mut state = lock(&self.shared.state);
        if !state.completions.is_empty() && !self.is_event_fd_shared.get() {
            // An eventfd that stayed readable would end every sleep of a caller that enables its
            // completion fd for each one, as the server does. Threads signal it under the lock, so
            // no signal is lost.
            _ = rustix::io::read(&self.shared.completion_fd, &mut [0; 8]);
        }
        for (tag, outcome) in state.completions.drain(..) {
            self.pending -= 1;
            self.file.complete(jobs, tag, outcome);
        }
    }

    /// Stops the threads without starting any queued command. Returns false if a running command
    /// does not end within [`DEFAULT_TIMEOUT`].
    pub(super) fn stop(&mut self) -> bool {
        let mut state = lock(&self.shared.state);
        state.is_stopping = true;
        self.shared.has_work.iter().for_each(Condvar::notify_one);
        let waited = self
            .shared
            .has_stopped
            .wait_timeout_while(state, DEFAULT_TIMEOUT, |state| !state.is_idle());
        let is_idle = ignore_poison(waited).0.is_idle();
        if is_idle {
            // Join the threads, because each keeps the file open until it exits.
            self.threads.iter_mut().filter_map(Option::take).for_each(|thread| _ = thread.join());
        }
        is_idle
    }
}
