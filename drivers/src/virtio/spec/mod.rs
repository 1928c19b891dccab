//! The structures and constants of the virtio 1.2 specification, plus zoned devices from 1.3.
//!
//! The driver and blkring's vhost-user server share these definitions. They are public only for
//! that server, and may change in any release.

pub mod block;
mod field;
pub mod ring;

use bitflags::bitflags;
pub use field::VolatileLe;

/// The virtio device ID of a block device (section 5.2.1).
pub const BLOCK_DEVICE_ID: u32 = 2;

/// `VIRTIO_F_ANY_LAYOUT`: a legacy device accepts any division of a request into descriptors. The
/// driver accepts this feature whenever such a device offers it (section 6.3).
pub(super) const ANY_LAYOUT: Features = Features::from_bits_retain(1 << 27);

bitflags! {
    /// The feature bits that the driver understands (virtio 1.2, sections 5.2.3 and 6).
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        /// The device limits the length of a segment.
        const SIZE_MAX = 1 << 1;
        /// The device limits the number of segments in a request.
        const SEG_MAX = 1 << 2;
        /// The device is read-only.
        const RO = 1 << 5;
        /// The device reports its logical block size.
        const BLK_SIZE = 1 << 6;
        /// The device takes flush requests.
        const FLUSH = 1 << 9;
        /// The device reports its physical block size and its optimal I/O size.
        const TOPOLOGY = 1 << 10;
        /// The write cache can be turned on and off.
        const CONFIG_WCE = 1 << 11;
        /// The device has several queues.
        const MQ = 1 << 12;
        /// The device takes discard requests.
        const DISCARD = 1 << 13;
        /// The device takes write-zeroes requests.
        const WRITE_ZEROES = 1 << 14;
        /// The device may have zones.
        const ZONED = 1 << 17;
        /// A descriptor may point at a table of descriptors.
        const INDIRECT_DESC = 1 << 28;
        /// Each side publishes the ring index at which it next wants to be notified.
        const EVENT_IDX = 1 << 29;
        /// The device complies with virtio 1.0 or later, and is not a legacy device.
        const VERSION_1 = 1 << 32;
        /// The device's accesses go through the platform's IOMMU, if there is one.
        const ACCESS_PLATFORM = 1 << 33;
        /// Rings have the packed format.
        const RING_PACKED = 1 << 34;
        /// The device needs the memory barriers that real hardware needs. The driver always uses
        /// those.
        const ORDER_PLATFORM = 1 << 36;
    }
}

bitflags! {
    /// The device status field (virtio 1.2, section 2.1). It is empty after a reset.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Status: u8 {
        /// The driver has found the device.
        const ACKNOWLEDGE = 1;
        /// The driver knows how to drive the device.
        const DRIVER = 2;
        /// The driver has set up the virtqueues, and the device may use them.
        const DRIVER_OK = 4;
        /// Feature negotiation is complete.
        const FEATURES_OK = 8;
        /// The device has met an error that only a reset clears.
        const DEVICE_NEEDS_RESET = 64;
        /// The driver has given up on the device.
        const FAILED = 128;
    }
}
