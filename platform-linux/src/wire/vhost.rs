//! The structures that vhost-user messages and the kernel's vhost ioctls have in common. They are
//! in the host's byte order.

use blkring_drivers::virtio::{Features, RingAddresses};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// `vhost_vring_state`: a virtqueue's index, and a number whose meaning depends on the request.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct VringState {
    pub index: u32,
    pub num: u32,
}

impl VringState {
    pub(crate) fn new(queue: u16, num: impl Into<u32>) -> Self {
        Self { index: queue.into(), num: num.into() }
    }

    /// The argument of `SET_VRING_BASE` for a new ring. Both ring formats start at index 0, and a
    /// packed ring also starts with both its wrap counters set (bits 15 and 31).
    pub(crate) fn initial_base(queue: u16, features: Features) -> Self {
        Self::new(queue, if features.contains(Features::RING_PACKED) { 0x8000_8000u32 } else { 0 })
    }
}

/// `vhost_vring_addr`: the addresses of a virtqueue's three areas.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct VringAddr {
    pub index: u32,
    pub flags: u32,
    pub desc_user_addr: u64,
    pub used_user_addr: u64,
    pub avail_user_addr: u64,
    /// Used only for dirty page logging during live migration.
    pub log_guest_addr: u64,
}

impl VringAddr {
    pub(crate) fn new(queue: u16, ring: &RingAddresses) -> Self {
        Self {
            index: queue.into(),
            flags: 0,
            desc_user_addr: ring.descriptors,
            used_user_addr: ring.device_area,
            avail_user_addr: ring.driver_area,
            log_guest_addr: 0,
        }
    }
}

const _: () = assert!(size_of::<VringState>() == 8 && size_of::<VringAddr>() == 40);
