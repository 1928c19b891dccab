//! I/O commands.

use std::ops::Range;

use blkring::Op;
use blkring_drivers::nvme::spec::{Command, DsmRange, Status, io, oncs};
use zerocopy::FromBytes;

use super::data::{Failure, require};
use super::metadata::{Blocks, ProtectionFields};
use super::zones::Zones;
use super::{Controller, NamespaceConfig};
use crate::fuzz::MessageKind;

pub(super) struct Namespace {
    pub(super) config: NamespaceConfig,
    pub(super) bytes: Vec<u8>,
    pub(super) metadata: Vec<u8>,
    pub(super) zones: Option<Zones>,
    pub(super) reads: u128,
}

impl Namespace {
    pub(super) fn new(config: &NamespaceConfig) -> Self {
        // A namespace above 1 GiB gets no storage, and so can only be identified.
        let len = config.blocks.saturating_mul(1 << config.lbads.min(32));
        let bytes = vec![0; if len <= 1 << 30 { len as usize } else { 0 }];
        let blocks = if bytes.is_empty() { 0 } else { config.blocks as usize };
        let metadata = vec![0xff; blocks * usize::from(config.metadata_bytes)];
        Self { config: config.clone(), bytes, metadata, zones: Zones::new(config), reads: 0 }
    }

    pub(super) fn range(&self, lba: u64, blocks: u32) -> Result<Range<usize>, Failure> {
        let end = lba.saturating_add(blocks.into());
        require(end <= self.config.blocks, Status::LBA_OUT_OF_RANGE, "LBA out of range")?;
        Ok((lba << self.config.lbads) as usize..(end << self.config.lbads) as usize)
    }

    /// Validates a read or a write of blocks, advances the zone's write pointer if there is one,
    /// and returns the byte range that the command accesses.
    pub(super) fn resolve_range(
        &mut self,
        op: Op,
        command: &Command,
    ) -> Result<Range<usize>, Failure> {
        let blocks = u32::from(command.cdw12.get() as u16) + 1;
        if self.config.read_only && op.modifies() {
            return Err(Status::WRITE_PROTECTED.into());
        }
        match &mut self.zones {
            Some(zones) => zones.resolve_range(op, command.lba(), blocks),
            None => self.range(command.lba(), blocks),
        }
    }

    fn write_zeroes(&mut self, range: Range<usize>, command: &Command) -> Result<(), Failure> {
        let fields = ProtectionFields::of(command);
        require(
            fields.bits & !io::PRACT == 0,
            Status::INVALID_PROTECTION,
            "PRCHK in Write Zeroes",
        )?;
        let metadata_bytes =
            (range.len() >> self.config.lbads) * usize::from(self.config.metadata_bytes);
        let mut blocks = Blocks { data: vec![0; range.len()], metadata: vec![0; metadata_bytes] };
        self.config.accept(&mut blocks, command.lba(), fields)?;
        self.store(range, &blocks);
        Ok(())
    }
}

impl Controller {
    /// The contents of the first namespace.
    pub fn disk(&mut self) -> &mut [u8] {
        &mut self.namespaces[0].bytes
    }

    pub(super) fn execute_io(&mut self, command: &Command) -> Result<u64, Failure> {
        if let Some(status) = self.faults.fail_next_io.take() {
            return Err(status.into());
        }
        let index = self.namespaces.iter().position(|ns| command.nsid == ns.config.nsid);
        let index = index.ok_or(Status::INVALID_NAMESPACE)?;
        let supports = |bit: u16| self.config.oncs & bit != 0;
        let is_zoned = self.namespaces[index].zones.is_some();
        let mut result = 0;
        match command.opcode {
            io::FLUSH => {}
            io::READ => self.read(index, command)?,
            io::WRITE => _ = self.write(index, Op::Write, command)?,
            io::WRITE_ZEROES if supports(oncs::WRITE_ZEROES) || self.config.wzsl != 0 => {
                let range = self.namespaces[index].resolve_range(Op::WriteZeroes, command)?;
                self.namespaces[index].write_zeroes(range, command)?;
            }
            io::DATASET_MANAGEMENT
                if supports(oncs::DATASET_MANAGEMENT) || self.config.dmrsl != 0 =>
            {
                self.deallocate(index, command)?
            }
            io::COMPARE if supports(oncs::COMPARE) => self.compare(index, command)?,
            io::VERIFY if supports(oncs::VERIFY) => self.verify(index, command)?,
            io::COPY if supports(oncs::COPY) => self.copy(index, command)?,
            io::MANAGEMENT_RECEIVE if self.config.placement => self.placement_status(command)?,
            io::ZONE_APPEND if is_zoned && self.config.append => {
                result = self.write(index, Op::Append, command)?
            }
            io::ZONE_SEND if is_zoned => self.namespaces[index].manage_zones(command)?,
            io::ZONE_RECEIVE if is_zoned => {
                let mut report =
                    self.namespaces[index].report_zones(command, self.faults.reported_zones)?;
                self.faults.mutator.edit(MessageKind::Report, &mut report);
                self.send_data(command, &report)?;
            }
            _ => return Err(Status::INVALID_OPCODE.into()),
        }
        Ok(self.faults.next_result.take().unwrap_or(result))
    }

    fn read(&mut self, index: usize, command: &Command) -> Result<(), Failure> {
        let namespace = &mut self.namespaces[index];
        let range = namespace.resolve_range(Op::Read, command)?;
        namespace.reads += 1;
        let (blocks, config) = (namespace.load(range), namespace.config.clone());
        config.check(&blocks, command.lba(), ProtectionFields::of(command))?;
        self.send_blocks(&config, command, &blocks)
    }

    /// Returns the first LBA that was written.
    fn write(&mut self, index: usize, op: Op, command: &Command) -> Result<u64, Failure> {
        let config = self.namespaces[index].config.clone();
        let mut blocks = self.receive_blocks(&config, command)?;
        let len =
            blocks.data.len() + blocks.metadata.len() * usize::from(config.metadata.interleaved);
        let fits = op != Op::Append || self.fits(len, self.config.zasl);
        require(fits, Status::INVALID_FIELD, "append above ZASL")?;
        let range = self.namespaces[index].resolve_range(op, command)?;
        let (lba, mut fields) = (range.start as u64 >> config.lbads, ProtectionFields::of(command));
        if op == Op::Append && command.cdw12.get() & io::PIREMAP != 0 {
            let is_valid = matches!(config.protection_type(), 1 | 2);
            require(is_valid, Status::INVALID_PROTECTION, "PIREMAP without a reference tag")?;
            fields.reference_tag += lba - command.lba();
        }
        config.accept(&mut blocks, lba, fields)?;
        self.namespaces[index].store(range, &blocks);
        Ok(lba)
    }

    fn deallocate(&mut self, index: usize, command: &Command) -> Result<(), Failure> {
        let count = usize::from(command.cdw10.get() as u8) + 1;
        let fetched = if self.faults.fetches_all_ranges { 256 } else { count };
        let data = self.receive_data(command, fetched * size_of::<DsmRange>())?;
        let namespace = &mut self.namespaces[index];
        for range in &<[DsmRange]>::ref_from_bytes(&data).expect("whole ranges")[..count] {
            let range = namespace.range(range.lba.get(), range.blocks.get())?;
            if command.cdw11.get() & io::DEALLOCATE != 0 {
                namespace.deallocate(range);
            }
        }
        Ok(())
    }
}
