//! Requests as futures, for any executor.

use std::collections::VecDeque;
use std::mem;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::thread::{self, JoinHandle};

use rustix::event::{PollFd, PollFlags, poll};

use super::Queue;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::lock;
use crate::{Completion, Error, ErrorKind, Full, Request, Result};

/// A queue that tasks share, on any executor. Clones use the same queue.
///
/// Tasks drive the queue when they poll their futures. One small thread sleeps on the completion
/// fd to wake them. A poll queue needs no thread: its futures keep waking themselves.
///
/// ```
/// # async fn example() -> blkring::Result<()> {
/// use blkring::{AsyncQueue, Request};
///
/// let device = blkring::open("mem:")?;
/// let queue = AsyncQueue::new(device.queue(32)?)?;
/// let completion = queue.submit(Request::read(0, device.buffer(4096)?)).await;
/// completion.result?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct AsyncQueue(Arc<Handle>);

#[derive(Debug)]
struct Handle {
    state: Arc<Mutex<State>>,
    // Dropped after `state`, so that the thread finds the state gone when it wakes, and exits.
    _thread: Option<Thread>,
}

/// Drives the queue whenever its completion fd is readable, until this is dropped.
#[derive(Debug)]
struct Thread {
    stop: Arc<OwnedFd>,
    handle: Option<JoinHandle<()>>,
}

impl Thread {
    fn start(completion_fd: OwnedFd, state: Weak<Mutex<State>>) -> Result<Self> {
        let stop = Arc::new(event_fd()?);
        let stop_fd = stop.clone();
        let work = move || {
            let mut fds = [&completion_fd, &*stop_fd].map(|fd| PollFd::new(fd, PollFlags::IN));
            loop {
                // An error needs no handling, because processing the queue is harmless at any time.
                let _ = poll(&mut fds, None);
                let Some(state) = state.upgrade() else { return };
                let woken = lock(&state).process();
                for waker in woken {
                    // A waker that panics must not kill the thread, which all other tasks depend
                    // on.
                    let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
                }
            }
        };
        let builder = thread::Builder::new().name("blkring-wake".into());
        let handle = with_signals_blocked(|| builder.spawn(work))?;
        Ok(Self { stop, handle: Some(handle) })
    }
}

impl Drop for Thread {
    /// Waits for the thread, so that the queue is closed when this returns. A waker may have
    /// dropped the last future on that very thread, which then ends by itself.
    fn drop(&mut self) {
        signal(&self.stop);
        if let Some(handle) =
            self.handle.take_if(|handle| handle.thread().id() != thread::current().id())
        {
            let _ = handle.join();
        }
    }
}

#[derive(Debug)]
struct State {
    queue: Queue,
    /// A request's user data in the queue is the index of its entry.
    entries: Vec<Entry>,
    free_entries: Vec<usize>,
    /// Requests that have not been submitted to the queue yet, in order, with their entries'
    /// indexes.
    backlog: VecDeque<(usize, Request)>,
}

#[derive(Debug)]
enum Entry {
    Awaited {
        user_data: u64,
        waker: Waker,
    },
    Done(Completion),
    /// Its future is gone, or it has no request.
    Unused,
}

impl AsyncQueue {
    /// Takes over an idle queue.
    ///
    /// # Errors
    /// If the queue has requests outstanding, or a thread or a descriptor cannot be created.
    pub fn new(mut queue: Queue) -> Result<Self> {
        if queue.outstanding() != 0 {
            return Err(Error::new(ErrorKind::Busy, "the queue is not idle"));
        }
        let completion_fd =
            if queue.is_polled { None } else { Some(queue.completion_fd()?.try_clone_to_owned()?) };
        let state = State {
            queue,
            entries: Vec::new(),
            free_entries: Vec::new(),
            backlog: VecDeque::new(),
        };
        let state = Arc::new(Mutex::new(state));
        let thread =
            completion_fd.map(|fd| Thread::start(fd, Arc::downgrade(&state))).transpose()?;
        Ok(Self(Arc::new(Handle { state, _thread: thread })))
    }

    /// Stages a request, which is sent when any of the queue's futures is next polled. Beyond the
    /// queue's depth, requests wait in order.
    pub fn submit(&self, mut request: Request) -> Pending {
        let mut state = lock(&self.0.state);
        let index = state.free_entries.pop().unwrap_or_else(|| {
            state.entries.push(Entry::Unused);
            state.entries.len() - 1
        });
        let user_data = request.replace_user_data(index as u64);
        state.entries[index] = Entry::Awaited { user_data, waker: Waker::noop().clone() };
        let modifies = request.command().op.modifies();
        state.backlog.push_back((index, request));
        Pending { queue: self.clone(), index: Some(index), modifies }
    }
}

impl State {
    /// Sends what fits and collects what is done. Returns the wakers of finished requests, to be
    /// woken without the lock.
    fn process(&mut self) -> Vec<Waker> {
        let mut woken = Vec::new();
        loop {
            while let Some((index, request)) = self.backlog.pop_front() {
                if let Err(Full(request)) = self.queue.submit(request) {
                    self.backlog.push_front((index, request));
                    break;
                }
            }
            if !self.queue.poll() {
                return woken;
            }
            while let Some(mut completion) = self.queue.pop() {
                let index = completion.user_data as usize;
                match mem::replace(&mut self.entries[index], Entry::Unused) {
                    Entry::Awaited { user_data, waker } => {
                        completion.user_data = user_data;
                        self.entries[index] = Entry::Done(completion);
                        woken.push(waker);
                    }
                    _ => self.free_entries.push(index),
                }
            }
        }
    }

    /// Takes a request back if it has not been submitted to the queue, and frees its entry.
    fn withdraw(&mut self, index: usize) -> Option<Request> {
        let position = self.backlog.iter().position(|(waiting, _)| *waiting == index)?;
        self.free_entries.push(index);
        self.backlog.remove(position).map(|(_, request)| request)
    }

    /// Detaches a future from its entry. An entry whose request is still in the queue stays
    /// allocated until that completes.
    fn release(&mut self, index: usize) -> Entry {
        let old = mem::replace(&mut self.entries[index], Entry::Unused);
        if matches!(old, Entry::Done(_)) {
            self.free_entries.push(index);
        }
        old
    }
}

/// A future for the [`Completion`] of a request to an [`AsyncQueue`].
///
/// Dropping it withdraws a request that has not been sent yet, which then never reaches the device.
/// A request that has been sent runs to its end, and its buffer is freed after that. A poll queue
/// has no thread to finish a write, or any other change, so there the drop spins until the device
/// has completed it.
#[derive(Debug)]
#[must_use = "a request is sent only when a future is polled"]
pub struct Pending {
    queue: AsyncQueue,
    index: Option<usize>,
    /// Whether the request changes the device.
    modifies: bool,
}

impl Future for Pending {
    type Output = Completion;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Completion> {
        let index = self.index.expect("the future has already completed");
        let mut state = lock(&self.queue.0.state);
        let is_done = matches!(state.entries[index], Entry::Done(_));
        let mut woken = if is_done { Vec::new() } else { state.process() };
        let (outcome, stale) = match &mut state.entries[index] {
            Entry::Awaited { waker, .. } => {
                (None, Some(mem::replace(waker, context.waker().clone())))
            }
            _ => (Some(state.release(index)), None),
        };
        if outcome.is_none() && state.queue.is_polled {
            woken.push(context.waker().clone());
        }
        // Waking or dropping a waker may run a task's code, which may use this queue.
        drop(state);
        drop(stale);
        woken.into_iter().for_each(Waker::wake);
        let Some(Entry::Done(completion)) = outcome else { return Poll::Pending };
        self.index = None;
        Poll::Ready(completion)
    }
}

impl Pending {
    /// Drives the queue until this future's request has completed.
    fn spin_until_done(&self, index: usize) {
        loop {
            let mut state = lock(&self.queue.0.state);
            let woken = state.process();
            let is_done = matches!(state.entries[index], Entry::Done(_));
            drop(state);
            woken.into_iter().for_each(Waker::wake);
            if is_done {
                return;
            }
            thread::yield_now();
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let Some(index) = self.index else { return };
        let mut state = lock(&self.queue.0.state);
        let withdrawn = state.withdraw(index);
        let is_outstanding = matches!(state.entries[index], Entry::Awaited { .. });
        if withdrawn.is_none() && is_outstanding && self.modifies && state.queue.is_polled {
            // Otherwise its remaining commands would be sent only when some later future is
            // polled, and could overwrite data that was written in the meantime.
            drop(state);
            self.spin_until_done(index);
            state = lock(&self.queue.0.state);
        }
        let entry = state.release(index);
        // Dropping a waker or a buffer may run other code, which may use this queue.
        drop(state);
        drop((entry, withdrawn));
    }
}
