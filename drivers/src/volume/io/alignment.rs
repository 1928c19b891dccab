//! The alignment that the backing device demands, where that is more than a volume's sector.

use blkring_core::Limits;
use blkring_core::raw::Segment;

use crate::volume::meta::layout::SECTOR_BYTES;

/// Decides which transfers can go to the device as they are. The others need a bounce buffer.
#[derive(Clone, Copy)]
pub(crate) struct DeviceAlignment {
    /// The unit of offsets and lengths. Requests are split at multiples of it, and each part of a
    /// buffer must still be aligned, so it is at least the buffer alignment.
    pub(crate) block_bytes: u32,
    buffer_bytes: u32,
    segment_boundary_bytes: u32,
    max_segments: u32,
}

impl DeviceAlignment {
    pub(super) fn of(device: &Limits) -> Self {
        Self {
            block_bytes: device.request_alignment.max(device.buffer_alignment),
            buffer_bytes: device.buffer_alignment,
            segment_boundary_bytes: device.segment_boundary,
            max_segments: device.max_segments,
        }
    }

    /// Whether volumes accept requests that the device does not. If not, every request that reaches
    /// a volume's driver suits the device too.
    pub(crate) fn exceeds_sector(self) -> bool {
        u64::from(self.block_bytes) > SECTOR_BYTES
    }

    #[inline]
    pub(super) fn offset_in_block(self, offset: u64) -> u64 {
        offset & u64::from(self.block_bytes - 1)
    }

    /// The length of the whole blocks with which a range starts. `None` if it starts inside a block
    /// or is shorter than one.
    pub(super) fn leading_blocks_len(self, offset: u64, len: u64) -> Option<u64> {
        let len = len - self.offset_in_block(len);
        (self.offset_in_block(offset) == 0 && len != 0).then_some(len)
    }

    /// The length of the blocks that a range touches.
    pub(super) fn covering_len(self, offset: u64, len: u64) -> usize {
        (self.offset_in_block(offset) + len).next_multiple_of(self.block_bytes.into()) as usize
    }

    /// Whether the device can transfer all of `memory` at `offset`.
    #[inline]
    pub(super) fn accepts(self, offset: u64, memory: Segment<'_>) -> bool {
        self.offset_in_block(offset | memory.len() as u64) == 0
            && memory.as_ptr().addr() & (self.buffer_bytes as usize - 1) == 0
    }

    /// Whether the device can transfer the first `len` bytes of `segments`, which are whole blocks.
    pub(super) fn accepts_segments(self, segments: &[Segment<'_>], len: u64) -> bool {
        if !self.exceeds_sector() {
            return true;
        }
        let (mut left, mut count, mut previous_end) = (len as usize, 0, None);
        let (mut starts, mut lens, mut joints) = (0, 0, 0);
        for segment in segments {
            if left == 0 {
                break;
            }
            let (start, len) = (segment.as_ptr().addr(), segment.len().min(left));
            starts |= start;
            lens |= len;
            joints |= previous_end.replace(start + len).map_or(0, |end| end | start);
            (left, count) = (left - len, count + 1);
        }
        // A block that spans segments cannot be split between commands, so the device must be able
        // to take those segments in one.
        let fits_one_command = count <= self.max_segments
            && joints.is_multiple_of(self.segment_boundary_bytes as usize);
        (starts | lens).is_multiple_of(self.buffer_bytes as usize)
            && (lens.is_multiple_of(self.block_bytes as usize) || fits_one_command)
    }
}
