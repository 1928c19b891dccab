//! The thread that sends tasks in order, reaps them, and replaces a lost connection.

use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use blkring::backend::now;
use blkring::{ErrorKind, Op, Request};
use rustix::event::{PollFd, PollFlags, poll};

use super::transfer::Transfer;
use super::{Link, RECONNECT_TIMEOUT, Recovery, Shared, Target, Task};
use crate::call::{Errno, Result, lock};

const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// A task that is in flight whenever the server dies may be the reason.
const MAX_LOSSES: u32 = 4;

pub(super) struct Worker {
    shared: Arc<Shared>,
    target: Target,
    link: Option<Link>,
    /// A device has kept requests. They may yet land on newer ones, so no link follows.
    has_given_up: bool,
    block_bytes: usize,
    /// A request's user data is its index here.
    slots: Vec<Option<Transfer>>,
    free: Vec<usize>,
    /// Slots whose transfer has yet to begin on this link.
    fresh: Vec<usize>,
    /// Slots whose transfer has found the link dead, and waits for the next.
    stranded: Vec<usize>,
    /// How many of the transfers patch a block.
    patching: usize,
    ended: Vec<(Arc<Task>, Result<usize>)>,
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>, target: Target, link: Link) -> Self {
        let depth = link.queue.depth();
        Self {
            shared,
            target,
            block_bytes: link.block_bytes(),
            link: Some(link),
            has_given_up: false,
            slots: (0..depth).map(|_| None).collect(),
            free: (0..depth).rev().collect(),
            fresh: Vec::new(),
            stranded: Vec::new(),
            patching: 0,
            ended: Vec::new(),
        }
    }

    pub(super) fn run(mut self) {
        while self.exchange() {
            if self.link.is_none() && !self.is_idle() {
                self.reconnect();
            }
            let has_progressed = self.drive();
            if self.link.as_mut().is_some_and(Link::is_stuck) {
                self.give_up();
            } else if !self.stranded.is_empty() && self.is_link_drained() {
                self.link = None;
                self.fresh.append(&mut self.stranded);
            } else if !has_progressed && self.ended.is_empty() {
                self.sleep();
            }
        }
    }

    fn is_idle(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    fn is_link_drained(&self) -> bool {
        self.link.as_ref().is_none_or(|link| link.queue.outstanding() == 0)
    }

    /// Hands back the tasks that have ended and takes new ones. Returns whether to go on.
    fn exchange(&mut self) -> bool {
        let shared = self.shared.clone();
        let mut state = lock(&shared.state);
        for (task, result) in self.ended.drain(..) {
            state.end_sent(&task, result);
        }
        shared.wake_callbacks(&state);
        while let Some(&slot) = self.free.last()
            && let Some(task) = state.waiting.pop_front_if(|task| self.may_send(task))
        {
            state.sent += usize::from(task.is_asynchronous());
            self.patching += usize::from(task.patches(self.block_bytes));
            self.slots[slot] = Some(Transfer::new(task));
            self.fresh.extend(self.free.pop());
        }
        state.needs_waking = true;
        !(state.is_closing && self.is_idle())
    }

    /// A flush follows all earlier tasks. A patch would undo any other write to its blocks.
    fn may_send(&self, task: &Task) -> bool {
        let patches = task.patches(self.block_bytes);
        match task.op {
            Op::Flush => self.is_idle(),
            Op::Write if patches || self.patching != 0 => {
                let ours = task.cover(self.block_bytes);
                let others = self.slots.iter().flatten().map(|transfer| &transfer.task);
                others
                    .filter(|other| other.op == Op::Write)
                    .map(|other| other.cover(self.block_bytes))
                    .all(|theirs| theirs.end <= ours.start || ours.end <= theirs.start)
            }
            _ => true,
        }
    }

    /// Sends and reaps once. Returns whether anything completed.
    fn drive(&mut self) -> bool {
        let mut fresh = mem::take(&mut self.fresh);
        for slot in fresh.drain(..) {
            self.step(slot, |transfer, link| transfer.begin(link).map(Some));
        }
        self.fresh = fresh;
        let has_completions = self.link.as_mut().is_some_and(|link| link.queue.poll());
        while let Some(completion) = self.link.as_mut().and_then(|link| link.queue.pop()) {
            let result = completion.result.map_err(|error| error.kind());
            self.step(completion.user_data as usize, |transfer, link| {
                result.and_then(|_| transfer.advance(link))
            });
        }
        has_completions
    }

    /// Submits the request that `next` gives for a slot, or else ends its task.
    fn step(
        &mut self,
        slot: usize,
        next: impl FnOnce(&mut Transfer, &mut Link) -> Result<Option<Request>, ErrorKind>,
    ) {
        let (Some(transfer), Some(link)) = (&mut self.slots[slot], &mut self.link) else { return };
        let may_retry =
            self.target.recovery == Recovery::ByWorker && transfer.losses + 1 < MAX_LOSSES;
        let result = match next(transfer, link) {
            Ok(Some(request)) => match link.queue.submit(request.user_data(slot as u64)) {
                Ok(()) => return,
                Err(_) => Err(Errno::IO),
            },
            Ok(None) => Ok(transfer.task.len),
            Err(ErrorKind::Gone | ErrorKind::TimedOut) if may_retry => {
                transfer.losses += 1;
                return self.stranded.push(slot);
            }
            Err(ErrorKind::NoSpace) => Err(Errno::NOSPC),
            Err(ErrorKind::OutOfMemory) => Err(Errno::NOBUFS),
            Err(_) => Err(Errno::IO),
        };
        self.end(slot, result);
    }

    fn end(&mut self, slot: usize, result: Result<usize>) {
        if let Some(Transfer { task, .. }) = self.slots[slot].take() {
            self.patching -= usize::from(task.patches(self.block_bytes));
            self.free.push(slot);
            self.ended.push((task, result));
        }
    }

    fn sleep(&self) {
        let mut fds = [(); 2].map(|()| PollFd::new(&self.shared.wake_worker, PollFlags::IN));
        if let Some(link) = &self.link {
            fds[1] = PollFd::from_borrowed_fd(link.completion_fd(), PollFlags::IN);
        }
        // Whatever ended the sleep, a turn does no harm.
        let _ = poll(&mut fds, None);
        if !fds[0].revents().is_empty() {
            let _ = rustix::io::read(&self.shared.wake_worker, &mut [0; 8]);
        }
    }

    fn give_up(&mut self) {
        self.has_given_up = true;
        if self.link.take().is_some_and(|link| !link.close()) {
            // SAFETY: that was the last link of the only volume that the heap's context can open.
            unsafe { self.target.heap.withdraw() };
            self.slots.iter_mut().flatten().for_each(Transfer::shield);
        }
        self.fail_everything();
    }

    fn reconnect(&mut self) {
        if self.has_given_up {
            return self.fail_everything();
        }
        let deadline = now() + RECONNECT_TIMEOUT;
        loop {
            let link = self.target.connect().ok();
            self.link = link.filter(|link| link.block_bytes() == self.block_bytes);
            if self.link.is_some() {
                return;
            }
            if now() >= deadline || lock(&self.shared.state).is_closing {
                return self.fail_everything();
            }
            thread::sleep(RECONNECT_PAUSE);
        }
    }

    /// Only for when there is no link.
    fn fail_everything(&mut self) {
        self.fresh.clear();
        self.stranded.clear();
        (0..self.slots.len()).for_each(|slot| self.end(slot, Err(Errno::IO)));
        lock(&self.shared.state).waiting.drain(..).for_each(|task| task.end(Err(Errno::IO)));
    }
}

impl Drop for Worker {
    /// After a panic, no caller is left waiting, unless the device still has its memory.
    fn drop(&mut self) {
        if self.link.take().is_some_and(|link| !link.close()) {
            self.slots.iter_mut().for_each(|slot| mem::forget(slot.take()));
        }
        lock(&self.shared.state).is_closing = true;
        self.fail_everything();
        self.exchange();
    }
}
