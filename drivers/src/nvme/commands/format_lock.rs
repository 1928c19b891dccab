//! Keeps a format from changing the block size under a queue.
//!
//! A command gives its length in blocks. If the blocks grew, the controller would transfer more
//! than the buffer holds. So a format is refused while the controller has an I/O queue, and
//! afterwards no queue can be made from a [`Namespace`] that was identified before it.

use core::ops::Deref;

use blkring_core::{Error, ErrorKind, Status};
use spin::mutex::SpinMutex;

use super::Namespace;

const FORMATTING: Error = Error::new(
    ErrorKind::Busy,
    &"a format of the controller is in progress, or has ended without a known result",
);

/// One for each controller.
#[derive(Debug, Default)]
pub struct FormatLock(SpinMutex<State>);

#[derive(Debug, Default)]
struct State {
    queues: usize,
    /// How many formats have ended.
    generation: u64,
    is_formatting: bool,
}

impl FormatLock {
    /// Calls `identify`, and marks its result as valid until the next format ends.
    ///
    /// # Errors
    /// Those of `identify`.
    #[inline]
    pub fn identify(
        &self,
        identify: impl FnOnce() -> Result<Namespace, Error>,
    ) -> Result<Namespace, Error> {
        let generation = self.0.lock().generation;
        let mut namespace = identify();
        if let Ok(namespace) = &mut namespace {
            namespace.format_generation = generation;
        }
        namespace
    }

    /// Calls `format`, which sends the command, if the controller has no queue.
    pub(super) fn format(&self, format: impl FnOnce() -> Result<u64, Error>) -> Result<(), Error> {
        let mut state = self.0.lock();
        if state.is_formatting {
            return Err(FORMATTING);
        }
        if state.queues != 0 {
            let detail = &"a namespace cannot be formatted while its controller has an I/O queue";
            return Err(Error::new(ErrorKind::Busy, detail));
        }
        state.is_formatting = true;
        drop(state);
        let result = format();
        // After a time-out or a reset, the format may still complete at any moment.
        let may_continue = result.is_err_and(|error| {
            matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted)
                || error.kind() == ErrorKind::Aborted
                    && !matches!(error.status(), Some(Status::Nvme(_)))
        });
        let mut state = self.0.lock();
        (state.generation, state.is_formatting) = (state.generation + 1, may_continue);
        result.map(drop)
    }
}

/// Prevents formats for as long as it exists. Each I/O queue holds one.
#[derive(Debug)]
pub struct FormatLease<L: Deref<Target = FormatLock>>(L);

impl<L: Deref<Target = FormatLock>> FormatLease<L> {
    /// The lease for a new queue on `namespace`, which came from [`FormatLock::identify`].
    ///
    /// # Errors
    /// `Busy` during a format, and `InvalidInput` if one has ended since then.
    pub fn new(lock: L, namespace: &Namespace) -> Result<Self, Error> {
        let mut state = lock.0.lock();
        if state.is_formatting {
            return Err(FORMATTING);
        }
        if state.generation != namespace.format_generation {
            let detail =
                &"the controller has been formatted, so the namespace must be opened again";
            return Err(Error::new(ErrorKind::InvalidInput, detail));
        }
        state.queues += 1;
        drop(state);
        Ok(Self(lock))
    }
}

impl<L: Deref<Target = FormatLock>> Drop for FormatLease<L> {
    fn drop(&mut self) {
        self.0.0.lock().queues -= 1;
    }
}
