//! The admin queue, and the resets that end every trouble. One thread at a time holds them.

use core::sync::atomic::Ordering;
use core::time::Duration;

use blkring_core::{Error, ErrorKind};
use spin::mutex::SpinMutexGuard;

use super::Controller;
use super::queues::QueueIds;
use super::registers::VANISHED;
use crate::hal::{Hal, wait_for};
use crate::nvme::Bus;
use crate::nvme::data_pointer::prps;
use crate::nvme::dma::{Dma, DmaMemory};
use crate::nvme::rings::{Posted, Rings};
use crate::nvme::spec::Command;

const NO_ANSWER: Error = Error::new(ErrorKind::TimedOut, &"an admin command timed out");
const SHUT_DOWN: Error = Error::new(ErrorKind::Gone, &"the controller has been shut down");
/// How often the status register is read while an admin command is awaited.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Why the controller will take no more commands.
#[derive(Clone, Copy)]
pub(in crate::nvme) struct Failure {
    pub(in crate::nvme) error: Error,
    /// Whether it is certain to touch no memory any more.
    pub(in crate::nvme) has_let_go: bool,
}

pub(super) struct AdminQueue {
    rings: Rings,
    /// The data of commands that need no more than a page.
    data: Dma,
    last_cid: u16,
    /// False while a reset is under way: a command that fails then must not start another.
    is_started: bool,
    failure: Option<Failure>,
    pub(super) ids: QueueIds,
}

impl AdminQueue {
    pub(super) fn new(rings: Rings, data: Dma) -> Self {
        Self {
            rings,
            data,
            last_cid: 0,
            is_started: false,
            failure: None,
            ids: QueueIds::default(),
        }
    }
}

/// The controller, with its lock held.
pub(in crate::nvme) struct Admin<'c, B: Bus, H: Hal> {
    pub(super) controller: &'c Controller<B, H>,
    pub(super) queue: SpinMutexGuard<'c, AdminQueue>,
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Whoever holds the lock lets go within the admin time-out and that of a reset.
    pub(in crate::nvme) fn lock(&self) -> Admin<'_, B, H> {
        loop {
            match self.try_lock() {
                Some(admin) => return admin,
                None => self.hal.pause(),
            }
        }
    }

    pub(in crate::nvme) fn try_lock(&self) -> Option<Admin<'_, B, H>> {
        Some(Admin { controller: self, queue: self.admin.try_lock()? })
    }

    /// Runs any admin command, and returns dwords 0 and 1 of its completion. The driver sets the
    /// command id and, unless `data` is empty, the data pointer. `data` is copied there and back.
    ///
    /// # Errors
    /// The controller's status; `TooLarge` if `data` exceeds MDTS or 2 MiB; `TimedOut`, after a
    /// reset, if the command takes longer than `timeout`.
    ///
    /// # Safety
    /// The command makes the controller touch no memory but `data`, and leaves alone the queues,
    /// their doorbells, and the format of every namespace that has a queue. After a change of
    /// format, no earlier [`Namespace`](crate::nvme::Namespace) of it is given to [`queue`](Self::queue).
    pub unsafe fn admin(
        &self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64, Error> {
        self.lock().transfer(command, data, timeout)
    }
}

impl<B: Bus, H: Hal> Admin<'_, B, H> {
    pub(in crate::nvme) fn epoch(&self) -> u32 {
        self.controller.epoch.load(Ordering::Relaxed)
    }

    pub(in crate::nvme) fn failure(&self) -> Option<Failure> {
        self.queue.failure
    }

    /// Whether the controller has finished with the memory of the queues of earlier epochs.
    pub(in crate::nvme) fn has_let_go(&self) -> bool {
        self.failure().is_none_or(|failure| failure.has_let_go)
    }

    /// Runs a command that has no data, or whose data pointer is set.
    pub(super) fn run(&mut self, command: Command) -> Result<u64, Error> {
        self.run_within(command, self.controller.config.admin_timeout)
    }

    pub(super) fn transfer(
        &mut self,
        mut command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64, Error> {
        const LIST_BYTES: usize = 4096;
        let (controller, len) = (self.controller, data.len());
        let page = controller.page_bytes();
        if len as u64 > controller.max_transfer_bytes.min(2 << 20) {
            return Err(Error::new(ErrorKind::TooLarge, &"the data exceeds the largest transfer"));
        }
        let (mut memory, bounce, list) = if len <= self.queue.data.len {
            (None, self.queue.data, self.queue.data)
        } else {
            let (memory, [bounce, list]) =
                DmaMemory::new(&controller.hal, page, [len, LIST_BYTES])?;
            (Some(memory), bounce, list)
        };
        self.usable()?;
        if len > 0 {
            bounce.write(0, data);
            command.dptr = prps([(bounce.address, len)].into_iter(), page as u64 - 1, list);
        }
        let result = self.run_within(command, timeout).inspect(|_| bounce.read(data));
        if let Some(memory) = memory.as_mut().filter(|_| !self.has_let_go()) {
            memory.leak();
        }
        result
    }

    /// Reads the status register, and resets a controller that has stopped working.
    pub(in crate::nvme) fn check(&mut self) {
        if self.usable().is_ok()
            && let Err(error) = self.controller.registers.check()
        {
            self.recover_from(error);
        }
    }

    /// Takes the controller from any state to having only its admin queue.
    pub(super) fn start(&mut self) -> Result<(), Error> {
        let Controller { registers, hal, .. } = self.controller;
        let started = registers.disable(hal).and_then(|()| {
            self.queue.rings.clear();
            registers.enable(hal, &self.queue.rings)
        });
        started.inspect_err(|&error| self.give_up(error))
    }

    pub(in crate::nvme) fn reset(&mut self) -> Result<(), Error> {
        self.usable()?;
        self.queue.is_started = false;
        // Queues stop ringing at once. They learn the outcome when they get the lock.
        self.next_epoch();
        self.start()?;
        let shadow_doorbells =
            self.prepare_for_queues().inspect_err(|&error| self.give_up(error))?;
        if shadow_doorbells != self.controller.config.shadow_doorbells {
            self.give_up(Error::new(
                ErrorKind::Protocol,
                &"a reset took the shadow doorbells away",
            ));
        }
        self.usable()
    }

    pub(super) fn set_started(&mut self) {
        self.queue.is_started = true;
    }

    pub(super) fn shut_down(&mut self) -> Result<(), Error> {
        self.usable()?;
        let Controller { registers, hal, config, shutdown_timeout, .. } = self.controller;
        let result = registers.shut_down(hal, *shutdown_timeout);
        // After a reset it may no longer be ready to lose power (Base 3.6.1). So it gets one only
        // if it could still reach memory: through a queue that was forgotten, or shadow doorbells.
        if result.is_ok() && self.queue.ids.are_all_free() && !config.shadow_doorbells {
            self.record(Failure { error: SHUT_DOWN, has_let_go: true });
        } else {
            self.give_up(SHUT_DOWN);
        }
        result
    }

    fn usable(&self) -> Result<(), Error> {
        self.failure().map_or(Ok(()), |failure| Err(failure.error))
    }

    fn next_epoch(&mut self) {
        self.controller.epoch.store(self.epoch().wrapping_add(1), Ordering::Relaxed);
    }

    fn run_within(&mut self, mut command: Command, timeout: Duration) -> Result<u64, Error> {
        self.usable()?;
        // All ones is reserved.
        self.queue.last_cid = (self.queue.last_cid + 1) % u16::MAX;
        command.cid = self.queue.last_cid.into();
        self.queue.rings.vacant(1)[0].set(command);
        self.queue.rings.fill(1);
        self.queue.rings.ring_tail(self.controller.bus());
        self.await_completion(timeout).inspect_err(|&error| self.recover_from(error))?
    }

    /// The command's own outcome, inside that of waiting for it.
    fn await_completion(&mut self, timeout: Duration) -> Result<Result<u64, Error>, Error> {
        let Controller { registers, hal, .. } = self.controller;
        let AdminQueue { rings, last_cid, .. } = &mut *self.queue;
        let mut last_check = hal.now();
        let outcome = |posted: Posted<'_>| posted.status().check().map(|()| posted.result());
        let look = || {
            let (unread, phase) = rings.unread();
            if let Some(posted) = unread[0].posted(phase) {
                let outcome = (posted.cid() == *last_cid).then(|| outcome(posted));
                rings.consume(1);
                rings.ring_head(&registers.bus);
                return outcome.map(Ok);
            }
            if hal.now().saturating_sub(last_check) < CHECK_INTERVAL {
                return None;
            }
            last_check = hal.now();
            registers.check().err().map(Err)
        };
        wait_for(hal, timeout, look).unwrap_or(Err(NO_ANSWER))
    }

    fn recover_from(&mut self, error: Error) {
        if self.queue.is_started {
            // If it fails, the failure is recorded for everyone.
            _ = self.reset();
        } else {
            self.give_up(error);
        }
    }

    /// Stops the controller by any means, for good.
    fn give_up(&mut self, error: Error) {
        if self.failure().is_some() {
            return;
        }
        let Controller { registers, hal, .. } = self.controller;
        let has_let_go = match registers.disable(hal) {
            Ok(()) => true,
            Err(why) => registers.bus.isolate() || why == VANISHED,
        };
        self.record(Failure { error, has_let_go });
    }

    fn record(&mut self, failure: Failure) {
        self.queue.failure = Some(failure);
        self.next_epoch();
    }
}
