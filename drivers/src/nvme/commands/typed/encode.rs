//! Checks a typed request against the queue's namespace, and builds its command.
//!
//! Nothing in a request is trusted. The amount that a command transfers is always derived from the
//! length of the job's buffer, or from a list that is built here in scratch memory.

use blkring_core::driver::{Job, NvmeOp};
use blkring_core::{Error, ErrorKind, Flags};
use zerocopy::IntoBytes;

use super::request::{RANGE_BYTES, unpack};
use crate::nvme::commands::scratch::JobScratch;
use crate::nvme::commands::{Checks, CommandData, Namespace};
use crate::nvme::spec::nvm::PlacementHeader;
use crate::nvme::spec::{Command, DsmRange, io};

/// In dword 12 of a write: the directive type Data Placement.
const DATA_PLACEMENT: u32 = 2 << 20;
/// In dword 10 of I/O Management Receive: Reclaim Unit Handle Status.
const HANDLE_STATUS: u32 = 1;
const NO_PLACEMENT: &&str = &"the namespace does not have Flexible Data Placement enabled";

type Encoded = Result<(Command, CommandData), Error>;

fn require(holds: bool, kind: ErrorKind, detail: &'static &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::new(kind, detail)) }
}

fn supported(holds: bool, detail: &'static &'static str) -> Result<(), Error> {
    require(holds, ErrorKind::Unsupported, detail)
}

fn within_limit(holds: bool, detail: &'static &'static str) -> Result<(), Error> {
    require(holds, ErrorKind::TooLarge, detail)
}

/// The size of a source range entry of a copy, in format 0 or 1 (NVM 3.2.2).
pub(super) fn copy_entry_bytes(format: u32) -> usize {
    if format == 0 { 32 } else { 40 }
}

pub(super) fn encode(
    namespace: &Namespace,
    op: NvmeOp,
    job: &Job<'_>,
    scratch: JobScratch,
) -> Encoded {
    let encoder = Encoder { namespace, job, scratch };
    let (mut command, data) = match op {
        NvmeOp::Compare => {
            supported(
                namespace.command_limits().compare,
                &"the controller has no Compare command",
            )?;
            encoder.transfer_with_metadata(io::COMPARE)
        }
        NvmeOp::Verify => encoder.verify(),
        NvmeOp::ReadWithMetadata => encoder.transfer_with_metadata(io::READ),
        NvmeOp::WriteWithMetadata => encoder.transfer_with_metadata(io::WRITE),
        NvmeOp::WritePlaced => encoder.write_placed(),
        NvmeOp::PlacementStatus => encoder.placement_status(),
        NvmeOp::Copy => encoder.copy(),
        NvmeOp::DiscardRanges => encoder.discard(),
    }?;
    // The queue passes this flag on only for writes. It follows any other command with a flush.
    if job.command().flags.contains(Flags::FUA) {
        command.cdw12 |= io::FUA;
    }
    Ok((command, data))
}

struct Encoder<'a> {
    namespace: &'a Namespace,
    job: &'a Job<'a>,
    scratch: JobScratch,
}

impl Encoder<'_> {
    /// The first block and the number of blocks of a range, which must not be empty.
    fn blocks(&self, offset: u64, len: u64) -> Result<(u64, u64), Error> {
        let shift = self.namespace.block_shift;
        let end = offset.checked_add(len).ok_or(ErrorKind::Overflow)?;
        require(len != 0, ErrorKind::InvalidInput, &"a range of an NVMe command is empty")?;
        let is_aligned = (offset | len).trailing_zeros() >= shift;
        require(is_aligned, ErrorKind::Misaligned, &"a range does not consist of whole blocks")?;
        if end > self.job.limits().capacity {
            return Err(ErrorKind::OutOfRange.into());
        }
        Ok((offset >> shift, len >> shift))
    }

    /// A command on the `len` bytes at the job's offset. The caller has limited `len` to 65,536
    /// blocks.
    fn block_command(&self, opcode: u8, len: u64) -> Result<Command, Error> {
        let (lba, blocks) = self.blocks(self.job.command().offset, len)?;
        let command = Command::new(opcode, self.namespace.id).with_lba(lba);
        Ok(Command { cdw12: u32::from((blocks - 1) as u16).into(), ..command })
    }

    fn transfer_command(&self, opcode: u8, len: u64) -> Result<Command, Error> {
        within_limit(
            len <= self.job.limits().max_transfer.into(),
            &"a typed request cannot be split, and this one exceeds the transfer limit",
        )?;
        self.block_command(opcode, len)
    }

    fn buffer_bytes(&self) -> Result<usize, Error> {
        let Some(buffer) = self.job.segments().next() else { return Ok(0) };
        require(
            (buffer.as_ptr().addr() | buffer.len()).is_multiple_of(size_of::<u32>()),
            ErrorKind::Misaligned,
            &"a buffer's address or length is not a multiple of 4",
        )?;
        Ok(buffer.len())
    }

    fn request_checks(&self, command: &mut Command, checks: Checks) {
        if let Some(protection) = self.namespace.format.protection {
            protection.request_checks(command, checks);
        }
    }

    fn transfer_with_metadata(&self, opcode: u8) -> Encoded {
        let format = &self.namespace.format;
        let data_bytes = format.blocks_in(self.buffer_bytes()?)? << self.namespace.block_shift;
        let mut command = self.transfer_command(opcode, data_bytes as u64)?;
        self.request_checks(&mut command, unpack(self.job.command().len));
        if format.interleaved || format.metadata_bytes == 0 {
            return Ok((command, CommandData::Buffers));
        }
        Ok((command, CommandData::SplitBuffer { data_bytes: data_bytes as u32 }))
    }

    fn verify(&self) -> Encoded {
        let (len, limit) =
            (self.job.command().len, self.namespace.command_limits().max_verify_bytes);
        supported(limit != 0, &"the controller has no Verify command")?;
        within_limit(len <= limit, &"the range exceeds the controller's limit for Verify")?;
        let mut command = self.block_command(io::VERIFY, len)?;
        self.request_checks(&mut command, Checks::STANDARD);
        Ok((command, CommandData::None))
    }

    fn write_placed(&self) -> Encoded {
        supported(self.namespace.command_limits().placement, NO_PLACEMENT)?;
        let len = self.buffer_bytes()? as u64;
        let mut command = self.transfer_command(io::WRITE, len)?;
        command.cdw12 |= DATA_PLACEMENT;
        command.cdw13 = ((self.job.command().len as u32) << 16).into();
        let data = self.namespace.add_metadata(&mut command, self.job, len, self.scratch);
        Ok((command, data))
    }

    fn placement_status(&self) -> Encoded {
        supported(self.namespace.command_limits().placement, NO_PLACEMENT)?;
        let len = self.buffer_bytes()?;
        let has_header = len >= size_of::<PlacementHeader>();
        require(has_header, ErrorKind::InvalidInput, &"the buffer is too small for the status")?;
        let fits = len <= self.job.limits().max_transfer as usize;
        within_limit(fits, &"the buffer exceeds the transfer limit")?;
        let command = Command::new(io::MANAGEMENT_RECEIVE, self.namespace.id);
        Ok((command.with_dwords(HANDLE_STATUS, (len / 4 - 1) as u32), CommandData::Buffers))
    }

    /// The job's list of at most `max_ranges`, each as its first block and its number of blocks.
    fn ranges(
        &self,
        max_ranges: u16,
    ) -> Result<impl ExactSizeIterator<Item = Result<(u64, u64), Error>>, Error> {
        let count = self.job.command().len;
        require(count != 0, ErrorKind::InvalidInput, &"the list of ranges is empty")?;
        within_limit(count <= max_ranges.into(), &"the list has too many ranges for one command")?;
        let (records, _) = self.job.bytes().next().unwrap_or_default().as_chunks::<RANGE_BYTES>();
        let records = records.get(..count as usize).ok_or(Error::new(
            ErrorKind::InvalidInput,
            &"the buffer is too small for the list of ranges",
        ))?;
        Ok(records.iter().map(|record| {
            let [start, end]: [u64; 2] = zerocopy::transmute!(*record);
            self.blocks(start, end.saturating_sub(start))
        }))
    }

    fn discard(&self) -> Encoded {
        let max_ranges = self.namespace.command_limits().max_discard_ranges;
        let max_blocks = self.job.limits().max_discard >> self.namespace.block_shift;
        supported(max_ranges != 0 && max_blocks != 0, &"the device offers no discard")?;
        let ranges = self.ranges(max_ranges)?;
        let (count, mut total) = (ranges.len(), 0);
        for (index, range) in ranges.enumerate() {
            let (lba, blocks) = range?;
            total += blocks;
            within_limit(total <= max_blocks, &"the ranges exceed the limit of one discard")?;
            let blocks = (blocks as u32).into();
            let range = DsmRange { attributes: 0.into(), blocks, lba: lba.into() };
            self.scratch.write(index * size_of::<DsmRange>(), range.as_bytes());
        }
        let command = Command::new(io::DATASET_MANAGEMENT, self.namespace.id);
        let len_bytes = (count * size_of::<DsmRange>()) as u32;
        Ok((command.with_dwords(count as u32 - 1, io::DEALLOCATE), CommandData::List { len_bytes }))
    }

    fn copy(&self) -> Encoded {
        let Self { namespace, scratch, .. } = self;
        let (limits, format) = (namespace.command_limits(), namespace.copy_format());
        supported(limits.max_copy_bytes != 0, &"the controller has no Copy command")?;
        let (ranges, entry_bytes) =
            (self.ranges(limits.max_copy_ranges)?, copy_entry_bytes(format));
        let (count, mut total_bytes) = (ranges.len(), 0);
        for (index, range) in ranges.enumerate() {
            let (lba, blocks) = range?;
            let len = blocks << namespace.block_shift;
            let fits = len <= limits.max_copy_range_bytes;
            within_limit(fits, &"a source range exceeds the controller's limit for Copy")?;
            total_bytes += len;
            scratch.write(index * entry_bytes, &self.copy_entry(lba, blocks)[..entry_bytes]);
        }
        let fits = total_bytes <= limits.max_copy_bytes;
        within_limit(fits, &"the ranges exceed the controller's limit for Copy")?;
        let (destination, _) = self.blocks(self.job.command().offset, total_bytes)?;
        let mut command = Command::new(io::COPY, namespace.id).with_lba(destination);
        if namespace.format.protection.is_some() {
            // The controller checks the source's protection information and generates that of the
            // destination. The bits for reading (PRINFOR) lie 14 below those for writing.
            self.request_checks(&mut command, Checks::STANDARD);
            let bits = command.cdw12.get() | io::PRACT;
            command.cdw12 = (bits | bits >> 14).into();
        }
        command.cdw12 |= format << 8 | (count as u32 - 1);
        Ok((command, CommandData::List { len_bytes: (count * entry_bytes) as u32 }))
    }

    fn copy_entry(&self, lba: u64, blocks: u64) -> [u8; 40] {
        let tag = self.namespace.format.protection.map_or(0, |it| it.reference_tag(lba));
        let mut entry = [0; 40];
        entry[8..16].copy_from_slice(&lba.to_le_bytes());
        entry[16..18].copy_from_slice(&((blocks - 1) as u16).to_le_bytes());
        if self.namespace.copy_format() == 0 {
            entry[24..28].copy_from_slice(&(tag as u32).to_le_bytes());
        } else {
            // Unlike every other field of the entry, this one is big-endian.
            entry[28..36].copy_from_slice(&tag.to_be_bytes());
        }
        entry
    }
}
