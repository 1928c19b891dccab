//! Blocking calls on slices.

use core::cell::RefCell;
use core::fmt;
use core::task::Poll;

use super::bounce::{BounceQueue, PollQueue, Progress};
use crate::driver::Driver;
use crate::{Buffer, Error, Flags, Limits, Queue};

/// Reads and writes plain slices at any offset, and polls until they are done. The driver's time-out
/// bounds the wait.
///
/// The data is copied through a bounce buffer, so the slices need not be aligned or in DMA memory.
///
/// ```
/// use core::sync::atomic::AtomicUsize;
///
/// use blkring_core::devices::RamDisk;
/// use blkring_core::{Disk, Queue, Region, Slot};
///
/// # let mut region = Region::from_static(vec![0; 8192].leak())?;
/// let memory = [const { AtomicUsize::new(0) }; 1024];
/// let mut slots = [Slot::new()];
/// let queue = Queue::new(RamDisk::new(&memory[..]), &mut slots)?;
/// let mut disk = Disk::new(queue, region.take(1024)?)?;
///
/// disk.write_at(510, b"hello")?;
/// let mut bytes = [0; 4];
/// disk.read_at(511, &mut bytes)?;
/// assert_eq!(&bytes, b"ello");
/// # Ok::<(), blkring_core::Error>(())
/// ```
pub struct Disk<'a, D: Driver> {
    /// It is in a cell because the methods of `embedded-sdmmc`'s trait take `&self`.
    pub(super) inner: RefCell<BounceQueue<'a, D>>,
    /// The position for the traits of `embedded-io`.
    #[cfg(feature = "embedded-io")]
    pub(super) position: u64,
}

impl<'a, D: Driver> Disk<'a, D> {
    /// A disk that uses `queue`, which needs only one slot. The device must be able to reach
    /// `bounce`, whose capacity is the most that one request transfers.
    ///
    /// # Errors
    /// `Busy` if the queue has requests outstanding, or `InvalidInput` if `bounce` is smaller than
    /// one block.
    pub fn new(queue: Queue<'a, D>, bounce: Buffer) -> Result<Self, Error> {
        Ok(Self {
            inner: RefCell::new(BounceQueue::new(queue, bounce)?),
            #[cfg(feature = "embedded-io")]
            position: 0,
        })
    }

    /// The device's limits, with its size as last seen.
    pub fn limits(&self) -> Limits {
        *self.inner.borrow().queue.limits()
    }

    /// Fills all of `bytes` from `offset`.
    ///
    /// # Errors
    /// `OutOfRange` if the range passes the end, or any error of the device. If a failed device could
    /// not be stopped, the bounce buffer is leaked and later reads and writes fail with `Gone`.
    pub fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        self.inner.get_mut().read(offset, bytes)
    }

    /// Stores all of `bytes` at `offset`. A block that is covered in part is read first, so no other
    /// queue may write that block meanwhile.
    ///
    /// # Errors
    /// As [`read_at`](Self::read_at). Nothing is written if the range passes the end of the device or
    /// the capacity of a sequential zone.
    pub fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.inner.get_mut().write(offset, bytes, Flags::empty())
    }

    /// Makes every completed write durable.
    ///
    /// # Errors
    /// Any error of the device.
    pub fn flush(&mut self) -> Result<(), Error> {
        let inner = self.inner.get_mut();
        block_on(|poll_queue, progress| inner.poll_flush(poll_queue, progress))
    }

    /// Returns the queue, with nothing outstanding, and the bounce buffer unless it has been leaked.
    pub fn into_parts(self) -> (Queue<'a, D>, Option<Buffer>) {
        let mut inner = self.inner.into_inner();
        // A dropped future may have left a request behind, whose result is of no interest.
        _ = block_on(|poll_queue, progress| inner.poll_step(poll_queue, progress));
        if let Some(bounce) = &mut inner.bounce {
            bounce.set_len(bounce.capacity());
        }
        (inner.queue, inner.bounce)
    }
}

impl<D: Driver> BounceQueue<'_, D> {
    pub(super) fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        block_on(|poll_queue, progress| self.poll_read(poll_queue, progress, offset, bytes))
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8], flags: Flags) -> Result<(), Error> {
        block_on(|poll_queue, progress| {
            self.poll_write(poll_queue, progress, (offset, flags), bytes)
        })
    }
}

fn block_on<'a, D: Driver, T>(
    mut poll: impl FnMut(PollQueue<'_, 'a, D>, &mut Progress) -> Poll<T>,
) -> T {
    let mut progress = Progress::default();
    loop {
        if let Poll::Ready(outcome) = poll(&mut |queue| _ = queue.poll(), &mut progress) {
            return outcome;
        }
        core::hint::spin_loop();
    }
}

impl<D: Driver> fmt::Debug for Disk<'_, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk").finish_non_exhaustive()
    }
}
