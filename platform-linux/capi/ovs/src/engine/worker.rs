//! The worker thread, which submits tasks in order, reaps their completions, and reconnects.

#![allow(unsafe_code, reason = "unshares the heap from a device that cannot be stopped")]

use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use blkring::{ErrorKind, Op, Request};
use blkring_capi_common::lock;
use rustix::event::{PollFd, PollFlags, poll};

use super::transfer::Transfer;
use super::write_order::{Ticket, WriteOrder};
use super::{Connection, RECONNECT_TIMEOUT, Recovery, Shared, Target, Task};
use crate::ffi::{Errno, Result};
use crate::latch::now;

const RECONNECT_INTERVAL: Duration = Duration::from_millis(50);
/// Limits retries, because a task that is in flight every time the server dies may be the cause.
const MAX_CONNECTIONS_PER_TASK: u32 = 4;

pub(super) struct Worker {
    shared: Arc<Shared>,
    target: Target,
    connection: Option<Connection>,
    /// Set once a device has failed to give up its requests. They could still overwrite newer data,
    /// so the worker never reconnects after that.
    has_given_up: bool,
    block_bytes: usize,
    /// A request's user data is its index here.
    slots: Vec<Option<Transfer>>,
    free: Vec<usize>,
    /// Slots whose transfer has not been started on this connection.
    to_start: Vec<usize>,
    /// Slots whose transfer failed because the connection was lost, and waits for a new one.
    awaiting_reconnect: Vec<usize>,
    write_order: Arc<WriteOrder>,
    /// The ticket of each slot's write.
    tickets: Vec<Option<Ticket>>,
    /// The oldest waiting task, if it is a write that has a ticket and has not been able to start.
    next_write: Option<(Arc<Task>, Ticket)>,
    ended: Vec<(Arc<Task>, Result<usize>)>,
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>, target: Target, connection: Connection) -> Self {
        let depth = connection.queue.depth();
        Self {
            shared,
            write_order: WriteOrder::of(&target.volume),
            target,
            block_bytes: connection.block_bytes(),
            connection: Some(connection),
            has_given_up: false,
            slots: (0..depth).map(|_| None).collect(),
            free: (0..depth).rev().collect(),
            to_start: Vec::new(),
            awaiting_reconnect: Vec::new(),
            tickets: (0..depth).map(|_| None).collect(),
            next_write: None,
            ended: Vec::new(),
        }
    }

    pub(super) fn run(mut self) {
        while self.exchange_tasks() {
            if self.connection.is_none() && !self.is_idle() {
                self.reconnect();
            }
            let has_progressed = self.submit_and_reap();
            if self.connection.as_ref().is_some_and(Connection::is_stuck) {
                self.give_up();
            } else if !self.awaiting_reconnect.is_empty() && self.is_connection_drained() {
                self.connection = None;
                self.to_start.append(&mut self.awaiting_reconnect);
            } else if !has_progressed && self.ended.is_empty() {
                self.sleep();
            }
        }
    }

    fn is_idle(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    fn is_connection_drained(&self) -> bool {
        self.connection.as_ref().is_none_or(|connection| connection.queue.outstanding() == 0)
    }

    /// Publishes the results of ended tasks and takes new ones. Returns false once the engine is
    /// closing and no task is left.
    fn exchange_tasks(&mut self) -> bool {
        let shared = self.shared.clone();
        let mut state = lock(&shared.state);
        for (task, result) in self.ended.drain(..) {
            match result {
                // With recovery, each write is durable when it completes.
                Ok(_) if task.op == Op::Write && self.target.recovery == Recovery::None => {
                    state.has_unflushed_writes = true
                }
                Err(Errno::IO) => state.has_unflushed_writes = false,
                _ => {}
            }
            state.end_sent(&task, result);
        }
        shared.wake_callbacks(&state);
        if state.is_closing
            && state.waiting.is_empty()
            && self.is_idle()
            && state.has_unflushed_writes
        {
            let flush = state.final_flush.insert(Arc::new(Task::flush())).clone();
            state.waiting.push_back(flush);
        }
        // That write may have been cancelled.
        self.next_write.take_if(|(task, _)| task.result().is_some());
        while let Some(&slot) = self.free.last()
            && let Some(task) = state.waiting.pop_front_if(|task| self.may_send(task))
        {
            // The program cannot learn the result of an asynchronous flush without a completion.
            if task.op == Op::Flush && (!task.is_asynchronous() || task.completion().is_some()) {
                state.has_unflushed_writes = false;
            }
            state.sent += usize::from(task.is_asynchronous());
            self.tickets[slot] = self.next_write.take().map(|(_, ticket)| ticket);
            self.slots[slot] = Some(Transfer::new(task));
            self.to_start.extend(self.free.pop());
        }
        state.needs_waking = true;
        !(state.is_closing && self.is_idle() && state.waiting.is_empty())
    }

    /// Whether the oldest waiting task may start now. A flush waits for all earlier tasks, and a
    /// write for its ticket.
    fn may_send(&mut self, task: &Arc<Task>) -> bool {
        match task.op {
            Op::Flush => self.is_idle(),
            Op::Write => {
                let take_ticket =
                    || (task.clone(), self.write_order.ticket(task, self.block_bytes));
                self.next_write.get_or_insert_with(take_ticket).1.is_ready(&self.shared)
            }
            _ => true,
        }
    }

    /// Starts new transfers and polls the queue once. Returns whether any request completed.
    fn submit_and_reap(&mut self) -> bool {
        let mut to_start = mem::take(&mut self.to_start);
        for slot in to_start.drain(..) {
            self.step(slot, |transfer, connection| transfer.begin(connection).map(Some));
        }
        self.to_start = to_start;
        let has_completions =
            self.connection.as_mut().is_some_and(|connection| connection.queue.poll());
        while let Some(completion) =
            self.connection.as_mut().and_then(|connection| connection.queue.pop())
        {
            let result = completion.result.map_err(|error| error.kind());
            self.step(completion.user_data as usize, |transfer, connection| {
                result.and_then(|_| transfer.advance(connection))
            });
        }
        has_completions
    }

    /// Submits the request that `next` gives for a slot, or else ends its task.
    fn step(
        &mut self,
        slot: usize,
        next: impl FnOnce(&mut Transfer, &mut Connection) -> Result<Option<Request>, ErrorKind>,
    ) {
        let (Some(transfer), Some(connection)) = (&mut self.slots[slot], &mut self.connection)
        else {
            return;
        };
        let may_retry = self.target.recovery == Recovery::ByWorker
            && transfer.lost_connections + 1 < MAX_CONNECTIONS_PER_TASK;
        let result = match next(transfer, connection) {
            Ok(Some(request)) => match connection.queue.submit(request.user_data(slot as u64)) {
                Ok(()) => return,
                Err(_) => Err(Errno::IO),
            },
            Ok(None) => Ok(transfer.task.len),
            Err(ErrorKind::Gone | ErrorKind::TimedOut) if may_retry => {
                transfer.lost_connections += 1;
                return self.awaiting_reconnect.push(slot);
            }
            Err(ErrorKind::NoSpace) => Err(Errno::NOSPC),
            Err(ErrorKind::OutOfMemory) => Err(Errno::NOBUFS),
            Err(_) => Err(Errno::IO),
        };
        self.end(slot, result);
    }

    fn end(&mut self, slot: usize, result: Result<usize>) {
        if let Some(Transfer { task, .. }) = self.slots[slot].take() {
            self.tickets[slot] = None;
            self.free.push(slot);
            self.ended.push((task, result));
        }
    }

    fn sleep(&self) {
        let mut fds = [(); 2].map(|()| PollFd::new(&self.shared.wake_worker, PollFlags::IN));
        if let Some(connection) = &self.connection {
            fds[1] = PollFd::from_borrowed_fd(connection.completion_fd(), PollFlags::IN);
        }
        // Errors are ignored: after an early wake-up the loop just runs once more.
        let _ = poll(&mut fds, None);
        if !fds[0].revents().is_empty() {
            let _ = rustix::io::read(&self.shared.wake_worker, &mut [0; 8]);
        }
    }

    fn give_up(&mut self) {
        self.has_given_up = true;
        if self.connection.take().is_some_and(|connection| !connection.close()) {
            // SAFETY: a context opens only one volume, and `has_given_up` keeps its worker from
            // reconnecting. So this runs only once, and no device is given the heap afterwards.
            unsafe { self.target.heap.unshare() };
            self.slots.iter_mut().flatten().for_each(Transfer::isolate_from_device);
        }
        self.fail_all();
    }

    fn reconnect(&mut self) {
        if self.has_given_up {
            return self.fail_all();
        }
        let deadline = now() + RECONNECT_TIMEOUT;
        loop {
            let connection = self.target.connect().ok();
            self.connection =
                connection.filter(|connection| connection.block_bytes() == self.block_bytes);
            if self.connection.is_some() {
                return;
            }
            if now() >= deadline || lock(&self.shared.state).is_closing {
                return self.fail_all();
            }
            thread::sleep(RECONNECT_INTERVAL);
        }
    }

    /// Fails all started and waiting tasks with `EIO`. There must be no connection, so that no
    /// device is using their memory.
    fn fail_all(&mut self) {
        self.to_start.clear();
        self.awaiting_reconnect.clear();
        (0..self.slots.len()).for_each(|slot| self.end(slot, Err(Errno::IO)));
        lock(&self.shared.state).waiting.drain(..).for_each(|task| task.end(Err(Errno::IO)));
    }
}

impl Drop for Worker {
    /// Ends all tasks, so that no caller is left waiting if the worker has panicked. Tasks whose
    /// memory the device may still use are never ended.
    fn drop(&mut self) {
        if self.connection.take().is_some_and(|connection| !connection.close()) {
            self.slots.iter_mut().for_each(|slot| mem::forget(slot.take()));
        }
        lock(&self.shared.state).is_closing = true;
        self.fail_all();
        self.exchange_tasks();
    }
}
