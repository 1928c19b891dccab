//! The reactor for any executor: a thread that sleeps on the queue's poller.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use super::state::Shared;
use crate::Result;
use crate::sys::epoll::{EventSlot, wait_for_ready};
use crate::sys::eventfd::signal;
use crate::sys::signals::with_signals_blocked;

/// Drives the queue after each event, until this is dropped.
#[derive(Debug)]
pub(super) struct ReactorThread {
    ready_event: Arc<OwnedFd>,
    handle: Option<JoinHandle<()>>,
}

impl ReactorThread {
    /// `ready_event` is in the set `epoll`.
    pub(super) fn start(
        epoll: Arc<OwnedFd>,
        ready_event: Arc<OwnedFd>,
        shared: Weak<Shared>,
    ) -> Result<Self> {
        let event = ready_event.clone();
        let work = move || {
            // Closing the eventfd would take its last event out of the set.
            let _kept_open = event;
            loop {
                // An error needs no handling, because processing the queue is harmless at any time.
                let _ = wait_for_ready(&epoll, &mut [EventSlot::uninit(); 16]);
                let Some(shared) = shared.upgrade() else { return };
                shared.process(true);
            }
        };
        let builder = thread::Builder::new().name("blkring-wake".into());
        let handle = with_signals_blocked(|| builder.spawn(work))?;
        Ok(Self { ready_event, handle: Some(handle) })
    }
}

impl Drop for ReactorThread {
    /// Waits for the thread, so that the queue is closed when this returns. A waker may have
    /// dropped the last future on that very thread, which then ends by itself.
    fn drop(&mut self) {
        signal(&self.ready_event);
        if let Some(handle) =
            self.handle.take_if(|handle| handle.thread().id() != thread::current().id())
        {
            let _ = handle.join();
        }
    }
}
