//! Cancellation and deadlines.
//!
//! A request is first marked. Then its staged jobs are withdrawn, and the driver is asked to cancel
//! those in flight. The rest of the queue reaches this code only through a function pointer, so a
//! program that neither cancels nor sets a clock does not link it.

use core::time::Duration;

use super::ring::Ring;
use super::slot::{NEVER, SlotRef, Stage, State};
use super::{Driver, Jobs, Queue, nanoseconds};
use crate::{Error, ErrorKind};

pub(super) const CANCELLED: Error = Error::new(ErrorKind::Aborted, &"the request was cancelled");
pub(super) const EXPIRED: Error =
    Error::new(ErrorKind::TimedOut, &"the request did not complete before its deadline");
const NO_CLOCK: Error = Error::new(
    ErrorKind::Unsupported,
    &"the request has a time-out, but the queue has been given no clock",
);

type Clock<'a> = &'a (dyn Fn() -> Duration + Sync);

pub(super) struct Cancellation<'a, D: Driver> {
    /// Called before a poll, while there are deadlines or jobs to withdraw.
    pub(super) cancel_due: Option<for<'q> fn(&mut Queue<'q, D>)>,
    clock: Option<Clock<'a>>,
    /// No request has an earlier deadline. The one that had this deadline may have completed.
    next_deadline_ns: u64,
}

impl<D: Driver> Cancellation<'_, D> {
    pub(super) const UNUSED: Self = Self { cancel_due: None, clock: None, next_deadline_ns: NEVER };
}

impl<'a, D: Driver> Queue<'a, D> {
    /// Cancels every unfinished request with this user data, as far as that is possible, and
    /// returns whether there was one. Poll afterwards, as after `submit`. It looks at every slot.
    ///
    /// Each still completes exactly once: with `Aborted`, or with its usual result if it was too
    /// late. A request that the driver has not started completes at once. A split one starts no
    /// further piece. A job in flight is [cancelled in the device](Driver::cancel) if the driver can
    /// do that. Its request completes when the device has finished with its memory, and may have
    /// been carried out in part or in full.
    pub fn cancel(&mut self, user_data: u64) -> bool {
        let is_found = self.jobs.mark_cancelled(user_data);
        if is_found {
            self.cancellation.cancel_due = Some(cancel_due);
            self.cancel_marked();
        }
        is_found
    }

    /// Supplies the monotonic clock that requests with a [time-out](crate::Request::timeout) need.
    /// Without one they fail with `Unsupported`. The clock is read when such a request is
    /// submitted, and by each poll until the [next deadline](Self::next_deadline) is `None`.
    pub fn set_clock(&mut self, clock: &'a (dyn Fn() -> Duration + Sync)) {
        self.cancellation.clock = Some(clock);
        self.cancellation.cancel_due = Some(cancel_due);
    }

    /// The time on the queue's [clock](Self::set_clock) at which it has to be polled for a
    /// request's deadline. A program that sleeps between polls must wake by then. The time may be
    /// that of a request that has completed, so it can be too early, but never too late.
    #[inline]
    pub fn next_deadline(&self) -> Option<Duration> {
        let deadline_ns = self.cancellation.next_deadline_ns;
        (deadline_ns != NEVER && self.outstanding() != 0).then(|| Duration::from_nanos(deadline_ns))
    }

    /// Takes `slot`, the first free one, for the request that has just been written to it.
    pub(super) fn submit_with_timeout(&mut self, slot: SlotRef, timeout_ns: u64) {
        slot.track();
        self.set_deadline(slot, timeout_ns);
        if slot.result.get().is_err() {
            self.take_and_admit(slot);
        } else if self.jobs.fast_path.passes(slot.command(), slot.data.get()) {
            self.jobs.stage_plain(slot, slot.command());
        } else {
            self.submit_slow_path(slot);
        }
    }

    pub(super) fn set_deadline(&mut self, slot: SlotRef, timeout_ns: u64) {
        let Some(clock) = self.cancellation.clock else { return slot.result.set(Err(NO_CLOCK)) };
        let deadline_ns = nanoseconds(clock()).saturating_add(timeout_ns);
        slot.deadline_ns.set(deadline_ns);
        self.cancellation.next_deadline_ns = self.cancellation.next_deadline_ns.min(deadline_ns);
        self.jobs.needs_prepare = true;
    }

    fn cancel_marked(&mut self) {
        self.jobs.withdraw_cancelled();
        for index in 0..self.depth() {
            if let Some(slot) = self.jobs.slot(index)
                && slot.is_in_flight()
                && self.jobs.is_cancelled(slot)
                && !slot.is_cancel_sent.replace(true)
            {
                self.driver.cancel(&mut self.jobs, slot.tag.get());
            }
        }
        while let Some(slot) = self.jobs.unpark() {
            self.admit(slot);
        }
        self.jobs.runnable = true;
    }
}

/// Cancels the requests whose deadlines have passed, and the cancelled jobs that were put back.
fn cancel_due<D: Driver>(queue: &mut Queue<'_, D>) {
    let Queue { jobs, cancellation: Cancellation { clock, next_deadline_ns, .. }, .. } = queue;
    if jobs.outstanding() == 0 {
        *next_deadline_ns = NEVER;
    }
    if let Some(clock) = clock.filter(|_| *next_deadline_ns != NEVER) {
        let now_ns = nanoseconds(clock());
        if now_ns >= *next_deadline_ns {
            *next_deadline_ns = jobs.mark_expired(now_ns);
        }
        jobs.needs_prepare |= *next_deadline_ns != NEVER;
    }
    if jobs.needs_withdrawal {
        queue.cancel_marked();
    }
}

impl Jobs {
    /// The slots that hold a request that has not completed.
    fn unfinished(&self) -> impl Iterator<Item = SlotRef> {
        // A plain job keeps its stage when it is done, and even when its slot is free.
        let others = self.slots().filter(|slot| match slot.stage.get() {
            Stage::Direct | Stage::Tracked => slot.is_in_flight(),
            Stage::Borrowed | Stage::Completed => false,
            Stage::Split | Stage::Whole | Stage::Flushing | Stage::Waiting => true,
        });
        let staged = self.ring.staged().filter(|slot| slot.stage.get().is_plain());
        others.chain(staged).chain(self.parked())
    }

    fn mark_cancelled(&mut self, user_data: u64) -> bool {
        let mut is_found = false;
        for slot in self.unfinished().filter(|slot| slot.user_data.get() == user_data) {
            slot.track();
            slot.set(State::CANCELLED, true);
            is_found = true;
        }
        is_found
    }

    /// Marks the requests whose deadlines have passed, and returns the earliest other deadline.
    fn mark_expired(&mut self, now_ns: u64) -> u64 {
        let (mut next_deadline_ns, mut is_found) = (NEVER, false);
        for slot in self.unfinished() {
            if slot.stage.get() == Stage::Direct || slot.has(State::CANCELLED) {
                continue;
            }
            if slot.deadline_ns.get() <= now_ns {
                slot.set(State::CANCELLED | State::EXPIRED, true);
                is_found = true;
            } else {
                next_deadline_ns = next_deadline_ns.min(slot.deadline_ns.get());
            }
        }
        self.needs_withdrawal |= is_found;
        next_deadline_ns
    }

    /// Fails the staged jobs and the held requests that have been cancelled.
    fn withdraw_cancelled(&mut self) {
        self.needs_withdrawal = false;
        self.prefer_cancelled_parked();
        let lists: [fn(&mut Self) -> &mut Ring; 3] =
            [|jobs| &mut jobs.ring, |jobs| &mut jobs.held, |jobs| &mut jobs.out_of_range];
        // Failing a job can stage others, so the lists are put back in order before that.
        let mut withdrawn = Ring::default();
        for list in lists {
            let mut kept = Ring::default();
            while let Some(slot) = list(self).take_staged() {
                let withdraws = self.is_cancelled(slot) && !self.owner(slot).has(State::IN_STEPS);
                if withdraws { &mut withdrawn } else { &mut kept }.stage_last(slot);
            }
            while let Some(slot) = kept.take_staged() {
                list(self).stage_last(slot);
            }
        }
        while let Some(slot) = withdrawn.take_staged() {
            self.fail(slot, CANCELLED);
        }
    }
}
