//! The reactor for tokio: a task that waits on the queue's poller through tokio's own event loop.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::task::Waker;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::state::{Entry, Shared};
use crate::sys::sync::lock;
use crate::{Context, Error, ErrorKind, Result};

/// Drives the queue after each event, until this is dropped.
#[derive(Debug)]
pub(super) struct ReactorTask(AbortHandle);

/// The task's reference to the queue. If the runtime shuts down while futures are still awaited
/// somewhere else, dropping this makes them poll the queue themselves.
struct QueueReference(Weak<Shared>);

impl Drop for QueueReference {
    fn drop(&mut self) {
        let Some(shared) = self.0.upgrade() else { return };
        let mut state = lock(&shared.state);
        state.is_self_waking = true;
        let waker = |entry: &Entry| match entry {
            Entry::Awaited { waker, .. } => Some(waker.clone()),
            _ => None,
        };
        let woken: Vec<_> = state.entries.iter().filter_map(waker).collect();
        drop(state);
        woken.into_iter().for_each(Waker::wake);
    }
}

impl ReactorTask {
    pub(super) fn start(epoll: Arc<OwnedFd>, shared: Weak<Shared>) -> Result<Self> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::new(ErrorKind::InvalidInput, "this thread is not in a tokio runtime")
        })?;
        #[allow(unsafe_code, reason = "registers a descriptor with tokio")]
        // SAFETY: an `Arc<OwnedFd>` keeps its descriptor open and unchanged.
        let events = unsafe { AsyncFd::register_with_interest(epoll, Interest::READABLE) };
        let events = events
            .map_err(|error| Error::from(std::io::Error::from(error)))
            .context("cannot register the queue with tokio")?;
        let queue = QueueReference(shared);
        let task = runtime.spawn(async move {
            let queue = &queue;
            while let Ok(mut readiness) = events.readable().await {
                // Each event in the nested set is a new edge in tokio's, so the set is never read.
                readiness.clear_ready();
                let Some(shared) = queue.0.upgrade() else { return };
                shared.process(true);
            }
        });
        Ok(Self(task.abort_handle()))
    }
}

impl Drop for ReactorTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}
