//! The Zoned Namespace command set.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Zone Send Actions, in dword 13 of Zone Management Send (ZNS 3.4.3).
pub mod action {
    /// Close Zone.
    pub const CLOSE: u32 = 1;
    /// Finish Zone.
    pub const FINISH: u32 = 2;
    /// Open Zone.
    pub const OPEN: u32 = 3;
    /// Reset Zone.
    pub const RESET: u32 = 4;
    /// Select All: applies the action to every zone whose state allows it.
    pub const SELECT_ALL: u32 = 1 << 8;
}

/// In dword 13 of Zone Management Receive: count only the zones that fit the buffer.
pub const PARTIAL_REPORT: u32 = 1 << 16;

/// The command set's Identify Controller data structure (ZNS 4.1.5.2).
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IdentifyController {
    /// The largest append, as a power of two of the smallest page; 0 for the same as MDTS.
    pub zasl: u8,
    _at_1: [u8; 4095],
}

const _: () = assert!(size_of::<IdentifyController>() == 4096);

/// The command set's Identify Namespace data structure (ZNS 4.1.5.1).
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IdentifyNamespace {
    /// Zone operation characteristics. Bit 0: a zone's capacity may change when it is reset.
    pub zoc: U16,
    /// Bit 0: a read may cross zone boundaries.
    pub ozcs: U16,
    /// The most active zones; all ones for no limit.
    pub mar_z: U32,
    /// The most open zones; all ones for no limit.
    pub mor_z: U32,
    _at_12: [u8; 2804],
    /// The zone geometry of each LBA format.
    pub lbafe: [LbaFormatExtension; 64],
    _at_3840: [u8; 256],
}

const _: () = assert!(size_of::<IdentifyNamespace>() == 4096);

/// The zone geometry of an LBA format.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct LbaFormatExtension {
    /// Zone size in blocks.
    pub zsze: U64,
    _at_8: [u8; 8],
}

const _: () = assert!(size_of::<LbaFormatExtension>() == 16);

/// The header of a zone report (ZNS 3.4.2.2.1). Zone descriptors follow it.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct ReportHeader {
    /// How many zones match: in the whole namespace, unless [`PARTIAL_REPORT`] was set.
    pub zones: U64,
    _at_8: [u8; 56],
}

const _: () = assert!(size_of::<ReportHeader>() == 64);

/// One zone of a report (ZNS 3.4.2.2.3).
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct ZoneDescriptor {
    /// Zone type, in the low four bits. 2 is sequential write required.
    pub zt: u8,
    /// Zone state, in the high four bits.
    pub zs: u8,
    /// Zone attributes. Bit 2: a reset is recommended.
    pub za: u8,
    _at_3: [u8; 5],
    /// Capacity in blocks.
    pub zcap: U64,
    /// First block.
    pub zslba: U64,
    /// Write pointer; undefined for a full, read-only or offline zone.
    pub wp: U64,
    _at_32: [u8; 32],
}

const _: () = assert!(size_of::<ZoneDescriptor>() == 64);
