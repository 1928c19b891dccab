//! Allocating buffers for one device, or for several at once.

use std::fmt;
use std::sync::Arc;

use super::Device;
use crate::memory::{Arena, Mapper, allocate, common_mapper};
use crate::{Buffer, BufferPool, ErrorKind, Limits, Region, Result};

/// Allocates buffers that several devices accept, so that data can move between them with no copy.
///
/// ```
/// use blkring::{Allocator, Request};
///
/// let (source, destination) = (blkring::open("mem:")?, blkring::open("mem:")?);
/// let buffer = Allocator::for_devices(&[&source, &destination]).buffer(4096)?;
/// let buffer = source.execute(Request::read(0, buffer))?.try_into_buffer()?;
/// destination.execute(Request::write(0, buffer))?.result?;
/// # Ok::<(), blkring::Error>(())
/// ```
pub struct Allocator {
    arena: Arena,
    mapper: Option<Arc<dyn Mapper>>,
    /// The largest buffer alignment of any of the devices.
    min_alignment: usize,
}

impl Allocator {
    pub(super) fn new(mapper: Option<Arc<dyn Mapper>>, limits: &Limits) -> Self {
        let min_alignment = limits.buffer_alignment as usize;
        Self { arena: Arena::new(mapper.clone()), mapper, min_alignment }
    }

    /// An allocator whose memory is mapped for all of `devices`. It does not keep them open.
    pub fn for_devices(devices: &[&Device]) -> Self {
        let mappers: Vec<_> = devices.iter().map(|device| device.domain_and_mapper()).collect();
        let (_, mapper) = common_mapper(&mappers);
        let alignments = devices.iter().map(|device| device.0.allocator.min_alignment);
        let min_alignment = alignments.max().unwrap_or(1);
        Self { arena: Arena::new(mapper.clone()), mapper, min_alignment }
    }

    /// Like [`Device::buffer`].
    ///
    /// # Errors
    /// If memory cannot be allocated or mapped, or `len` is 4 GiB or more.
    pub fn buffer(&self, len: usize) -> Result<Buffer> {
        self.arena.take(len, self.alignment_for(len))
    }

    /// Like [`Device::buffers`].
    ///
    /// # Errors
    /// As [`buffer`](Self::buffer).
    pub fn buffers(&self, count: usize, len: usize) -> Result<Vec<Buffer>> {
        // Without an IOMMU a region must be physically contiguous, which a large one may not find.
        if self.mapper.as_ref().is_some_and(|mapper| mapper.rules().is_physical) {
            return (0..count).map(|_| self.buffer(len)).collect();
        }
        let alignment = self.alignment_for(len);
        let total =
            len.checked_next_multiple_of(alignment).and_then(|stride| stride.checked_mul(count));
        let total = total.and_then(|total| total.checked_add(alignment.saturating_sub(4096)));
        let mut region = self.region(total.ok_or(ErrorKind::OutOfMemory)?)?;
        (0..count).map(|_| Ok(region.take_aligned(len, alignment)?)).collect()
    }

    /// Like [`Device::buffer_pool`].
    ///
    /// # Errors
    /// As [`buffer`](Self::buffer).
    pub fn buffer_pool(&self, count: usize, len: usize) -> Result<BufferPool> {
        let storage_bytes = BufferPool::storage_bytes(count);
        let storage = allocate(None, storage_bytes)?.take(storage_bytes)?;
        Ok(BufferPool::new(storage, self.buffers(count, len)?)?)
    }

    /// Like [`Device::region`].
    ///
    /// # Errors
    /// If memory cannot be allocated or mapped.
    pub fn region(&self, len: usize) -> Result<Region> {
        allocate(self.mapper.clone(), len)
    }

    /// The alignment with which a buffer spans the fewest pages and shares no cache line.
    fn alignment_for(&self, len: usize) -> usize {
        len.clamp(64, 4096).next_power_of_two().max(self.min_alignment)
    }
}

impl Device {
    /// A pool of `count` buffers of `len` bytes, side by side in one mapping. They start zeroed.
    ///
    /// ```
    /// use blkring::Request;
    ///
    /// let device = blkring::open("mem:")?;
    /// let pool = device.buffer_pool(64, 4096)?;
    /// let completion = device.execute(Request::read(0, pool.take().expect("all are free")))?;
    /// assert_eq!(pool.available(), 63);
    /// drop(completion);
    /// assert_eq!(pool.available(), 64);
    /// # Ok::<(), blkring::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`buffer`](Self::buffer).
    pub fn buffer_pool(&self, count: usize, len: usize) -> Result<BufferPool> {
        self.0.allocator.buffer_pool(count, len)
    }

    pub(super) fn domain_and_mapper(&self) -> (crate::Domain, Option<Arc<dyn Mapper>>) {
        (self.limits().domain, self.0.allocator.mapper.clone())
    }
}

impl fmt::Debug for Allocator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Allocator").finish_non_exhaustive()
    }
}
