//! The admin commands that create and delete I/O queues and abort their commands (Base 5.1 and 5.4
//! to 5.8).

use core::num::NonZeroU16;
use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::AdminGuard;
use super::registers::delay;
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::{optional, set_number_of_queues};
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::queue_pair::QueuePair;
use crate::nvme::spec::{Command, DataPointer, admin};

/// The number of I/O queues whose shadow doorbells fit in a 4 KiB page with the admin queue's.
const MAX_IO_QUEUES: usize = 511;
/// QPRIO in dword 11 of Create I/O Submission Queue.
const SQ_MEDIUM_PRIORITY: u32 = 2 << 1;
/// The wait that the quirk of the same name asks for.
const DELAY_AFTER_CREATE_QUEUE: Duration = Duration::from_micros(100);

/// A bitmap of the I/O queue ids in use. A queue keeps its id across a reset.
#[derive(Default)]
pub(super) struct QueueIds {
    in_use: [u64; MAX_IO_QUEUES / 64 + 1],
    highest: usize,
}

impl QueueIds {
    pub(super) fn are_all_free(&self) -> bool {
        self.in_use.iter().all(|&word| word == 0)
    }
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    /// Sets the number of I/O queues and configures shadow doorbells. Returns whether shadow
    /// doorbells are in use.
    pub(super) fn prepare_for_queues(&mut self) -> Result<bool, Error> {
        let controller = self.controller;
        let wanted = MAX_IO_QUEUES.min(controller.registers.doorbell_pairs() - 1);
        // `Registers::new` has checked that the BAR has doorbells for at least one I/O queue.
        let wanted = NonZeroU16::new(wanted as u16).unwrap_or(NonZeroU16::MIN);
        self.state.ids.highest = set_number_of_queues(self, wanted)?.into();

        let stride = controller.registers.capabilities.doorbell_stride_bytes();
        let max_shadowed_queues = (controller.page_bytes() / (2 * stride)).saturating_sub(1);
        let mut accepted = false;
        if controller.config.shadow_doorbells && max_shadowed_queues >= self.state.ids.highest {
            let pages = controller.shadow_pages;
            let dptr = DataPointer::prp(pages.values.address, pages.event_indices.address);
            let configure = Command { dptr, ..Command::new(admin::DOORBELL_BUFFER_CONFIG, 0) };
            accepted = optional(self.run(configure))?.is_some();
        }
        self.set_started();
        Ok(accepted)
    }

    pub(super) fn max_queues(&self) -> usize {
        self.state.ids.highest
    }

    pub(in crate::nvme::pcie) fn allocate_queue_id(&mut self) -> Result<u16, Error> {
        let QueueIds { in_use, highest } = &mut self.state.ids;
        let free = (1..=*highest).find(|id| in_use[id / 64] & 1 << (id % 64) == 0);
        let id =
            free.ok_or(Error::new(ErrorKind::Busy, &"all of the controller's queues are in use"))?;
        in_use[id / 64] |= 1 << (id % 64);
        Ok(id as u16)
    }

    pub(in crate::nvme::pcie) fn free_queue_id(&mut self, qid: u16) {
        self.state.ids.in_use[usize::from(qid / 64)] &= !(1 << (qid % 64));
    }

    /// Empties `queues` and creates both on the controller. After an error, neither exists there.
    pub(in crate::nvme::pcie) fn create_queue(
        &mut self,
        qid: u16,
        queues: &mut QueuePair,
        vector: Option<u16>,
    ) -> Result<(), Error> {
        let create = |opcode, (address, entries): (u64, u32), options: u32| Command {
            dptr: DataPointer::prp(address, 0),
            ..Command::new(opcode, 0).with_dwords(
                (entries - 1) << 16 | u32::from(qid),
                options | admin::QUEUE_CONTIGUOUS,
            )
        };
        let interrupts =
            vector.map_or(0, |vector| u32::from(vector) << 16 | admin::QUEUE_INTERRUPTS);
        let epoch = self.epoch();
        queues.clear();
        self.run(create(admin::CREATE_CQ, queues.cq.base_and_entries(), interrupts))?;
        let quirks = self.controller.quirks();
        let priority =
            if quirks.contains(Quirks::MEDIUM_PRIORITY) { SQ_MEDIUM_PRIORITY } else { 0 };
        let options = u32::from(qid) << 16 | priority;
        let created = self.run(create(admin::CREATE_SQ, queues.sq.base_and_entries(), options));
        if created.is_err() {
            self.delete(admin::DELETE_CQ, qid, epoch);
        } else if quirks.contains(Quirks::DELAY_AFTER_CREATE_QUEUE) {
            delay(&self.controller.hal, DELAY_AFTER_CREATE_QUEUE);
        }
        created.map(drop)
    }

    /// Deletes a queue pair that was created in `epoch`, which also aborts its commands.
    pub(in crate::nvme::pcie) fn delete_queue(&mut self, qid: u16, epoch: u32) {
        self.delete(admin::DELETE_SQ, qid, epoch);
        self.delete(admin::DELETE_CQ, qid, epoch);
    }

    /// Sends Abort for a command. Only that command's own completion shows whether it was aborted.
    pub(in crate::nvme::pcie) fn abort(&mut self, qid: u16, cid: u16) {
        let target = u32::from(cid) << 16 | u32::from(qid);
        _ = self.run(Command::new(admin::ABORT, 0).with_dwords(target, 0));
    }

    fn delete(&mut self, opcode: u8, qid: u16, epoch: u32) {
        let delete = Command::new(opcode, 0).with_dwords(qid.into(), 0);
        // If the epoch has changed, a reset has already deleted the queue. If the controller fails
        // the command, a reset is the only other way to delete it.
        if self.epoch() == epoch && self.run(delete).is_err() && self.epoch() == epoch {
            _ = self.reset();
        }
    }
}
