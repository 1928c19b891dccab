//! The admin queue, and controller reset and shutdown. One lock serialises all of them.

use core::sync::atomic::Ordering;
use core::time::Duration;

use blkring_core::{Error, ErrorKind};
use spin::mutex::SpinMutexGuard;

use super::Controller;
use super::queues::QueueIds;
use super::registers::GONE;
use crate::hal::{Hal, wait_for};
use crate::nvme::commands::AdminQueue;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::data_pointer::prps;
use crate::nvme::pcie::dma::{DmaMemory, DmaSlice};
use crate::nvme::pcie::queue_pair::QueuePair;
use crate::nvme::spec::{Command, Status};

const ADMIN_TIMED_OUT: Error =
    Error::new(ErrorKind::TimedOut, &"timed out waiting for an admin command to complete");
const SHUT_DOWN: Error = Error::new(ErrorKind::Gone, &"the controller has been shut down");
/// How often CSTS is read while waiting for an admin command.
const STATUS_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The reason why the controller permanently accepts no more commands.
#[derive(Clone, Copy)]
pub(in crate::nvme::pcie) struct Failure {
    pub(in crate::nvme::pcie) error: Error,
    /// Whether the controller is known to have stopped all DMA.
    pub(in crate::nvme::pcie) is_quiesced: bool,
}

pub(super) struct AdminState {
    queues: QueuePair,
    /// A bounce buffer for commands with at most 4 KiB of data.
    data: DmaSlice,
    last_cid: u16,
    /// False during initialisation and reset. A command that times out then fails the controller
    /// instead of starting another reset.
    is_started: bool,
    failure: Option<Failure>,
    pub(super) ids: QueueIds,
}

impl AdminState {
    pub(super) fn new(queues: QueuePair, data: DmaSlice) -> Self {
        Self {
            queues,
            data,
            last_cid: 0,
            is_started: false,
            failure: None,
            ids: QueueIds::default(),
        }
    }
}

/// Exclusive access to the admin queue and to the controller's state.
pub(in crate::nvme::pcie) struct AdminGuard<'c, B: Bus, H: Hal> {
    pub(super) controller: &'c Controller<B, H>,
    pub(super) state: SpinMutexGuard<'c, AdminState>,
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Spins until the lock is free. Every wait under the lock has a deadline (the admin time-out,
    /// or that of a reset), so this wait is bounded too.
    pub(in crate::nvme::pcie) fn lock(&self) -> AdminGuard<'_, B, H> {
        loop {
            match self.try_lock() {
                Some(admin) => return admin,
                None => self.hal.pause(),
            }
        }
    }

    pub(in crate::nvme::pcie) fn try_lock(&self) -> Option<AdminGuard<'_, B, H>> {
        Some(AdminGuard { controller: self, state: self.admin.try_lock()? })
    }

    /// Runs any admin command, and returns dwords 0 and 1 of its completion. The driver sets the
    /// command id and, unless `data` is empty, the data pointer. `data` is copied to a bounce
    /// buffer before the command, and back after it succeeds.
    ///
    /// # Errors
    /// The controller's status; `TooLarge` if `data` exceeds MDTS or 2 MiB; `TimedOut`, after a
    /// reset, if the command takes longer than `timeout`.
    ///
    /// # Safety
    /// The command must not make the controller access any memory other than `data`. It must not
    /// change the queues, their doorbells, or the format of a namespace that has a queue. After a
    /// namespace is reformatted, no [`Namespace`](crate::nvme::Namespace) identified earlier may be
    /// passed to [`queue`](Self::queue).
    #[allow(unsafe_code, reason = "an arbitrary admin command can start DMA to any address")]
    pub unsafe fn admin(
        &self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64, Error> {
        self.lock().run_with_data(command, data, timeout)
    }
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    pub(in crate::nvme::pcie) fn epoch(&self) -> u32 {
        self.controller.epoch.load(Ordering::Relaxed)
    }

    pub(in crate::nvme::pcie) fn failure(&self) -> Option<Failure> {
        self.state.failure
    }

    /// Whether the controller has stopped accessing the memory of queues from earlier epochs.
    pub(in crate::nvme::pcie) fn is_quiesced(&self) -> bool {
        self.failure().is_none_or(|failure| failure.is_quiesced)
    }

    /// Runs a command that has no data, or whose data pointer is set.
    pub(super) fn run(&mut self, command: Command) -> Result<u64, Error> {
        self.run_with_timeout(command, self.controller.config.admin_timeout)
    }

    pub(super) fn run_with_data(
        &mut self,
        mut command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64, Error> {
        const LIST_BYTES: usize = 4096;
        let (controller, len) = (self.controller, data.len());
        let page = controller.page_bytes();
        if len as u64 > controller.max_transfer_bytes.min(2 << 20) {
            return Err(Error::new(
                ErrorKind::TooLarge,
                &"the admin command's data exceeds MDTS or 2 MiB",
            ));
        }
        let (mut memory, bounce, list) = if len <= self.state.data.len {
            (None, self.state.data, self.state.data)
        } else {
            let (memory, [bounce, list]) =
                DmaMemory::new(&controller.hal, page, [len, LIST_BYTES])?;
            (Some(memory), bounce, list)
        };
        self.check_not_failed()?;
        if len > 0 {
            bounce.write(0, data);
            command.dptr = prps([(bounce.address, len)].into_iter(), page as u64 - 1, list);
        }
        let result = self.run_with_timeout(command, timeout).inspect(|_| bounce.read(data));
        if let Some(memory) = memory.as_mut().filter(|_| !self.is_quiesced()) {
            memory.leak();
        }
        result
    }

    /// Reads CSTS, and resets the controller if it has stopped working.
    pub(in crate::nvme::pcie) fn check_status(&mut self) {
        if self.check_not_failed().is_ok()
            && let Err(error) = self.controller.registers.check_status()
        {
            self.recover_from(error);
        }
    }

    /// Disables the controller, whatever its state, and enables it with only the admin queue.
    pub(super) fn start(&mut self) -> Result<(), Error> {
        let Controller { registers, hal, .. } = self.controller;
        let started = registers.disable(hal).and_then(|()| {
            self.state.queues.clear();
            registers.enable(hal, &self.state.queues)
        });
        started.inspect_err(|&error| self.fail_controller(error))
    }

    pub(in crate::nvme::pcie) fn reset(&mut self) -> Result<(), Error> {
        self.check_not_failed()?;
        self.state.is_started = false;
        // The new epoch makes I/O queues stop writing doorbells at their next poll. They learn the
        // outcome of the reset when they get the lock.
        self.next_epoch();
        self.start()?;
        let shadow_doorbells =
            self.prepare_for_queues().inspect_err(|&error| self.fail_controller(error))?;
        if shadow_doorbells != self.controller.config.shadow_doorbells {
            self.fail_controller(Error::new(
                ErrorKind::Protocol,
                &"the controller no longer accepts shadow doorbells after a reset",
            ));
        }
        self.check_not_failed()
    }

    pub(super) fn set_started(&mut self) {
        self.state.is_started = true;
    }

    pub(super) fn shut_down(&mut self) -> Result<(), Error> {
        self.check_not_failed()?;
        let Controller { registers, hal, config, shutdown_timeout, .. } = self.controller;
        let result = registers.shut_down(hal, *shutdown_timeout);
        // A reset after the shutdown may leave the controller no longer ready for power-off (Base
        // 3.6.1). So it is reset only if it could still access memory: if the shutdown failed, if a
        // queue was leaked, or if shadow doorbells are in use.
        if result.is_ok() && self.state.ids.are_all_free() && !config.shadow_doorbells {
            self.record_failure(Failure { error: SHUT_DOWN, is_quiesced: true });
        } else {
            self.fail_controller(SHUT_DOWN);
        }
        result
    }

    fn check_not_failed(&self) -> Result<(), Error> {
        self.failure().map_or(Ok(()), |failure| Err(failure.error))
    }

    fn next_epoch(&mut self) {
        self.controller.epoch.store(self.epoch().wrapping_add(1), Ordering::Relaxed);
    }

    fn run_with_timeout(&mut self, mut command: Command, timeout: Duration) -> Result<u64, Error> {
        self.check_not_failed()?;
        // The command id 0xffff is reserved.
        self.state.last_cid = (self.state.last_cid + 1) % u16::MAX;
        command.cid = self.state.last_cid.into();
        let sq = &mut self.state.queues.sq;
        sq.free_entries(1)[0].set(command);
        sq.advance_tail(1);
        sq.ring_doorbell(self.controller.bus());
        let (status, result) =
            self.await_completion(timeout).inspect_err(|&error| self.recover_from(error))?;
        status.check().map(|()| result)
    }

    /// Waits for the command that was submitted last, and returns its status and dwords 0 and 1.
    /// An error means that the command timed out or that the controller has stopped working.
    fn await_completion(&mut self, timeout: Duration) -> Result<(Status, u64), Error> {
        let Controller { registers, hal, .. } = self.controller;
        let AdminState { queues: QueuePair { cq, .. }, last_cid, .. } = &mut *self.state;
        let mut last_check = hal.now();
        let mut poll = || {
            let (slots, phase) = cq.pending_cqes();
            if let Some(cqe) = slots[0].posted(phase) {
                let completion = (cqe.cid() == *last_cid).then(|| (cqe.status(), cqe.result()));
                cq.advance_head(1);
                cq.ring_doorbell(&registers.bus);
                return Ok(completion);
            }
            if hal.now().saturating_sub(last_check) >= STATUS_CHECK_INTERVAL {
                last_check = hal.now();
                registers.check_status()?;
            }
            Ok(None)
        };
        wait_for(hal, timeout, || poll().transpose()).unwrap_or(Err(ADMIN_TIMED_OUT))
    }

    fn recover_from(&mut self, error: Error) {
        if self.state.is_started {
            // If the reset fails, that is recorded in `failure`, where every queue finds it.
            _ = self.reset();
        } else {
            self.fail_controller(error);
        }
    }

    /// Marks the controller as permanently failed. Its DMA is stopped by disabling it or, if that
    /// fails, by isolating it on the bus.
    fn fail_controller(&mut self, error: Error) {
        if self.failure().is_some() {
            return;
        }
        let Controller { registers, hal, .. } = self.controller;
        let is_quiesced = match registers.disable(hal) {
            Ok(()) => true,
            Err(cause) => registers.bus.isolate() || cause == GONE,
        };
        self.record_failure(Failure { error, is_quiesced });
    }

    fn record_failure(&mut self, failure: Failure) {
        self.state.failure = Some(failure);
        self.next_epoch();
    }
}

impl<B: Bus, H: Hal> AdminQueue for AdminGuard<'_, B, H> {
    fn execute(&mut self, command: Command, data: &mut [u8]) -> Result<u64, Error> {
        self.run_with_data(command, data, self.controller.config.admin_timeout)
    }

    fn min_page_bytes(&self) -> u32 {
        self.controller.page_bytes() as u32
    }
}
