//! The state that all users of a controller share, and the lock around it.
//!
//! The lock is never held while waiting. Whoever takes it first moves the controller's state machine
//! forward by whatever is possible at once, so that any thread's polling advances a reset, whichever
//! thread started it. A blocking call polls in a loop, and releases the lock between polls.

use core::sync::atomic::{AtomicU32, Ordering};
use core::task::Poll;
use core::time::Duration;

use blkring_core::Error;
use spin::mutex::SpinMutexGuard;

use super::Controller;
use super::admin::AdminTracker;
use super::queues::QueueIds;
use super::reset::{Lifecycle, Phase};
use super::tasks::Tasks;
use crate::hal::Hal;
use crate::nvme::pcie::Bus;

/// The reason why the controller permanently accepts no more commands.
#[derive(Clone, Copy)]
pub(in crate::nvme::pcie) struct Failure {
    pub(in crate::nvme::pcie) error: Error,
    /// Whether the controller is known to have stopped all DMA.
    pub(in crate::nvme::pcie) is_quiesced: bool,
}

pub(super) struct AdminState {
    pub(super) admin: AdminTracker,
    pub(super) lifecycle: Lifecycle,
    pub(super) tasks: Tasks,
    pub(super) ids: QueueIds,
}

/// Exclusive access to the admin queue and to the controller's state. No method of it waits.
pub(in crate::nvme::pcie) struct AdminGuard<'c, B: Bus, H: Hal> {
    pub(super) controller: &'c Controller<B, H>,
    pub(super) state: SpinMutexGuard<'c, AdminState>,
}

/// Deadlines are kept in nanoseconds, whose arithmetic takes far less code than `Duration`'s.
#[inline(never)]
pub(in crate::nvme::pcie) fn nanoseconds(time: Duration) -> u64 {
    time.as_secs().saturating_mul(1_000_000_000).saturating_add(time.subsec_nanos().into())
}

/// Increments a counter that is written only under the lock.
pub(super) fn increment(counter: &AtomicU32) {
    counter.store(counter.load(Ordering::Relaxed).wrapping_add(1), Ordering::Relaxed);
}

impl<B: Bus, H: Hal> Controller<B, H> {
    #[inline(never)]
    pub(in crate::nvme::pcie) fn now_ns(&self) -> u64 {
        nanoseconds(self.hal.now())
    }

    /// Whether [`try_lock`](Self::try_lock) would have something to do that no caller is waiting
    /// for: a new admin completion, or a step of a reset. It takes no lock and reads no register.
    #[inline]
    pub(in crate::nvme::pcie) fn has_work(&self) -> bool {
        self.admin_head.is_busy() || self.admin_head.has_completion(self.pages)
    }

    /// Takes the lock if it is free, and advances the state machine.
    #[inline(never)]
    pub(in crate::nvme::pcie) fn try_lock(&self) -> Option<AdminGuard<'_, B, H>> {
        let mut admin = AdminGuard { controller: self, state: self.admin.try_lock()? };
        // The clock is read before the completion queue, so that a caller that is descheduled
        // between the two does not report a false time-out.
        let now_ns = self.now_ns();
        admin.reap(now_ns);
        admin.advance_lifecycle(now_ns);
        admin.run_tasks();
        Some(admin)
    }

    /// Blocks until `poll` is ready. It is called with the lock, and never during a reset.
    ///
    /// Every step of a reset and every admin command has a deadline, so this wait is bounded.
    #[inline]
    pub(in crate::nvme::pcie) fn block_on<T>(
        &self,
        mut poll: impl FnMut(&mut AdminGuard<'_, B, H>) -> Poll<T>,
    ) -> T {
        loop {
            if let Poll::Ready(value) = poll(&mut self.lock_when_settled()) {
                return value;
            }
            if !self.admin_head.has_completion(self.pages) {
                self.hal.pause();
            }
        }
    }

    /// Blocks until no reset is in progress, and returns with the lock.
    #[inline(never)]
    pub(in crate::nvme::pcie) fn lock_when_settled(&self) -> AdminGuard<'_, B, H> {
        loop {
            if let Some(admin) = self.try_lock().filter(AdminGuard::is_settled) {
                return admin;
            }
            self.hal.pause();
        }
    }
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    /// Whether the controller is running or has stopped for good, as opposed to being reset.
    pub(in crate::nvme::pcie) fn is_settled(&self) -> bool {
        matches!(self.state.lifecycle.phase, Phase::Running | Phase::Stopped { .. })
    }

    /// How often the controller has been told to discard its queues and commands.
    pub(in crate::nvme::pcie) fn resets(&self) -> u32 {
        self.state.lifecycle.resets
    }

    pub(in crate::nvme::pcie) fn failure(&self) -> Option<Failure> {
        let Phase::Stopped { is_quiesced } = self.state.lifecycle.phase else { return None };
        Some(Failure { error: self.state.lifecycle.error?, is_quiesced })
    }

    pub(super) fn check_not_failed(&self) -> Result<(), Error> {
        self.failure().map_or(Ok(()), |failure| Err(failure.error))
    }

    /// Whether the controller has stopped accessing the memory of the queues and commands that a
    /// reset discarded. It must be [settled](Self::is_settled).
    pub(in crate::nvme::pcie) fn is_quiesced(&self) -> bool {
        self.state.lifecycle.phase != Phase::Stopped { is_quiesced: false }
    }
}

impl<B: Bus, H: Hal> Drop for AdminGuard<'_, B, H> {
    #[inline(never)]
    fn drop(&mut self) {
        let AdminState { admin, lifecycle, tasks, .. } = &*self.state;
        let is_busy = !self.is_settled() || lifecycle.is_check_due || !tasks.are_done();
        self.controller.admin_head.publish(&admin.queues.cq, is_busy);
    }
}
