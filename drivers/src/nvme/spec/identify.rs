//! The Identify data structures (Base 5.17, NVM 4.1.5).

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The size of every Identify data structure.
pub const IDENTIFY_BYTES: usize = 4096;

/// Which structure Identify returns (CNS).
pub mod cns {
    /// An [`IdentifyNamespace`](super::IdentifyNamespace).
    pub const NAMESPACE: u8 = 0x00;
    /// An [`IdentifyController`](super::IdentifyController).
    pub const CONTROLLER: u8 = 0x01;
    /// Up to 1,024 active namespace ids above the one given.
    pub const ACTIVE_NAMESPACES: u8 = 0x02;
    /// A namespace's identification descriptors, one of which names its command set.
    pub const DESCRIPTORS: u8 = 0x03;
    /// The I/O Command Set specific Identify Namespace data structure.
    pub const COMMAND_SET_NAMESPACE: u8 = 0x05;
    /// The I/O Command Set specific Identify Controller data structure.
    pub const COMMAND_SET_CONTROLLER: u8 = 0x06;
}

/// Command set identifiers (CSI).
pub mod csi {
    /// The NVM command set.
    pub const NVM: u8 = 0;
    /// The Zoned Namespace command set.
    pub const ZONED: u8 = 2;
    /// The type of the identification descriptor that holds one of these.
    pub const DESCRIPTOR_TYPE: u8 = 4;
}

/// Bits of Controller Attributes (CTRATT).
pub mod ctratt {
    /// Extended LBA formats, which may have larger guards.
    pub const ELBAS: u32 = 1 << 15;
    /// Flexible Data Placement.
    pub const FDP: u32 = 1 << 19;
}

/// Bits of Optional Admin Command Support (OACS).
pub mod oacs {
    /// Format NVM.
    pub const FORMAT_NVM: u16 = 1 << 1;
    /// Doorbell Buffer Config.
    pub const DOORBELL_BUFFER: u16 = 1 << 8;
}

/// Bits of Optional NVM Command Support (ONCS).
pub mod oncs {
    /// Compare.
    pub const COMPARE: u16 = 1;
    /// Dataset Management. If this bit is clear, a non-zero DMRL, DMRSL or DMSL also shows support.
    pub const DATASET_MANAGEMENT: u16 = 1 << 2;
    /// Write Zeroes. If this bit is clear, a non-zero WZSL also shows support.
    pub const WRITE_ZEROES: u16 = 1 << 3;
    /// The Save field of Set Features and the Select field of Get Features.
    pub const SAVE_AND_SELECT: u16 = 1 << 4;
    /// Verify. If this bit is clear, a non-zero VSL also shows support.
    pub const VERIFY: u16 = 1 << 7;
    /// Copy.
    pub const COPY: u16 = 1 << 8;
}

/// The Identify Controller data structure.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IdentifyController {
    /// PCI vendor.
    pub vid: U16,
    _at_2: [u8; 2],
    /// Serial number, padded with spaces.
    pub sn: [u8; 20],
    /// Model number, padded with spaces.
    pub mn: [u8; 40],
    /// Firmware revision, padded with spaces.
    pub fr: [u8; 8],
    _at_72: [u8; 5],
    /// The largest transfer, as a power of two of the smallest page; 0 for no limit.
    pub mdts: u8,
    _at_78: [u8; 2],
    /// Version of the specification.
    pub ver: U32,
    _at_84: [u8; 4],
    /// Microseconds that a shutdown takes; 0 if not reported.
    pub rtd3e: U32,
    /// The optional asynchronous events. Bit 8: notices of changed namespaces.
    pub oaes: U32,
    /// See [`ctratt`].
    pub ctratt: U32,
    _at_100: [u8; 28],
    /// The three delays that a failed command can ask for before its retry, in units of 100 ms.
    pub crdt: [U16; 3],
    _at_134: [u8; 122],
    /// See [`oacs`].
    pub oacs: U16,
    _at_258: [u8; 3],
    /// Log page attributes. Bit 2: Get Log Page takes an offset, and more than 16 KiB.
    pub lpa: u8,
    _at_262: [u8; 254],
    /// The highest valid namespace id.
    pub nn: U32,
    /// See [`oncs`].
    pub oncs: U16,
    _at_522: [u8; 2],
    /// Bit 0: a format applies to all namespaces. Bit 1: a secure erase does. Bit 2: there is a
    /// cryptographic erase.
    pub fna: u8,
    /// Bit 0: there is a volatile write cache.
    pub vwc: u8,
    _at_526: [u8; 8],
    /// A bit for each supported format of the source ranges of Copy.
    pub ocfs: U16,
    /// Bits 0 and 1: SGLs are supported (1), or supported if dword-aligned (2).
    pub sgls: U32,
    _at_540: [u8; 2532],
    /// Vendor specific.
    pub vs: [u8; 1024],
}

const _: () = assert!(size_of::<IdentifyController>() == 4096);

impl IdentifyController {
    /// The serial number.
    pub fn serial(&self) -> &str {
        text(&self.sn)
    }

    /// The model.
    pub fn model(&self) -> &str {
        text(&self.mn)
    }

    /// The firmware revision.
    pub fn firmware(&self) -> &str {
        text(&self.fr)
    }

    /// Whether I/O commands may carry SGLs.
    pub fn has_sgls(&self) -> bool {
        matches!(self.sgls.get() & 3, 1 | 2)
    }
}

/// The printable start of a string field, without its padding.
fn text(field: &[u8]) -> &str {
    let printable = field.iter().take_while(|byte| matches!(byte, b' '..=b'~'));
    str::from_utf8(&field[..printable.count()]).map_or("", str::trim)
}

/// The Identify Namespace data structure.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IdentifyNamespace {
    /// Size in blocks; 0 if the namespace is inactive.
    pub nsze: U64,
    /// Blocks that can be allocated at once.
    pub ncap: U64,
    _at_16: [u8; 8],
    /// Features. Bit 4: `npwg_z`, `npdg_z` and `nows_z` are valid. Bit 5: `npwg_z` and `nows_z`
    /// are.
    pub nsfeat: u8,
    /// Number of LBA formats.
    pub nlbaf_z: u8,
    /// Which LBA format is in use; see [`IdentifyNamespace::format_index`]. Bit 4: metadata is
    /// interleaved.
    pub flbas: u8,
    /// Metadata capabilities. Bit 0: it can be interleaved. Bit 1: it can be separate.
    pub mc: u8,
    /// Protection capabilities. Bits 0 to 2: types 1 to 3. Bits 3 and 4: the protection information
    /// can come first, or last, in the metadata.
    pub dpc: u8,
    /// Bits 0 to 2: the protection type in use, or 0. Bit 3: its information comes first.
    pub dps: u8,
    _at_30: [u8; 3],
    /// Bits 0 to 2 are 1 if deallocated blocks read as zeros. Bit 3: Write Zeroes can deallocate.
    pub dlfeat: u8,
    _at_34: [u8; 12],
    /// The optimal I/O boundary in blocks, which a transfer should not cross; 0 if there is none.
    pub noiob: U16,
    _at_48: [u8; 16],
    /// Preferred write granularity in blocks.
    pub npwg_z: U16,
    _at_66: [u8; 2],
    /// Preferred deallocation granularity in blocks.
    pub npdg_z: U16,
    _at_70: [u8; 2],
    /// Optimal write size in blocks.
    pub nows_z: U16,
    /// The most blocks in one source range of Copy.
    pub mssrl: U16,
    /// The most blocks in one Copy command.
    pub mcl: U32,
    /// The most source ranges in one Copy command.
    pub msrc_z: u8,
    _at_81: [u8; 18],
    /// Bit 0: write protected.
    pub nsattr: u8,
    _at_100: [u8; 2],
    /// The endurance group that holds the namespace.
    pub endgid: U16,
    _at_104: [u8; 24],
    /// The LBA formats.
    pub lbaf: [LbaFormat; 64],
    _at_384: [u8; 3712],
}

const _: () = assert!(size_of::<IdentifyNamespace>() == 4096);

impl IdentifyNamespace {
    /// The index of the LBA format in use, below 64.
    pub fn format_index(&self) -> usize {
        let high = if self.nlbaf_z < 16 { 0 } else { self.flbas >> 5 & 3 };
        usize::from(high << 4 | self.flbas & 0xf)
    }
}

/// An LBA Format data structure.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct LbaFormat {
    /// Bytes of metadata per block.
    pub ms: U16,
    /// The block size, as a power of two.
    pub lbads: u8,
    /// Relative performance.
    pub rp: u8,
}

const _: () = assert!(size_of::<LbaFormat>() == 4);

/// The NVM command set's Identify Controller data structure.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IdentifyNvmController {
    /// The largest Verify, as a power of two of the smallest page; 0 if not reported.
    pub vsl: u8,
    /// The largest Write Zeroes, as a power of two of the smallest page; 0 if not reported.
    pub wzsl: u8,
    _at_2: u8,
    /// The most ranges in one Dataset Management command; 0 if not reported.
    pub dmrl: u8,
    /// The most blocks in one range of Dataset Management; 0 if not reported.
    pub dmrsl: U32,
    /// The most blocks in one Dataset Management command; 0 if not reported.
    pub dmsl: U64,
    _at_16: [u8; 4080],
}

const _: () = assert!(size_of::<IdentifyNvmController>() == 4096);
