//! Admin commands that the caller waits for.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};
use spin::mutex::SpinMutexGuard;

use super::admin::{INTERRUPTED, Sender, Ticket};
use super::state::nanoseconds;
use super::{Controller, Page};
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::PageReader;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::data_pointer::prps;
use crate::nvme::pcie::dma::{DmaMemory, DmaSlice};
use crate::nvme::spec::{Command, DataPointer, admin};

/// How many resets in a row may interrupt an operation before it fails.
pub(in crate::nvme::pcie) const MAX_INTERRUPTIONS: u8 = 3;

/// The right to send blocking commands, which run one at a time. No poll ever needs it.
pub(super) struct BlockingAdmin<'c, B: Bus, H: Hal> {
    pub(super) controller: &'c Controller<B, H>,
    /// The bounce buffer for commands with at most 4 KiB of data.
    page: DmaSlice,
    _lock: SpinMutexGuard<'c, ()>,
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Waits for the blocking command of any other thread, which has a deadline.
    #[inline(never)]
    pub(super) fn blocking(&self) -> BlockingAdmin<'_, B, H> {
        loop {
            match self.blocking_lock.try_lock() {
                Some(_lock) => {
                    return BlockingAdmin {
                        controller: self,
                        page: self.page(Page::Bounce),
                        _lock,
                    };
                }
                None => self.hal.pause(),
            }
        }
    }

    /// Runs any admin command, and returns dwords 0 and 1 of its completion. The driver sets the
    /// command id and, unless `data` is empty, the data pointer. `data` is copied to a bounce
    /// buffer before the command, and back after it succeeds.
    ///
    /// # Errors
    /// The controller's status; `TooLarge` if `data` exceeds MDTS or 2 MiB; `TimedOut`, after a
    /// reset, if the command takes longer than `timeout`; `Aborted` if the controller is reset for
    /// another reason meanwhile.
    ///
    /// # Safety
    /// The command must not make the controller access any memory other than `data`. It must not
    /// change the queues, their doorbells, or the format of a namespace that has a queue.
    #[allow(unsafe_code, reason = "an arbitrary admin command can start DMA to any address")]
    pub unsafe fn admin(
        &self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64, Error> {
        self.blocking().run_with_data(command, data, timeout)
    }

    /// Allocates a bounce buffer of `len` bytes, and returns it with the PRPs that describe it.
    pub(super) fn allocate_admin_data(
        &self,
        len: usize,
    ) -> Result<(DmaMemory, DmaSlice, DataPointer), Error> {
        if len as u64 > self.max_admin_bytes.into() {
            let detail = &"the admin command's data exceeds MDTS or 2 MiB";
            return Err(Error::new(ErrorKind::TooLarge, detail));
        }
        let page_bytes = self.page_bytes();
        let list_bytes = if len > page_bytes { 4096 } else { 0 };
        let (memory, [data, list]) = DmaMemory::new(&self.hal, page_bytes, [len, list_bytes])?;
        Ok((memory, data, prps([(data.address, len)].into_iter(), page_bytes as u64 - 1, list)))
    }
}

impl<B: Bus, H: Hal> BlockingAdmin<'_, B, H> {
    /// Runs a command that has no data, or whose data pointer is set.
    #[inline(never)]
    pub(super) fn run(&mut self, command: &Command, timeout: Duration) -> Result<u64, Error> {
        let (mut ticket, sender) = (Ticket::default(), Sender::Blocking(nanoseconds(timeout)));
        let only_reads = matches!(command.opcode, admin::IDENTIFY | admin::GET_LOG_PAGE);
        let mut interruptions = 0;
        loop {
            match self.controller.block_on(|admin| admin.poll_command(&mut ticket, command, sender))
            {
                Err(error) if error == INTERRUPTED && only_reads => interruptions += 1,
                outcome => return outcome,
            }
            if interruptions == MAX_INTERRUPTIONS {
                return Err(INTERRUPTED);
            }
        }
    }

    pub(super) fn run_with_data(
        &mut self,
        mut command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64, Error> {
        let (mut memory, bounce, dptr) = if data.len() <= self.page.len {
            (None, self.page, DataPointer::prp(self.page.address, 0))
        } else {
            let (memory, bounce, dptr) = self.controller.allocate_admin_data(data.len())?;
            (Some(memory), bounce, dptr)
        };
        if !data.is_empty() {
            bounce.write(0, data);
            command.dptr = dptr;
        }
        let outcome = self.run(&command, timeout).inspect(|_| bounce.read(data));
        if let Some(memory) = &mut memory
            && outcome.is_err()
            && !self.controller.lock_when_settled().is_quiesced()
        {
            memory.leak();
        }
        outcome
    }
}

impl<B: Bus, H: Hal> PageReader for BlockingAdmin<'_, B, H> {
    fn read_page(&mut self, mut command: Command) -> Result<&[u8], Error> {
        self.page.zero();
        command.dptr = DataPointer::prp(self.page.address, 0);
        self.run(&command, self.controller.config.admin_timeout)?;
        #[allow(unsafe_code, reason = "parses DMA memory in place, to keep it off the stack")]
        // SAFETY: the command has completed, and the next that uses the page needs `&mut self`.
        Ok(unsafe { self.page.as_bytes() })
    }

    fn min_page_bytes(&self) -> u32 {
        self.controller.page_bytes() as u32
    }

    fn quirks(&self) -> Quirks {
        self.controller.quirks()
    }
}
