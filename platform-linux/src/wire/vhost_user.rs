//! The messages of vhost-user, as plain data in the host's byte order.

use zerocopy::{FromBytes, Immutable, IntoBytes};

macro_rules! requests {
    ($($name:ident = $number:literal,)*) => {
        /// A request of the front end.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[cfg_attr(not(feature = "server"), allow(dead_code))]
        pub(crate) enum Request {
            $($name = $number,)*
        }

        #[cfg(feature = "server")]
        impl Request {
            pub(crate) fn from_number(number: u32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$name),)*
                    _ => None,
                }
            }
        }
    };
}

requests! {
    GetFeatures = 1,
    SetFeatures = 2,
    SetOwner = 3,
    ResetOwner = 4,
    SetMemTable = 5,
    SetVringNum = 8,
    SetVringAddr = 9,
    SetVringBase = 10,
    GetVringBase = 11,
    SetVringKick = 12,
    SetVringCall = 13,
    SetVringErr = 14,
    GetProtocolFeatures = 15,
    SetProtocolFeatures = 16,
    GetQueueNum = 17,
    SetVringEnable = 18,
    SetBackendReqFd = 21,
    GetConfig = 24,
    SetConfig = 25,
    GetMaxMemSlots = 36,
    AddMemReg = 37,
    RemMemReg = 38,
}

/// The backend's request that says that the configuration has changed.
pub(crate) const CONFIG_CHANGE: u32 = 2;

/// The virtio feature bit that stands for the protocol features.
pub(crate) const HAS_PROTOCOL_FEATURES: u64 = 1 << 30;

/// How many regions `SetMemTable` takes.
pub(crate) const TABLE_REGIONS: usize = 8;

bitflags::bitflags! {
    /// The protocol features that are used.
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct Protocol: u64 {
        const MQ = 1 << 0;
        const REPLY_ACK = 1 << 3;
        const BACKEND_REQ = 1 << 5;
        const CONFIG = 1 << 9;
        const CONFIGURE_MEM_SLOTS = 1 << 15;
    }
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    pub request: u32,
    pub flags: u32,
    pub size: u32,
}

impl Header {
    pub(crate) const VERSION: u32 = 1;
    pub(crate) const VERSION_MASK: u32 = 3;
    pub(crate) const REPLY: u32 = 4;
    pub(crate) const NEED_REPLY: u32 = 8;
}

/// A message with `body`.
pub(crate) fn message(request: u32, flags: u32, body: &[u8]) -> Vec<u8> {
    let header = Header { request, flags: Header::VERSION | flags, size: body.len() as u32 };
    [header.as_bytes(), body].concat()
}

/// The length of what precedes the bytes in a body of `GetConfig` or `SetConfig`.
pub(crate) const CONFIG_HEADER_BYTES: usize = 12;

pub(crate) fn config_body(offset: usize, bytes: &[u8]) -> Vec<u8> {
    [[offset as u32, bytes.len() as u32, 0].as_bytes(), bytes].concat()
}

/// `VhostUserMemoryRegion`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Layout {
    /// Where descriptors see the region.
    pub guest_address: u64,
    pub len: u64,
    /// Where the addresses of rings see it.
    pub user_address: u64,
    pub file_offset: u64,
}

const _: () = assert!(size_of::<Header>() == 12 && size_of::<Layout>() == 32);
