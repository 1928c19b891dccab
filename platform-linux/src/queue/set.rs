//! Many queues that one thread polls and waits on together.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fmt, mem};

use super::poller::{NO_QUEUE, Poller, Trigger, WatchList};
use super::{Queue, Shutdown, TICK, next_check, timeout_error};
use crate::backend::{SetMember, SharedEngine};
use crate::sys::clock::now;
use crate::sys::epoll::{EventSlot, take_ready, wait_for_ready};
use crate::{Completion, Context, Full, Request, Result};

/// The most events that one system call takes. Any others are left for the next.
const MAX_EVENTS: usize = 1024;

const UNKNOWN_ID: &str = "the queue has been removed, or belongs to another set";

/// Names a queue in a [`QueueSet`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueId {
    index: usize,
    /// Unique in the process, so that an old id can never name another device's queue.
    serial: u64,
}

impl QueueId {
    /// The lowest number that was free in the set when the queue was added, for use as an index in
    /// the program's own table.
    pub fn index(self) -> usize {
        self.index
    }
}

/// Queues of any backends that one thread drives together. It is used like one [`Queue`], with a
/// [`QueueId`] beside each request and completion.
///
/// A poll visits only the queues that have work. The files in a set share one io_uring, so a batch
/// costs one system call however many files it touches, and a file adds no descriptor.
///
/// ```
/// use blkring::{QueueSet, Request};
/// use std::time::Duration;
///
/// let mut set = QueueSet::new()?;
/// for uri in ["mem:?size=1M", "null:"] {
///     let device = blkring::open(uri)?;
///     let id = set.add(&device, 8)?;
///     set.submit(id, Request::read(0, device.buffer(4096)?))?;
/// }
/// while let Some((id, completion)) = set.next_completion(Duration::from_secs(5))? {
///     println!("queue {}: {:?}", id.index(), completion.result);
/// }
/// # Ok::<(), blkring::Error>(())
/// ```
///
/// # Panics
/// Every method that takes a `QueueId` panics if that queue is not in the set.
pub struct QueueSet {
    members: Vec<Option<Member>>,
    /// The members that are to be polled. An index may be stale, or appear twice.
    marked: Vec<usize>,
    /// An empty vector to exchange for `marked`.
    spare: Vec<usize>,
    /// The members that have completions, in the order in which they got them.
    completed: VecDeque<usize>,
    outstanding: usize,
    next_tick: Duration,
    /// The earliest `Member::next_check`, or earlier.
    next_check: Duration,
    engine: OnceLock<Arc<dyn SharedEngine>>,
    engine_wakers: WatchList,
    poller: Poller,
    events: Vec<EventSlot>,
    /// Whether a poll must read the epoll set, because a member has had descriptors of its own.
    has_member_wakers: bool,
    has_completion_fd: bool,
}

struct Member {
    queue: Queue,
    serial: u64,
    watched: WatchList,
    /// When the queue must be polled even without an event, if it has requests outstanding.
    next_check: Duration,
    is_marked: bool,
    /// Whether one of its descriptors has become ready since its last poll.
    is_notified: bool,
    is_in_completed: bool,
}

impl QueueSet {
    /// An empty set.
    ///
    /// # Errors
    /// If the process is out of descriptors.
    pub fn new() -> Result<Self> {
        Ok(Self {
            members: Vec::new(),
            marked: Vec::new(),
            spare: Vec::new(),
            completed: VecDeque::new(),
            outstanding: 0,
            next_tick: Duration::ZERO,
            next_check: Duration::ZERO,
            engine: OnceLock::new(),
            engine_wakers: WatchList::new(NO_QUEUE, Trigger::Level),
            poller: Poller::new().context("cannot make a set of queues")?,
            events: vec![EventSlot::uninit(); MAX_EVENTS],
            has_member_wakers: false,
            has_completion_fd: false,
        })
    }

    fn free_index(&self) -> usize {
        self.members.iter().position(Option::is_none).unwrap_or(self.members.len())
    }

    /// The place that the next queue to be inserted will have.
    pub(crate) fn next_member(&self) -> SetMember<'_> {
        SetMember { token: self.free_index(), engine: &self.engine }
    }

    /// Takes over a queue, with any requests that it has outstanding. The queue keeps its own
    /// descriptors, so prefer [`add`](Self::add) for a file. While a poll queue has requests
    /// outstanding, waiting on the set spins.
    pub fn insert(&mut self, mut queue: Queue) -> QueueId {
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        let id = QueueId { index: self.free_index(), serial: NEXT_SERIAL.fetch_add(1, Relaxed) };
        queue.keep_notifications_on();
        self.outstanding += queue.outstanding();
        self.members.resize_with(self.members.len().max(id.index + 1), || None);
        self.members[id.index] = Some(Member {
            queue,
            serial: id.serial,
            watched: WatchList::new(id.index as u64, Trigger::Level),
            next_check: Duration::MAX,
            is_marked: false,
            is_notified: false,
            is_in_completed: false,
        });
        self.mark(id.index);
        if let Some(engine) = self.engine.get() {
            self.poller.watch(&mut self.engine_wakers, &engine.wakers());
        }
        self.arm_completion_fd();
        id
    }

    /// Removes a queue as [`Queue::shutdown`] closes one. The other queues make progress meanwhile.
    pub fn remove(&mut self, id: QueueId, timeout: Duration) -> Shutdown {
        let (deadline, mut completions) = (now().saturating_add(timeout), Vec::new());
        self.outstanding -= self.get(id).outstanding();
        self.process(false);
        loop {
            let queue = &mut self.member_mut(id).queue;
            completions.extend(std::iter::from_fn(|| queue.pop()));
            if queue.outstanding() == 0 || !self.sleep_and_process(deadline) {
                break;
            }
        }
        self.completed.retain(|index| *index != id.index);
        let mut member = self.members[id.index].take().expect(UNKNOWN_ID);
        self.poller.watch(&mut member.watched, &[]);
        let is_quiesced = member.queue.inner.close_with(|done| completions.push(done));
        self.arm_completion_fd();
        Shutdown { completions, is_quiesced }
    }

    /// One of the queues, for its limits, depth and counters.
    pub fn get(&self, id: QueueId) -> &Queue {
        let member = self.members.get(id.index).and_then(Option::as_ref);
        &member.filter(|member| member.serial == id.serial).expect(UNKNOWN_ID).queue
    }

    fn member_mut(&mut self, id: QueueId) -> &mut Member {
        let member = self.members.get_mut(id.index).and_then(Option::as_mut);
        member.filter(|member| member.serial == id.serial).expect(UNKNOWN_ID)
    }

    /// Stages a request on one of the queues, as [`Queue::submit`] does.
    ///
    /// # Errors
    /// Hands the request back if that queue is full.
    pub fn submit(&mut self, id: QueueId, request: Request) -> Result<(), Full> {
        self.member_mut(id).queue.submit(request)?;
        self.outstanding += 1;
        self.mark(id.index);
        Ok(())
    }

    /// Cancels requests on one of the queues, as [`Queue::cancel`] does.
    pub fn cancel(&mut self, id: QueueId, user_data: u64) -> bool {
        let is_found = self.member_mut(id).queue.cancel(user_data);
        self.mark(id.index);
        is_found
    }

    /// Sends what is staged on any queue, and collects what has finished. Does not wait for a
    /// device. Returns whether [`pop`](Self::pop) has something.
    pub fn poll(&mut self) -> bool {
        self.process(false);
        self.arm_completion_fd();
        !self.completed.is_empty()
    }

    /// Takes a completion that has been collected. The queues that have some take turns.
    pub fn pop(&mut self) -> Option<(QueueId, Completion)> {
        let index = self.completed.pop_front()?;
        let member = self.members[index].as_mut()?;
        let completion = member.queue.pop()?;
        member.is_in_completed = member.queue.inner.has_completions();
        if member.is_in_completed {
            self.completed.push_back(index);
        }
        self.outstanding -= 1;
        Some((QueueId { index, serial: member.serial }, completion))
    }

    /// Polls, and sleeps until [`pop`](Self::pop) has something. Returns false if `timeout` passes
    /// first, and at once if nothing is outstanding.
    pub fn wait(&mut self, timeout: Duration) -> bool {
        self.process(false);
        if self.completed.is_empty() && self.outstanding != 0 {
            let deadline = now().saturating_add(timeout);
            while self.completed.is_empty() && self.sleep_and_process(deadline) {}
        }
        self.arm_completion_fd();
        !self.completed.is_empty()
    }

    /// Takes the next completion, and waits for one if need be. Returns `None`, at once, if nothing
    /// is outstanding.
    ///
    /// # Errors
    /// `TimedOut` if no request completes within `timeout`. The requests stay outstanding.
    pub fn next_completion(&mut self, timeout: Duration) -> Result<Option<(QueueId, Completion)>> {
        if !self.completed.is_empty() || self.wait(timeout) || self.outstanding == 0 {
            return Ok(self.pop());
        }
        Err(timeout_error(timeout, self.outstanding))
    }

    /// A descriptor for an event loop, which is used as that of [`Queue::completion_fd`] is.
    pub fn completion_fd(&mut self) -> BorrowedFd<'_> {
        if !mem::replace(&mut self.has_completion_fd, true) {
            self.arm_completion_fd();
        }
        self.poller.as_fd()
    }

    /// How many requests have been submitted and not yet popped, on all the queues together.
    pub fn outstanding(&self) -> usize {
        self.outstanding
    }

    fn mark(&mut self, index: usize) {
        mark(&mut self.members, &mut self.marked, index);
    }

    /// Whether another poll would make progress at once.
    fn is_runnable(&self) -> bool {
        !self.marked.is_empty() || self.engine.get().is_some_and(|engine| engine.is_runnable())
    }

    fn arm_completion_fd(&mut self) {
        if !self.has_completion_fd || self.outstanding == 0 {
            return;
        }
        if !self.completed.is_empty() || self.is_runnable() {
            self.poller.set_readable();
        } else {
            self.poller.wake_by(now(), self.next_check);
        }
    }

    /// Sleeps until there is something to do, and does it. Returns false if `deadline` has passed.
    fn sleep_and_process(&mut self, deadline: Duration) -> bool {
        let time = now();
        if time >= deadline {
            return false;
        }
        let sleeps = !self.is_runnable();
        if sleeps {
            self.poller.wake_by(time, deadline.min(self.next_check));
        }
        self.process(sleeps);
        true
    }

    /// Polls the members that have work. With `sleeps`, first waits for an event.
    fn process(&mut self, sleeps: bool) {
        if sleeps || self.has_member_wakers || self.has_completion_fd {
            self.take_events(sleeps);
        }
        let time = now();
        if time >= self.next_check {
            self.mark_due(time);
        }
        self.poll_marked(time);
        // The members have only passed their commands to the engine. It sends them all, and names
        // the members whose results have arrived.
        if let Some(engine) = self.engine.get() {
            engine.poll(&mut self.spare);
            self.spare.drain(..).for_each(|index| mark(&mut self.members, &mut self.marked, index));
            self.poll_marked(time);
        }
    }

    fn take_events(&mut self, sleeps: bool) {
        let mut notify = |token: u64| {
            if let Some(Some(member)) = self.members.get_mut(token as usize) {
                member.is_notified = true;
                mark(&mut self.members, &mut self.marked, token as usize);
            }
        };
        // A call that a signal has interrupted gives no events, and the caller sleeps again.
        if sleeps {
            wait_for_ready(&self.poller, &mut self.events)
                .into_iter()
                .flatten()
                .for_each(&mut notify);
        } else {
            take_ready(&self.poller, &mut self.events).into_iter().flatten().for_each(&mut notify);
        }
    }

    /// Marks the members that have reached a deadline, and runs the periodic checks of all that are
    /// busy if it is time to.
    fn mark_due(&mut self, time: Duration) {
        let ticks = time >= self.next_tick;
        if ticks {
            self.next_tick = time + TICK;
        }
        self.next_check = self.next_tick;
        for index in 0..self.members.len() {
            let Some(member) =
                self.members[index].as_mut().filter(|it| it.queue.outstanding() != 0)
            else {
                continue;
            };
            if ticks {
                member.queue.inner.tick();
            }
            if ticks || member.next_check <= time {
                self.mark(index);
            } else {
                self.next_check = self.next_check.min(member.next_check);
            }
        }
    }

    fn poll_marked(&mut self, time: Duration) {
        let mut indexes = mem::replace(&mut self.marked, mem::take(&mut self.spare));
        indexes.drain(..).for_each(|index| self.poll_member(index, time));
        self.spare = indexes;
    }

    fn poll_member(&mut self, index: usize, time: Duration) {
        let Some(member) = &mut self.members[index] else { return };
        let (queue, is_notified) = (&mut member.queue, mem::take(&mut member.is_notified));
        member.is_marked = false;
        if queue.outstanding() == 0 {
            if is_notified {
                self.poller.watch_only_counters(&mut member.watched);
            }
            return;
        }
        if !queue.poll() && is_notified {
            queue.inner.tick();
        }
        if queue.inner.has_completions() && !mem::replace(&mut member.is_in_completed, true) {
            self.completed.push_back(index);
        }
        member.next_check = next_check(&queue.inner, time);
        self.next_check = self.next_check.min(member.next_check);
        if !queue.is_polled {
            queue.watch_wakers(&self.poller, &mut member.watched);
            self.has_member_wakers |= !member.watched.is_empty();
        }
        if queue.is_polled || queue.inner.is_runnable() {
            self.mark(index);
        }
    }
}

fn mark(members: &mut [Option<Member>], marked: &mut Vec<usize>, index: usize) {
    if let Some(Some(member)) = members.get_mut(index)
        && !mem::replace(&mut member.is_marked, true)
    {
        marked.push(index);
    }
}

impl fmt::Debug for QueueSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let queues = self.members.iter().flatten().count();
        write!(f, "QueueSet({queues} queues, {} outstanding)", self.outstanding)
    }
}
