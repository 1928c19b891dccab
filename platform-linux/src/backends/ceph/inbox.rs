//! How things pass from librados's threads to the user's.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use crate::sys::eventfd::{event_fd, signal};
use crate::{MAX_DEPTH, Result};

/// Items that callbacks leave for one reader, who polls, sleeps or watches a descriptor.
///
/// An item costs a system call only if it ends a sleep or makes the descriptor readable.
#[derive(Debug)]
pub(super) struct Inbox<T> {
    state: Mutex<State<T>>,
    arrival: Condvar,
    /// Readable exactly while there are items. It is made and changed only under the lock.
    fd: OnceLock<OwnedFd>,
}

#[derive(Debug)]
struct State<T> {
    items: VecDeque<T>,
    is_awaited: bool,
}

impl<T> Inbox<T> {
    pub(super) fn new() -> Self {
        let state = Mutex::new(State { items: VecDeque::new(), is_awaited: false });
        Self { state, arrival: Condvar::new(), fd: OnceLock::new() }
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds an item. If more wait than any queue can hold, the oldest is lost.
    pub(super) fn push(&self, item: T) {
        let mut state = self.lock();
        if let Some(fd) = self.fd.get().filter(|_| state.items.is_empty()) {
            signal(fd);
        }
        if state.items.len() == MAX_DEPTH {
            state.items.pop_front();
        }
        state.items.push_back(item);
        let is_awaited = std::mem::take(&mut state.is_awaited);
        // A reader that woke before this would only go back to sleep on the lock.
        drop(state);
        if is_awaited {
            self.arrival.notify_one();
        }
    }

    /// Takes the oldest item.
    pub(super) fn pop(&self) -> Option<T> {
        let mut state = self.lock();
        let item = state.items.pop_front()?;
        if let Some(fd) = self.fd.get().filter(|_| state.items.is_empty()) {
            let _ = rustix::io::read(fd, &mut [0; 8]);
        }
        Some(item)
    }

    /// Sleeps until there is an item, and returns false if `timeout` passes first.
    pub(super) fn wait(&self, timeout: Duration) -> bool {
        let mut state = self.lock();
        if state.items.is_empty() && !timeout.is_zero() {
            state.is_awaited = true;
            let woken = self.arrival.wait_timeout_while(state, timeout, |it| it.items.is_empty());
            (state, _) = woken.unwrap_or_else(PoisonError::into_inner);
            state.is_awaited = false;
        }
        !state.items.is_empty()
    }

    /// Takes the oldest item, unless none comes within `timeout`.
    pub(super) fn receive(&self, timeout: Duration) -> Option<T> {
        self.wait(timeout).then(|| self.pop())?
    }

    /// A descriptor that is readable while there are items.
    pub(super) fn fd(&self) -> Result<BorrowedFd<'_>> {
        let state = self.lock();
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
