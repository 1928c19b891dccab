//! What a program asks of a device, and what it got.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::spec::Features;
use super::spec::block::SERIAL_BYTES;

/// The most queues that the driver sets up on one device.
pub const MAX_QUEUES: u16 = 128;

/// The shortest ring that holds any request: a zone report has four descriptors.
pub(super) const MIN_QUEUE_SIZE: u16 = 4;

/// How to set up a device. Each number is an upper bound, lowered to what the device offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How many queues can exist at once: 1 by default, up to [`MAX_QUEUES`]. Virtio has all
    /// their rings set up before the first request.
    pub queues: u16,
    /// Descriptors in each ring: a power of two from 4 to 32,768, and 256 by default. A queue is
    /// at most this deep, or a third of it without [`Features::INDIRECT_DESC`].
    pub queue_size: u16,
    /// Segments in one command: 14 by default. Each takes 16 bytes for each slot of a queue.
    pub max_segments: u16,
    /// The features to accept: all by default. Leave out [`Features::RING_PACKED`] to have split
    /// rings. Those without which the device would be misused are accepted regardless.
    pub features: Features,
    /// Whether to refuse every change, even if the device allows it.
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
    /// Checks the bounds, as [`Device::new`](super::Device::new) does.
    ///
    /// # Errors
    /// `InvalidInput`, naming the field.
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

/// What a device was set up with, beyond its [`Limits`](blkring_core::Limits).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The features that both sides agreed on.
    pub features: Features,
    /// How many queues can exist at once.
    pub queues: u16,
    /// How many the device offers.
    pub max_queues: u16,
    /// Descriptors in each ring.
    pub queue_size: u16,
    /// How many the device allows.
    pub max_queue_size: u16,
    /// The most requests in one queue.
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
