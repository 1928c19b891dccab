//! The memory that one piece passes through.

use std::ops::Range;

use blkring::{Buffer, Device, Domain, Result};

use super::{Job, is_zero};
use crate::devices;

pub(super) struct Slot {
    /// Absent while it is in flight.
    pub(super) buffer: Option<Buffer>,
    /// What is written from, if the target cannot reach `buffer`.
    pub(super) bounce: Option<Buffer>,
    /// The positions that are yet to be written.
    pub(super) rest: Range<u64>,
    /// Where in the buffer they start.
    pub(super) index: usize,
    /// The positions of the request in flight.
    pub(super) busy: Range<u64>,
}

/// A buffer for each slot, and a second one only if no memory suits both devices.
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
        rest: 0..0,
        index: 0,
        busy: 0..0,
    };
    Ok(buffers.into_iter().map(slot).collect())
}

impl Slot {
    /// The length of the next run, and whether it is zeros. Without a `grain`, all is data.
    pub(super) fn next_run(&mut self, grain: Option<usize>) -> (usize, bool) {
        let len = (self.rest.end - self.rest.start) as usize;
        let buffer = self.buffer.as_mut().expect("the slot is idle");
        buffer.set_len(self.index + len);
        let Some(grain) = grain else { return (len, false) };
        let mut grains = buffer[self.index..].chunks(grain).map(is_zero);
        let is_hole = grains.next() == Some(true);
        (len.min(grain * (1 + grains.take_while(|next| *next == is_hole).count())), is_hole)
    }

    /// Moves on by `len` bytes, and returns their positions and their place in the buffer.
    pub(super) fn pass(&mut self, len: usize) -> (Range<u64>, Range<usize>) {
        let (position, index) = (self.rest.start, self.index);
        (self.rest.start, self.index) = (position + len as u64, index + len);
        (position..self.rest.start, index..self.index)
    }

    /// A buffer that the target can reach, with just `bytes` in it. Those after them stay in place.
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
