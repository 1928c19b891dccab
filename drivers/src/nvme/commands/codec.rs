//! Translates jobs into I/O commands, and successful completions into job results.
//!
//! [`Namespace::encode_job`] and [`Namespace::decode_completion`] handle every job. A transport's
//! fast path may bypass them for reads, writes and appends, with [`Namespace::encode_transfer`]
//! and [`Namespace::decode_append`], if the job has a plain address. The transport sets the command
//! id and the data pointer.

use core::mem::offset_of;

use blkring_core::driver::Job;
use blkring_core::zone::{Zone, ZoneAction};
use blkring_core::{Error, ErrorKind, Flags, Op};
use zerocopy::IntoBytes;

use super::passthrough::passthrough_command;
use super::{Checks, JobScratch, Namespace};
use crate::nvme::spec::{Command, DsmRange, io, zns};

/// The largest short zone report, and so the least scratch memory that a job needs.
pub const SHORT_REPORT_BYTES: usize = 512;

const NOT_ENABLED: Error =
    Error::new(ErrorKind::Unsupported, &"typed commands are not enabled on this namespace");

/// The data that the transport must attach to a command.
#[derive(Clone, Copy, Debug)]
pub enum CommandData {
    /// The command transfers no data.
    None,
    /// The job's own buffers.
    Buffers,
    /// The first `len_bytes` of the job's scratch memory: a list of ranges, or a short zone report.
    /// A report's header is as large as a zone record, so a buffer for a single record could not
    /// receive it directly.
    List {
        /// At most [`LIST_BYTES`](super::LIST_BYTES).
        len_bytes: u32,
    },
    /// The job's own buffers, and separate metadata in its scratch memory.
    BuffersAndMetadata {
        /// The length of the metadata, which starts at [`LIST_BYTES`](super::LIST_BYTES).
        len_bytes: u32,
    },
    /// Blocks with interleaved metadata in the job's scratch memory.
    Bounce {
        /// The length of the blocks, which start at [`LIST_BYTES`](super::LIST_BYTES).
        len_bytes: u32,
    },
    /// The job's only buffer, in which separate metadata follows the data.
    SplitBuffer {
        /// The length of the data.
        data_bytes: u32,
    },
}

#[doc(hidden)]
impl Namespace {
    /// The command for a read, a write or an append; `None` for any other request.
    #[inline(always)]
    pub fn encode_transfer(&self, request: blkring_core::Command) -> Option<Command> {
        // A table compiles to one load. Matching to the opcodes takes three shifts and moves.
        const OPCODES: [u8; 3] = [io::READ, io::WRITE, io::ZONE_APPEND];
        let index = match request.op {
            Op::Read => 0,
            Op::Write => 1,
            Op::Append => 2,
            _ => return None,
        };
        Some(self.block_command(OPCODES[index], request, 0))
    }

    /// The command for any job within its queue's limits, and the data that goes with it.
    /// `scratch` has at least [`SHORT_REPORT_BYTES`], and at least
    /// [`scratch_bytes`](Self::scratch_bytes).
    ///
    /// # Errors
    /// `Unsupported` if NVMe has no command for the job. Also if a passthrough or a typed request,
    /// which the generic queue does not check, is invalid.
    ///
    /// # Safety
    /// `job` must have been submitted to an NVMe queue, because an [`Op::Passthrough`] is taken to
    /// hold the address of an NVMe command.
    #[allow(unsafe_code, reason = "a passthrough job holds a raw pointer to its command")]
    pub unsafe fn encode_job(
        &self,
        job: &Job<'_>,
        scratch: JobScratch,
    ) -> Result<(Command, CommandData), Error> {
        match job.command().op {
            Op::Passthrough => {
                // SAFETY: the caller guarantees that the job's queue is NVMe.
                let command = unsafe { passthrough_command(job, job.limits().max_transfer) }?;
                let has_data = job.segments().next().is_some();
                Ok((command, if has_data { CommandData::Buffers } else { CommandData::None }))
            }
            Op::Nvme(op) => (self.typed.ok_or(NOT_ENABLED)?.encode)(self, op, job, scratch),
            _ => Ok(self.encode(job, scratch)?),
        }
    }

    /// The result of a job whose command succeeded with `result` in dwords 0 and 1. `scratch` is
    /// the memory with which the job was encoded.
    ///
    /// # Errors
    /// `Protocol` if an append's offset or a zone report contradicts the namespace's geometry.
    pub fn decode_completion(
        &self,
        job: &mut Job<'_>,
        result: u64,
        scratch: JobScratch,
    ) -> Result<u64, Error> {
        let request = job.command();
        match request.op {
            Op::Read => {
                self.copy_bounce_buffer(job, scratch);
                Ok(0)
            }
            Op::Append => self.decode_append(request, result),
            Op::ZoneReport if is_short_report(request) => self.decode_short_report(job, scratch),
            Op::ZoneReport => self.decode_zones(request.offset, job.records()),
            Op::Passthrough => Ok(result),
            _ => Ok(0),
        }
    }

    // Out of line, so that other completions do not need the stack for its copy of the report.
    #[inline(never)]
    fn decode_short_report(&self, job: &mut Job<'_>, scratch: JobScratch) -> Result<u64, Error> {
        let request = job.command();
        let mut report = [[0; Zone::RECORD_BYTES]; SHORT_REPORT_BYTES / Zone::RECORD_BYTES];
        let report = &mut report[..=request.len as usize / Zone::RECORD_BYTES];
        scratch.read(report.as_flattened_mut());
        let count = self.decode_zones(request.offset, report)?;
        for (record, decoded) in job.records().iter_mut().zip(&report[..count as usize]) {
            *record = *decoded;
        }
        Ok(count)
    }

    fn encode(
        &self,
        job: &Job<'_>,
        scratch: JobScratch,
    ) -> Result<(Command, CommandData), ErrorKind> {
        let request = job.command();
        let lba = request.offset >> self.block_shift;
        let zone_command = |opcode, cdw12: u32, cdw13: u32| Command {
            cdw12: cdw12.into(),
            cdw13: cdw13.into(),
            ..Command::new(opcode, self.id).with_lba(lba)
        };
        let zone_send = |action| (zone_command(io::ZONE_SEND, 0, action), CommandData::None);
        let zone_receive = |len_bytes: u64| {
            let dwords_z = ((len_bytes / 4) as u32).wrapping_sub(1);
            zone_command(io::ZONE_RECEIVE, dwords_z, zns::PARTIAL_REPORT)
        };
        Ok(match request.op {
            Op::Flush => (Command::new(io::FLUSH, self.id), CommandData::None),
            Op::Discard => {
                let blocks = (request.len >> self.block_shift) as u32;
                let range =
                    DsmRange { attributes: 0.into(), blocks: blocks.into(), lba: lba.into() };
                let command = Command::new(io::DATASET_MANAGEMENT, self.id);
                scratch.write(0, range.as_bytes());
                let len_bytes = size_of::<DsmRange>() as u32;
                (command.with_dwords(0, io::DEALLOCATE), CommandData::List { len_bytes })
            }
            Op::WriteZeroes => {
                let unmap = self.zeroing_can_deallocate && !request.flags.contains(Flags::NO_UNMAP);
                let options = if unmap { io::DEAC } else { 0 };
                let mut command = self.block_command(io::WRITE_ZEROES, request, options);
                if let Some(protection) = self.format.protection {
                    protection.request_checks(&mut command, Checks::NONE);
                    command.cdw12 |= io::PRACT;
                }
                (command, CommandData::None)
            }
            Op::Zone(action) => zone_send(action_code(action)),
            Op::AllZones(action) => zone_send(action_code(action) | zns::action::SELECT_ALL),
            Op::ZoneReport if is_short_report(request) => {
                let len_bytes = request.len as u32 + size_of::<zns::ReportHeader>() as u32;
                (zone_receive(len_bytes.into()), CommandData::List { len_bytes })
            }
            Op::ZoneReport => (zone_receive(request.len), CommandData::Buffers),
            _ => {
                let mut command = self.encode_transfer(request).ok_or(ErrorKind::Unsupported)?;
                let data = self.add_metadata(&mut command, job, request.len, scratch);
                (command, data)
            }
        })
    }

    /// A command with a starting LBA in dwords 10 and 11, and a block count in dword 12.
    #[inline(always)]
    fn block_command(&self, opcode: u8, request: blkring_core::Command, options: u32) -> Command {
        let lba = request.offset >> self.block_shift;
        let mut cdw12 = (request.len >> self.block_shift).wrapping_sub(1) | u64::from(options);
        if request.flags.contains(Flags::FUA) {
            core::hint::cold_path();
            cdw12 |= u64::from(io::FUA);
        }
        let mut command = Command::new(opcode, self.id).with_lba(lba);
        command.set_two_dwords(offset_of!(Command, cdw12), cdw12);
        command
    }
}

/// Whether a zone report is received into scratch memory, so that its header displaces no record.
fn is_short_report(request: blkring_core::Command) -> bool {
    request.len < SHORT_REPORT_BYTES as u64
}

fn action_code(action: ZoneAction) -> u32 {
    match action {
        ZoneAction::Open => zns::action::OPEN,
        ZoneAction::Close => zns::action::CLOSE,
        ZoneAction::Finish => zns::action::FINISH,
        ZoneAction::Reset => zns::action::RESET,
    }
}
