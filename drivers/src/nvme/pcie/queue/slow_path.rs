//! The commands that the fast path does not handle: transfers that need a PRP list, an SGL,
//! metadata or cache maintenance, and every other operation.

use core::cell::Cell;
use core::iter;

use blkring_core::Error;
use blkring_core::driver::{Job, Jobs, Tag};

use super::IoQueue;
use crate::hal::{Hal, cache};
use crate::nvme::commands::{CommandData, JobScratch, LIST_BYTES};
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
        let scratch = self.job_scratch(&job);
        let result = self.namespace.decode_completion(&mut job, result, scratch);
        job.finish(result);
    }

    /// The job's command, with its data pointer set.
    fn encode(&self, job: &Job<'_>) -> Result<Command, Error> {
        cache::sync_for_device(&self.controller.hal, job)?;
        #[allow(unsafe_code, reason = "a passthrough job holds a raw pointer to its command")]
        // SAFETY: the job was submitted to this queue, which is an NVMe queue.
        let (mut command, data) = unsafe { self.namespace.encode_job(job, self.job_scratch(job)) }?;
        let scratch = self.scratch_of(job);
        let after_list = scratch.address + LIST_BYTES as u64;
        // The one range that holds the data, if that is not the job's buffers.
        let mut other_range = None;
        match data {
            CommandData::None => return Ok(command),
            // Some drives that have SGLs fail a Dataset Management command that uses one.
            CommandData::List { .. } => {
                return Ok(Command { dptr: DataPointer::prp(scratch.address, 0), ..command });
            }
            CommandData::Buffers => {}
            CommandData::BuffersAndMetadata { .. } => command.mptr = after_list.into(),
            CommandData::Bounce { len_bytes } => {
                other_range = Some((after_list, len_bytes as usize))
            }
            CommandData::SplitBuffer { data_bytes } => {
                let start = job.segments().next().map_or(0, |buffer| buffer.dma_address());
                other_range = Some((start, data_bytes as usize));
                command.mptr = (start + u64::from(data_bytes)).into();
            }
        }
        let mut buffers = other_range.is_none().then(|| job.segments());
        let ranges = iter::from_fn(|| match &mut buffers {
            Some(buffers) => buffers.next().map(|buffer| (buffer.dma_address(), buffer.len())),
            None => other_range.take(),
        });
        if self.controller.config.sgls {
            set_sgl(&mut command, ranges, scratch);
        } else {
            command.dptr = prps(ranges, self.page_mask, scratch);
        }
        Ok(command)
    }

    /// The job's scratch memory, for use while the controller does not have its command.
    #[allow(unsafe_code, reason = "scratch memory is accessed through raw pointers")]
    fn job_scratch(&self, job: &Job<'_>) -> JobScratch {
        let scratch = self.scratch_of(job);
        // SAFETY: the memory lives as long as the queue, and belongs to this job alone.
        unsafe { JobScratch::new(scratch.cpu_pointer(), scratch.len) }
    }

    fn scratch_of(&self, job: &Job<'_>) -> DmaSlice {
        let (start, len) = (self.controller.page_bytes(), self.scratch_bytes as usize);
        self.scratch.slice(start + job.index() * len, len)
    }
}
