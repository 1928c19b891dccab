//! A future for each request.

use core::cell::RefCell;
use core::future::poll_fn;
use core::task::{Context, Poll};
use core::{fmt, mem};

use super::{Interrupt, Listener};
use crate::driver::Driver;
use crate::{Completion, Error, ErrorKind, Limits, Queue, Request};

/// A [`Queue`] whose requests are futures, which an [`Interrupt`] wakes. The tasks of one executor
/// can share it, and keep up to `DEPTH` requests in flight.
///
/// The queue owns each request's buffer, so a future may be dropped or forgotten at any point. A
/// dropped future's request is [cancelled](Queue::cancel): it is withdrawn unless it has been sent,
/// and its buffer is freed once it has ended. A forgotten future keeps its buffer, and its place in the queue, until the queue is dropped.
pub struct AsyncQueue<'a, D: Driver, const DEPTH: usize> {
    state: RefCell<State<'a, D, DEPTH>>,
    listener: Listener<'a, DEPTH>,
}

struct State<'a, D: Driver, const DEPTH: usize> {
    queue: Queue<'a, D>,
    /// A request's `user_data` is its index here.
    entries: [Entry; DEPTH],
}

enum Entry {
    Free,
    Awaited,
    /// The request is outstanding, and its future has been dropped.
    Abandoned,
    Done(Completion),
}

impl<'a, D: Driver, const DEPTH: usize> AsyncQueue<'a, D, DEPTH> {
    /// Turns the queue's notifications on. The depth is the lower of `DEPTH` and the queue's.
    ///
    /// # Errors
    /// `Busy` if the queue has requests outstanding, or another queue is using `interrupt`.
    pub fn new(mut queue: Queue<'a, D>, interrupt: &'a Interrupt<DEPTH>) -> Result<Self, Error> {
        const { assert!(DEPTH != 0, "a queue needs a depth of at least 1") };
        if queue.outstanding() != 0 {
            return Err(Error::new(ErrorKind::Busy, &"the queue has requests outstanding"));
        }
        let listener = Listener::new(interrupt)?;
        queue.set_notifications(true);
        let entries = [const { Entry::Free }; DEPTH];
        Ok(Self { state: RefCell::new(State { queue, entries }), listener })
    }

    /// Turns the queue's notifications off, and returns it. The requests of dropped futures may still
    /// be outstanding.
    pub fn into_inner(self) -> Queue<'a, D> {
        let mut queue = self.state.into_inner().queue;
        queue.set_notifications(false);
        queue
    }

    /// The device's limits, with its size as last seen.
    pub fn limits(&self) -> Limits {
        *self.state.borrow().queue.limits()
    }

    /// Carries out one request. Nothing is submitted until the future is polled.
    ///
    /// If the queue is full, the future waits for room. One task can do that asleep. Several wake each
    /// other until there is room, so choose a depth that covers all tasks.
    pub async fn execute(&self, mut request: Request) -> Completion {
        let user_data = request.replace_user_data(0);
        let mut unsent = Some(request);
        let index = poll_fn(|context| self.poll_submit(&mut unsent, context)).await;
        let _claim = EntryClaim { queue: self, index };
        let mut completion = poll_fn(|context| self.poll_completion(index, context)).await;
        completion.user_data = user_data;
        completion
    }

    fn poll_submit(&self, unsent: &mut Option<Request>, context: &Context<'_>) -> Poll<usize> {
        let state = &mut *self.state.borrow_mut();
        if state.free_index().is_none() {
            // If all futures have been dropped, nothing else polls the queue.
            self.poll_queue(state, DEPTH, context);
        }
        let Some(index) = state.free_index() else { return Poll::Pending };
        let request = unsent.take().expect("a future is not polled once it is ready");
        let submitted = state.queue.submit(request.user_data(index as u64));
        assert!(submitted.is_ok(), "the queue has a slot for each free entry");
        state.entries[index] = Entry::Awaited;
        Poll::Ready(index)
    }

    fn poll_completion(&self, index: usize, context: &Context<'_>) -> Poll<Completion> {
        let state = &mut *self.state.borrow_mut();
        if matches!(state.entries[index], Entry::Awaited) {
            self.poll_queue(state, index, context);
        }
        match mem::replace(&mut state.entries[index], Entry::Awaited) {
            Entry::Done(completion) => {
                state.entries[index] = Entry::Free;
                Poll::Ready(completion)
            }
            _ => Poll::Pending,
        }
    }

    /// Polls on behalf of the future of entry `own_index`, and hands each completion to its future.
    fn poll_queue(&self, state: &mut State<'a, D, DEPTH>, own_index: usize, context: &Context<'_>) {
        self.listener.poll(&mut state.queue, own_index, context);
        while let Some(completion) = state.queue.pop() {
            let index = completion.user_data as usize;
            let (entry, waiter) = match state.entries[index] {
                Entry::Abandoned => (Entry::Free, DEPTH),
                _ => (Entry::Done(completion), index),
            };
            state.entries[index] = entry;
            if waiter != own_index {
                self.listener.wake(waiter);
            }
        }
    }
}

impl<D: Driver, const DEPTH: usize> State<'_, D, DEPTH> {
    fn free_index(&self) -> Option<usize> {
        self.entries.iter().take(self.queue.depth()).position(|entry| matches!(entry, Entry::Free))
    }
}

/// Gives up an entry when its future ends or is dropped.
struct EntryClaim<'q, 'a, D: Driver, const DEPTH: usize> {
    queue: &'q AsyncQueue<'a, D, DEPTH>,
    index: usize,
}

impl<D: Driver, const DEPTH: usize> Drop for EntryClaim<'_, '_, D, DEPTH> {
    fn drop(&mut self) {
        let (state, listener) = (&mut *self.queue.state.borrow_mut(), &self.queue.listener);
        if matches!(state.entries[self.index], Entry::Awaited) {
            state.entries[self.index] = Entry::Abandoned;
            state.queue.cancel(self.index as u64);
        } else {
            state.entries[self.index] = Entry::Free;
        }
        listener.unregister(self.index);
        listener.wake(DEPTH);
    }
}

impl<D: Driver, const DEPTH: usize> fmt::Debug for AsyncQueue<'_, D, DEPTH> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncQueue").finish_non_exhaustive()
    }
}
