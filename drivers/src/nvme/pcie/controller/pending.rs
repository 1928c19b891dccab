//! Admin commands that the caller polls.

use core::fmt;
use core::task::Poll;
use core::time::Duration;

use blkring_core::Error;

use super::admin::{Sender, Ticket};
use super::state::nanoseconds;
use super::{AdminGuard, Controller};
use crate::hal::Hal;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::dma::{DmaMemory, DmaSlice};
use crate::nvme::spec::Command;

/// An admin command from [`Controller::submit_admin`]. Dropping it while the controller is working
/// on the command blocks until that has ended.
#[must_use = "the command advances only while it is polled"]
pub struct PendingAdmin<'c, B: Bus, H: Hal> {
    pub(super) controller: &'c Controller<B, H>,
    command: Command,
    timeout_ns: u64,
    ticket: Ticket,
    outcome: Poll<Result<u64, Error>>,
    data: Option<(DmaMemory, DmaSlice)>,
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Starts any admin command, without waiting for it. The driver sets the command id and, unless
    /// `data` is empty, the data pointer, which describes a copy of `data` in memory from
    /// [`Hal::alloc`]. During a reset, the command is sent by the first poll after that.
    ///
    /// # Errors
    /// `TooLarge` if `data` exceeds MDTS or 2 MiB, and `Busy` if four polled commands are
    /// outstanding. Also if there is no memory, or the controller has failed.
    ///
    /// # Safety
    /// The same as for [`admin`](Self::admin).
    #[allow(unsafe_code, reason = "an arbitrary admin command can start DMA to any address")]
    pub unsafe fn submit_admin(
        &self,
        command: Command,
        data: &[u8],
        timeout: Duration,
    ) -> Result<PendingAdmin<'_, B, H>, Error> {
        let mut pending = PendingAdmin::new(self, command, data.len(), timeout)?;
        if let Some((_, bounce)) = &pending.data {
            bounce.write(0, data);
        }
        match pending.poll() {
            Poll::Ready(Err(error)) => Err(error),
            _ => Ok(pending),
        }
    }
}

impl<'c, B: Bus, H: Hal> PendingAdmin<'c, B, H> {
    /// A command with `len` bytes of data, which the first poll sends.
    pub(super) fn new(
        controller: &'c Controller<B, H>,
        mut command: Command,
        len: usize,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let mut data = None;
        if len > 0 {
            let (memory, bounce, dptr) = controller.allocate_admin_data(len)?;
            (data, command.dptr) = (Some((memory, bounce)), dptr);
        }
        let (timeout_ns, ticket) = (nanoseconds(timeout), Ticket::default());
        Ok(Self { controller, command, timeout_ns, ticket, outcome: Poll::Pending, data })
    }

    /// Reuses the memory for another command. The last one must have ended, or never been polled.
    pub(super) fn replace(&mut self, command: Command) {
        self.command = Command { dptr: self.command.dptr, ..command };
        self.outcome = Poll::Pending;
        if let Some((_, bounce)) = &self.data {
            bounce.zero();
        }
    }

    /// Advances the command, and any reset that it waits for. It never blocks. Once the command has
    /// ended, every call returns dwords 0 and 1 of its completion.
    ///
    /// # Errors
    /// Those of [`Controller::admin`], and `Busy` if the command could not be sent when it was
    /// submitted and four others are outstanding now.
    pub fn poll(&mut self) -> Poll<Result<u64, Error>> {
        if self.outcome.is_pending()
            && let Some(mut admin) = self.controller.try_lock().filter(AdminGuard::is_settled)
        {
            self.advance(&mut admin);
        }
        self.outcome
    }

    /// The command's data. It is empty until [`poll`](Self::poll) has returned success.
    #[allow(unsafe_code, reason = "lends DMA memory")]
    pub fn data(&self) -> &[u8] {
        match (&self.data, self.outcome) {
            // SAFETY: the command has completed, and only `replace` starts another.
            (Some((_, bounce)), Poll::Ready(Ok(_))) => unsafe { bounce.as_bytes() },
            _ => &[],
        }
    }

    fn advance(&mut self, admin: &mut AdminGuard<'_, B, H>) {
        let sender = Sender::Polled(self.timeout_ns);
        self.outcome = admin.poll_command(&mut self.ticket, &self.command, sender);
        if let Some((memory, _)) = self.data.as_mut().filter(|_| !admin.is_quiesced()) {
            memory.leak();
        }
    }
}

impl<B: Bus, H: Hal> Drop for PendingAdmin<'_, B, H> {
    fn drop(&mut self) {
        if self.ticket.is_submitted() {
            self.controller.block_on(|admin| {
                self.advance(admin);
                if self.ticket.is_submitted() { Poll::Pending } else { Poll::Ready(()) }
            });
        }
    }
}

impl<B: Bus, H: Hal> fmt::Debug for PendingAdmin<'_, B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingAdmin").field("outcome", &self.outcome).finish_non_exhaustive()
    }
}
