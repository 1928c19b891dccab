//! The buffers and the progress of one piece in flight.

use std::ops::Range;

use blkring::{Allocator, Buffer, Domain, ErrorKind, Region, Request, Result};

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

/// Allocates `count` slots. They get bounce buffers only if no memory can be mapped for both
/// devices.
pub(super) fn slots(job: &Job, count: usize) -> Result<Vec<Slot>> {
    let (source, target) = (job.source.limits(), job.target.limits());
    let margin = 2 * devices::block_bytes(&source);
    let len = (job.chunk_bytes() + margin).next_multiple_of(4096) as usize;
    let alignment = source.buffer_alignment.max(target.buffer_alignment).max(4096) as usize;
    let region_len = count * len.next_multiple_of(alignment) + alignment;
    let buffers = |region: Result<Region>| -> Result<Vec<Buffer>> {
        let mut region = region?;
        (0..count).map(|_| Ok(region.take_aligned(len, alignment)?)).collect()
    };
    let shared_buffers = || -> Result<Vec<Buffer>> {
        let buffers =
            buffers(Allocator::for_devices(&[job.source, job.target]).region(region_len))?;
        let reaches = |domain| buffers[0].segment().for_domain(domain).domain() == domain;
        if !(reaches(source.domain) && reaches(target.domain)) {
            return Err(ErrorKind::ForeignBuffer.into());
        }
        Ok(buffers)
    };
    let (buffers, mut bounces) = if [Domain::HOST, source.domain].contains(&target.domain) {
        (buffers(job.source.region(region_len))?, Vec::new())
    } else if source.domain == Domain::HOST {
        (buffers(job.target.region(region_len))?, Vec::new())
    } else {
        match shared_buffers() {
            Ok(buffers) => (buffers, Vec::new()),
            Err(error) => {
                log::info!(
                    "using bounce buffers, because the devices cannot share memory: {error}"
                );
                (buffers(job.source.region(region_len))?, buffers(job.target.region(region_len))?)
            }
        }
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

    /// A write of the range `bytes` of the slot's buffer to `position`, and how many bytes the CPU
    /// had to move for it. The data after that range stays in place for later runs.
    pub(super) fn write(
        &mut self,
        position: u64,
        bytes: Range<usize>,
        buffer_alignment: usize,
    ) -> (Request, usize) {
        let (mut buffer, len) = (self.buffer.take().expect("the slot is idle"), bytes.len());
        if let Some(mut bounce) = self.bounce.take() {
            bounce.set_len(len);
            bounce.copy_from_slice(&buffer[bytes]);
            self.buffer = Some(buffer);
            return (Request::write(position, bounce), len);
        }
        if bytes.start.is_multiple_of(buffer_alignment) {
            return (Request::write_range(position, buffer, bytes), 0);
        }
        buffer.copy_within(bytes, 0);
        (Request::write_range(position, buffer, 0..len), len)
    }
}
