//! The queue that carries completions, notifications and log entries from librados's callback
//! threads to the program's thread.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Condvar, Mutex, OnceLock};
use std::time::Duration;

use crate::sys::eventfd::{event_fd, signal};
use crate::sys::sync::{ignore_poison, lock};
use crate::{MAX_DEPTH, Result};

/// A queue that callbacks push to, and that one consumer polls, blocks on, or watches through an
/// eventfd.
///
/// A push costs a system call only if it wakes the consumer or makes the eventfd readable.
#[derive(Debug)]
pub(super) struct CompletionQueue<T> {
    state: Mutex<State<T>>,
    not_empty: Condvar,
    /// An eventfd that is readable exactly while there are items. It is created on demand, and is
    /// created, written and read only while `state` is locked.
    fd: OnceLock<OwnedFd>,
}

#[derive(Debug)]
struct State<T> {
    items: VecDeque<T>,
    has_waiter: bool,
}

impl<T> CompletionQueue<T> {
    pub(super) fn new() -> Self {
        let state = Mutex::new(State { items: VecDeque::new(), has_waiter: false });
        Self { state, not_empty: Condvar::new(), fd: OnceLock::new() }
    }

    /// Adds an item. If `MAX_DEPTH` items are already waiting, the oldest is dropped. That cannot
    /// happen to completions, because no request queue is deeper.
    pub(super) fn push(&self, item: T) {
        let mut state = lock(&self.state);
        if let Some(fd) = self.fd.get().filter(|_| state.items.is_empty()) {
            signal(fd);
        }
        if state.items.len() == MAX_DEPTH {
            state.items.pop_front();
        }
        state.items.push_back(item);
        let has_waiter = std::mem::take(&mut state.has_waiter);
        // Unlock before notifying, so that the consumer does not wake up only to block on the lock.
        drop(state);
        if has_waiter {
            self.not_empty.notify_one();
        }
    }

    /// Takes the oldest item.
    pub(super) fn pop(&self) -> Option<T> {
        let mut state = lock(&self.state);
        let item = state.items.pop_front()?;
        if let Some(fd) = self.fd.get().filter(|_| state.items.is_empty()) {
            let _ = rustix::io::read(fd, &mut [0; 8]);
        }
        Some(item)
    }

    /// Sleeps until there is an item, and returns false if `timeout` passes first.
    pub(super) fn wait(&self, timeout: Duration) -> bool {
        let mut state = lock(&self.state);
        if state.items.is_empty() && !timeout.is_zero() {
            state.has_waiter = true;
            let woken = self.not_empty.wait_timeout_while(state, timeout, |it| it.items.is_empty());
            (state, _) = ignore_poison(woken);
            state.has_waiter = false;
        }
        !state.items.is_empty()
    }

    /// Takes the oldest item, or returns `None` if none arrives within `timeout`.
    pub(super) fn receive(&self, timeout: Duration) -> Option<T> {
        self.wait(timeout).then(|| self.pop())?
    }

    /// A descriptor that is readable while there are items.
    pub(super) fn fd(&self) -> Result<BorrowedFd<'_>> {
        let state = lock(&self.state);
        if let Some(fd) = self.fd.get() {
            return Ok(fd.as_fd());
        }
        let fd = event_fd()?;
        if !state.items.is_empty() {
            signal(&fd);
        }
        Ok(self.fd.get_or_init(|| fd).as_fd())
    }
}
