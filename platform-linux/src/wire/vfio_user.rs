//! The messages of the vfio-user protocol, version 0.1. Numbers are in the host's byte order.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(crate) const VERSION: u16 = 1;
pub(crate) const DMA_MAP: u16 = 2;
pub(crate) const DMA_UNMAP: u16 = 3;
pub(crate) const GET_REGION_INFO: u16 = 5;
pub(crate) const GET_IRQ_INFO: u16 = 7;
pub(crate) const SET_IRQS: u16 = 8;
pub(crate) const REGION_READ: u16 = 9;
pub(crate) const REGION_WRITE: u16 = 10;

pub(crate) const TYPE_MASK: u32 = 0xf;
pub(crate) const TYPE_REPLY: u32 = 1;
pub(crate) const FLAG_ERROR: u32 = 1 << 5;

macro_rules! layouts {
    ($($name:ident [$bytes:literal] { $($field:ident: $type:ty),* })*) => {$(
        #[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
        #[repr(C)]
        pub(crate) struct $name {
            $(pub(crate) $field: $type),*
        }

        const _: () = assert!(size_of::<$name>() == $bytes);
    )*};
}

layouts! {
    Header [16] { id: u16, command: u16, message_bytes: u32, flags: u32, errno: u32 }
    Version [4] { major: u16, minor: u16 }
    DmaMap [32] { argsz: u32, flags: u32, file_offset: u64, address: u64, size: u64 }
    DmaUnmap [24] { argsz: u32, flags: u32, address: u64, size: u64 }
    RegionInfo [32] { argsz: u32, flags: u32, index: u32, cap_offset: u32, size: u64, file_offset: u64 }
    Capability [8] { id: u16, version: u16, next: u32 }
    SparseAreas [16] { capability: Capability, count: u32, reserved: u32 }
    Area [16] { offset: u64, size: u64 }
    IrqInfo [16] { argsz: u32, flags: u32, index: u32, count: u32 }
    SetIrqs [20] { argsz: u32, flags: u32, index: u32, start: u32, count: u32 }
    RegionAccess [16] { offset: u64, region: u32, count: u32 }
}
