//! The allocation of I/O queue ids.

use blkring_core::{Error, ErrorKind};
use zerocopy::FromBytes;

use super::{AdminGuard, Controller};
use crate::hal::Hal;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::dma::DmaBox;

/// The number of I/O queues whose shadow doorbells fit in a 4 KiB page with the admin queue's.
pub(super) const MAX_IO_QUEUES: usize = 511;
const WORDS: usize = MAX_IO_QUEUES / 64 + 1;

/// A set of queue ids.
#[derive(FromBytes)]
pub(super) struct QueueIdSet([u64; WORDS]);

impl QueueIdSet {
    pub(super) fn contains(&self, qid: u16) -> bool {
        self.0[usize::from(qid) / 64 % WORDS] & 1 << (qid % 64) != 0
    }

    pub(super) fn set(&mut self, qid: u16, is_member: bool) {
        let word = &mut self.0[usize::from(qid) / 64 % WORDS];
        *word = *word & !(1 << (qid % 64)) | u64::from(is_member) << (qid % 64);
    }
}

pub(super) struct QueueIds {
    /// A queue keeps its id across a reset.
    pub(super) in_use: DmaBox<QueueIdSet>,
    /// The queues whose last admin command failed.
    pub(super) failed: DmaBox<QueueIdSet>,
    pub(super) highest: u16,
}

impl QueueIds {
    pub(super) fn are_all_free(&self) -> bool {
        self.in_use.0.iter().all(|&word| word == 0)
    }
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Returns a free queue id, and the count of resets so far.
    pub(in crate::nvme::pcie) fn allocate_queue_id(&self) -> Result<(u16, u32), Error> {
        let state = &mut *self.admin.lock();
        let ids = &mut state.ids;
        let free = (1..ids.highest + 1).find(|&qid| !ids.in_use.contains(qid));
        let qid =
            free.ok_or(Error::new(ErrorKind::Busy, &"all of the controller's queues are in use"))?;
        ids.in_use.set(qid, true);
        Ok((qid, state.lifecycle.resets))
    }
}

impl<B: Bus, H: Hal> AdminGuard<'_, B, H> {
    pub(in crate::nvme::pcie) fn free_queue_id(&mut self, qid: u16) {
        self.state.ids.in_use.set(qid, false);
    }
}
