//! What a pool needs from the platform.

use core::time::Duration;

use blkring_core::driver::Driver;
use blkring_core::{Buffer, Error, Queue};

/// The device beneath a pool, with memory and time.
///
/// A flush on any of its queues must cover the writes that completed on all of them. Their
/// time-outs bound every wait of the pool.
pub trait Host {
    /// The device's driver.
    type Driver: Driver;

    /// A further queue of the device, of about `depth` slots.
    ///
    /// # Errors
    /// `Busy` if the device has no more. Volumes then share those that exist; one is enough.
    fn open_queue(&self, depth: usize) -> Result<Queue<'static, Self::Driver>, Error>;

    /// `len` bytes that the device can reach, at a multiple of 4096. Called only when a pool or a
    /// queue is opened.
    ///
    /// # Errors
    /// If there is no memory left.
    fn alloc(&self, len: usize) -> Result<Buffer, Error>;

    /// The time since any fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// The time since 1970, which new volumes and snapshots record. Zero if it is not known.
    fn date(&self) -> Duration {
        Duration::ZERO
    }

    /// Called while waiting for the device or for another thread, with the number of times that
    /// this wait has called it before. It may yield or sleep briefly.
    fn pause(&self, _pauses: u32) {
        core::hint::spin_loop();
    }
}

/// Wakes the owner of a [`VolumeQueue`](super::VolumeQueue) who sleeps between polls, for progress
/// that the device beneath will not announce. It rings only while notifications are on.
pub trait Alarm: Send + Sync {
    /// Asks for a poll at once.
    fn ring(&self);

    /// Asks for a poll in a fraction of a millisecond, because the queue waits for another.
    fn ring_soon(&self);
}
