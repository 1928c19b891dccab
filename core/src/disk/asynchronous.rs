//! Asynchronous calls on slices.

use core::fmt;
use core::future::poll_fn;
use core::task::{Context, Poll};

use super::{Disk, Progress};
use crate::driver::Driver;
use crate::futures::{Interrupt, Listener};
use crate::{Error, Flags, Limits};

/// A [`Disk`] whose calls are futures, which an [`Interrupt`] wakes. It does one thing at a time;
/// [`AsyncQueue`](crate::AsyncQueue) keeps many requests in flight.
///
/// A future may be dropped or forgotten at any point, because the device never sees the caller's
/// slice. A write may then have been done in part. The next call first waits for the request that
/// was left in flight, so that it cannot overwrite newer data.
pub struct AsyncDisk<'a, D: Driver> {
    pub(super) disk: Disk<'a, D>,
    listener: Listener<'a, 1>,
}

impl<'a, D: Driver> AsyncDisk<'a, D> {
    /// Turns the queue's notifications on.
    ///
    /// # Errors
    /// `Busy` if another queue is using `interrupt`.
    pub fn new(mut disk: Disk<'a, D>, interrupt: &'a Interrupt) -> Result<Self, Error> {
        let listener = Listener::new(interrupt)?;
        disk.inner.get_mut().queue.set_notifications(true);
        Ok(Self { disk, listener })
    }

    /// Turns the queue's notifications off, and returns the blocking disk.
    pub fn into_inner(mut self) -> Disk<'a, D> {
        self.disk.inner.get_mut().queue.set_notifications(false);
        self.disk
    }

    /// The device's limits, with its size as last seen.
    pub fn limits(&self) -> Limits {
        self.disk.limits()
    }

    /// Fills all of `bytes` from `offset`.
    ///
    /// # Errors
    /// As [`Disk::read_at`].
    pub async fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
        let mut progress = Progress::default();
        poll_fn(|context| self.poll_read_at(context, &mut progress, offset, bytes)).await
    }

    /// Stores all of `bytes` at `offset`, as [`Disk::write_at`] does.
    ///
    /// # Errors
    /// As [`Disk::write_at`].
    pub async fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let mut progress = Progress::default();
        poll_fn(|context| self.poll_write_at(context, &mut progress, offset, bytes)).await
    }

    /// Makes every completed write durable.
    ///
    /// # Errors
    /// Any error of the device.
    pub async fn flush(&mut self) -> Result<(), Error> {
        let mut progress = Progress::default();
        poll_fn(|context| self.poll_flush(context, &mut progress)).await
    }

    /// [`read_at`](Self::read_at) for implementing a trait that polls. Call it with the same
    /// `progress`, `offset` and `bytes` until it is ready.
    ///
    /// # Errors
    /// As [`Disk::read_at`], or `Aborted` if another operation has taken over the disk meanwhile.
    pub fn poll_read_at(
        &mut self,
        context: &mut Context<'_>,
        progress: &mut Progress,
        offset: u64,
        bytes: &mut [u8],
    ) -> Poll<Result<(), Error>> {
        let (inner, listener) = (self.disk.inner.get_mut(), &self.listener);
        inner.poll_read(&mut |queue| listener.poll(queue, 0, context), progress, offset, bytes)
    }

    /// [`write_at`](Self::write_at) in the form of [`poll_read_at`](Self::poll_read_at).
    ///
    /// # Errors
    /// As [`poll_read_at`](Self::poll_read_at).
    pub fn poll_write_at(
        &mut self,
        context: &mut Context<'_>,
        progress: &mut Progress,
        offset: u64,
        bytes: &[u8],
    ) -> Poll<Result<(), Error>> {
        self.poll_write_with(context, progress, (offset, Flags::empty()), bytes)
    }

    /// [`flush`](Self::flush) in the form of [`poll_read_at`](Self::poll_read_at).
    ///
    /// # Errors
    /// As [`poll_read_at`](Self::poll_read_at).
    pub fn poll_flush(
        &mut self,
        context: &mut Context<'_>,
        progress: &mut Progress,
    ) -> Poll<Result<(), Error>> {
        let (inner, listener) = (self.disk.inner.get_mut(), &self.listener);
        inner.poll_flush(&mut |queue| listener.poll(queue, 0, context), progress)
    }

    pub(super) fn poll_write_with(
        &mut self,
        context: &mut Context<'_>,
        progress: &mut Progress,
        write: (u64, Flags),
        bytes: &[u8],
    ) -> Poll<Result<(), Error>> {
        let (inner, listener) = (self.disk.inner.get_mut(), &self.listener);
        inner.poll_write(&mut |queue| listener.poll(queue, 0, context), progress, write, bytes)
    }
}

impl<D: Driver> fmt::Debug for AsyncDisk<'_, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncDisk").finish_non_exhaustive()
    }
}
