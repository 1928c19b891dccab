//! Sizes a queue, creates it and deletes it.

use blkring_core::{Error, ErrorKind, Limits, MAX_DEPTH};

use super::{IoQueue, Recovery};
use crate::hal::Hal;
use crate::nvme::dma::DmaMemory;
use crate::nvme::rings::Rings;
use crate::nvme::spec::{Command, CompletionEntry, DataPointer};
use crate::nvme::{Bus, Controller, Namespace};

/// Room for an SGL of 32 pieces, which is also the most that SPDK's target takes.
pub(super) const MIN_SCRATCH_BYTES: usize = 512;
/// Room for a PRP list of 512 entries. A power of two up to here never crosses a page.
const MAX_SCRATCH_BYTES: usize = 4096;

impl<B: Bus, H: Hal> Controller<B, H> {
    /// The limits of a queue on `namespace`: its own, and those of describing memory.
    pub fn limits(&self, namespace: &Namespace) -> Limits {
        let mut limits = namespace.limits;
        let page_bytes = self.page_bytes();
        limits.domain = self.hal.domain();
        if self.config.sgls {
            limits.max_segments = (MIN_SCRATCH_BYTES / size_of::<DataPointer>()) as u32;
        } else {
            let by_list = MAX_SCRATCH_BYTES / size_of::<u64>() * page_bytes;
            limits.max_transfer = limits.max_transfer.min(by_list as u32);
            limits.segment_boundary = page_bytes as u32;
            // Buffers of whole blocks can be sent one by one where they do not meet at a page.
            limits.buffer_alignment = limits.request_alignment;
            if page_bytes == 4096 {
                limits.buffer_alignment = limits.buffer_alignment.min(4096);
            } else {
                // The layers above see CPU addresses, which say nothing of larger pages.
                limits.max_segments = 1;
            }
        }
        if let Some(zones) = &mut limits.zones {
            zones.max_append = zones.max_append.min(limits.max_transfer);
        }
        limits
    }

    /// Creates a queue for up to `depth` requests. It raises MSI-X `vector` if given one, and is
    /// otherwise only polled. Where the controller's rings are shorter, the rest wait their turn.
    ///
    /// # Errors
    /// If `namespace` is not from this controller's [`namespace`](Self::namespace), all queues are
    /// in use, there is no memory, or the controller refuses or has failed.
    pub fn queue(
        &self,
        namespace: &Namespace,
        depth: usize,
        vector: Option<u16>,
    ) -> Result<IoQueue<'_, B, H>, Error> {
        if !(1..=MAX_DEPTH).contains(&depth) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"a queue's depth is from 1 to 32,767",
            ));
        }
        // With a wrong block size, the controller would transfer more than a buffer holds.
        if namespace.origin != Some(self.mark) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"the namespace is not one of this controller's",
            ));
        }
        let namespace = Namespace { limits: self.limits(namespace), ..*namespace };
        // A full ring has one entry unused. The completion ring is longer than it need be, so
        // that its doorbell is seldom rung.
        let max_entries = self.registers.capabilities.max_queue_entries() as usize;
        let sq_entries = (depth + 1).max(64).min(max_entries);
        let cq_entries = (2 * sq_entries).min(max_entries);
        let capacity = depth.min(sq_entries - 1);
        let scratch_bytes = self.scratch_bytes(&namespace.limits);
        let (sq_bytes, cq_bytes) =
            (sq_entries * size_of::<Command>(), cq_entries * size_of::<CompletionEntry>());
        let (mut memory, [sq, cq, scratch]) = DmaMemory::new(
            &self.hal,
            self.page_bytes(),
            [sq_bytes, cq_bytes, depth * scratch_bytes],
        )?;

        let mut admin = self.lock();
        let qid = admin.take_queue_id()?;
        let mut rings = Rings::new(sq, cq, self.doorbells(qid));
        if let Err(error) = admin.create_queue(qid, &mut rings, vector) {
            admin.return_queue_id(qid);
            if !admin.has_let_go() {
                memory.leak();
            }
            return Err(error);
        }
        Ok(IoQueue {
            controller: self,
            epoch: admin.epoch(),
            rings,
            room: capacity,
            capacity,
            unacknowledged: 0,
            // Controllers tell from the head doorbell whether another interrupt is due.
            max_unacknowledged: if vector.is_some() { 0 } else { cq_entries - 1 - capacity },
            page_mask: self.page_bytes() as u64 - 1,
            namespace,
            qid: Some(qid),
            vector,
            depth,
            scratch,
            scratch_bytes,
            recovery: Recovery::new(self.config.timeout),
            memory,
        })
    }

    fn scratch_bytes(&self, limits: &Limits) -> usize {
        if self.config.sgls {
            return MIN_SCRATCH_BYTES;
        }
        // Some drives without SGLs (Phison E12) fetch 256 ranges for a discard, however few it has.
        // From the middle of a page, they would go on at the address in the unused second PRP.
        if limits.max_discard != 0 && !limits.read_only {
            return MAX_SCRATCH_BYTES;
        }
        let pages = (limits.max_transfer as usize).div_ceil(self.page_bytes());
        (pages * size_of::<u64>()).next_power_of_two().max(MIN_SCRATCH_BYTES)
    }
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Deletes the queue if it still exists. Returns whether the controller has let go of memory.
    pub(super) fn delete(&mut self) -> bool {
        let mut admin = self.controller.lock();
        let Some(qid) = self.qid.take() else { return admin.has_let_go() };
        admin.delete_queue(qid, self.epoch);
        admin.return_queue_id(qid);
        if !admin.has_let_go() {
            self.memory.leak();
        }
        admin.has_let_go()
    }
}

impl<B: Bus, H: Hal> Drop for IoQueue<'_, B, H> {
    fn drop(&mut self) {
        if self.qid.is_some() {
            self.delete();
        }
    }
}
