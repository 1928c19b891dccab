//! The format of a namespace's blocks, and how Identify describes it.

use core::ops::Range;

use blkring_core::{Error, ErrorKind};
use zerocopy::little_endian::U32;

use crate::nvme::Quirks;
use crate::nvme::commands::PageReader;
use crate::nvme::spec::{IdentifyNamespace, cns, csi, nvm};

/// The format of a namespace's logical blocks.
///
/// A buffer *with metadata* is laid out as the controller transfers it. If the format is
/// [`interleaved`](Self::interleaved), each block's metadata follows its data. Otherwise the data
/// of all blocks comes first, and then the metadata of all blocks. [`block`](Self::block) locates
/// both parts in either layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockFormat {
    /// The data in each block. Offsets and capacities count only this.
    pub block_bytes: u32,
    /// The metadata of each block, including any protection information.
    pub metadata_bytes: u16,
    /// Whether metadata is transferred between the blocks (extended LBAs), and not separately.
    pub interleaved: bool,
    /// The protection information in the metadata, if there is any.
    pub protection: Option<Protection>,
}

/// The format of protection information: a guard, an application tag and a reference tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protection {
    /// What the reference tag means.
    pub kind: ProtectionType,
    /// The checksum.
    pub guard: Guard,
    /// Whether it occupies the first bytes of the metadata, and not the last.
    pub is_first: bool,
}

/// A type of end-to-end data protection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtectionType {
    /// The reference tag is the low bits of the block's address.
    Type1 = 1,
    /// The host chooses the reference tag. This driver uses the block's address, as Linux does.
    Type2 = 2,
    /// The reference tag is not checked.
    Type3 = 3,
}

/// The checksum over a block's data and the metadata that precedes the protection information.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Guard {
    /// CRC-16/T10-DIF, in 8 bytes of protection information with a 32-bit reference tag.
    Crc16,
    /// CRC-64/NVME, in 16 bytes of protection information with a 48-bit reference tag.
    Crc64,
}

impl Protection {
    /// Protection information in the last bytes of the metadata.
    pub const fn new(kind: ProtectionType, guard: Guard) -> Self {
        Self { kind, guard, is_first: false }
    }

    /// The size of the protection information.
    pub const fn size_bytes(self) -> u16 {
        match self.guard {
            Guard::Crc16 => 8,
            Guard::Crc64 => 16,
        }
    }

    /// The reference tag of the block at `lba`.
    pub(in crate::nvme::commands) fn reference_tag(self, lba: u64) -> u64 {
        match (self.kind, self.guard) {
            (ProtectionType::Type3, _) => 0,
            (_, Guard::Crc16) => lba & 0xffff_ffff,
            (_, Guard::Crc64) => lba & 0xffff_ffff_ffff,
        }
    }
}

impl BlockFormat {
    /// Blocks without metadata.
    pub const fn new(block_bytes: u32) -> Self {
        Self { block_bytes, metadata_bytes: 0, interleaved: false, protection: None }
    }

    /// The length of a buffer for `blocks` blocks with their metadata.
    pub const fn buffer_bytes(&self, blocks: usize) -> usize {
        (self.block_bytes as usize + self.metadata_bytes as usize).saturating_mul(blocks)
    }

    /// Where the data and the metadata of block `index` are in a buffer of `blocks` blocks.
    pub const fn block(&self, index: usize, blocks: usize) -> (Range<usize>, Range<usize>) {
        let (data_bytes, metadata_bytes) =
            (self.block_bytes as usize, self.metadata_bytes as usize);
        let (data, metadata) = if self.interleaved {
            (self.buffer_bytes(index), self.buffer_bytes(index) + data_bytes)
        } else {
            (index * data_bytes, blocks * data_bytes + index * metadata_bytes)
        };
        (data..data + data_bytes, metadata..metadata + metadata_bytes)
    }

    /// The number of blocks in a buffer with metadata.
    pub(in crate::nvme::commands) fn blocks_in(&self, buffer_bytes: usize) -> Result<usize, Error> {
        match buffer_bytes.checked_rem(self.buffer_bytes(1)) {
            Some(0) => Ok(buffer_bytes / self.buffer_bytes(1)),
            _ => Err(Error::new(
                ErrorKind::Misaligned,
                &"the buffer does not hold whole blocks with their metadata",
            )),
        }
    }

    /// The format that a namespace is using. The guard is taken to have 16 bits, because only the
    /// extended formats can say otherwise.
    pub(in crate::nvme::commands) fn in_use(
        data: &IdentifyNamespace,
        block_bytes: u32,
    ) -> Result<Self, Error> {
        let metadata_bytes = data.lbaf[data.format_index()].ms.get();
        if metadata_bytes == 0 {
            return Ok(Self::new(block_bytes));
        }
        let kind = match data.dps & 7 {
            0 => None,
            1 => Some(ProtectionType::Type1),
            2 => Some(ProtectionType::Type2),
            3 => Some(ProtectionType::Type3),
            _ => return Err(unsupported(&"the namespace's protection type is not 1, 2 or 3")),
        };
        let is_first = data.dps & 1 << 3 != 0;
        let protection = kind.map(|kind| Protection { kind, guard: Guard::Crc16, is_first });
        Ok(Self { block_bytes, metadata_bytes, interleaved: data.flbas & 1 << 4 != 0, protection })
    }

    /// Refuses a format that the driver cannot use.
    pub(in crate::nvme::commands) fn check_usable(&self) -> Result<(), Error> {
        if self.protection.is_some_and(|it| it.size_bytes() > self.metadata_bytes) {
            return Err(unsupported(&"the metadata is too small for its protection information"));
        }
        // Data is transferred in dwords.
        if self.interleaved && !self.metadata_bytes.is_multiple_of(4) {
            return Err(unsupported(&"the interleaved metadata is not a multiple of 4 bytes"));
        }
        Ok(())
    }
}

/// The extension of each LBA format. Only a controller with the attribute ELBAS has them.
#[inline(never)]
pub(in crate::nvme::commands) fn extended_formats(
    admin: &mut dyn PageReader,
    nsid: u32,
) -> Result<&[U32; 64], Error> {
    if admin.quirks().contains(Quirks::IDENTIFY_CNS) {
        return Ok(&[U32::ZERO; 64]);
    }
    let data: &nvm::IdentifyNamespace =
        admin.identify(cns::COMMAND_SET_NAMESPACE, csi::NVM, nsid)?;
    Ok(&data.elbaf)
}

/// The guard of an extended LBA format, if the driver can use its protection information.
pub(in crate::nvme::commands) fn guard_of(elbaf: U32) -> Result<Guard, Error> {
    const QUALIFIED: u32 = 3;
    let elbaf = elbaf.get();
    if elbaf & 0x7f != 0 {
        return Err(unsupported(&"the namespace's protection information has a storage tag"));
    }
    match if elbaf >> 7 & 3 == QUALIFIED { elbaf >> 9 & 0xf } else { elbaf >> 7 & 3 } {
        0 => Ok(Guard::Crc16),
        2 => Ok(Guard::Crc64),
        _ => Err(unsupported(&"the namespace's guard is neither 16 nor 64 bits")),
    }
}

fn unsupported(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Unsupported, detail)
}
