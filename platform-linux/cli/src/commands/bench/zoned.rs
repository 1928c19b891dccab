//! Plans for zoned devices: reads of what has been written, and writes at the write pointers.

use std::ops::Range;

use blkring::devices::Random;
use blkring::zone::{Zone, ZoneAction, ZoneState};
use blkring::{Device, Result, ZoneLimits};

use super::plan::Step;

/// The zones that start within `span_bytes`.
pub(super) fn zones(device: &Device, span_bytes: u64) -> Result<Vec<Zone>> {
    let zones = device.zones(0);
    zones.take_while(|zone| !zone.as_ref().is_ok_and(|zone| zone.start >= span_bytes)).collect()
}

pub(super) fn is_writable(zone: &Zone) -> bool {
    !matches!(zone.state, ZoneState::ReadOnly | ZoneState::Offline)
}

/// Numbers the whole blocks that can be read, which lie in one stretch per zone.
pub(super) struct Readable {
    /// Each stretch's offset among all readable bytes, and on the device.
    stretches: Vec<(u64, u64)>,
    pub(super) blocks: u64,
}

impl Readable {
    /// What lies below the write pointers or, if that is nothing, the zones' capacities.
    pub(super) fn new(zones: &[Zone], block_bytes: u64) -> Self {
        let up_to = |end: fn(&Zone) -> u64| {
            let mut all = Self { stretches: Vec::new(), blocks: 0 };
            for zone in zones.iter().filter(|zone| zone.state != ZoneState::Offline) {
                all.stretches.push((all.blocks * block_bytes, zone.start));
                all.blocks += end(zone).saturating_sub(zone.start) / block_bytes;
            }
            all
        };
        Some(up_to(|zone| zone.write_pointer))
            .filter(|written| written.blocks != 0)
            .unwrap_or_else(|| up_to(|zone| zone.start + zone.capacity))
    }

    /// Where on the device the readable byte number `position` is.
    pub(super) fn locate(&self, position: u64) -> u64 {
        let index = self.stretches.partition_point(|(first, _)| *first <= position) - 1;
        let (first, start) = self.stretches[index];
        start + position - first
    }
}

struct Cursor {
    start: u64,
    end: u64,
    is_sequential: bool,
    /// What this run has written since the zone was last reset. It ends at the write pointer.
    fresh: Range<u64>,
}

/// Fills some zones in turn, and resets each when it comes round to it again. It has one request
/// in flight, because a device may reorder two.
pub(super) struct Writer {
    cursors: Vec<Cursor>,
    current: usize,
    /// Whether the current zone is no longer active.
    is_full: bool,
    block_bytes: u64,
    /// Tosses between writing, and reading something back.
    mixer: Option<Random>,
}

impl Writer {
    /// Deals the zones to at most `wanted` writers, as many as the device lets write at once.
    pub(super) fn deal(
        zones: &[Zone],
        limits: &ZoneLimits,
        wanted: u64,
        block_bytes: u64,
        mixes: bool,
    ) -> Vec<Self> {
        let usable = |zone: &&Zone| is_writable(zone) && zone.capacity >= block_bytes;
        let mut zones: Vec<_> = zones.iter().filter(usable).collect();
        // Zones that hold the device's resources come first, and full ones last.
        zones.sort_by_key(|zone| match zone.state {
            ZoneState::ExplicitlyOpen => 0,
            ZoneState::ImplicitlyOpen | ZoneState::Closed => 1,
            ZoneState::Full => 3,
            _ => 2,
        });
        let limits = [limits.max_open, limits.max_active].into_iter().filter(|limit| *limit != 0);
        let count = limits.map(u64::from).fold(wanted, u64::min).min(zones.len() as u64) as usize;
        let writer = |index: usize| Self {
            cursors: zones[index..].iter().step_by(count).map(|zone| Cursor::new(zone)).collect(),
            current: 0,
            is_full: zones[index].state == ZoneState::Full,
            block_bytes,
            mixer: mixes.then(|| Random::new(index as u64)),
        };
        (0..count).map(writer).collect()
    }

    pub(super) fn next(&mut self) -> Step {
        loop {
            let cursor = &mut self.cursors[self.current];
            let fresh_blocks = (cursor.fresh.end - cursor.fresh.start) / self.block_bytes;
            if let Some(mixer) = &mut self.mixer
                && fresh_blocks != 0
                && mixer.one_in(2)
            {
                return Step::Read(
                    cursor.fresh.start + mixer.below(fresh_blocks) * self.block_bytes,
                );
            }
            let offset = cursor.fresh.end;
            if offset + self.block_bytes <= cursor.end {
                cursor.fresh.end += self.block_bytes;
                self.is_full = cursor.fresh.end == cursor.end;
                return Step::Write(offset);
            }
            if !self.is_full && cursor.is_sequential {
                self.is_full = true;
                return Step::Zone(ZoneAction::Finish, cursor.start);
            }
            if let Some(reset) = self.turn() {
                return reset;
            }
        }
    }

    /// Moves to the next zone, and empties it if it has no room.
    fn turn(&mut self) -> Option<Step> {
        self.current = (self.current + 1) % self.cursors.len();
        self.is_full = false;
        let cursor = &mut self.cursors[self.current];
        if cursor.fresh.end + self.block_bytes <= cursor.end {
            return None;
        }
        cursor.fresh = cursor.start..cursor.start;
        cursor.is_sequential.then_some(Step::Zone(ZoneAction::Reset, cursor.start))
    }

    pub(super) fn written(self) -> impl Iterator<Item = Range<u64>> {
        self.cursors.into_iter().map(|cursor| cursor.fresh)
    }
}

impl Cursor {
    fn new(zone: &Zone) -> Self {
        let is_sequential = zone.state != ZoneState::NoWritePointer;
        let pointer = if is_sequential { zone.write_pointer } else { zone.start };
        let end = zone.start + zone.capacity;
        Self { start: zone.start, end, is_sequential, fresh: pointer..pointer }
    }
}
