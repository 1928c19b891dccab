//! The optional I/O commands: Compare, Verify, Copy and I/O Management Receive.

use blkring::Op;
use blkring_drivers::nvme::spec::{Command, Status, io};

use super::Controller;
use super::data::{Failure, require};
use super::metadata::{Blocks, ProtectionFields};
use crate::fuzz::MessageKind;

/// MSRC + 1, MSSRL and MCL.
pub(super) const COPY_RANGES: usize = 8;
pub(super) const COPY_RANGE_BLOCKS: u16 = 64;
pub(super) const COPY_BLOCKS: u32 = 128;
/// The placement identifiers of every namespace.
const PLACEMENT_IDS: [u16; 3] = [0, 1, 0x8002];

impl Controller {
    fn load_checked(&mut self, index: usize, command: &Command) -> Result<Blocks, Failure> {
        let (namespace, fields) = (&mut self.namespaces[index], ProtectionFields::of(command));
        require(!fields.has(io::PRACT), Status::INVALID_FIELD, "PRACT in Compare or Verify")?;
        let range = namespace.resolve_range(Op::Read, command)?;
        let stored = namespace.load(range);
        namespace.config.check(&stored, command.lba(), fields).map(|()| stored)
    }

    pub(super) fn verify(&mut self, index: usize, command: &Command) -> Result<(), Failure> {
        self.load_checked(index, command).map(drop)
    }

    pub(super) fn compare(&mut self, index: usize, command: &Command) -> Result<(), Failure> {
        let config = self.namespaces[index].config.clone();
        let (given, stored) =
            (self.receive_blocks(&config, command)?, self.load_checked(index, command)?);
        config.check(&given, command.lba(), ProtectionFields::of(command))?;
        let is_compared = |at: usize| {
            !config.protection_range().contains(&(at % usize::from(config.metadata_bytes)))
        };
        let metadata_differs = (0..given.metadata.len())
            .any(|at| is_compared(at) && given.metadata[at] != stored.metadata[at]);
        if given.data != stored.data || metadata_differs {
            return Err(Status::COMPARE_FAILURE.into());
        }
        Ok(())
    }

    pub(super) fn copy(&mut self, index: usize, command: &Command) -> Result<(), Failure> {
        let (cdw12, config) = (command.cdw12.get(), self.namespaces[index].config.clone());
        let (count, format) = (usize::from(cdw12 as u8) + 1, cdw12 >> 8 & 0xf);
        let is_wide = config.protection_type() != 0 && config.has_guard_64();
        require(format == u32::from(is_wide), Status::INVALID_FIELD, "wrong source range format")?;
        require(count <= COPY_RANGES, Status::SIZE_LIMIT_EXCEEDED, "copy above MSRC")?;
        let entry_bytes = if is_wide { 40 } else { 32 };
        let entries = self.receive_data(command, count * entry_bytes)?;
        let namespace = &mut self.namespaces[index];
        let mut all = Blocks { data: Vec::new(), metadata: Vec::new() };
        let writing = ProtectionFields::of(command);
        for entry in entries.chunks(entry_bytes) {
            let field = |at: usize| u64::from_le_bytes(entry[at..][..8].try_into().unwrap());
            let (lba, blocks) = (field(8), u32::from(field(16) as u16) + 1);
            let fits = blocks <= u32::from(COPY_RANGE_BLOCKS);
            require(fits, Status::SIZE_LIMIT_EXCEEDED, "copy above MSSRL")?;
            let reference_tag =
                if is_wide { field(28).swap_bytes() } else { field(24) << 32 >> 32 };
            let reading =
                ProtectionFields { bits: (cdw12 >> 12 & 0xf) << 26, reference_tag, application: 0 };
            let agrees = reading.has(io::PRACT) == writing.has(io::PRACT);
            require(agrees, Status::INVALID_FIELD, "PRACT differs between reading and writing")?;
            let source = namespace.load(namespace.range(lba, blocks)?);
            config.check(&source, lba, reading)?;
            all.data.extend(source.data);
            all.metadata.extend(source.metadata);
        }
        let blocks = (all.data.len() >> config.lbads) as u32;
        require(blocks <= COPY_BLOCKS, Status::SIZE_LIMIT_EXCEEDED, "copy above MCL")?;
        config.accept(&mut all, command.lba(), writing)?;
        let as_write = Command { cdw12: (blocks - 1).into(), ..*command };
        let range = namespace.resolve_range(Op::Write, &as_write)?;
        namespace.store(range, &all);
        Ok(())
    }

    pub(super) fn placement_status(&mut self, command: &Command) -> Result<(), Failure> {
        require(command.cdw10 == 1, Status::INVALID_FIELD, "unknown management operation")?;
        let mut status = vec![0; 16 + 32 * PLACEMENT_IDS.len()];
        status[14] = PLACEMENT_IDS.len() as u8;
        for (descriptor, id) in status[16..].chunks_mut(32).zip(PLACEMENT_IDS) {
            descriptor[..2].copy_from_slice(&id.to_le_bytes());
        }
        self.faults.mutator.edit(MessageKind::Report, &mut status);
        status.resize(4 * (command.cdw11.get() as usize + 1), 0);
        self.send_data(command, &status)
    }
}
