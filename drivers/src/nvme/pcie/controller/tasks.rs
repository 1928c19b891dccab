//! The admin commands that the driver sends of its own accord, one at a time: those that configure
//! a controller that has just been enabled, and those that answer its asynchronous events.

use core::num::NonZeroU16;
use core::sync::atomic::Ordering;
use core::task::Poll;

use blkring_core::{Error, ErrorKind};

use super::admin::{Sender, Ticket};
use super::queues::MAX_IO_QUEUES;
use super::reset::Phase;
use super::{AdminGuard, Page};
use crate::hal::Hal;
use crate::nvme::commands::{self, AsyncEvent};
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::dma::DmaSlice;
use crate::nvme::spec::{Command, DataPointer, IdentifyController, admin};

const SHADOW_REFUSED: Error = Error::new(
    ErrorKind::Protocol,
    &"the controller no longer accepts shadow doorbells after a reset",
);

const FEATURE_HOST_BEHAVIOR: u32 = 0x16;
/// In CTRATT: the controller has extended LBA formats, which the host must declare support for.
const EXTENDED_LBA_FORMATS: u32 = 1 << 15;

// Each task is a bit of a set. They run in this order.
const QUEUE_COUNT: u8 = 1 << 0;
const SHADOW_DOORBELLS: u8 = 1 << 1;
const HOST_BEHAVIOR: u8 = 1 << 2;
const EVENT_CONFIGURATION: u8 = 1 << 3;
const CHANGED_NAMESPACES: u8 = 1 << 4;

#[derive(Default)]
pub(super) struct Tasks {
    /// The tasks that follow each reset. There are none until the controller has been identified.
    configuration: u8,
    scheduled: u8,
    /// The task whose command `ticket` is for, or 0.
    current: u8,
    ticket: Ticket,
    /// The start of the Host Behavior Support structure: ACRE, ETDAS and LBAFEE.
    host_behavior: [u8; 3],
    events: u32,
}

impl Tasks {
    /// Chooses the configuration for a controller.
    pub(super) fn plan(&mut self, identity: &IdentifyController, shadow_doorbells: bool) {
        let has_retry_delays = identity.crdt.iter().any(|&time| time != 0);
        let has_extended_formats = identity.ctratt.get() & EXTENDED_LBA_FORMATS != 0;
        self.host_behavior = [has_retry_delays.into(), 0, has_extended_formats.into()];
        self.events = commands::wanted_events(identity);
        self.configuration = QUEUE_COUNT | EVENT_CONFIGURATION;
        if shadow_doorbells {
            self.configuration |= SHADOW_DOORBELLS;
        }
        if has_retry_delays || has_extended_formats {
            self.configuration |= HOST_BEHAVIOR;
        }
    }

    pub(super) fn schedule_configuration(&mut self) {
        self.scheduled = self.configuration;
    }

    pub(super) fn uses_shadow_doorbells(&self) -> bool {
        self.configuration & SHADOW_DOORBELLS != 0
    }

    pub(super) fn are_done(&self) -> bool {
        self.scheduled | self.current == 0
    }

    pub(super) fn clear(&mut self) {
        (self.scheduled, self.current, self.ticket) = (0, 0, Ticket::default());
    }

    fn start_next(&mut self, page: DmaSlice) {
        self.current = self.scheduled & self.scheduled.wrapping_neg();
        self.scheduled &= !self.current;
        if self.current == HOST_BEHAVIOR {
            page.zero();
            page.write(0, &self.host_behavior);
        }
    }
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    /// Finishes the current task if its command has completed, and starts the next.
    pub(super) fn run_tasks(&mut self) {
        while !self.state.tasks.are_done() {
            if self.state.tasks.current == 0 {
                self.state.tasks.start_next(self.controller.page(Page::TaskData));
            }
            let (command, mut ticket) = (self.task_command(), self.state.tasks.ticket);
            let outcome = self.poll_command(&mut ticket, &command, Sender::Task);
            self.state.tasks.ticket = ticket;
            let Poll::Ready(outcome) = outcome else { return };
            if let Err(error) = self.finish_task(outcome) {
                return self.fail(error);
            }
        }
        let state = &mut *self.state;
        if state.lifecycle.phase == Phase::Configuring {
            state.lifecycle.phase = Phase::Running;
            if state.tasks.configuration != 0 {
                state.lifecycle.is_started = true;
                self.request_event();
            }
        }
    }

    fn wanted_queues(&self) -> NonZeroU16 {
        let wanted = MAX_IO_QUEUES.min(self.controller.registers.doorbell_pairs() - 1);
        // `Registers::new` has checked that the BAR has doorbells for at least one I/O queue.
        NonZeroU16::new(wanted as u16).unwrap_or(NonZeroU16::MIN)
    }

    fn task_command(&self) -> Command {
        let tasks = &self.state.tasks;
        let dptr = DataPointer::prp(self.controller.page(Page::TaskData).address, 0);
        match tasks.current {
            QUEUE_COUNT => commands::request_queues(self.wanted_queues()),
            SHADOW_DOORBELLS => {
                let pages = self.controller.shadow_pages();
                let dptr = DataPointer::prp(pages.values.address, pages.event_indices.address);
                Command { dptr, ..Command::new(admin::DOORBELL_BUFFER_CONFIG, 0) }
            }
            HOST_BEHAVIOR => {
                let command = Command::new(admin::SET_FEATURES, 0);
                Command { dptr, ..command.with_dwords(FEATURE_HOST_BEHAVIOR, 0) }
            }
            EVENT_CONFIGURATION => commands::enable_events(tasks.events),
            _ => Command { dptr, ..commands::read_changed_namespaces() },
        }
    }

    /// An error fails the controller. The driver can do without most of these commands.
    fn finish_task(&mut self, outcome: Result<u64, Error>) -> Result<(), Error> {
        let (controller, wanted_queues) = (self.controller, self.wanted_queues());
        let state = &mut *self.state;
        let can_use_shadow_doorbells = match core::mem::take(&mut state.tasks.current) {
            QUEUE_COUNT => {
                state.ids.highest = commands::granted_queues(wanted_queues, outcome?);
                let stride = controller.registers.capabilities.doorbell_stride_bytes();
                (usize::from(state.ids.highest) + 1) * 2 * stride <= controller.page_bytes()
            }
            SHADOW_DOORBELLS => outcome.is_ok(),
            CHANGED_NAMESPACES => {
                // The controller gave no notice of changes between its last one and this command.
                // The list itself is not needed, because each queue identifies its own namespace.
                self.announce_namespace_change();
                return Ok(());
            }
            _ => true,
        };
        if state.tasks.uses_shadow_doorbells() && !can_use_shadow_doorbells {
            if state.lifecycle.is_started {
                return Err(SHADOW_REFUSED);
            }
            state.tasks.configuration &= !SHADOW_DOORBELLS;
            state.tasks.scheduled &= !SHADOW_DOORBELLS;
        }
        Ok(())
    }

    /// Acts on the completion of the Asynchronous Event Request, and sends the next.
    pub(super) fn handle_event(&mut self, result: u64) {
        match AsyncEvent::decode(result) {
            AsyncEvent::NamespaceChanged => {
                self.state.tasks.scheduled |= CHANGED_NAMESPACES;
                self.announce_namespace_change();
            }
            // The event stays masked until an `EventMonitor` or the program reads the health log.
            AsyncEvent::Health(warning) => self.announce_health_event(warning),
            AsyncEvent::Other => {}
        }
        self.request_event();
    }

    pub(super) fn announce_health_event(&self, warning: u8) {
        let events = &self.controller.health_events;
        let next_count = (events.load(Ordering::Relaxed) | 0xff).wrapping_add(1);
        events.store(next_count | u32::from(warning), Ordering::Relaxed);
    }
}
