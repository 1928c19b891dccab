//! The options for setting up a device, and the values that were negotiated from them.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::spec::Features;
use super::spec::block::SERIAL_BYTES;

/// The maximum number of queues that the driver sets up on one device.
pub const MAX_QUEUES: u16 = 128;

/// The smallest queue size that can hold every kind of request. A zone report needs four
/// descriptors.
pub(super) const MIN_QUEUE_SIZE: u16 = 4;

/// How to set up a device. Each number is an upper bound, lowered to what the device offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The number of queues that can exist at once: 1 by default, and up to [`MAX_QUEUES`]. Virtio
    /// requires all their virtqueues to be set up before the first request.
    pub queues: u16,
    /// The number of descriptors in each virtqueue: a power of two from 4 to 32,768, and 256 by
    /// default. A queue is at most this deep, or a third as deep without
    /// [`Features::INDIRECT_DESC`].
    pub queue_size: u16,
    /// The maximum number of data segments in one command: 14 by default. Each costs 16 bytes of
    /// DMA memory for every slot of a queue.
    pub max_segments: u16,
    /// The features to accept if the device offers them: all by default. Leave out
    /// [`Features::RING_PACKED`] to get split rings. `VERSION_1`, `ACCESS_PLATFORM`,
    /// `ORDER_PLATFORM`, `RO`, `BLK_SIZE` and `SIZE_MAX` are always accepted, because the driver
    /// could misuse the device without them. `RING_PACKED` needs the cargo feature `virtio-packed`,
    /// and `ZONED` needs `virtio-zones`; the feature `virtio` includes both.
    pub features: Features,
    /// Whether to refuse requests that modify the device, even if it is writable.
    pub read_only: bool,
    /// How long a command or a reset may take: 30 seconds by default.
    pub timeout: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            queues: 1,
            queue_size: 256,
            max_segments: 14,
            features: Features::all(),
            read_only: false,
            timeout: Duration::from_secs(30),
        }
    }
}

impl Config {
    /// Checks that each field is in range, as [`Device::new`](super::Device::new) does.
    ///
    /// # Errors
    /// `InvalidInput`, with a message that names the field that is out of range.
    pub fn check(&self) -> Result<(), Error> {
        let detail = if !(1..=MAX_QUEUES).contains(&self.queues) {
            &"the number of queues must be from 1 to 128"
        } else if !self.queue_size.is_power_of_two() || self.queue_size < MIN_QUEUE_SIZE {
            &"the queue size must be a power of two from 4 to 32768"
        } else if self.max_segments == 0 {
            &"a command needs at least one segment"
        } else if self.timeout.is_zero() {
            &"the time-out must not be zero"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::InvalidInput, detail))
    }
}

/// The negotiated parameters of a device that are not part of its [`Limits`](blkring_core::Limits).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The negotiated features.
    pub features: Features,
    /// The number of queues that can exist at once.
    pub queues: u16,
    /// The number of queues that the device offers.
    pub max_queues: u16,
    /// The number of descriptors in each virtqueue.
    pub queue_size: u16,
    /// The largest queue size that the device allows.
    pub max_queue_size: u16,
    /// The maximum number of requests in flight on one queue.
    pub max_depth: u16,
    /// The offset of the first block that has the optimal alignment.
    pub alignment_offset_bytes: u32,
    pub(super) serial: [u8; SERIAL_BYTES],
}

impl Info {
    /// The serial number: up to 20 bytes, usually ASCII, and empty if the device has none.
    pub fn serial(&self) -> &[u8] {
        self.serial.split(|byte| *byte == 0).next().unwrap_or_default()
    }
}
