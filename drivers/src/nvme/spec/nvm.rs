//! The NVM command set's structures for protection formats, copying and data placement.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The command set's Identify Namespace data structure (NVM 4.1.5.3).
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct IdentifyNamespace {
    _at_0: [u8; 12],
    /// The extension of each LBA format. Bits 0 to 6 are the size of the storage tag. Bits 7 and 8
    /// select a guard of 16, 32 or 64 bits, or with the value 3 leave that to bits 9 to 12.
    pub elbaf: [U32; 64],
    _at_268: [u8; 3828],
}

const _: () = assert!(size_of::<IdentifyNamespace>() == 4096);

/// The header of the Reclaim Unit Handle Status, which I/O Management Receive returns. Descriptors
/// follow it.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PlacementHeader {
    _at_0: [u8; 14],
    /// How many descriptors the namespace has, whether or not they fit in the buffer.
    pub descriptors: U16,
}

const _: () = assert!(size_of::<PlacementHeader>() == 16);

/// A Reclaim Unit Handle Status Descriptor.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct PlacementDescriptor {
    /// The placement identifier, which a write names.
    pub pid: U16,
    /// The reclaim unit handle that it stands for.
    pub ruhid: U16,
    /// Seconds until the controller may move the handle to another reclaim unit; 0 if not reported.
    pub earutr: U32,
    /// How many blocks can still be written to the handle's reclaim unit.
    pub ruamw: U64,
    _at_16: [u8; 16],
}

const _: () = assert!(size_of::<PlacementDescriptor>() == 32);
