//! Every command but a short transfer: those with lists, with no data, or with data to convert.

use core::cell::Cell;

use blkring_core::driver::{Job, Jobs, Tag};
use blkring_core::zone::Zone;
use blkring_core::{Error, Op};
use zerocopy::IntoBytes;

use super::IoQueue;
use super::setup::MIN_SCRATCH_BYTES;
use crate::hal::{Direction, Hal};
use crate::nvme::data_pointer::{prps, set_sgl};
use crate::nvme::dma::Dma;
use crate::nvme::rings::Posted;
use crate::nvme::spec::{Command, DataPointer};
use crate::nvme::{Bus, passthrough_command};

const RECORD_BYTES: usize = Zone::RECORD_BYTES;

impl<B: Bus, H: Hal> IoQueue<'_, B, H> {
    /// Puts the job's command into `entry`, or fails the job and returns false.
    #[cold]
    pub(super) fn fill_general(&self, entry: &Cell<Command>, jobs: &mut Jobs, tag: Tag) -> bool {
        let Some(job) = jobs.get(tag) else { return false };
        let encoded = self.encode(&job);
        match encoded {
            Ok(command) => entry.set(Command { cid: tag.0.into(), ..command }),
            Err(error) => job.finish(Err(error)),
        }
        encoded.is_ok()
    }

    /// Finishes the job that `posted` names, and returns whether there is one.
    #[cold]
    pub(super) fn complete_general(&self, jobs: &mut Jobs, posted: Posted<'_>) -> bool {
        // A stale or invented id completes nothing. A command left behind will time out.
        let Some(mut job) = jobs.get(Tag(posted.cid())) else { return false };
        let request = job.command();
        if !H::COHERENT && direction(request.op) == Direction::FromDevice {
            job.segments().for_each(|segment| self.controller.hal.after_dma(segment));
        }
        let outcome =
            posted.status().check().map_err(|error| self.recovery.explain(job.tag(), error));
        let result = outcome.and_then(|()| match request.op {
            Op::Append => self.namespace.decode_append(request, posted.result()),
            Op::ZoneReport => self.decode_report(&mut job),
            Op::Passthrough => Ok(posted.result()),
            _ => Ok(0),
        });
        job.finish(result);
        true
    }

    fn encode(&self, job: &Job<'_>) -> Result<Command, Error> {
        let mut request = job.command();
        let scratch = self.scratch_of(job);
        let in_scratch =
            |command| Command { dptr: DataPointer::prp(scratch.address, 0), ..command };
        if !H::COHERENT {
            let direction = direction(request.op);
            job.segments().for_each(|segment| self.controller.hal.before_dma(segment, direction));
        }
        Ok(match request.op {
            Op::Discard => {
                scratch.write(0, self.namespace.discard_range(request).as_bytes());
                in_scratch(self.namespace.encode(request)?)
            }
            Op::ZoneReport if is_short_report(request.len) => {
                request.len += RECORD_BYTES as u64;
                in_scratch(self.namespace.encode(request)?)
            }
            Op::Passthrough => {
                // SAFETY: the job is a passthrough, and this is an NVMe queue.
                let raw = unsafe { passthrough_command(job, self.namespace.limits.max_transfer) };
                self.with_data(raw?, job, scratch)
            }
            Op::Read | Op::Write | Op::Append | Op::ZoneReport => {
                self.with_data(self.namespace.encode(request)?, job, scratch)
            }
            _ => self.namespace.encode(request)?,
        })
    }

    fn with_data(&self, mut command: Command, job: &Job<'_>, list: Dma) -> Command {
        let pieces = job.segments().map(|segment| (segment.dma_address(), segment.len()));
        if self.controller.config.sgls {
            set_sgl(&mut command, pieces, list);
        } else {
            command.dptr = prps(pieces, self.page_mask, list);
        }
        command
    }

    fn decode_report(&self, job: &mut Job<'_>) -> Result<u64, Error> {
        let request = job.command();
        if !is_short_report(request.len) {
            return self.namespace.decode_zones(request.offset, job.records());
        }
        let mut report = [[0; RECORD_BYTES]; MIN_SCRATCH_BYTES / RECORD_BYTES];
        let report = &mut report[..=request.len as usize / RECORD_BYTES];
        self.scratch_of(job).read(report.as_flattened_mut());
        let count = self.namespace.decode_zones(request.offset, report)?;
        for (record, decoded) in job.records().iter_mut().zip(&report[..count as usize]) {
            *record = *decoded;
        }
        Ok(count)
    }

    fn scratch_of(&self, job: &Job<'_>) -> Dma {
        self.scratch.part(job.index() * self.scratch_bytes, self.scratch_bytes)
    }
}

/// Whether a report goes through the job's scratch memory, so that its header displaces no record.
fn is_short_report(len: u64) -> bool {
    len < MIN_SCRATCH_BYTES as u64
}

fn direction(op: Op) -> Direction {
    if op.modifies() { Direction::ToDevice } else { Direction::FromDevice }
}
