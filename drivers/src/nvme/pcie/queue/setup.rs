//! Sizes a queue and allocates its memory.

use blkring_core::{Error, ErrorKind, Limits, MAX_DEPTH};

use super::{IoQueue, Lifecycle, Recovery, RetryList};
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::{FormatLease, Namespace, SHORT_REPORT_BYTES};
use crate::nvme::pcie::dma::DmaMemory;
use crate::nvme::pcie::queue_pair::QueuePair;
use crate::nvme::pcie::{Bus, Controller};
use crate::nvme::spec::{Command, CompletionEntry, DataPointer};

/// Space for an SGL of 32 descriptors, which is also the most that SPDK's target accepts.
const MIN_SCRATCH_BYTES: usize = 512;
const _: () = assert!(MIN_SCRATCH_BYTES >= SHORT_REPORT_BYTES);
/// Space for a PRP list of 512 entries. Scratch sizes are powers of two up to this one, so no job's
/// scratch memory crosses a page boundary.
const MAX_SCRATCH_BYTES: usize = 4096;

impl<B: Bus, H: Hal> Controller<B, H> {
    /// The limits of a queue on `namespace`: the namespace's own, and those that PRPs or SGLs
    /// impose.
    pub fn limits(&self, namespace: &Namespace) -> Limits {
        let mut limits = namespace.limits;
        let page_bytes = self.page_bytes();
        limits.domain = self.hal.domain();
        if self.config.sgls {
            limits.max_segments = (MIN_SCRATCH_BYTES / size_of::<DataPointer>()) as u32;
        } else {
            let max_prp_bytes = MAX_SCRATCH_BYTES / size_of::<u64>() * page_bytes;
            limits.max_transfer = limits.max_transfer.min(max_prp_bytes as u32);
            limits.segment_boundary = page_bytes as u32;
            // If every buffer holds whole blocks, a request can be split into separate commands
            // wherever two buffers do not meet at a page boundary.
            limits.buffer_alignment = limits.request_alignment;
            if page_bytes == 4096 {
                limits.buffer_alignment = limits.buffer_alignment.min(4096);
            } else {
                // The generic queue checks CPU addresses, which do not show where the DMA address
                // crosses a page larger than 4 KiB.
                limits.max_segments = 1;
            }
        }
        if let Some(zones) = &mut limits.zones {
            zones.max_append = zones.max_append.min(limits.max_transfer);
        }
        limits
    }

    /// Creates a queue for up to `depth` requests. It raises the MSI-X `vector` if one is given,
    /// and otherwise has interrupts disabled. If the controller's maximum queue size (CAP.MQES) is
    /// smaller than `depth`, the excess requests wait in software.
    ///
    /// # Errors
    /// `InvalidInput` if `depth` is not from 1 to 32,767, or if `namespace` is not from this
    /// controller's [`namespace`](Self::namespace) or predates a [`format`](Self::format). `Busy` if
    /// all queues are in use. `Gone` if the namespace has been detached, or reformatted by other
    /// means, since it was identified. Also if there is no memory, or if the controller rejects the
    /// queue or has failed.
    pub fn queue(
        &self,
        namespace: &Namespace,
        depth: usize,
        vector: Option<u16>,
    ) -> Result<IoQueue<'_, B, H>, Error> {
        // The result is not unwrapped, and each step has a stack frame of its own, so that the admin
        // commands run on top of as few copies of the queue as possible.
        let mut queue = self.allocate_queue(namespace, depth, vector);
        if let Ok(queue) = &mut queue {
            queue.adopt_limits();
            queue.create()?;
        }
        queue
    }

    #[inline(never)]
    fn allocate_queue(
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
        // Another controller's namespace may have a different block size, with which this
        // controller could transfer more than a buffer holds.
        if namespace.controller_token != Some(self.token) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"the namespace is not one of this controller's",
            ));
        }
        if vector.is_some_and(|vector| vector != 0) && self.quirks().contains(Quirks::SINGLE_VECTOR)
        {
            let detail = &"only interrupt vector 0 works on this controller";
            return Err(Error::new(ErrorKind::Unsupported, detail));
        }
        let format_lease = FormatLease::new(&self.formats, namespace)?;
        let depth = depth.min(namespace.max_depth());
        let entries = self.queue_entries(depth);
        // A full queue has one unused entry.
        let capacity = depth.min(entries - 1);
        let scratch_bytes = self.scratch_bytes(namespace);
        let (sq_bytes, cq_bytes) =
            (entries * size_of::<Command>(), entries * size_of::<CompletionEntry>());
        let sizes = [sq_bytes, cq_bytes, self.page_bytes() + depth * scratch_bytes];
        let (memory, [sq, cq, scratch]) = DmaMemory::new(&self.hal, self.page_bytes(), sizes)?;
        let retries = RetryList::new(&self.hal, capacity)?;

        let (qid, resets) = self.allocate_queue_id()?;
        Ok(IoQueue {
            controller: self,
            epoch: 0,
            queues: QueuePair::new(sq, cq, self.doorbells(qid)),
            free_sqes: capacity,
            capacity,
            unreleased_cqes: 0,
            // With interrupts, the head doorbell is written after every batch, because controllers
            // use it to decide whether another interrupt is due.
            max_unreleased_cqes: if vector.is_some() { 0 } else { entries - 1 - capacity },
            page_mask: self.page_bytes() as u64 - 1,
            namespace: *namespace,
            qid,
            is_deleted: false,
            vector,
            depth: depth as u16,
            scratch,
            scratch_bytes: scratch_bytes as u32,
            lifecycle: Lifecycle::new(resets),
            recovery: Recovery::new(self.config.timeout),
            retries,
            memory,
            _format_lease: format_lease,
        })
    }

    /// The length of both queues of a pair, which some cloud controllers require to be equal. It is
    /// twice what `depth` needs, so that the head doorbell seldom has to be written.
    fn queue_entries(&self, depth: usize) -> usize {
        if self.quirks().contains(Quirks::QUEUE_DEPTH_ONE) {
            return 2;
        }
        let least = if self.quirks().contains(Quirks::LARGE_QUEUES) { 1024 } else { 0 };
        let max_entries = self.registers.capabilities.max_queue_entries() as usize;
        (2 * (depth + 1)).next_multiple_of(64).max(least).min(max_entries)
    }

    #[inline(never)]
    fn scratch_bytes(&self, namespace: &Namespace) -> usize {
        self.list_bytes(&self.limits(namespace)).max(namespace.scratch_bytes())
    }

    /// The scratch memory that a job needs to describe its data.
    fn list_bytes(&self, limits: &Limits) -> usize {
        if self.config.sgls {
            return MIN_SCRATCH_BYTES;
        }
        // Some drives without SGLs (Phison E12) fetch 256 ranges for every Dataset Management
        // command. If the range started in the middle of a page, that fetch would continue at the
        // address in the unused second PRP entry.
        if limits.max_discard != 0 && !limits.read_only {
            return MAX_SCRATCH_BYTES;
        }
        let pages = (limits.max_transfer as usize).div_ceil(self.page_bytes());
        (pages * size_of::<u64>()).next_power_of_two().max(MIN_SCRATCH_BYTES)
    }
}

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Adds the limits of the transport to those of the namespace.
    #[inline(never)]
    fn adopt_limits(&mut self) {
        self.namespace.limits = self.controller.limits(&self.namespace);
    }
}

impl<B: Bus, H: Hal> Drop for IoQueue<'_, B, H> {
    fn drop(&mut self) {
        if !self.is_deleted {
            self.delete();
        }
    }
}
