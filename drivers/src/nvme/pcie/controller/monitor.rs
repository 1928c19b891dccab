//! Turns the controller's asynchronous events into [`Event`]s for a program.
//!
//! A notice says only that some namespace has changed. The monitor then scans the namespaces in
//! ascending order, and compares each with what it saw before. So no change is lost to a full log
//! or to a reset, and a kernel that wants no events links none of this.

use core::fmt;
use core::sync::atomic::Ordering;
use core::task::Poll;

use blkring_core::{Buffer, Error, ErrorKind};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Controller, PendingAdmin};
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::{Event, reported_capacity};
use crate::nvme::pcie::Bus;
use crate::nvme::spec::{Command, IDENTIFY_BYTES, cns, csi, version};

/// How many namespaces a monitor follows.
const MAX_NAMESPACES: usize = 1024;
/// The least time between two reads of the health log. Each read unmasks the event, which a
/// controller may raise again at once for as long as its condition lasts.
const HEALTH_INTERVAL_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct KnownNamespace {
    id: U32,
    capacity: U64,
}

/// The command that the monitor is running.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Idle,
    /// Reads the health log. The event stood for `warning`, which may have cleared since.
    Health {
        warning: u8,
    },
    /// Finds the first active namespace above an id.
    List {
        above: u32,
    },
    Identify {
        id: u32,
    },
}

/// Reports the changes in a controller's namespaces and health. [`Controller::events`] creates it.
///
/// Dropping it while it has an admin command in flight blocks until that has ended.
pub struct EventMonitor<'c, B: Bus, H: Hal> {
    admin: PendingAdmin<'c, B, H>,
    step: Step,
    /// An array of `KnownNamespace`, in ascending order of id.
    known: Buffer,
    known_count: usize,
    /// How many more namespaces the scan may identify, so that an endless list cannot prolong it.
    scan_budget: usize,
    /// The controller's counters when they were last acted on.
    namespace_changes: u32,
    health_events: Option<u32>,
    next_health_ns: u64,
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Creates a monitor that reports each change from now on, and any health warning that is
    /// already set. This call blocks while it identifies the active namespaces. Any number of
    /// monitors may exist, and each sees every change.
    ///
    /// # Errors
    /// If there is no memory, an admin command times out, or the controller has failed. `Busy` if
    /// four polled admin commands are outstanding.
    pub fn events(&self) -> Result<EventMonitor<'_, B, H>, Error> {
        let timeout = self.config.admin_timeout;
        let mut monitor = EventMonitor {
            admin: PendingAdmin::new(self, Command::health_log(), IDENTIFY_BYTES, timeout)?,
            step: Step::Idle,
            known: self.hal.alloc(MAX_NAMESPACES * size_of::<KnownNamespace>(), 4)?,
            known_count: 0,
            scan_budget: 0,
            namespace_changes: 0,
            health_events: None,
            next_health_ns: 0,
        };
        monitor.start_scan(self.namespace_changes());
        while monitor.step != Step::Idle {
            if monitor.advance()?.is_pending() {
                self.hal.pause();
            }
        }
        Ok(monitor)
    }

    /// A counter that changes whenever a namespace may have changed. This call never blocks.
    #[doc(hidden)]
    pub fn namespace_changes(&self) -> u32 {
        if self.has_work() {
            drop(self.try_lock());
        }
        self.namespace_changes.load(Ordering::Relaxed)
    }
}

impl<B: Bus, H: Hal> EventMonitor<'_, B, H> {
    /// Returns the next event, if one is ready. It never blocks. Finding out what has changed takes
    /// a few admin commands, and so a few polls. While nothing happens, a poll reads no register
    /// and takes no lock.
    ///
    /// # Errors
    /// If an admin command times out, after which polling may go on, or the controller has failed.
    pub fn poll(&mut self) -> Result<Option<Event>, Error> {
        if self.step == Step::Idle {
            self.start_next();
        }
        while self.step != Step::Idle {
            match self.advance() {
                Ok(Poll::Ready(None)) => {}
                Ok(Poll::Ready(event)) => return Ok(event),
                Ok(Poll::Pending) => break,
                // The command is sent again by the next poll.
                Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::Aborted) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn start_next(&mut self) {
        let controller = self.admin.controller;
        let namespace_changes = controller.namespace_changes();
        let health_events = controller.health_events.load(Ordering::Relaxed);
        if Some(health_events) != self.health_events && controller.now_ns() >= self.next_health_ns {
            let warning =
                self.health_events.replace(health_events).map_or(0, |_| health_events as u8);
            self.next_health_ns = controller.now_ns().saturating_add(HEALTH_INTERVAL_NS);
            self.start(Step::Health { warning });
        } else if namespace_changes != self.namespace_changes {
            self.start_scan(namespace_changes);
        }
    }

    fn start_scan(&mut self, namespace_changes: u32) {
        let controller = self.admin.controller;
        (self.namespace_changes, self.scan_budget) = (namespace_changes, 2 * MAX_NAMESPACES);
        // A controller without the list of namespaces is also too old to report changes.
        if controller.registers.version >= version(1, 1)
            && !controller.quirks().contains(Quirks::IDENTIFY_CNS)
        {
            self.start(Step::List { above: 0 });
        }
    }

    fn start(&mut self, step: Step) {
        self.step = step;
        self.admin.replace(match step {
            Step::Idle => return,
            Step::Health { .. } => Command::health_log(),
            Step::List { above } => Command::identify(cns::ACTIVE_NAMESPACES, csi::NVM, above),
            Step::Identify { id } => Command::identify(cns::NAMESPACE, csi::NVM, id),
        });
    }

    /// Polls the step's command. Once that has completed, starts the next step.
    fn advance(&mut self) -> Result<Poll<Option<Event>>, Error> {
        let Poll::Ready(outcome) = self.admin.poll() else { return Ok(Poll::Pending) };
        if let Err(error) = outcome
            && error.status().is_none()
        {
            self.start(self.step);
            return Err(error);
        }
        // If the controller has failed the command, this is empty.
        let data = self.admin.data();
        let (event, next) = match self.step {
            Step::Idle => (None, Step::Idle),
            Step::Health { warning } => {
                let critical_warning =
                    data.first().copied().filter(|&bits| bits != 0).unwrap_or(warning);
                let event = Event::HealthWarning { critical_warning };
                ((critical_warning != 0).then_some(event), Step::Idle)
            }
            Step::List { above } => {
                let listed = data.first_chunk().map(|&bytes| u32::from_le_bytes(bytes));
                // A namespace that was detached is no longer listed, so the known ones are visited too.
                let known = self.known().iter().map(|known| known.id.get()).find(|&id| id > above);
                let next = listed.filter(|&id| id > above).into_iter().chain(known).min();
                (None, next.map_or(Step::Idle, |id| Step::Identify { id }))
            }
            Step::Identify { id } => {
                let capacity = reported_capacity(outcome.map(|_| data));
                self.scan_budget -= 1;
                let next =
                    if self.scan_budget == 0 { Step::Idle } else { Step::List { above: id } };
                (capacity.and_then(|capacity| self.record(id, capacity)), next)
            }
        };
        self.start(next);
        Ok(Poll::Ready(event))
    }

    fn table(&mut self) -> &mut [KnownNamespace] {
        <[KnownNamespace]>::mut_from_bytes(&mut self.known).unwrap_or_default()
    }

    fn known(&mut self) -> &[KnownNamespace] {
        let count = self.known_count;
        &self.table()[..count]
    }

    /// Stores a namespace's size, which is 0 if it is inactive, and returns the change.
    fn record(&mut self, id: u32, capacity: u64) -> Option<Event> {
        let position = self.known().binary_search_by_key(&id, |known| known.id.get());
        let (count, table) = (self.known_count, self.table());
        match position {
            Ok(index) if capacity == 0 => {
                table.copy_within(index + 1..count, index);
                self.known_count -= 1;
                Some(Event::NamespaceDetached { id })
            }
            Ok(index) => {
                let old = core::mem::replace(&mut table[index].capacity, capacity.into());
                (old != capacity).then_some(Event::NamespaceResized { id, capacity })
            }
            Err(index) if capacity != 0 && count < table.len() => {
                table.copy_within(index..count, index + 1);
                table[index] = KnownNamespace { id: id.into(), capacity: capacity.into() };
                self.known_count += 1;
                Some(Event::NamespaceAttached { id, capacity })
            }
            Err(_) => None,
        }
    }
}

impl<B: Bus, H: Hal> fmt::Debug for EventMonitor<'_, B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventMonitor")
            .field("namespaces", &self.known_count)
            .finish_non_exhaustive()
    }
}
