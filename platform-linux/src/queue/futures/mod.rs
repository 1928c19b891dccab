//! Requests as futures, for any executor.

mod runner;
mod state;
mod thread;
#[cfg(feature = "tokio")]
mod tokio_task;

use std::fmt::Debug;
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use runner::Runner;
use state::{Entry, Shared};
use thread::ReactorThread;

use super::Queue;
use crate::sys::sync::lock;
use crate::{Completion, Error, ErrorKind, Request, Result};

/// A queue that tasks share, on any executor. Clones use the same queue.
///
/// A task sends the staged requests when it polls its future. One small thread sleeps until the
/// device answers, and wakes the tasks. On tokio, `with_tokio` needs no thread. Nor does a poll
/// queue: its futures keep waking themselves.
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
    shared: Arc<Shared>,
    /// The thread or the task that waits for the device. It is dropped after `shared`, so that it
    /// finds the queue gone when it wakes, and exits.
    _reactor: Option<Box<dyn Reactor>>,
}

/// Whatever drives the queue after each event, until it is dropped.
trait Reactor: Debug + Send + Sync {}

impl<T: Debug + Send + Sync> Reactor for T {}

type Descriptor = Arc<std::os::fd::OwnedFd>;

impl AsyncQueue {
    /// Takes over an idle queue.
    ///
    /// # Errors
    /// If the queue has requests outstanding, or a thread or a descriptor cannot be created.
    pub fn new(queue: Queue) -> Result<Self> {
        Self::with_reactor(queue, ReactorThread::start)
    }

    /// Takes over an idle queue, and drives it from the current tokio runtime, with no thread.
    ///
    /// # Errors
    /// If the queue has requests outstanding, a descriptor cannot be created, or the caller is not
    /// in a tokio runtime.
    ///
    /// # Panics
    /// If the runtime was built without `enable_io`.
    #[cfg(feature = "tokio")]
    pub fn with_tokio(queue: Queue) -> Result<Self> {
        Self::with_reactor(queue, |epoll, _, shared| tokio_task::ReactorTask::start(epoll, shared))
    }

    /// `start` is given the epoll set to wait on, an eventfd in that set, and the queue.
    fn with_reactor<R: Reactor + 'static>(
        queue: Queue,
        start: impl FnOnce(Descriptor, Descriptor, Weak<Shared>) -> Result<R>,
    ) -> Result<Self> {
        if queue.outstanding() != 0 {
            return Err(Error::new(ErrorKind::Busy, "the queue is not idle"));
        }
        let runner = Runner::new(queue)?;
        let fds = runner.poller.as_ref().map(|it| (it.epoll.clone(), it.ready_event.clone()));
        let shared = Arc::new(Shared::new(runner));
        let reactor = fds.map(|(epoll, event)| start(epoll, event, Arc::downgrade(&shared)));
        let _reactor = reactor.transpose()?.map(|reactor| Box::new(reactor) as _);
        Ok(Self(Arc::new(Handle { shared, _reactor })))
    }

    /// Stages a request, which is sent when any of the queue's futures is next polled. Beyond the
    /// queue's depth, requests wait in order, and their deadlines run meanwhile. This never
    /// waits for the device.
    pub fn submit(&self, request: Request) -> Pending {
        let modifies = request.command().op.modifies();
        let index = lock(&self.0.shared.state).stage(request);
        Pending { queue: self.clone(), index: Some(index), modifies }
    }

    /// The device's size as the queue saw it when it was last polled.
    #[cfg(feature = "tokio")]
    pub(crate) fn capacity(&self) -> u64 {
        lock(&self.0.shared.state).capacity
    }
}

/// A future for the [`Completion`] of a request to an [`AsyncQueue`].
///
/// Dropping it withdraws a request that has not been sent yet, which then never reaches the device.
/// A request that has been sent runs to its end, unless it has been [cancelled](Self::cancel), and
/// its buffer is freed after that. A poll queue has no thread to finish a write, or any other change,
/// so there the drop spins until the device has completed it.
#[derive(Debug)]
#[must_use = "a request is sent only when a future is polled"]
pub struct Pending {
    queue: AsyncQueue,
    index: Option<usize>,
    /// Whether the request changes the device.
    modifies: bool,
}

impl Pending {
    /// Cancels the request, as [`Queue::cancel`] does. Await the future afterwards, for the outcome
    /// and the buffer. Returns false if the request is known to have completed.
    pub fn cancel(&self) -> bool {
        let shared = &self.queue.0.shared;
        let is_unfinished = self.index.is_some_and(|index| lock(&shared.state).cancel(index));
        if is_unfinished {
            shared.process(false);
        }
        is_unfinished
    }
}

impl Future for Pending {
    type Output = Completion;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Completion> {
        let index = self.index.expect("the future has already completed");
        let shared = &self.queue.0.shared;
        let mut state = lock(&shared.state);
        // The reactor collects the completions, so a task polls the queue only to send requests.
        let has_work = state.is_self_waking || !state.backlog.is_empty();
        if has_work && !matches!(state.entries[index], Entry::Done(_)) {
            drop(state);
            shared.process(false);
            state = lock(&shared.state);
        }
        if let Entry::Awaited { waker, .. } = &mut state.entries[index] {
            let stale = mem::replace(waker, context.waker().clone());
            let is_self_waking = state.is_self_waking;
            // Waking or dropping a waker may run a task's code, which may use this queue.
            drop(state);
            drop(stale);
            if is_self_waking {
                context.waker().wake_by_ref();
            }
            return Poll::Pending;
        }
        let Entry::Done(completion) = state.release(index) else {
            unreachable!("an entry is in use for as long as its future");
        };
        drop(state);
        self.index = None;
        Poll::Ready(completion)
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let Some(index) = self.index else { return };
        let shared = &self.queue.0.shared;
        let mut state = lock(&shared.state);
        let withdrawn = state.withdraw(index);
        // Otherwise its remaining commands would be sent only when some later future is polled, and
        // could overwrite data that was written in the meantime.
        let must_finish = withdrawn.is_none() && self.modifies && state.is_self_waking;
        while must_finish && matches!(state.entries[index], Entry::Awaited { .. }) {
            drop(state);
            shared.process(false);
            std::thread::yield_now();
            state = lock(&shared.state);
        }
        let entry = state.release(index);
        // Dropping a waker or a buffer may run other code, which may use this queue.
        drop(state);
        drop((entry, withdrawn));
    }
}
