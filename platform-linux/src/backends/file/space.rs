//! The commands that change which ranges are allocated: discard and write zeroes.

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, Result};

use super::{OpenFile, geometry, ioctl};
use crate::{Command, Flags};

const ALLOCATE: FallocateFlags = FallocateFlags::KEEP_SIZE;
const PUNCH_HOLE: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);
const ZERO_RANGE: FallocateFlags = FallocateFlags::ZERO_RANGE.union(FallocateFlags::KEEP_SIZE);

/// Returns `first`, unless that is `EOPNOTSUPP`, in which case it tries `second`.
fn if_unsupported(first: Result<()>, second: impl FnOnce() -> Result<()>) -> Result<()> {
    if first == Err(Errno::OPNOTSUPP) { second() } else { first }
}

impl OpenFile {
    /// Some storage, such as a FUSE file system, shows only now that it cannot free space. Discard
    /// has been offered by then, and it promises nothing about the range, so that is not an error.
    pub(super) fn discard(&self, offset: u64, len: u64) -> Result<()> {
        if_unsupported(self.free_space(offset, len), || {
            self.discard_warning
                .call_once(|| log::warn!("this file's storage does not free space on a discard"));
            Ok(())
        })
    }

    fn free_space(&self, offset: u64, len: u64) -> Result<()> {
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
            // Allocate before the punch too, so that the data is still there if the file system
            // cannot allocate.
            if_unsupported(apply(ZERO_RANGE), || {
                [ALLOCATE, PUNCH_HOLE, ALLOCATE].into_iter().try_for_each(apply)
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
}
