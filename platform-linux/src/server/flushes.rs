//! Keeps a flush that has failed for one client from being hidden from the others.
//!
//! A device may report lost writes only once, or only on the handle that wrote them. But a flush
//! covers the writes of all clients, so after such an error none may succeed.

use std::sync::{Arc, OnceLock};

use crate::{Completion, ErrorKind, Request, RequestError};

/// The first failure of a volume's flush that may have lost data. Clones share it.
#[derive(Clone, Default)]
pub(super) struct FlushFailure(Arc<OnceLock<RequestError>>);

impl FlushFailure {
    pub(super) fn get(&self) -> Option<RequestError> {
        self.0.get().copied()
    }

    /// Records `error`, unless the device still has the data and a later flush can store it.
    fn record(&self, error: RequestError) {
        use ErrorKind::{Aborted, Busy, Gone, NoSpace, OutOfMemory, TimedOut};
        let can_retry =
            matches!(error.kind(), NoSpace | OutOfMemory | TimedOut | Gone | Aborted | Busy);
        if !can_retry && self.0.set(error).is_ok() {
            log::error!(
                "a flush has failed, so later ones fail until the server restarts: {error}"
            );
        }
    }
}

/// The flushes that one connection has in flight.
pub(super) struct Flushes {
    user_data: Vec<u64>,
    failure: FlushFailure,
}

impl Flushes {
    pub(super) fn new(failure: FlushFailure) -> Self {
        Self { user_data: Vec::new(), failure }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.user_data.is_empty()
    }

    /// Notes a flush that is about to be submitted.
    #[cold]
    pub(super) fn add(&mut self, flush: &mut Request) {
        let user_data = flush.replace_user_data(0);
        flush.replace_user_data(user_data);
        self.user_data.push(user_data);
    }

    /// If `completion` is that of a flush, records its error, or replaces its success with an
    /// earlier error.
    #[cold]
    pub(super) fn check(&mut self, completion: &mut Completion) {
        let Some(index) = self.user_data.iter().position(|it| *it == completion.user_data) else {
            return;
        };
        self.user_data.swap_remove(index);
        match (completion.result, self.failure.get()) {
            (Err(error), _) => self.failure.record(error),
            (Ok(_), Some(earlier)) => completion.result = Err(earlier),
            (Ok(_), None) => {}
        }
    }
}
