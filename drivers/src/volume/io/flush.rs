//! Flushes of the backing device, for volumes and for commits.
//!
//! A device may report lost writes only once, to whichever flush it executes first. That flush may
//! be on another queue, which nobody is polling. So a successful flush counts only when all flushes
//! that were in flight at its completion have succeeded too.

use alloc::collections::BTreeMap;

use blkring_core::{Error, Request};

use super::Shared;
use super::backing_queue::{BackingQueue, InFlight};
use super::task::{Task, Work};
use crate::volume::Host;

/// The pool's flushes at the device, numbered in the order of their submission.
#[derive(Default)]
pub(super) struct Flushes {
    next_number: u64,
    /// The id of the backing queue of each flush in flight.
    in_flight: BTreeMap<u64, usize>,
}

/// Stands for all flushes that had been submitted at some moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FlushBarrier(u64);

impl<H: Host> BackingQueue<H> {
    /// Submits a flush for `task`, or else for this queue's commit. A queue slot must be free.
    pub(super) fn send_flush(&mut self, shared: &Shared<H>, task: Option<Task>) {
        let mut state = shared.state();
        let number = state.flushes.next_number;
        state.flushes.next_number += 1;
        // A device without a write cache has nothing to lose, so no flush need wait for this one.
        if shared.device.flush_needed {
            state.flushes.in_flight.insert(number, self.id());
        }
        drop(state);
        self.send(Request::flush(), InFlight::Flush(number, task));
    }

    pub(super) fn complete_flush(
        &mut self,
        shared: &Shared<H>,
        number: u64,
        task: Option<Task>,
        result: Result<(), Error>,
    ) {
        let mut state = shared.state();
        if let Err(error) = result {
            state.fatal_error.get_or_insert(error);
        }
        state.flushes.in_flight.remove(&number);
        let (result, is_alone) =
            (result.and(state.check_health()), state.flushes.in_flight.is_empty());
        let barrier = (!is_alone).then_some(FlushBarrier(state.flushes.next_number));
        drop(state);
        match (task, barrier) {
            (None, _) => self.commit_in_progress().complete_flush(result, barrier),
            (Some(task), Some(barrier)) if result.is_ok() => {
                self.ready.push_back(Task { work: Work::AwaitFlushes(barrier), ..task })
            }
            (Some(task), _) => drop(self.end_task(task, result)),
        }
    }

    /// Returns whether all flushes before `barrier` have succeeded, or the pool's fatal error.
    pub(super) fn poll_flushes(
        &mut self,
        shared: &Shared<H>,
        barrier: FlushBarrier,
    ) -> Result<bool, Error> {
        let state = shared.state();
        state.check_health()?;
        let mut earlier = state.flushes.in_flight.range(..barrier.0);
        let is_done = earlier.clone().next().is_none();
        self.waits_for_others |= earlier.any(|(_, &queue_id)| queue_id != self.id());
        Ok(is_done)
    }
}
