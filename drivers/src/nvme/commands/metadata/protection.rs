//! Computes and checks protection information on the host, and asks the controller to check it.

use core::ops::Range;

use blkring_core::{Error, ErrorKind};
use crc::{CRC_16_T10_DIF, CRC_64_NVME, Crc, Table};

use super::{BlockFormat, Guard, Protection, ProtectionType};
use crate::nvme::spec::{Command, io};

// Only a program that calls `protect` or `check` links these tables, which take 40 KiB.
static CRC_16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_T10_DIF);
static CRC_64: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_NVME);

/// Which parts of the protection information are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checks {
    /// Whether the guard must match the block.
    pub guard: bool,
    /// Whether the reference tag must match the block's address. Type 3 ignores this.
    pub reference_tag: bool,
    /// The application tag that every block must have, if any.
    pub application_tag: Option<u16>,
}

impl Checks {
    /// The guard and the reference tag, which ordinary reads check too.
    pub const STANDARD: Self = Self { guard: true, reference_tag: true, application_tag: None };
    /// Nothing, for example to read a damaged block.
    pub const NONE: Self = Self { guard: false, reference_tag: false, application_tag: None };

    /// Also requires this application tag.
    #[must_use]
    pub const fn with_application_tag(self, tag: u16) -> Self {
        Self { application_tag: Some(tag), ..self }
    }
}

impl Protection {
    /// Sets the fields of a command that ask for `checks` of the blocks from its starting LBA.
    pub(in crate::nvme::commands) fn request_checks(self, command: &mut Command, checks: Checks) {
        if checks.guard {
            command.cdw12 |= io::PRCHK_GUARD;
        }
        if checks.reference_tag && self.kind != ProtectionType::Type3 {
            command.cdw12 |= io::PRCHK_REFERENCE_TAG;
        }
        if let Some(tag) = checks.application_tag {
            command.cdw12 |= io::PRCHK_APPLICATION_TAG;
            // The upper half is the mask of the bits that are compared.
            command.cdw15 = (0xffff_0000 | u32::from(tag)).into();
        }
        let tag = self.reference_tag(command.lba());
        (command.cdw3, command.cdw14) = (((tag >> 32) as u32).into(), (tag as u32).into());
    }
}

/// Where the parts of one block are in a buffer with metadata.
struct ProtectedBlock {
    protection: Protection,
    lba: u64,
    /// The bytes that the guard covers: the data, and the metadata before the guard.
    covered: [Range<usize>; 2],
    guard: Range<usize>,
    application_tag: Range<usize>,
    reference_tag: Range<usize>,
}

impl ProtectedBlock {
    fn compute_guard(&self, buffer: &[u8]) -> u64 {
        let parts = self.covered.clone().map(|range| &buffer[range]);
        match self.protection.guard {
            Guard::Crc16 => {
                let mut digest = CRC_16.digest();
                parts.into_iter().for_each(|part| digest.update(part));
                digest.finalize().into()
            }
            Guard::Crc64 => {
                let mut digest = CRC_64.digest();
                parts.into_iter().for_each(|part| digest.update(part));
                digest.finalize()
            }
        }
    }

    /// Whether the tags have the value that turns all checks off, as in a deallocated block.
    fn is_exempt(&self, buffer: &[u8]) -> bool {
        let is_all_ones = |range: &Range<usize>| buffer[range.clone()].iter().all(|&it| it == 0xff);
        is_all_ones(&self.application_tag)
            && (self.protection.kind != ProtectionType::Type3 || is_all_ones(&self.reference_tag))
    }
}

impl BlockFormat {
    /// Fills in the protection information of a buffer with metadata that will be written at the
    /// byte `offset`. Set any other metadata first, because the guard may cover it. This does
    /// nothing in a format without protection.
    ///
    /// # Errors
    /// `Misaligned` unless the offset and the buffer are whole blocks. `Unsupported` if no
    /// namespace that the driver opens could have this format.
    pub fn protect(
        &self,
        offset: u64,
        buffer: &mut [u8],
        application_tag: u16,
    ) -> Result<(), Error> {
        for block in self.protected_blocks(offset, buffer.len())? {
            let guard = block.compute_guard(buffer);
            store(&mut buffer[block.guard], guard);
            store(&mut buffer[block.application_tag], application_tag.into());
            store(&mut buffer[block.reference_tag], block.protection.reference_tag(block.lba));
        }
        Ok(())
    }

    /// Checks a buffer with metadata that was read from the byte `offset`, as the controller does.
    ///
    /// # Errors
    /// `Protection` if a check fails, and those of [`protect`](Self::protect).
    pub fn check(&self, offset: u64, buffer: &[u8], checks: Checks) -> Result<(), Error> {
        let failed = |detail| Err(Error::new(ErrorKind::Protection, detail));
        for block in self.protected_blocks(offset, buffer.len())? {
            if block.is_exempt(buffer) {
                continue;
            }
            if checks.guard && block.compute_guard(buffer) != load(&buffer[block.guard]) {
                return failed(&"a block does not match its guard");
            }
            let application_tag = load(&buffer[block.application_tag]);
            if checks.application_tag.is_some_and(|tag| u64::from(tag) != application_tag) {
                return failed(&"a block has another application tag");
            }
            if checks.reference_tag
                && block.protection.kind != ProtectionType::Type3
                && load(&buffer[block.reference_tag]) != block.protection.reference_tag(block.lba)
            {
                return failed(&"a block's reference tag does not match its address");
            }
        }
        Ok(())
    }

    fn protected_blocks(
        self,
        offset: u64,
        buffer_bytes: usize,
    ) -> Result<impl Iterator<Item = ProtectedBlock>, Error> {
        self.check_usable()?;
        let blocks = self.blocks_in(buffer_bytes)?;
        if offset.checked_rem(self.block_bytes.into()) != Some(0) {
            return Err(Error::new(ErrorKind::Misaligned, &"the offset is not that of a block"));
        }
        let first_lba = offset / u64::from(self.block_bytes);
        Ok((0..blocks).map_while(move |index| {
            let protection = self.protection?;
            let (data, metadata) = self.block(index, blocks);
            let size_bytes = usize::from(protection.size_bytes());
            let start =
                if protection.is_first { metadata.start } else { metadata.end - size_bytes };
            let guard_end = start + if protection.guard == Guard::Crc16 { 2 } else { 8 };
            Some(ProtectedBlock {
                protection,
                lba: first_lba.wrapping_add(index as u64),
                covered: [data, metadata.start..start],
                guard: start..guard_end,
                application_tag: guard_end..guard_end + 2,
                reference_tag: guard_end + 2..start + size_bytes,
            })
        }))
    }
}

/// Reads a field of protection information, which is big-endian.
fn load(field: &[u8]) -> u64 {
    field.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn store(field: &mut [u8], value: u64) {
    field.copy_from_slice(&value.to_be_bytes()[8 - field.len()..]);
}
