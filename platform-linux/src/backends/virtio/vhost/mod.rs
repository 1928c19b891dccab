//! The two vhost transports of the virtio driver: a socket to a process, and a vDPA device.

pub(super) mod events;
pub(super) mod memory;

use blkring_drivers::virtio::{Features, RingAddresses};
use zerocopy::{Immutable, IntoBytes};

/// `vhost_vring_state`: a queue and a number, which both transports take in the host's byte order.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct RingState {
    pub(super) index: u32,
    pub(super) num: u32,
}

impl RingState {
    pub(super) fn new(queue: u16, num: impl Into<u32>) -> Self {
        Self { index: queue.into(), num: num.into() }
    }

    /// Where a new ring starts. A packed one has both its wrap counters set.
    pub(super) fn first_position(queue: u16, features: Features) -> Self {
        Self::new(queue, if features.contains(Features::RING_PACKED) { 0x8000_8000u32 } else { 0 })
    }
}

/// `vhost_vring_addr`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct RingPlace {
    pub(super) index: u32,
    flags: u32,
    descriptors: u64,
    used: u64,
    avail: u64,
    log: u64,
}

impl RingPlace {
    pub(super) fn new(queue: u16, ring: &RingAddresses) -> Self {
        let (descriptors, used, avail) = (ring.descriptors, ring.device_area, ring.driver_area);
        Self { index: queue.into(), flags: 0, descriptors, used, avail, log: 0 }
    }
}

const _: () = assert!(size_of::<RingState>() == 8 && size_of::<RingPlace>() == 40);
