//! The admin commands that make, abort on and delete I/O queues (Base 5.1 and 5.4 to 5.8).

use blkring_core::{Error, ErrorKind};

use super::Admin;
use crate::hal::Hal;
use crate::nvme::Bus;
use crate::nvme::namespace::optional;
use crate::nvme::rings::Rings;
use crate::nvme::spec::{Command, DataPointer, admin};

/// As many as have their shadow doorbells in one page.
const MAX_IO_QUEUES: usize = 511;

/// Which I/O queue ids are taken. A queue keeps its id through a reset.
#[derive(Default)]
pub(super) struct QueueIds {
    taken: [u64; MAX_IO_QUEUES / 64 + 1],
    highest: usize,
}

impl QueueIds {
    pub(super) fn are_all_free(&self) -> bool {
        self.taken.iter().all(|&word| word == 0)
    }
}

impl<B: Bus, H: Hal> Admin<'_, B, H> {
    /// Asks for queues and offers shadow doorbells. Returns whether those were accepted.
    pub(super) fn prepare_for_queues(&mut self) -> Result<bool, Error> {
        let controller = self.controller;
        let wanted = MAX_IO_QUEUES.min(controller.registers.doorbell_pairs() - 1);
        let both_z = (wanted as u32 - 1) * 0x1_0001;
        let request =
            Command::new(admin::SET_FEATURES, 0).with_dwords(admin::FEATURE_QUEUE_COUNT, both_z);
        let granted = self.run(request)?;
        let granted = usize::from((granted as u16).min((granted >> 16) as u16)) + 1;
        self.queue.ids.highest = wanted.min(granted);

        let stride = controller.registers.capabilities.doorbell_stride_bytes();
        let shadowed = (controller.page_bytes() / (2 * stride)).saturating_sub(1);
        let mut accepted = false;
        if controller.config.shadow_doorbells && shadowed >= self.queue.ids.highest {
            let pages = controller.shadow_pages;
            let dptr = DataPointer::prp(pages.values.address, pages.event_indices.address);
            let offer = Command { dptr, ..Command::new(admin::DOORBELL_BUFFER_CONFIG, 0) };
            accepted = optional(self.run(offer))?.is_some();
        }
        self.set_started();
        Ok(accepted)
    }

    pub(super) fn max_queues(&self) -> usize {
        self.queue.ids.highest
    }

    pub(in crate::nvme) fn take_queue_id(&mut self) -> Result<u16, Error> {
        let QueueIds { taken, highest } = &mut self.queue.ids;
        let free = (1..=*highest).find(|id| taken[id / 64] & 1 << (id % 64) == 0);
        let id =
            free.ok_or(Error::new(ErrorKind::Busy, &"all of the controller's queues are in use"))?;
        taken[id / 64] |= 1 << (id % 64);
        Ok(id as u16)
    }

    pub(in crate::nvme) fn return_queue_id(&mut self, qid: u16) {
        self.queue.ids.taken[usize::from(qid / 64)] &= !(1 << (qid % 64));
    }

    /// Empties `rings` and hands them to the controller. After a failure it knows of neither.
    pub(in crate::nvme) fn create_queue(
        &mut self,
        qid: u16,
        rings: &mut Rings,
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
        rings.clear();
        self.run(create(admin::CREATE_CQ, rings.cq(), interrupts))?;
        let created = self.run(create(admin::CREATE_SQ, rings.sq(), u32::from(qid) << 16));
        if created.is_err() {
            self.delete(admin::DELETE_CQ, qid, epoch);
        }
        created.map(drop)
    }

    /// Ends a queue that was made in `epoch`, and with it the commands in it.
    pub(in crate::nvme) fn delete_queue(&mut self, qid: u16, epoch: u32) {
        self.delete(admin::DELETE_SQ, qid, epoch);
        self.delete(admin::DELETE_CQ, qid, epoch);
    }

    /// Asks the controller to end a command. Only that command's completion tells whether it did.
    pub(in crate::nvme) fn abort(&mut self, qid: u16, cid: u16) {
        let target = u32::from(cid) << 16 | u32::from(qid);
        _ = self.run(Command::new(admin::ABORT, 0).with_dwords(target, 0));
    }

    fn delete(&mut self, opcode: u8, qid: u16, epoch: u32) {
        let delete = Command::new(opcode, 0).with_dwords(qid.into(), 0);
        // A reset deletes every queue, and is what remains if the controller refuses.
        if self.epoch() == epoch && self.run(delete).is_err() && self.epoch() == epoch {
            _ = self.reset();
        }
    }
}
