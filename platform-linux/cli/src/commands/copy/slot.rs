//! The buffers and the progress of one piece in flight.

use std::ops::Range;

use blkring::{Buffer, Device, Domain, Result};

use super::{Job, is_zero};
use crate::devices;

pub(super) struct Slot {
    /// `None` while a request owns the buffer.
    pub(super) buffer: Option<Buffer>,
    /// A bounce buffer for writes, if the target cannot access `buffer`.
    pub(super) bounce: Option<Buffer>,
    /// The positions that are yet to be written.
    pub(super) remaining: Range<u64>,
    /// The offset in `buffer` of the first remaining position.
    pub(super) buffer_offset: usize,
    /// The positions of the request in flight.
    pub(super) in_flight: Range<u64>,
}

/// Allocates `count` slots. They get bounce buffers only if no memory is accessible to both
/// devices.
pub(super) fn slots(job: &Job, count: usize) -> Result<Vec<Slot>> {
    let (source, target) = (job.source.limits(), job.target.limits());
    let margin = 2 * devices::block_bytes(&source);
    let len = (job.chunk_bytes() + margin).next_multiple_of(4096) as usize;
    let alignment = source.buffer_alignment.max(target.buffer_alignment).max(4096) as usize;
    let buffers = |device: &Device| -> Result<Vec<Buffer>> {
        let mut region = device.region(count * len.next_multiple_of(alignment) + alignment)?;
        (0..count).map(|_| Ok(region.take_aligned(len, alignment)?)).collect()
    };
    let (buffers, mut bounces) = if [Domain::HOST, source.domain].contains(&target.domain) {
        (buffers(job.source)?, Vec::new())
    } else if source.domain == Domain::HOST {
        (buffers(job.target)?, Vec::new())
    } else {
        (buffers(job.source)?, buffers(job.target)?)
    };
    let slot = |buffer| Slot {
        buffer: Some(buffer),
        bounce: bounces.pop(),
        remaining: 0..0,
        buffer_offset: 0,
        in_flight: 0..0,
    };
    Ok(buffers.into_iter().map(slot).collect())
}

impl Slot {
    /// The length of the next run, and whether it is all zeros. Without a `granularity`, zeros are
    /// not detected.
    pub(super) fn next_run(&mut self, granularity: Option<usize>) -> (usize, bool) {
        let len = (self.remaining.end - self.remaining.start) as usize;
        let buffer = self.buffer.as_mut().expect("the slot is idle");
        buffer.set_len(self.buffer_offset + len);
        let Some(granularity) = granularity else { return (len, false) };
        // The first block ends at a position that is a multiple of `granularity`.
        let first_len = len.min(granularity - (self.remaining.start % granularity as u64) as usize);
        let (first, rest) = buffer[self.buffer_offset..].split_at(first_len);
        let is_hole = is_zero(first);
        let alike = rest.chunks(granularity).take_while(|block| is_zero(block) == is_hole).count();
        (len.min(first_len + granularity * alike), is_hole)
    }

    /// Advances by `len` bytes, and returns their positions and their range in the buffer.
    pub(super) fn consume(&mut self, len: usize) -> (Range<u64>, Range<usize>) {
        let (position, index) = (self.remaining.start, self.buffer_offset);
        (self.remaining.start, self.buffer_offset) = (position + len as u64, index + len);
        (position..self.remaining.start, index..self.buffer_offset)
    }

    /// Returns a buffer that the target can access, holding only the range `bytes` of the slot's
    /// buffer. The data after that range stays in place for later runs.
    pub(super) fn take_for_writing(&mut self, bytes: Range<usize>) -> Buffer {
        let mut buffer = self.buffer.take().expect("the slot is idle");
        if let Some(mut bounce) = self.bounce.take() {
            bounce.set_len(bytes.len());
            bounce.copy_from_slice(&buffer[bytes]);
            self.buffer = Some(buffer);
            return bounce;
        }
        if bytes.start != 0 {
            buffer.copy_within(bytes.clone(), 0);
        }
        buffer.set_len(bytes.len());
        buffer
    }
}
