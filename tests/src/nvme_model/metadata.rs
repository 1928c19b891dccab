//! Metadata and protection information, written from the specification and sharing no code with the
//! driver.

use std::ops::Range;

use blkring_drivers::nvme::spec::{Command, Status, io};

use super::data::{Failure, require};
use super::io::Namespace;
use super::{Controller, NamespaceConfig};

/// How a namespace stores and protects metadata, besides its size.
#[derive(Clone, Copy, Debug, Default)]
pub struct MetadataConfig {
    /// Whether it is transferred between the blocks.
    pub interleaved: bool,
    /// DPS: the protection type, and in bit 3 whether its information comes first.
    pub dps: u8,
    /// The extended LBA format: the storage tag's size, and from bit 7 the guard's format.
    pub elbaf: u32,
}

impl MetadataConfig {
    /// The value of `elbaf` for a 64-bit guard.
    pub const GUARD_64: u32 = 2 << 7;
}

/// The data and the metadata of consecutive blocks.
pub(super) struct Blocks {
    pub(super) data: Vec<u8>,
    pub(super) metadata: Vec<u8>,
}

/// The fields of a command that concern protection information.
#[derive(Clone, Copy)]
pub(super) struct ProtectionFields {
    /// PRINFO, in its place in dword 12.
    pub(super) bits: u32,
    pub(super) reference_tag: u64,
    /// The application tag, and its mask in the upper half.
    pub(super) application: u32,
}

impl ProtectionFields {
    pub(super) fn of(command: &Command) -> Self {
        Self {
            bits: command.cdw12.get() & 0xf << 26,
            reference_tag: u64::from(command.cdw3.get()) << 32 | u64::from(command.cdw14.get()),
            application: command.cdw15.get(),
        }
    }

    pub(super) fn has(self, bit: u32) -> bool {
        self.bits & bit != 0
    }
}

/// CRC-16/T10-DIF or CRC-64/NVME, one bit at a time.
fn guard(is_64: bool, bytes: impl Iterator<Item = u8>) -> u64 {
    if is_64 {
        let step = |crc: u64, _| crc >> 1 ^ (0x9a6c_9329_ac4b_c9b5 * (crc & 1));
        return !bytes.fold(u64::MAX, |crc, byte| (0..8).fold(crc ^ u64::from(byte), step));
    }
    let step = |crc: u16, _| crc << 1 ^ (0x8bb7 * (crc >> 15));
    bytes.fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(byte) << 8, step)).into()
}

impl NamespaceConfig {
    pub(super) fn protection_type(&self) -> u8 {
        self.metadata.dps & 7
    }

    pub(super) fn has_guard_64(&self) -> bool {
        self.metadata.elbaf == MetadataConfig::GUARD_64
    }

    /// Where the protection information is in a block's metadata.
    pub(super) fn protection_range(&self) -> Range<usize> {
        let all = usize::from(self.metadata_bytes);
        match if self.has_guard_64() { 16 } else { 8 } {
            _ if self.protection_type() == 0 => all..all,
            size if self.metadata.dps & 8 != 0 => 0..size,
            size => all - size..all,
        }
    }

    /// How many bytes of metadata a command transfers for each block.
    fn transferred_metadata_bytes(&self, fields: ProtectionFields) -> usize {
        let all = usize::from(self.metadata_bytes);
        if fields.has(io::PRACT) && self.protection_range().len() == all { 0 } else { all }
    }

    /// The protection information that block `index` of a command should have.
    fn expected(&self, blocks: &Blocks, index: usize, fields: ProtectionFields) -> Vec<u8> {
        let data = &blocks.data[index << self.lbads..][..1 << self.lbads];
        let metadata = &blocks.metadata[index * usize::from(self.metadata_bytes)..];
        let covered = data.iter().chain(&metadata[..self.protection_range().start]);
        let guard = guard(self.has_guard_64(), covered.copied()).to_be_bytes();
        let step = if self.protection_type() == 3 { 0 } else { index as u64 };
        let reference = (fields.reference_tag + step).to_be_bytes();
        let (guard_from, reference_from) = if self.has_guard_64() { (0, 2) } else { (6, 4) };
        let application = (fields.application as u16).to_be_bytes();
        [&guard[guard_from..], &application, &reference[reference_from..]].concat()
    }

    fn protection_of(&self, index: usize) -> Range<usize> {
        let (range, start) = (self.protection_range(), index * usize::from(self.metadata_bytes));
        start + range.start..start + range.end
    }

    /// Generates the protection information of `blocks` if PRACT is set, and otherwise checks it.
    pub(super) fn accept(
        &self,
        blocks: &mut Blocks,
        lba: u64,
        fields: ProtectionFields,
    ) -> Result<(), Failure> {
        if self.protection_type() != 0 && fields.has(io::PRACT) {
            for index in 0..blocks.data.len() >> self.lbads {
                let generated = self.expected(blocks, index, fields);
                blocks.metadata[self.protection_of(index)].copy_from_slice(&generated);
            }
        }
        self.check(blocks, lba, fields)
    }

    /// Makes the checks that `fields` asks for.
    pub(super) fn check(
        &self,
        blocks: &Blocks,
        lba: u64,
        fields: ProtectionFields,
    ) -> Result<(), Failure> {
        let (kind, checks_reference) =
            (self.protection_type(), fields.has(io::PRCHK_REFERENCE_TAG));
        let is_valid = match kind {
            0 => fields.bits == 0,
            1 => !checks_reference || fields.reference_tag == lba,
            2 => true,
            _ => !checks_reference,
        };
        require(is_valid, Status::INVALID_PROTECTION, "PRINFO does not suit the protection type")?;
        let tag_at = if self.has_guard_64() { 8 } else { 2 };
        for index in (0..blocks.data.len() >> self.lbads).filter(|_| kind != 0) {
            let found = &blocks.metadata[self.protection_of(index)];
            let escape = if kind == 3 { &found[tag_at..] } else { &found[tag_at..][..2] };
            if escape.iter().all(|&byte| byte == 0xff) {
                continue;
            }
            let expected = self.expected(blocks, index, fields);
            let application = u32::from(u16::from_be_bytes([found[tag_at], found[tag_at + 1]]));
            if fields.has(io::PRCHK_GUARD) && found[..tag_at] != expected[..tag_at] {
                return Err(Status::GUARD_CHECK.into());
            }
            if fields.has(io::PRCHK_APPLICATION_TAG)
                && (application ^ fields.application) & fields.application >> 16 != 0
            {
                return Err(Status::APPLICATION_TAG_CHECK.into());
            }
            if checks_reference && found[tag_at + 2..] != expected[tag_at + 2..] {
                return Err(Status::REFERENCE_TAG_CHECK.into());
            }
        }
        Ok(())
    }
}

impl Namespace {
    fn metadata_range(&self, data: &Range<usize>) -> Range<usize> {
        let scale = |at: usize| (at >> self.config.lbads) * usize::from(self.config.metadata_bytes);
        scale(data.start)..scale(data.end)
    }

    pub(super) fn load(&self, range: Range<usize>) -> Blocks {
        let metadata = self.metadata[self.metadata_range(&range)].to_vec();
        Blocks { data: self.bytes[range].to_vec(), metadata }
    }

    pub(super) fn store(&mut self, range: Range<usize>, blocks: &Blocks) {
        let metadata = self.metadata_range(&range);
        self.metadata[metadata].copy_from_slice(&blocks.metadata);
        self.bytes[range].copy_from_slice(&blocks.data);
    }

    /// Deallocated blocks read as zeros, with protection information that turns the checks off.
    pub(super) fn deallocate(&mut self, range: Range<usize>) {
        let metadata = self.metadata_range(&range);
        self.metadata[metadata].fill(0xff);
        self.bytes[range].fill(0);
    }
}

impl Controller {
    /// The metadata of the first namespace.
    pub fn metadata(&mut self) -> &mut [u8] {
        &mut self.namespaces[0].metadata
    }

    pub(super) fn send_blocks(
        &mut self,
        config: &NamespaceConfig,
        command: &Command,
        blocks: &Blocks,
    ) -> Result<(), Failure> {
        let each = config.transferred_metadata_bytes(ProtectionFields::of(command));
        if each == 0 {
            return self.send_data(command, &blocks.data);
        }
        if config.metadata.interleaved {
            let pairs = blocks.data.chunks(1 << config.lbads).zip(blocks.metadata.chunks(each));
            let parts: Vec<_> = pairs.flat_map(|(data, metadata)| [data, metadata]).collect();
            return self.send_data(command, &parts.concat());
        }
        self.memory.write(metadata_pointer(command)?, &blocks.metadata)?;
        self.send_data(command, &blocks.data)
    }

    pub(super) fn receive_blocks(
        &mut self,
        config: &NamespaceConfig,
        command: &Command,
    ) -> Result<Blocks, Failure> {
        let count = usize::from(command.cdw12.get() as u16) + 1;
        let each = config.transferred_metadata_bytes(ProtectionFields::of(command));
        if each != 0 && config.metadata.interleaved {
            let block_bytes = 1 << config.lbads;
            let both = self.receive_data(command, count * (block_bytes + each))?;
            let (data, metadata): (Vec<_>, Vec<_>) =
                both.chunks(block_bytes + each).map(|block| block.split_at(block_bytes)).unzip();
            return Ok(Blocks { data: data.concat(), metadata: metadata.concat() });
        }
        let mut metadata = vec![0; count * usize::from(config.metadata_bytes)];
        if each != 0 {
            self.memory.read(metadata_pointer(command)?, &mut metadata)?;
        }
        Ok(Blocks { data: self.receive_data(command, count << config.lbads)?, metadata })
    }
}

fn metadata_pointer(command: &Command) -> Result<u64, Failure> {
    let address = command.mptr.get();
    require(address.is_multiple_of(4), Status::INVALID_FIELD, "misaligned MPTR").map(|()| address)
}
