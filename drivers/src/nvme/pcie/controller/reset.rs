//! The controller reset (Base 3.5 and 3.7), as a state machine that never waits.
//!
//! ```text
//!  Running -> Settling -> Disabling -> Enabling -> Configuring -> Running
//!                 |           |  \
//!                 v           v   `-> Stopped     if the controller has failed
//!                 Isolating --------> Stopped     if it cannot be disabled
//! ```
//!
//! An error while the controller is being enabled or configured fails it for good: it goes back to
//! `Settling`, only to be disabled.

use core::task::Poll;

use blkring_core::{Error, ErrorKind};

use super::AdminGuard;
use super::registers::{GONE, Sample};
use super::state::increment;
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::pcie::Bus;
use crate::nvme::spec::registers::{cc, csts};

const READY_TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the controller did not become ready within its time-out (CAP.TO or CRTO)",
);
const RESET_TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the controller did not finish its reset within its time-out (CAP.TO or CRTO)",
);

/// How often CSTS is read while an admin command is in flight.
pub(super) const STATUS_CHECK_INTERVAL_NS: u64 = 100_000_000;
/// How often CSTS is read during a reset. Reading it in every poll would slow the thread's other
/// devices down.
const RESET_CHECK_INTERVAL_NS: u64 = 1_000_000;
/// The wait that the quirk of the same name asks for.
const DELAY_AFTER_DISABLE_NS: u64 = 2_500_000_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// Waiting for CSTS.RDY, because clearing CC.EN before that has undefined results.
    Settling,
    /// Waiting for these bits of CSTS to clear. The controller then has no queues and does no DMA.
    Disabling {
        must_clear: u8,
    },
    /// Waiting for CSTS.RDY.
    Enabling,
    /// Only the admin queue exists, and the commands of `tasks.rs` are running on it.
    Configuring,
    Running,
    /// Waiting for the bus to cut the controller off. One that is gone does no DMA anyway.
    Isolating {
        is_gone: bool,
    },
    Stopped {
        is_quiesced: bool,
    },
}

pub(super) struct Lifecycle {
    pub(super) phase: Phase,
    pub(super) resets: u32,
    /// Why the controller has stopped, or is being stopped.
    pub(super) error: Option<Error>,
    /// False until the controller has been configured once. Until then an error fails it instead of
    /// starting a reset.
    pub(super) is_started: bool,
    /// Whether an I/O queue with a slow command has asked for CSTS to be read.
    pub(super) is_check_due: bool,
    pub(super) next_check_ns: u64,
    deadline_ns: u64,
    /// Whether the deadline had passed before the registers were last asked for. Only then do they
    /// show a time-out, since a bus may answer with what it read some polls ago.
    is_overdue: bool,
}

impl Lifecycle {
    /// The controller counts as stopped until the first reset.
    pub(super) const fn new() -> Self {
        Self {
            phase: Phase::Stopped { is_quiesced: true },
            resets: 0,
            error: None,
            is_started: false,
            is_check_due: false,
            next_check_ns: 0,
            deadline_ns: 0,
            is_overdue: false,
        }
    }
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    /// Has CSTS read, and the controller reset if it has stopped working.
    pub(in crate::nvme::pcie) fn check_status(&mut self) {
        self.state.lifecycle.is_check_due = self.state.lifecycle.phase == Phase::Running;
        self.advance_lifecycle(self.controller.now_ns());
    }

    /// Starts a reset, unless one is in progress or the controller has failed.
    pub(in crate::nvme::pcie) fn start_reset(&mut self) {
        if self.state.lifecycle.phase == Phase::Running {
            self.start_disabling();
        }
    }

    /// Starts to stop the controller for good.
    pub(super) fn fail(&mut self, error: Error) {
        self.state.lifecycle.error = Some(error);
        self.start_disabling();
    }

    #[inline(never)]
    pub(super) fn start_disabling(&mut self) {
        let state = &mut *self.state;
        state.admin.discard_commands();
        state.tasks.clear();
        state.lifecycle.resets = state.lifecycle.resets.wrapping_add(1);
        // The new epoch makes I/O queues stop writing doorbells at their next poll. Events are not
        // reported across a reset, so anything may have changed by its end.
        self.announce_namespace_change();
        self.announce_health_event(0);
        self.enter(Phase::Settling);
    }

    pub(super) fn announce_namespace_change(&self) {
        increment(&self.controller.namespace_changes);
        increment(&self.controller.epoch);
    }

    #[inline(never)]
    pub(super) fn recover_from(&mut self, error: Error) {
        let lifecycle = &mut self.state.lifecycle;
        match lifecycle.phase {
            Phase::Settling | Phase::Disabling { .. } => {
                lifecycle.error.get_or_insert(error);
                self.enter(Phase::Isolating { is_gone: error == GONE });
            }
            Phase::Running if lifecycle.is_started => self.start_disabling(),
            _ => self.fail(error),
        }
    }

    #[inline(never)]
    fn enter(&mut self, phase: Phase) {
        let timeout_ns = self.controller.registers.ready_timeout_ns;
        let lifecycle = &mut self.state.lifecycle;
        (lifecycle.phase, lifecycle.next_check_ns) = (phase, 0);
        (lifecycle.is_overdue, lifecycle.is_check_due) = (false, false);
        lifecycle.deadline_ns = self.controller.now_ns().saturating_add(timeout_ns);
    }

    /// Reads the registers if it is time to, and takes the step that they allow.
    #[inline(never)]
    pub(super) fn advance_lifecycle(&mut self, now_ns: u64) {
        let registers = &self.controller.registers;
        let state = &mut *self.state;
        let lifecycle = &mut state.lifecycle;
        let interval_ns = match lifecycle.phase {
            Phase::Stopped { .. } => return,
            Phase::Isolating { is_gone } => {
                if let Poll::Ready(is_isolated) = registers.bus.poll_isolate() {
                    lifecycle.phase = Phase::Stopped { is_quiesced: is_isolated || is_gone };
                }
                return;
            }
            Phase::Configuring | Phase::Running => {
                if !lifecycle.is_check_due && state.admin.latest_deadline_ns().is_none() {
                    return;
                }
                STATUS_CHECK_INTERVAL_NS
            }
            _ => RESET_CHECK_INTERVAL_NS,
        };
        if !lifecycle.is_check_due && now_ns < lifecycle.next_check_ns {
            return;
        }
        let Poll::Ready(sample) = registers.sample() else { return };
        let has_expired = lifecycle.is_overdue;
        (lifecycle.is_overdue, lifecycle.is_check_due) = (now_ns >= lifecycle.deadline_ns, false);
        lifecycle.next_check_ns = now_ns.saturating_add(interval_ns);
        if let Err(error) = sample.and_then(|sample| self.step(sample, has_expired)) {
            self.recover_from(error);
        }
    }

    fn step(&mut self, sample: Sample, has_expired: bool) -> Result<(), Error> {
        let registers = &self.controller.registers;
        let is_ready_or_fatal = sample.csts & (csts::RDY | csts::CFS) != 0;
        match self.state.lifecycle.phase {
            Phase::Settling if sample.cc & cc::EN == 0 => {
                self.enter(Phase::Disabling { must_clear: csts::RDY as u8 });
            }
            Phase::Settling if is_ready_or_fatal || has_expired => {
                registers.clear_enable(sample)?;
                // CSTS.CFS must clear too, or it would be taken for a new failure after enabling.
                self.enter(Phase::Disabling { must_clear: (csts::RDY | csts::CFS) as u8 });
                if registers.quirks.contains(Quirks::DELAY_AFTER_DISABLE) {
                    let lifecycle = &mut self.state.lifecycle;
                    lifecycle.next_check_ns = self.controller.now_ns() + DELAY_AFTER_DISABLE_NS;
                    lifecycle.deadline_ns += DELAY_AFTER_DISABLE_NS;
                }
            }
            Phase::Disabling { must_clear } => {
                let must_clear = if has_expired { csts::RDY } else { must_clear.into() };
                if sample.csts & must_clear != 0 {
                    return if has_expired { Err(RESET_TIMED_OUT) } else { Ok(()) };
                }
                if self.state.lifecycle.error.is_some() {
                    self.state.lifecycle.phase = Phase::Stopped { is_quiesced: true };
                } else {
                    self.enter(Phase::Enabling);
                    self.state.admin.queues.clear();
                    registers.enable(&self.state.admin.queues)?;
                }
            }
            Phase::Enabling if is_ready_or_fatal => {
                sample.check()?;
                self.state.lifecycle.phase = Phase::Configuring;
                self.state.tasks.schedule_configuration();
            }
            Phase::Enabling if has_expired => return Err(READY_TIMED_OUT),
            Phase::Configuring | Phase::Running => sample.check()?,
            _ => {}
        }
        Ok(())
    }
}
