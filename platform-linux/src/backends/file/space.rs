//! The commands that change or report which ranges are allocated: discard, write zeroes and
//! extents.

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::{Errno, Result};

use super::blocking::CommandResult;
use super::{OpenFile, geometry, ioctl};
use crate::sys::os_error;
use crate::{Command, Extent, Flags};

const PUNCH_HOLE: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);
const ZERO_RANGE: FallocateFlags = FallocateFlags::ZERO_RANGE.union(FallocateFlags::KEEP_SIZE);

/// Returns `first`, unless that is `EOPNOTSUPP`, in which case it tries `second`.
fn if_unsupported(first: Result<()>, second: impl FnOnce() -> Result<()>) -> Result<()> {
    if first == Err(Errno::OPNOTSUPP) { second() } else { first }
}

impl OpenFile {
    pub(super) fn discard(&self, offset: u64, len: u64) -> Result<()> {
        if !self.geometry.is_block_device {
            return fallocate(&self.fd, PUNCH_HOLE, offset, len);
        }
        let sector = self.geometry.sector_bytes;
        let (start, end) = (offset.next_multiple_of(sector), (offset + len) / sector * sector);
        if start < end { ioctl::discard(&self.fd, start, end - start) } else { Ok(()) }
    }

    /// If this fails with `EOPNOTSUPP`, the queue writes buffers of zeros, unless the request has
    /// `NO_FALLBACK`.
    pub(super) fn write_zeroes(&self, command: Command) -> Result<()> {
        if self.geometry.is_block_device {
            self.zero_device(command)
        } else {
            self.zero_file(command)
        }
    }

    fn zero_file(&self, Command { offset, len, flags, .. }: Command) -> Result<()> {
        let apply = |mode| fallocate(&self.fd, mode, offset, len);
        if self.geometry.limits.can_grow && offset + len > geometry::size(&self.fd, false)? {
            // Extend the file by allocating its last byte. Unlike `ftruncate`, that cannot cut off
            // data that a concurrent request has just written further on.
            fallocate(&self.fd, FallocateFlags::empty(), offset + len - 1, 1)?;
        }
        if flags.contains(Flags::NO_UNMAP) {
            if_unsupported(apply(ZERO_RANGE), || {
                apply(PUNCH_HOLE).and_then(|()| apply(FallocateFlags::KEEP_SIZE))
            })
        } else {
            if_unsupported(apply(PUNCH_HOLE), || apply(ZERO_RANGE))
        }
    }

    /// On a block device, `PUNCH_HOLE` sends the device's write zeroes command and allows it to
    /// unmap. `ZERO_RANGE` never unmaps, and the kernel writes zeros if the device has no such
    /// command.
    fn zero_device(&self, Command { offset, len, flags, .. }: Command) -> Result<()> {
        let apply = |mode| fallocate(&self.fd, mode, offset, len);
        let can_offload = self.geometry.can_offload_zeroing;
        let must_offload = flags.contains(Flags::NO_FALLBACK);
        // Refuse these here, because the kernel would drop the range's dirty pages from the page
        // cache before it refused them itself.
        if !(offset | len).is_multiple_of(self.geometry.sector_bytes)
            || must_offload && !can_offload
        {
            Err(Errno::OPNOTSUPP)
        } else if flags.contains(Flags::NO_UNMAP) || !can_offload {
            apply(ZERO_RANGE)
        } else if must_offload {
            apply(PUNCH_HOLE)
        } else {
            if_unsupported(apply(PUNCH_HOLE), || apply(ZERO_RANGE))
        }
    }

    pub(super) fn extents(
        &self,
        offset: u64,
        len: u64,
        records: &mut [[u8; Extent::RECORD_BYTES]],
    ) -> CommandResult {
        let (mut position, end, mut count) = (offset, offset + len, 0);
        for record in records {
            if position == end {
                break;
            }
            let extent = self.extent_at(position, end).map_err(os_error)?;
            *record = extent.to_record();
            position += extent.len;
            count += 1;
        }
        Ok(count)
    }

    /// Returns the extent that begins at `start`, in whole blocks. A block that holds any data
    /// counts as data.
    fn extent_at(&self, start: u64, end: u64) -> Result<Extent> {
        let block = u64::from(self.geometry.limits.request_alignment);
        let find = |what, otherwise| match seek(&self.fd, what) {
            Ok(position) => Ok(position.clamp(start, end)),
            // There is no more data, or the offset is past the end of the file.
            Err(Errno::NXIO) => Ok(end),
            // The file system does not support SEEK_DATA and SEEK_HOLE.
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(otherwise),
            Err(errno) => Err(errno),
        };
        let data = find(SeekFrom::Data(start), start)?;
        if data - start >= block {
            return Ok(Extent::hole((data - start) / block * block));
        }
        let len = (find(SeekFrom::Hole(data), end)? - start).max(1).next_multiple_of(block);
        Ok(Extent::data(len))
    }
}
