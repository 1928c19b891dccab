//! Allocation: discard, write zeroes and extents.

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::{Errno, Result};

use super::blocking::Outcome;
use super::{Target, geometry, ioctl};
use crate::sys::os_error;
use crate::{Command, Extent, Flags};

const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);
const ZERO: FallocateFlags = FallocateFlags::ZERO_RANGE.union(FallocateFlags::KEEP_SIZE);

/// Tries `second` if `first` is not supported.
fn or_else(first: Result<()>, second: impl FnOnce() -> Result<()>) -> Result<()> {
    if first == Err(Errno::OPNOTSUPP) { second() } else { first }
}

impl Target {
    pub(super) fn discard(&self, offset: u64, len: u64) -> Result<()> {
        if !self.geometry.is_block_device {
            return fallocate(&self.fd, PUNCH, offset, len);
        }
        let sector = self.geometry.sector_bytes;
        let (start, end) = (offset.next_multiple_of(sector), (offset + len) / sector * sector);
        if start < end { ioctl::discard(&self.fd, start, end - start) } else { Ok(()) }
    }

    /// After `OPNOTSUPP` the queue writes the zeros, unless that is forbidden.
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
            // Unlike truncation, this cannot cut off what another request has just written.
            fallocate(&self.fd, FallocateFlags::empty(), offset + len - 1, 1)?;
        }
        if flags.contains(Flags::NO_UNMAP) {
            or_else(apply(ZERO), || apply(PUNCH).and_then(|()| apply(FallocateFlags::KEEP_SIZE)))
        } else {
            or_else(apply(PUNCH), || apply(ZERO))
        }
    }

    /// On a block device `PUNCH` is the device's own command, which may unmap. `ZERO` never
    /// unmaps, and has the kernel write zeros if there is no command.
    fn zero_device(&self, Command { offset, len, flags, .. }: Command) -> Result<()> {
        let apply = |mode| fallocate(&self.fd, mode, offset, len);
        let is_quick = self.geometry.zeroes_quickly;
        let must_be_quick = flags.contains(Flags::NO_FALLBACK);
        // Refused here, as the kernel would drop the range's unwritten pages before it refused.
        if !(offset | len).is_multiple_of(self.geometry.sector_bytes) || must_be_quick && !is_quick
        {
            Err(Errno::OPNOTSUPP)
        } else if flags.contains(Flags::NO_UNMAP) || !is_quick {
            apply(ZERO)
        } else if must_be_quick {
            apply(PUNCH)
        } else {
            or_else(apply(PUNCH), || apply(ZERO))
        }
    }

    pub(super) fn extents(
        &self,
        offset: u64,
        len: u64,
        records: &mut [[u8; Extent::RECORD_BYTES]],
    ) -> Outcome {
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

    /// The extent from `start`, in whole blocks. A block with any data in it is data.
    fn extent_at(&self, start: u64, end: u64) -> Result<Extent> {
        let block = u64::from(self.geometry.limits.request_alignment);
        let find = |what, otherwise| match seek(&self.fd, what) {
            Ok(position) => Ok(position.clamp(start, end)),
            // Nothing but a hole from here on.
            Err(Errno::NXIO) => Ok(end),
            // The file system does not know its holes.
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
