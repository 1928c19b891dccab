//! Cuts a copy into pieces of data and holes, learning the source's extents as it goes.

use std::collections::VecDeque;
use std::ops::Range;

use blkring::{Extent, Result};

use super::{Holes, Job, zoned};
use crate::devices;

/// Small enough to stay in the cache between being read and being written.
const CHUNK_BYTES: u64 = 256 << 10;
/// No file system keeps a smaller hole.
const MIN_HOLE_BYTES: u64 = 4096;

pub(super) enum Piece {
    Data(Range<u64>),
    Hole(Range<u64>),
    /// The plan must [`learn`](Plan::learn) the extents of this range of the source first.
    Unknown(Range<u64>),
}

pub(super) struct Plan {
    position: u64,
    /// `holes` has all holes up to here, in order.
    known: u64,
    holes: VecDeque<Range<u64>>,
    end: u64,
}

impl Job<'_> {
    /// The unit in which holes are found.
    pub(super) fn grain_bytes(&self) -> u64 {
        MIN_HOLE_BYTES.max(devices::write_block_bytes(&self.target.limits()))
    }

    /// The longest piece of data.
    pub(super) fn chunk_bytes(&self) -> u64 {
        CHUNK_BYTES.next_multiple_of(self.grain_bytes())
    }

    /// The longest hole to handle at once, so that the queue stays full and progress shows.
    pub(super) fn hole_bytes(&self) -> u64 {
        match self.holes {
            Holes::Zero if self.target.limits().max_write_zeroes == 0 => 16 * self.chunk_bytes(),
            Holes::Zero => 4096 * self.chunk_bytes(),
            Holes::Skip | Holes::Zoned => u64::MAX,
        }
    }
}

impl Plan {
    /// For a target without zones, up to the last of its blocks that the copy fills.
    pub(super) fn new(job: &Job) -> Result<Self> {
        let end = job.len - job.len % devices::block_bytes(&job.target.limits());
        let mut plan = Self::with_holes(VecDeque::new(), end);
        let source = job.source.limits();
        if source.zones.is_some() {
            let mut position = 0;
            for written in zoned::written(job)? {
                plan.add_hole(position..written.start, job.grain_bytes());
                position = written.end;
            }
            plan.add_hole(position..end, job.grain_bytes());
        } else if source.extents {
            plan.known = 0;
        }
        Ok(plan)
    }

    /// No piece of data crosses a hole, even an empty one.
    pub(super) fn with_holes(holes: VecDeque<Range<u64>>, end: u64) -> Self {
        Self { position: 0, known: end, holes, end }
    }

    pub(super) fn end(&self) -> u64 {
        self.end
    }

    /// Hands out no more pieces.
    pub(super) fn abandon(&mut self) {
        self.position = self.end;
    }

    pub(super) fn next(&mut self, job: &Job, chunk_bytes: u64, hole_bytes: u64) -> Option<Piece> {
        let start = self.position;
        if start >= self.end {
            return None;
        }
        if start >= self.known {
            let block = u64::from(job.source.limits().request_alignment);
            let (from, to) = (job.source_offset + start, job.source_offset + self.end);
            return Some(Piece::Unknown(from - from % block..to.next_multiple_of(block)));
        }
        while self.holes.pop_front_if(|hole| hole.end <= start).is_some() {}
        let hole = self.holes.front().cloned().unwrap_or(self.known..self.known);
        if hole.start <= start {
            self.position = hole.end.min(start.saturating_add(hole_bytes));
            return Some(Piece::Hole(start..self.position));
        }
        self.position = hole.start.min(start + chunk_bytes);
        Some(Piece::Data(start..self.position))
    }

    /// Takes in the extents from the source's offset `from`. With none, the rest counts as data.
    pub(super) fn learn(&mut self, job: &Job, from: u64, extents: impl Iterator<Item = Extent>) {
        let position_of = |offset: u64| offset.saturating_sub(job.source_offset);
        let grain = job.grain_bytes();
        let (mut offset, mut zeros_from) = (from, from);
        for extent in extents {
            let end = offset.saturating_add(extent.len);
            if !extent.zero {
                self.add_hole(position_of(zeros_from)..position_of(offset), grain);
                zeros_from = end;
            }
            offset = end;
        }
        self.add_hole(position_of(zeros_from)..position_of(offset), grain);
        let covered = position_of(offset).clamp(self.position + 1, self.end);
        self.known = if offset == from { self.end } else { covered.next_multiple_of(grain) };
        self.known = self.known.min(self.end);
    }

    /// Shrinks the hole to whole grains; what is cut off is read like data.
    fn add_hole(&mut self, hole: Range<u64>, grain: u64) {
        let end = if hole.end >= self.end { self.end } else { hole.end - hole.end % grain };
        let start = hole.start.min(self.end).next_multiple_of(grain);
        self.holes.extend((start < end).then_some(start..end));
    }
}
