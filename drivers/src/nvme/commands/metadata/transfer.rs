//! Ordinary reads and writes, whose buffers hold only data, on a namespace with metadata.
//!
//! The controller generates protection information on a write and checks it on a read (PRACT). If
//! that is all the metadata, none is transferred. Any other metadata is written as zeros and
//! dropped on a read, by way of the job's scratch memory.

use blkring_core::driver::Job;
use blkring_core::{Error, MAX_DEPTH, Op};

use super::{BlockFormat, Checks, Guard, ProtectionType, extended_formats, guard_of};
use crate::nvme::commands::scratch::{JobScratch, LIST_BYTES};
use crate::nvme::commands::{CommandData, Namespace, PageReader};
use crate::nvme::spec::{Command, io};

/// The separate metadata of a command fits in one page, which Linux maps without copying it.
const SEPARATE_BYTES: usize = 4096;
/// The size of a job's bounce buffer.
const BOUNCE_BYTES: usize = 64 << 10;
/// A transfer with interleaved metadata is kept so small that one PRP list can describe it.
const MAX_INTERLEAVED_BYTES: u32 = 1 << 20;
/// A queue is made shallower if its metadata and bounce buffers would need more memory than this.
const MAX_QUEUE_BYTES: usize = 64 << 20;

impl BlockFormat {
    /// Whether ordinary reads and writes have to transfer metadata.
    fn transfers_metadata(&self) -> bool {
        self.metadata_bytes != self.protection.map_or(0, |protection| protection.size_bytes())
    }

    /// How many blocks of an ordinary transfer the scratch memory serves, and its size for each.
    fn scratch_blocks(&self) -> Option<(usize, usize)> {
        let (total, each) = match self.interleaved {
            _ if !self.transfers_metadata() => return None,
            true => (BOUNCE_BYTES, self.buffer_bytes(1)),
            false => (SEPARATE_BYTES, self.metadata_bytes.into()),
        };
        Some(((total / each).max(1), each))
    }

    fn scratch_bytes(&self) -> usize {
        self.scratch_blocks().map_or(0, |(blocks, each)| (blocks * each).next_multiple_of(4096))
    }
}

impl Namespace {
    /// Completes the format of a namespace with metadata, and lowers its limits to suit.
    /// `extended_index` is the index of the LBA format, if the controller has extended formats.
    pub(in crate::nvme::commands) fn add_metadata_limits(
        &mut self,
        admin: &mut dyn PageReader,
        extended_index: Option<usize>,
    ) -> Result<(), Error> {
        if let (Some(protection), Some(index)) = (&mut self.format.protection, extended_index) {
            protection.guard = guard_of(extended_formats(admin, self.id)?[index % 64])?;
        }
        let format = self.format;
        format.check_usable()?;
        self.limits.needs_slow_path = true;
        self.limits.max_transfer = self.data_bytes_within(self.limits.max_transfer);
        if let Some((blocks, _)) = format.scratch_blocks() {
            self.limits.max_transfer =
                self.limits.max_transfer.min((blocks as u32) << self.block_shift);
        }
        if let Some(mut zones) = self.limits.zones {
            zones.max_append = self.data_bytes_within(zones.max_append);
            self.limits.zones = Some(zones);
        }
        // QEMU's Write Zeroes stores the 64-bit guard of 4096 zeros, whatever the guard covers.
        if let Some(protection) = format.protection.filter(|it| it.guard == Guard::Crc64)
            && (format.block_bytes != 4096 || format.transfers_metadata() && !protection.is_first)
        {
            self.limits.max_write_zeroes = 0;
        }
        Ok(())
    }

    /// The most data in a transfer of `limit_bytes`, against which interleaved metadata counts too.
    #[doc(hidden)]
    pub fn data_bytes_within(&self, limit_bytes: u32) -> u32 {
        if !self.format.interleaved {
            return limit_bytes;
        }
        let blocks = limit_bytes.min(MAX_INTERLEAVED_BYTES) / self.format.buffer_bytes(1) as u32;
        blocks << self.block_shift
    }

    /// The scratch memory that each job needs for metadata and typed commands, in whole pages of
    /// 4 KiB. It is 0 if the namespace needs it for neither.
    #[doc(hidden)]
    pub fn scratch_bytes(&self) -> usize {
        match self.format.scratch_bytes() {
            0 if self.typed.is_none() => 0,
            metadata_bytes => LIST_BYTES + metadata_bytes,
        }
    }

    /// The greatest depth for which a transport should allocate scratch memory.
    #[doc(hidden)]
    pub fn max_depth(&self) -> usize {
        MAX_QUEUE_BYTES.checked_div(self.format.scratch_bytes()).unwrap_or(MAX_DEPTH)
    }

    /// Completes the command of a read, write or append whose buffers hold `len` bytes of data and
    /// no metadata, and returns what the transport must attach to it.
    pub(in crate::nvme::commands) fn add_metadata(
        &self,
        command: &mut Command,
        job: &Job<'_>,
        len: u64,
        scratch: JobScratch,
    ) -> CommandData {
        if let Some(protection) = self.format.protection {
            protection.request_checks(command, Checks::STANDARD);
            command.cdw12 |= io::PRACT;
            if command.opcode == io::ZONE_APPEND && protection.kind != ProtectionType::Type3 {
                command.cdw12 |= io::PIREMAP;
            }
        }
        let Some((_, each)) = self.format.scratch_blocks() else { return CommandData::Buffers };
        let len_bytes = (len >> self.block_shift) as usize * each;
        if command.opcode != io::READ {
            scratch.zero(LIST_BYTES, len_bytes);
            self.copy_bounce_buffer(job, scratch);
        }
        let len_bytes = len_bytes as u32;
        match self.format.interleaved {
            true => CommandData::Bounce { len_bytes },
            false => CommandData::BuffersAndMetadata { len_bytes },
        }
    }

    /// If the format needs a bounce buffer, copies the data of a read out of it, or that of any
    /// other job into it. This makes no slice of the job's memory, which may be a guest's.
    #[allow(unsafe_code, reason = "copies through raw pointers")]
    pub(in crate::nvme::commands) fn copy_bounce_buffer(&self, job: &Job<'_>, scratch: JobScratch) {
        if !(self.format.interleaved && self.format.transfers_metadata()) {
            return;
        }
        let block_bytes = self.format.block_bytes as usize;
        let mut done = 0;
        for mut segment in job.segments() {
            while !segment.is_empty() {
                let len = segment.len().min(block_bytes - (done & (block_bytes - 1)));
                let skipped = (done >> self.block_shift) * usize::from(self.format.metadata_bytes);
                let bounce = scratch.pointer(LIST_BYTES + done + skipped, len);
                let (from, to) = match job.command().op {
                    Op::Read => (bounce, segment.as_ptr()),
                    _ => (segment.as_ptr(), bounce),
                };
                // SAFETY: both ranges have `len` bytes, and one is scratch memory, which nothing
                // else accesses. The job holds the other, which is writable for a read.
                unsafe { to.copy_from_nonoverlapping(from, len) };
                (done, segment) = (done + len, segment.slice(len, usize::MAX));
            }
        }
    }
}
