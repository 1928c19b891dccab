//! The interfaces that a platform implements in order to run a pool.

use core::time::Duration;

use blkring_core::driver::Driver;
use blkring_core::{Buffer, Error, Queue};

/// The platform under a pool. It supplies queues of the backing device, DMA memory and a clock.
///
/// A flush on any of the queues must cover the writes that have completed on all of them. The pool
/// has no I/O time-out of its own, and relies on those of the queues.
pub trait Host {
    /// The backing device's driver.
    type Driver: Driver;

    /// Opens another queue of the backing device, with about `depth` slots.
    ///
    /// # Errors
    /// `Busy` if the device has no more queues. Volumes then share the existing ones, so a device
    /// with a single queue is enough.
    fn open_queue(&self, depth: usize) -> Result<Queue<'static, Self::Driver>, Error>;

    /// Allocates `len` bytes of DMA memory for the device, aligned to 4096 bytes. It is never
    /// called on the I/O path: only to format, check or open a pool, and to open a queue.
    ///
    /// # Errors
    /// If there is no memory left.
    fn alloc(&self, len: usize) -> Result<Buffer, Error>;

    /// The time on a monotonic clock.
    fn now(&self) -> Duration;

    /// The wall-clock time since the Unix epoch, which new volumes and snapshots record as their
    /// creation time. Zero if it is not known.
    fn date(&self) -> Duration {
        Duration::ZERO
    }

    /// Backs off during a busy wait for the device or for another thread. The argument counts the
    /// earlier calls during the same wait. It may yield or sleep briefly.
    fn pause(&self, _pauses: u32) {
        core::hint::spin_loop();
    }
}

/// A wake-up timer for a thread that sleeps between polls of a [`VolumeQueue`](super::VolumeQueue).
/// It signals progress for which the backing device sends no notification, such as a completion
/// that another thread has reaped. It is used only while the queue has notifications on.
pub trait Alarm: Send + Sync {
    /// Wakes the thread now, so that it polls the queue.
    fn ring(&self);

    /// Wakes the thread after a fraction of a millisecond. The queue is waiting for work on another
    /// queue, and has to poll to see that work finish.
    fn ring_soon(&self);
}
