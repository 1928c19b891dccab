//! Access patterns for zoned devices: reads below the write pointers, and writes at them.

use std::ops::Range;

use blkring::devices::Random;
use blkring::zone::{Zone, ZoneAction, ZoneState};
use blkring::{Device, Result, ZoneLimits};

use super::access::Operation;

/// The zones that start within `span_bytes`.
pub(super) fn zones(device: &Device, span_bytes: u64) -> Result<Vec<Zone>> {
    let zones = device.zones(0);
    zones.take_while(|zone| !zone.as_ref().is_ok_and(|zone| zone.start >= span_bytes)).collect()
}

pub(super) fn is_writable(zone: &Zone) -> bool {
    !matches!(zone.state, ZoneState::ReadOnly | ZoneState::Offline)
}

/// Maps a dense range of positions onto the readable blocks, which form one extent in each zone.
pub(super) struct ReadableBlocks {
    /// For each extent, its position among the readable bytes and its offset on the device.
    extents: Vec<(u64, u64)>,
    pub(super) blocks: u64,
}

impl ReadableBlocks {
    /// Covers the blocks below the write pointers. If there are none, it covers each zone's
    /// capacity.
    pub(super) fn new(zones: &[Zone], block_bytes: u64) -> Self {
        let up_to = |end: fn(&Zone) -> u64| {
            let mut all = Self { extents: Vec::new(), blocks: 0 };
            for zone in zones.iter().filter(|zone| zone.state != ZoneState::Offline) {
                all.extents.push((all.blocks * block_bytes, zone.start));
                all.blocks += end(zone).saturating_sub(zone.start) / block_bytes;
            }
            all
        };
        Some(up_to(|zone| zone.write_pointer))
            .filter(|written| written.blocks != 0)
            .unwrap_or_else(|| up_to(|zone| zone.start + zone.capacity))
    }

    /// The device offset of the readable byte at `position`.
    pub(super) fn locate(&self, position: u64) -> u64 {
        let index = self.extents.partition_point(|(first, _)| *first <= position) - 1;
        let (first, start) = self.extents[index];
        start + position - first
    }
}

struct ZoneCursor {
    start: u64,
    end: u64,
    is_sequential: bool,
    /// The range that this run has written since the zone was last reset. It ends at the write
    /// pointer.
    written: Range<u64>,
}

/// Fills a set of zones round-robin, and resets a full zone when it returns to it. It keeps one
/// request in flight, because a device may reorder concurrent writes.
pub(super) struct ZoneWriter {
    cursors: Vec<ZoneCursor>,
    current: usize,
    /// Whether the current zone is full, and so no longer counts against the active zone limit.
    is_full: bool,
    block_bytes: u64,
    /// For `randrw`: chooses between writing the next block and reading an earlier one.
    random: Option<Random>,
}

impl ZoneWriter {
    /// Distributes the zones among at most `wanted` writers, within the device's limits on open and
    /// active zones.
    pub(super) fn distribute(
        zones: &[Zone],
        limits: &ZoneLimits,
        wanted: u64,
        block_bytes: u64,
        also_reads: bool,
    ) -> Vec<Self> {
        let usable = |zone: &&Zone| is_writable(zone) && zone.capacity >= block_bytes;
        let mut zones: Vec<_> = zones.iter().filter(usable).collect();
        // Start with the zones that are already open or active, and leave full ones for last.
        zones.sort_by_key(|zone| match zone.state {
            ZoneState::ExplicitlyOpen => 0,
            ZoneState::ImplicitlyOpen | ZoneState::Closed => 1,
            ZoneState::Full => 3,
            _ => 2,
        });
        let limits = [limits.max_open, limits.max_active].into_iter().filter(|limit| *limit != 0);
        let count = limits.map(u64::from).fold(wanted, u64::min).min(zones.len() as u64) as usize;
        let writer = |index: usize| Self {
            cursors: zones[index..]
                .iter()
                .step_by(count)
                .map(|zone| ZoneCursor::new(zone))
                .collect(),
            current: 0,
            is_full: zones[index].state == ZoneState::Full,
            block_bytes,
            random: also_reads.then(|| Random::new(index as u64)),
        };
        (0..count).map(writer).collect()
    }

    pub(super) fn next(&mut self) -> Operation {
        loop {
            let cursor = &mut self.cursors[self.current];
            let written_blocks = (cursor.written.end - cursor.written.start) / self.block_bytes;
            if let Some(random) = &mut self.random
                && written_blocks != 0
                && random.one_in(2)
            {
                return Operation::Read(
                    cursor.written.start + random.below(written_blocks) * self.block_bytes,
                );
            }
            let offset = cursor.written.end;
            if offset + self.block_bytes <= cursor.end {
                cursor.written.end += self.block_bytes;
                self.is_full = cursor.written.end == cursor.end;
                return Operation::Write(offset);
            }
            if !self.is_full && cursor.is_sequential {
                self.is_full = true;
                return Operation::Zone(ZoneAction::Finish, cursor.start);
            }
            if let Some(reset) = self.next_zone() {
                return reset;
            }
        }
    }

    /// Moves to the next zone. Returns a reset if it is a sequential zone with no space for a
    /// block.
    fn next_zone(&mut self) -> Option<Operation> {
        self.current = (self.current + 1) % self.cursors.len();
        self.is_full = false;
        let cursor = &mut self.cursors[self.current];
        if cursor.written.end + self.block_bytes <= cursor.end {
            return None;
        }
        cursor.written = cursor.start..cursor.start;
        cursor.is_sequential.then_some(Operation::Zone(ZoneAction::Reset, cursor.start))
    }

    pub(super) fn written(self) -> impl Iterator<Item = Range<u64>> {
        self.cursors.into_iter().map(|cursor| cursor.written)
    }
}

impl ZoneCursor {
    fn new(zone: &Zone) -> Self {
        let is_sequential = zone.state != ZoneState::NoWritePointer;
        let pointer = if is_sequential { zone.write_pointer } else { zone.start };
        let end = zone.start + zone.capacity;
        Self { start: zone.start, end, is_sequential, written: pointer..pointer }
    }
}
