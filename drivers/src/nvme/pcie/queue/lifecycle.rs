//! The admin commands with which a queue checks its namespace, and creates and deletes itself on the
//! controller (Base 5.4 to 5.8). Creation is a state machine, so that a poll can repeat it after a
//! reset.

use core::sync::atomic::Ordering;
use core::task::{Poll, ready};

use blkring_core::Error;

use super::IoQueue;
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::controller::{AdminGuard, INTERRUPTED, MAX_INTERRUPTIONS, Sender, Ticket};
use crate::nvme::pcie::dma::DmaSlice;
use crate::nvme::spec::{Command, DataPointer, IDENTIFY_BYTES, admin};

/// QPRIO in dword 11 of Create I/O Submission Queue.
const SQ_MEDIUM_PRIORITY: u32 = 2 << 1;
/// The wait that the quirk of the same name asks for.
const DELAY_AFTER_CREATE_QUEUE_NS: u64 = 100_000;

/// The steps in the order in which they are taken.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Step {
    /// Identifies the namespace, which may have changed while the queue did not exist.
    Identify,
    CreateCq,
    CreateSq,
    /// Waits for `ready_at_ns`.
    Delay,
    Ready,
    /// Identifies the namespace again after a notice. I/O goes on meanwhile.
    Refresh,
}

pub(super) struct Lifecycle {
    pub(super) step: Step,
    ticket: Ticket,
    /// The controller's count of resets when the creation started.
    resets: u32,
    /// The controller's count of namespace changes when the namespace was last identified.
    namespace_changes: u32,
    /// How many resets in a row have interrupted the creation.
    interruptions: u8,
    ready_at_ns: u64,
}

impl Lifecycle {
    pub(super) fn new(resets: u32) -> Self {
        Self {
            step: Step::Identify,
            ticket: Ticket::default(),
            resets,
            namespace_changes: 0,
            interruptions: 0,
            ready_at_ns: 0,
        }
    }

    /// Has the namespace identified again, as after a notice. The controller's count only increases.
    pub(super) fn request_refresh(&mut self) {
        self.namespace_changes = self.namespace_changes.wrapping_sub(1);
    }
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Whether a reset has deleted the queue on the controller.
    pub(super) fn was_reset(&self, admin: &AdminGuard<'_, B, H>) -> bool {
        self.lifecycle.resets != admin.resets()
    }

    /// Whether the queue exists on the controller, and knows of every change to its namespace.
    pub(super) fn is_up_to_date(&self) -> bool {
        let changes = self.controller.namespace_changes.load(Ordering::Relaxed);
        self.lifecycle.step == Step::Ready && self.lifecycle.namespace_changes == changes
    }

    /// Starts the creation afresh, after a reset that has ended.
    ///
    /// # Errors
    /// If the reset is one of several that have interrupted the creation, or was caused by it.
    #[inline(never)]
    pub(super) fn restart(&mut self, admin: &AdminGuard<'_, B, H>) -> Result<(), Error> {
        let old = &self.lifecycle;
        let error = admin.interruption(&old.ticket);
        let interruptions =
            if old.step < Step::Ready { old.interruptions.saturating_add(1) } else { 0 };
        self.lifecycle = Lifecycle { interruptions, ..Lifecycle::new(admin.resets()) };
        self.queues.clear();
        (self.free_sqes, self.unreleased_cqes) = (self.capacity, 0);
        let may_go_on = error == INTERRUPTED && interruptions < MAX_INTERRUPTIONS;
        if interruptions == 0 || may_go_on { Ok(()) } else { Err(error) }
    }

    /// Creates the queue for the first time.
    #[inline(never)]
    pub(super) fn create(&mut self) -> Result<(), Error> {
        self.queues.clear();
        self.controller.block_on(|admin| {
            if self.was_reset(admin) {
                self.restart(admin)?;
            }
            let outcome = self.poll_lifecycle(admin);
            self.mark_stale();
            if self.is_up_to_date() {
                self.mark_healthy();
            }
            outcome
        })
    }

    /// Takes the steps that are possible now. It is ready when the queue exists and no Identify
    /// command is in flight. The controller must be settled, and not have been reset since
    /// [`restart`](Self::restart).
    ///
    /// # Errors
    /// If the controller refuses the queue or has failed, or the namespace can no longer be used.
    #[inline(never)]
    pub(super) fn poll_lifecycle(
        &mut self,
        admin: &mut AdminGuard<'_, B, H>,
    ) -> Poll<Result<(), Error>> {
        if self.lifecycle.step == Step::Ready && !self.is_up_to_date() {
            self.lifecycle.step = Step::Refresh;
        }
        while self.lifecycle.step != Step::Ready {
            ready!(self.poll_step(admin))?;
        }
        Poll::Ready(Ok(()))
    }

    #[inline(never)]
    fn poll_step(&mut self, admin: &mut AdminGuard<'_, B, H>) -> Poll<Result<(), Error>> {
        let (controller, qid, command) = (self.controller, self.qid, self.step_command());
        let identify_data = self.identify_data();
        let lifecycle = &mut self.lifecycle;
        let step = lifecycle.step;
        if step == Step::Delay {
            if controller.now_ns() < lifecycle.ready_at_ns {
                return Poll::Pending;
            }
            lifecycle.step = Step::Ready;
            return Poll::Ready(Ok(()));
        }
        if command.opcode == admin::IDENTIFY && !lifecycle.ticket.is_submitted() {
            lifecycle.namespace_changes = controller.namespace_changes.load(Ordering::Relaxed);
        }
        let outcome =
            ready!(admin.poll_command(&mut lifecycle.ticket, &command, Sender::Queue(qid)));
        if command.opcode == admin::IDENTIFY {
            lifecycle.step = if step == Step::Identify { Step::CreateCq } else { Step::Ready };
            #[allow(unsafe_code, reason = "parses DMA memory in place, to keep it off the stack")]
            // SAFETY: the command has completed, and the next that uses the page is sent only
            // after this borrow has ended.
            let data = outcome.map(|_| unsafe { identify_data.as_bytes() });
            return Poll::Ready(self.namespace.refresh(data));
        }
        outcome?;
        lifecycle.step = if step == Step::CreateCq { Step::CreateSq } else { Step::Delay };
        if controller.quirks().contains(Quirks::DELAY_AFTER_CREATE_QUEUE) {
            lifecycle.ready_at_ns = controller.now_ns() + DELAY_AFTER_CREATE_QUEUE_NS;
        }
        Poll::Ready(Ok(()))
    }

    fn identify_data(&self) -> DmaSlice {
        self.scratch.slice(0, IDENTIFY_BYTES)
    }

    fn step_command(&self) -> Command {
        let qid = u32::from(self.qid);
        let (opcode, (address, entries), options) = match self.lifecycle.step {
            Step::CreateCq => {
                let interrupts = |vector| u32::from(vector) << 16 | admin::QUEUE_INTERRUPTS;
                (
                    admin::CREATE_CQ,
                    self.queues.cq.base_and_entries(),
                    self.vector.map_or(0, interrupts),
                )
            }
            Step::CreateSq => {
                let needs_priority = self.controller.quirks().contains(Quirks::MEDIUM_PRIORITY);
                let priority = if needs_priority { SQ_MEDIUM_PRIORITY } else { 0 };
                (admin::CREATE_SQ, self.queues.sq.base_and_entries(), qid << 16 | priority)
            }
            _ => {
                let dptr = DataPointer::prp(self.identify_data().address, 0);
                return Command { dptr, ..self.namespace.refresh_command() };
            }
        };
        let command = Command { dptr: DataPointer::prp(address, 0), ..Command::new(opcode, 0) };
        command.with_dwords((entries - 1) << 16 | qid, options | admin::QUEUE_CONTIGUOUS)
    }

    /// Deletes the queue if it still exists, which also aborts its commands. This blocks. Returns
    /// whether the controller has stopped accessing the memory of the queue and its commands.
    #[inline(never)]
    pub(super) fn delete(&mut self) -> bool {
        if !self.is_deleted {
            let mut ticket = Ticket::default();
            self.controller.block_on(|admin| self.poll_deletion(admin, &mut ticket));
        }
        let mut admin = self.controller.lock_when_settled();
        if !core::mem::replace(&mut self.is_deleted, true) {
            admin.free_queue_id(self.qid);
        }
        if !admin.is_quiesced() {
            self.memory.leak();
        }
        admin.is_quiesced()
    }

    /// Undoes the steps of the creation in reverse order. It is ready when the queue no longer
    /// exists, or when a reset that deletes it has been started.
    fn poll_deletion(&mut self, admin: &mut AdminGuard<'_, B, H>, ticket: &mut Ticket) -> Poll<()> {
        if self.was_reset(admin) {
            return Poll::Ready(());
        }
        if self.lifecycle.ticket.is_submitted() {
            // If this fails, the step is not counted as taken, and so is not undone.
            _ = ready!(self.poll_step(admin));
        }
        loop {
            let (opcode, previous) = match self.lifecycle.step {
                Step::Identify | Step::CreateCq => return Poll::Ready(()),
                Step::CreateSq => (admin::DELETE_CQ, Step::CreateCq),
                _ => (admin::DELETE_SQ, Step::CreateSq),
            };
            let command = Command::new(opcode, 0).with_dwords(self.qid.into(), 0);
            if ready!(admin.poll_command(ticket, &command, Sender::Queue(self.qid))).is_err() {
                // A reset is the only other way to delete the queue.
                admin.start_reset();
                return Poll::Ready(());
            }
            self.lifecycle.step = previous;
        }
    }
}
