//! The admin queue: submits commands, and matches completions to them, without ever waiting.
//!
//! Each kind of [`Sender`] has slots of its own, so that none can keep another from sending.

use core::ops::Range;
use core::task::Poll;

use blkring_core::{Error, ErrorKind};
use zerocopy::FromBytes;

use super::AdminGuard;
use super::reset::{Phase, STATUS_CHECK_INTERVAL_NS};
use super::state::nanoseconds;
use crate::hal::Hal;
use crate::nvme::commands::Repeatable;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::dma::DmaBox;
use crate::nvme::pcie::queue_pair::QueuePair;
use crate::nvme::spec::{Command, Status, admin};

const ADMIN_TIMED_OUT: Error =
    Error::new(ErrorKind::TimedOut, &"timed out waiting for an admin command to complete");
pub(in crate::nvme::pcie) const INTERRUPTED: Error = Error::new(
    ErrorKind::Aborted,
    &"the controller was reset; the command may or may not have taken effect",
);
const NO_FREE_SLOT: Error =
    Error::new(ErrorKind::Busy, &"four polled admin commands are outstanding already");

const SLOTS: usize = 10;
/// The low bits of a command id, which hold the index of its slot.
const INDEX_BITS: u32 = 4;
const EVENT_SLOT: usize = 0;
const ABORT_SLOT: usize = 1;
const TASK_SLOT: usize = 2;
/// In [`Slot::status_field`] until the command completes. A real status field has 15 bits.
const IN_FLIGHT: u16 = u16::MAX;
const NO_DEADLINE: u64 = u64::MAX;

/// Who waits for a command's result.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::nvme::pcie) enum Sender {
    /// The controller's own state machine.
    Task,
    /// The one blocking call that holds the bounce buffer, with its time-out in nanoseconds.
    Blocking(u64),
    /// A `PendingAdmin`, with its time-out in nanoseconds.
    Polled(u64),
    /// The I/O queue with this id. Its slot is freed as soon as the command completes, because the
    /// queue may not be polled again. Only whether the command failed is kept.
    Queue(u16),
}

impl Sender {
    fn slots(self) -> Range<usize> {
        match self {
            Self::Task => TASK_SLOT..3,
            Self::Blocking(_) => 3..4,
            Self::Queue(_) => 4..6,
            Self::Polled(_) => 6..SLOTS,
        }
    }
}

/// A sender's record of the progress of one command. It is back at its default once that has ended.
#[derive(Clone, Copy, Default)]
pub(in crate::nvme::pcie) struct Ticket {
    /// That of the command's slot, or 0 while the command is not submitted.
    serial: u32,
    /// The controller's count of resets when the command was submitted.
    resets: u32,
    retries: u8,
    retry_at_ns: u64,
}

impl Ticket {
    pub(in crate::nvme::pcie) fn is_submitted(&self) -> bool {
        self.serial != 0
    }
}

#[derive(Clone, Copy, Default, FromBytes)]
pub(super) struct Slot {
    /// Identifies the command, or is 0 if the slot is free. Its low 15 bits are the command id.
    serial: u32,
    /// The I/O queue that sent the command, or 0.
    qid: u16,
    status_field: u16,
    /// The deadline while the command is in flight, and then dwords 0 and 1 of its completion.
    deadline_ns_or_result: u64,
}

impl Slot {
    fn is_in_flight(&self) -> bool {
        self.status_field == IN_FLIGHT
    }

    fn cid(&self) -> u16 {
        // The command id 0xffff is reserved.
        self.serial as u16 & 0x7fff
    }
}

pub(super) struct AdminTracker {
    pub(super) queues: QueuePair,
    slots: DmaBox<[Slot; SLOTS]>,
    submissions: u32,
    /// The serial number of the last command that timed out.
    timed_out: u32,
    /// The status field of the last command of an I/O queue that failed.
    last_queue_error: u16,
}

impl AdminTracker {
    pub(super) fn new(queues: QueuePair, slots: DmaBox<[Slot; SLOTS]>) -> Self {
        Self { queues, slots, submissions: 0, timed_out: 0, last_queue_error: 0 }
    }

    /// Forgets the commands in flight, because a reset is about to end them.
    pub(super) fn discard_commands(&mut self) {
        for slot in self.slots.iter_mut().filter(|slot| slot.is_in_flight()) {
            *slot = Slot::default();
        }
        // A reset also ends the current task, so nobody would collect its completion.
        self.slots[TASK_SLOT] = Slot::default();
    }

    /// Whether the controller may still post a completion.
    pub(super) fn has_commands(&self) -> bool {
        self.slots.iter().any(Slot::is_in_flight)
    }

    /// The latest deadline of the commands in flight, not counting Abort and the event request.
    pub(super) fn latest_deadline_ns(&self) -> Option<u64> {
        let timed = self.slots[ABORT_SLOT + 1..].iter().filter(|slot| slot.is_in_flight());
        timed.map(|slot| slot.deadline_ns_or_result).max()
    }

    /// An Abort command for the Asynchronous Event Request, if one is outstanding.
    pub(super) fn abort_event_request(&self) -> Option<Command> {
        let slot = &self.slots[EVENT_SLOT];
        slot.is_in_flight().then(|| abort_command(0, slot.cid()))
    }
}

fn abort_command(qid: u16, cid: u16) -> Command {
    Command::new(admin::ABORT, 0).with_dwords(u32::from(cid) << 16 | u32::from(qid), 0)
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    /// Moves `command` towards its end, and then returns dwords 0 and 1 of its completion. The
    /// caller passes the same arguments until then. The controller must be
    /// [settled](Self::is_settled), unless the sender is the state machine itself.
    ///
    /// Once this is ready, the controller no longer accesses the command's memory, provided that it
    /// [is quiesced](Self::is_quiesced).
    #[inline(never)]
    pub(in crate::nvme::pcie) fn poll_command(
        &mut self,
        ticket: &mut Ticket,
        command: &Command,
        sender: Sender,
    ) -> Poll<Result<u64, Error>> {
        let outcome = self.advance_command(ticket, command, sender);
        if outcome.is_ready() {
            *ticket = Ticket::default();
        }
        outcome
    }

    fn advance_command(
        &mut self,
        ticket: &mut Ticket,
        command: &Command,
        sender: Sender,
    ) -> Poll<Result<u64, Error>> {
        let controller = self.controller;
        let (timeout_ns, qid) = match sender {
            Sender::Blocking(timeout_ns) | Sender::Polled(timeout_ns) => (timeout_ns, 0),
            Sender::Queue(qid) => (nanoseconds(controller.config.admin_timeout), qid),
            Sender::Task => (nanoseconds(controller.config.admin_timeout), 0),
        };
        let now_ns = controller.now_ns();
        if ticket.is_submitted() {
            let (field, result) = core::task::ready!(self.take_completion(ticket, qid))?;
            let retry = controller.retry_policy;
            match retry.delay_ns(field, Repeatable::IfInterrupted, ticket.retries) {
                Some(delay_ns) if delay_ns < timeout_ns => {
                    (ticket.serial, ticket.retry_at_ns) = (0, now_ns.saturating_add(delay_ns));
                    ticket.retries += 1;
                }
                _ => return Poll::Ready(Status::check_field(field).map(|()| result)),
            }
        }
        self.check_not_failed()?;
        if now_ns < ticket.retry_at_ns {
            return Poll::Pending;
        }
        let state = &mut *self.state;
        let is_free = |&index: &usize| state.admin.slots.get(index).is_some_and(|s| s.serial == 0);
        let Some(index) = sender.slots().find(is_free) else {
            // The other senders' slots come free by themselves, but these only when their owners
            // poll.
            let may_stay_taken = matches!(sender, Sender::Polled(_));
            return if may_stay_taken { Poll::Ready(Err(NO_FREE_SLOT)) } else { Poll::Pending };
        };
        // A controller may run admin commands one at a time. A command that is sent during a long
        // one, such as Format NVM, therefore gets at least as long as that.
        let latest_ns = state.admin.latest_deadline_ns();
        let deadline_ns = now_ns.saturating_add(timeout_ns).max(latest_ns.unwrap_or(0));
        if latest_ns.is_none() {
            state.lifecycle.next_check_ns = now_ns.saturating_add(STATUS_CHECK_INTERVAL_NS);
        }
        state.ids.failed.set(qid, false);
        ticket.resets = state.lifecycle.resets;
        ticket.serial = self.submit(index, command, deadline_ns, qid);
        Poll::Pending
    }

    /// The status field and the result of the ticket's command.
    fn take_completion(&mut self, ticket: &Ticket, qid: u16) -> Poll<Result<(u16, u64), Error>> {
        let state = &mut *self.state;
        match state.admin.slots.iter_mut().find(|slot| slot.serial == ticket.serial) {
            Some(slot) if slot.is_in_flight() => Poll::Pending,
            Some(slot) => {
                let slot = core::mem::take(slot);
                Poll::Ready(Ok((slot.status_field, slot.deadline_ns_or_result)))
            }
            None if ticket.resets == state.lifecycle.resets => {
                let has_failed = state.ids.failed.contains(qid);
                Poll::Ready(Ok((if has_failed { state.admin.last_queue_error } else { 0 }, 0)))
            }
            None => Poll::Ready(Err(self.interruption(ticket))),
        }
    }

    /// The error for a command that a reset has discarded.
    #[inline(never)]
    pub(in crate::nvme::pcie) fn interruption(&self, ticket: &Ticket) -> Error {
        if ticket.is_submitted() && ticket.serial == self.state.admin.timed_out {
            return ADMIN_TIMED_OUT;
        }
        self.failure().map_or(INTERRUPTED, |failure| failure.error)
    }

    /// Sends Abort for an I/O command, and returns false if an earlier Abort is still outstanding:
    /// a controller need not accept more than one.
    ///
    /// Only the I/O command's own completion shows whether it was aborted. So the Abort's result is
    /// ignored, and it has no time-out.
    pub(in crate::nvme::pcie) fn try_abort(&mut self, qid: u16, cid: u16) -> bool {
        let is_free = !self.state.admin.slots[ABORT_SLOT].is_in_flight();
        if is_free {
            self.submit(ABORT_SLOT, &abort_command(qid, cid), NO_DEADLINE, 0);
        }
        is_free
    }

    /// Sends an Asynchronous Event Request. None may be outstanding.
    pub(super) fn request_event(&mut self) {
        self.submit(EVENT_SLOT, &Command::new(admin::ASYNC_EVENT_REQUEST, 0), NO_DEADLINE, 0);
    }

    /// Submits `command` in a free slot, and returns its serial number. The queue has more entries
    /// than there are slots, so it is never full.
    #[inline(never)]
    fn submit(&mut self, index: usize, command: &Command, deadline_ns: u64, qid: u16) -> u32 {
        let admin = &mut self.state.admin;
        admin.submissions = admin.submissions.wrapping_add(1);
        let serial = 1 << 31 | admin.submissions << INDEX_BITS | index as u32;
        let slot =
            Slot { serial, qid, status_field: IN_FLIGHT, deadline_ns_or_result: deadline_ns };
        admin.slots[index] = slot;
        admin.queues.sq.free_entries(1)[0].set(Command { cid: slot.cid().into(), ..*command });
        admin.queues.sq.advance_tail(1);
        admin.queues.sq.ring_doorbell(self.controller.bus());
        serial
    }

    /// Processes the new completions, and starts recovery if a command is overdue at `now_ns`.
    pub(super) fn reap(&mut self, now_ns: u64) {
        if !matches!(self.state.lifecycle.phase, Phase::Configuring | Phase::Running) {
            return;
        }
        // The limit keeps a controller that posts without end from stalling the caller.
        for _ in 0..2 * SLOTS {
            let cq = &mut self.state.admin.queues.cq;
            let Some(cqe) = cq.peek() else { break };
            let (cid, field, result) = (cqe.cid(), cqe.status_field(), cqe.result());
            cq.advance_head(1);
            cq.ring_doorbell(self.controller.bus());
            self.complete(cid, field, result);
        }
        let admin = &mut self.state.admin;
        let is_overdue = |slot: &&Slot| slot.is_in_flight() && now_ns > slot.deadline_ns_or_result;
        if let Some(slot) = admin.slots.iter().find(is_overdue) {
            admin.timed_out = slot.serial;
            self.recover_from(ADMIN_TIMED_OUT);
        }
    }

    fn complete(&mut self, cid: u16, status_field: u16, result: u64) {
        let state = &mut *self.state;
        let index = usize::from(cid) % (1 << INDEX_BITS);
        let slot = state.admin.slots.get_mut(index);
        let Some(slot) = slot.filter(|slot| slot.is_in_flight() && slot.cid() == cid) else {
            return;
        };
        (slot.status_field, slot.deadline_ns_or_result) = (status_field, result);
        let (qid, has_failed) = (slot.qid, Status::from_field(status_field) != Status::SUCCESS);
        if qid != 0 || index <= ABORT_SLOT {
            *slot = Slot::default();
        }
        if qid != 0 && has_failed {
            state.ids.failed.set(qid, true);
            state.admin.last_queue_error = status_field;
        }
        // A controller that fails the request has no events, and is not asked again until a reset.
        if index == EVENT_SLOT && !has_failed {
            self.handle_event(result);
        }
    }
}
