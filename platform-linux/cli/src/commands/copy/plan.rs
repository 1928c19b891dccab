//! Splits a copy into data and holes. The source's extents are fetched as the copy reaches them.

use std::collections::VecDeque;
use std::ops::Range;

use blkring::{Extent, Result};

use super::{HolePolicy, Job, zoned};
use crate::devices;

/// Small enough to stay in the CPU cache between being read and being written.
const CHUNK_BYTES: u64 = 256 << 10;
/// The usual file system block size. A smaller hole would save no space.
const MIN_HOLE_BYTES: u64 = 4096;

pub(super) enum Piece {
    Data(Range<u64>),
    Hole(Range<u64>),
    /// The caller must fetch this source range's extents and pass them to [`Plan::add_extents`].
    Unknown(Range<u64>),
}

pub(super) struct Plan {
    position: u64,
    /// The extents are known up to this position. `holes` lists the holes before it, in order.
    known_end: u64,
    holes: VecDeque<Range<u64>>,
    end: u64,
}

impl Job<'_> {
    /// The granularity of holes and of zero detection.
    pub(super) fn granularity_bytes(&self) -> u64 {
        MIN_HOLE_BYTES.max(devices::write_block_bytes(&self.target.limits()))
    }

    /// The longest piece of data.
    pub(super) fn chunk_bytes(&self) -> u64 {
        CHUNK_BYTES.next_multiple_of(self.granularity_bytes())
    }

    /// The longest piece of a hole. Splitting holes keeps the queue full and the progress bar
    /// moving.
    pub(super) fn hole_bytes(&self) -> u64 {
        match self.holes {
            HolePolicy::Zero => 4096 * self.chunk_bytes(),
            HolePolicy::Skip | HolePolicy::Zoned => u64::MAX,
        }
    }
}

impl Plan {
    /// A plan for a target without zones. It ends at the last block that the copy fills completely.
    pub(super) fn new(job: &Job) -> Result<Self> {
        let end = job.len - job.len % devices::block_bytes(&job.target.limits());
        let mut plan = Self::with_holes(VecDeque::new(), end);
        let source = job.source.limits();
        if source.zones.is_some() {
            let mut position = 0;
            for written in zoned::written(job)? {
                plan.add_hole(position..written.start, job.granularity_bytes());
                position = written.end;
            }
            plan.add_hole(position..end, job.granularity_bytes());
        } else if source.extents {
            plan.known_end = 0;
        }
        Ok(plan)
    }

    /// A plan with a fixed list of holes. No piece of data crosses a hole, even one of length zero.
    pub(super) fn with_holes(holes: VecDeque<Range<u64>>, end: u64) -> Self {
        Self { position: 0, known_end: end, holes, end }
    }

    pub(super) fn end(&self) -> u64 {
        self.end
    }

    /// Makes `next` return no more pieces.
    pub(super) fn cancel(&mut self) {
        self.position = self.end;
    }

    pub(super) fn next(&mut self, job: &Job, chunk_bytes: u64, hole_bytes: u64) -> Option<Piece> {
        let start = self.position;
        if start >= self.end {
            return None;
        }
        if start >= self.known_end {
            let block = u64::from(job.source.limits().request_alignment);
            let (from, to) = (job.source_offset + start, job.source_offset + self.end);
            return Some(Piece::Unknown(from - from % block..to.next_multiple_of(block)));
        }
        while self.holes.pop_front_if(|hole| hole.end <= start).is_some() {}
        let hole = self.holes.front().cloned().unwrap_or(self.known_end..self.known_end);
        if hole.start <= start {
            self.position = hole.end.min(start.saturating_add(hole_bytes));
            return Some(Piece::Hole(start..self.position));
        }
        self.position = hole.start.min(start + chunk_bytes);
        Some(Piece::Data(start..self.position))
    }

    /// Adds the extents that start at the source offset `from`. If there are none, the rest of the
    /// source is treated as data.
    pub(super) fn add_extents(
        &mut self,
        job: &Job,
        from: u64,
        extents: impl Iterator<Item = Extent>,
    ) {
        let position_of = |offset: u64| offset.saturating_sub(job.source_offset);
        let granularity = job.granularity_bytes();
        let (mut offset, mut zeros_from) = (from, from);
        for extent in extents {
            let end = offset.saturating_add(extent.len);
            if !extent.zero {
                self.add_hole(position_of(zeros_from)..position_of(offset), granularity);
                zeros_from = end;
            }
            offset = end;
        }
        self.add_hole(position_of(zeros_from)..position_of(offset), granularity);
        let covered = position_of(offset).clamp(self.position + 1, self.end);
        self.known_end =
            if offset == from { self.end } else { covered.next_multiple_of(granularity) };
        self.known_end = self.known_end.min(self.end);
    }

    /// Adds a hole, shrunk to multiples of `granularity`. The parts cut off are copied as data.
    fn add_hole(&mut self, hole: Range<u64>, granularity: u64) {
        let end = if hole.end >= self.end { self.end } else { hole.end - hole.end % granularity };
        let start = hole.start.min(self.end).next_multiple_of(granularity);
        self.holes.extend((start < end).then_some(start..end));
    }
}
