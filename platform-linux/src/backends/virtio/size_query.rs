//! Reads a device's capacity on another thread. The read can block: it is a round trip to a
//! vhost-user backend or a VDUSE daemon, and waits for any reset that is in progress.

use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use crate::backend::{CapacityQuery, Waker};
use crate::driver::Jobs;
use crate::sys::eventfd::signal;
use crate::sys::signals::with_signals_blocked;

pub(super) struct SizeQuery {
    progress: CapacityQuery,
    read_capacity: Arc<dyn Fn() -> u64 + Send + Sync>,
    running: Option<(JoinHandle<()>, Arc<OnceLock<u64>>)>,
}

impl SizeQuery {
    pub(super) fn new(read_capacity: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self {
            progress: CapacityQuery::Idle,
            read_capacity: Arc::new(read_capacity),
            running: None,
        }
    }

    #[inline]
    pub(super) fn is_pending(&self) -> bool {
        self.progress != CapacityQuery::Idle
    }

    /// Implements `Driver::request_capacity`.
    pub(super) fn request(&mut self) -> bool {
        self.progress.request()
    }

    /// Starts or ends the query. `interrupt` is signalled when the answer has arrived.
    pub(super) fn poll(&mut self, jobs: &mut Jobs, interrupt: Option<&Waker>) {
        if let Some((thread, answer)) = self.running.take_if(|(_, answer)| answer.get().is_some()) {
            _ = thread.join();
            self.progress.finish(jobs, answer.get().copied());
        }
        if !self.progress.start() {
            return;
        }
        let (answer, event_fd) = (Arc::new(OnceLock::new()), interrupt.and_then(Waker::event_fd));
        let (read_capacity, result) = (self.read_capacity.clone(), answer.clone());
        let query = move || {
            result.get_or_init(|| read_capacity());
            event_fd.into_iter().for_each(signal);
        };
        let builder = thread::Builder::new().name("blkring-size".into());
        match with_signals_blocked(|| builder.spawn(query)) {
            Ok(thread) => self.running = Some((thread, answer)),
            Err(_) => self.progress.finish(jobs, None),
        }
    }
}

impl Drop for SizeQuery {
    /// Waits for the thread, which keeps the device open. The transport's time-out bounds the wait.
    fn drop(&mut self) {
        if let Some((thread, _)) = self.running.take() {
            _ = thread.join();
        }
    }
}
