//! The commands that the fast path does not handle: transfers that need a PRP list, an SGL or
//! cache maintenance, and every other operation.

use core::cell::Cell;

use blkring_core::Error;
use blkring_core::driver::{Job, Jobs, Tag};
use zerocopy::IntoBytes;

use super::IoQueue;
use crate::hal::{Hal, cache};
use crate::nvme::commands::CommandData;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::data_pointer::{prps, set_sgl};
use crate::nvme::pcie::dma::DmaSlice;
use crate::nvme::spec::{Command, DataPointer};

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Writes the job's command into `sqe`. If it has none, fails the job and returns false.
    #[cold]
    pub(super) fn fill_sqe_slow(&self, sqe: &Cell<Command>, jobs: &mut Jobs, tag: Tag) -> bool {
        let Some(job) = jobs.get(tag) else { return false };
        let encoded = self.encode(&job);
        match encoded {
            Ok(command) => sqe.set(Command { cid: tag.0.into(), ..command }),
            Err(error) => job.finish(Err(error)),
        }
        encoded.is_ok()
    }

    /// Finishes a job whose command has succeeded, with `result` in dwords 0 and 1.
    pub(super) fn complete_slow(&self, mut job: Job<'_>, result: u64) {
        cache::sync_for_cpu(&self.controller.hal, &job);
        let result = self.namespace.decode_completion(&mut job, result, |job, report| {
            self.scratch_of(job).read(report);
        });
        job.finish(result);
    }

    /// The job's command, with its data pointer set.
    fn encode(&self, job: &Job<'_>) -> Result<Command, Error> {
        cache::sync_for_device(&self.controller.hal, job)?;
        #[allow(unsafe_code, reason = "a passthrough job holds a raw pointer to its command")]
        // SAFETY: the job was submitted to this queue, which is an NVMe queue.
        let (mut command, data) =
            unsafe { self.namespace.encode_job(job, self.namespace.limits.max_transfer) }?;
        let scratch = self.scratch_of(job);
        let ranges = job.segments().map(|segment| (segment.dma_address(), segment.len()));
        match data {
            CommandData::None => {}
            CommandData::Buffers if self.controller.config.sgls => {
                set_sgl(&mut command, ranges, scratch);
            }
            CommandData::Buffers => command.dptr = prps(ranges, self.page_mask, scratch),
            CommandData::DsmRange(range) => {
                scratch.write(0, range.as_bytes());
                command.dptr = DataPointer::prp(scratch.address, 0);
            }
            CommandData::ShortReport { .. } => command.dptr = DataPointer::prp(scratch.address, 0),
        }
        Ok(command)
    }

    fn scratch_of(&self, job: &Job<'_>) -> DmaSlice {
        self.scratch.slice(job.index() * self.scratch_bytes, self.scratch_bytes)
    }
}
