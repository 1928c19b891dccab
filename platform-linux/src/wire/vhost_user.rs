//! The messages of the vhost-user protocol, which are in the host's byte order. The front end is
//! the side that has the virtio driver, and the backend is the side that implements the device.
//!
//! The payloads that vhost-user shares with the kernel's vhost ioctls are in [`super::vhost`].

use zerocopy::{FromBytes, Immutable, IntoBytes};

macro_rules! requests {
    ($($name:ident = $number:literal,)*) => {
        /// A request from the front end to the backend: `VHOST_USER_*`.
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
    GetInflightFd = 31,
    SetInflightFd = 32,
    GetMaxMemSlots = 36,
    AddMemReg = 37,
    RemMemReg = 38,
}

/// `VHOST_USER_BACKEND_CONFIG_CHANGE_MSG`: the backend's notification that the configuration space
/// has changed.
pub(crate) const BACKEND_CONFIG_CHANGE_MSG: u32 = 2;

/// `VHOST_USER_F_PROTOCOL_FEATURES`: the virtio feature bit by which both sides agree to negotiate
/// [`ProtocolFeatures`].
pub(crate) const F_PROTOCOL_FEATURES: u64 = 1 << 30;

/// The maximum number of regions in a `SET_MEM_TABLE` request.
pub(crate) const MAX_MEM_TABLE_REGIONS: usize = 8;

bitflags::bitflags! {
    /// The protocol features that blkring implements: `VHOST_USER_PROTOCOL_F_*`.
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct ProtocolFeatures: u64 {
        const MQ = 1 << 0;
        const REPLY_ACK = 1 << 3;
        const BACKEND_REQ = 1 << 5;
        const CONFIG = 1 << 9;
        const CONFIGURE_MEM_SLOTS = 1 << 15;
    }
}

/// The header of every message. `size` is the length of the payload that follows it.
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

/// Encodes a message: a header with `flags` and the protocol version, followed by `payload`.
pub(crate) fn message(request: u32, flags: u32, payload: &[u8]) -> Vec<u8> {
    let header = Header { request, flags: Header::VERSION | flags, size: payload.len() as u32 };
    [header.as_bytes(), payload].concat()
}

/// The length of the offset, size and flags fields that start a `GET_CONFIG` or `SET_CONFIG`
/// payload.
pub(crate) const CONFIG_HEADER_BYTES: usize = 12;

/// The payload of a `GET_CONFIG` or `SET_CONFIG` request for `bytes` at `offset`.
pub(crate) fn config_payload(offset: usize, bytes: &[u8]) -> Vec<u8> {
    [[offset as u32, bytes.len() as u32, 0].as_bytes(), bytes].concat()
}

/// `VhostUserMemoryRegion`: one region of shared memory, whose file descriptor is sent with it.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct MemoryRegion {
    /// The region's guest physical address. Descriptors use this address space.
    pub guest_address: u64,
    pub len: u64,
    /// The region's virtual address in the front end. `SET_VRING_ADDR` uses this address space.
    pub user_address: u64,
    pub file_offset: u64,
}

/// `VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD`, which only blkring's server implements.
#[cfg(feature = "server")]
pub(crate) const PROTOCOL_F_INFLIGHT_SHMFD: u64 = 1 << 12;

/// `VhostUserInflight`: the shared memory in which a backend logs its requests in flight.
#[cfg(feature = "server")]
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub(crate) struct InflightRegion {
    pub len: u64,
    pub file_offset: u64,
    pub num_queues: u16,
    pub queue_size: u16,
}

const _: () = assert!(size_of::<Header>() == 12 && size_of::<MemoryRegion>() == 32);
