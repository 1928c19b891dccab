//! The state machine applied to all the zones of a device.

use core::ops::{DerefMut, RangeInclusive};

use super::resources::Resources;
use super::{Zone, ZoneAction, ZoneState, ZoneType};
use crate::buffer::Segments;
use crate::submission::validate;
use crate::{Command, Error, ErrorKind, Limits, Op, ZoneLimits};

/// The storage for one zone in a [`ZoneTable`].
#[derive(Clone, Copy, Debug)]
pub struct ZoneSlot {
    zone: Zone,
    /// Its neighbours in the circular list of implicitly open zones, while it is one.
    older: u32,
    newer: u32,
}

const _: () = assert!(size_of::<ZoneSlot>() <= 48);

impl ZoneSlot {
    /// An unused slot.
    pub const fn new() -> Self {
        let zone = Zone {
            start: 0,
            len: 0,
            capacity: 0,
            write_pointer: 0,
            kind: ZoneType::Conventional,
            state: ZoneState::NoWritePointer,
            reset_recommended: false,
        };
        Self { zone, older: 0, newer: 0 }
    }
}

impl Default for ZoneSlot {
    fn default() -> Self {
        Self::new()
    }
}

/// Tracks the state of a zoned device, and predicts which commands it would refuse.
///
/// `S` holds a [`ZoneSlot`] for each zone: a `&mut [ZoneSlot]` or a `Vec<ZoneSlot>`, say. A command
/// takes constant time for each zone that it touches.
///
/// ```
/// use blkring_core::zone::{ZoneAction, ZoneSlot, ZoneTable};
/// use blkring_core::{ErrorKind, Limits, Request, ZoneLimits};
///
/// let mut limits = Limits::new(4 << 20, 512);
/// limits.zones = Some(ZoneLimits::new(1 << 20, 4, 512));
/// let mut slots = [ZoneSlot::new(); 4];
/// let mut table = ZoneTable::new(&limits, &mut slots[..])?;
///
/// table.apply(Request::zone(ZoneAction::Finish, 0).command())?;
/// let refusal = table.check(Request::write_zeroes(0, 512).command());
/// assert_eq!(refusal.map_err(|error| error.kind()), Err(ErrorKind::ZoneFull));
/// # Ok::<(), blkring_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ZoneTable<S> {
    slots: S,
    count: usize,
    limits: Limits,
    geometry: ZoneLimits,
    resources: Resources,
    /// The zone that has been implicitly open for longest.
    oldest: Option<u32>,
}

impl<S: DerefMut<Target = [ZoneSlot]>> ZoneTable<S> {
    /// The table of a device with nothing written, whose zones below
    /// [`sequential_from`](ZoneLimits::sequential_from) are conventional if that is known.
    /// For a real device, [`load`](Self::load) a report next.
    ///
    /// # Errors
    /// If the limits are impossible or have no zones, or there are fewer `slots` than zones.
    pub fn new(limits: &Limits, mut slots: S) -> Result<Self, Error> {
        let limits = Limits { can_grow: false, ..limits.checked()? };
        let not_zoned = Error::new(ErrorKind::Unsupported, &"the device is not zoned");
        let geometry = limits.zones.ok_or(not_zoned)?;
        let count = limits.capacity.div_ceil(geometry.size);
        if count > slots.len().min(i32::MAX as usize) as u64 {
            return Err(Error::new(ErrorKind::TooLarge, &"the table has fewer slots than zones"));
        }
        for (slot, index) in slots.iter_mut().zip(0..count) {
            slot.zone = blank_zone(&geometry, index * geometry.size, limits.capacity);
        }
        let resources = Resources::default();
        Ok(Self { slots, count: count as usize, limits, geometry, resources, oldest: None })
    }

    /// Replaces one zone's state with what a zone report says. That is also how to follow a change
    /// that the device made by itself.
    ///
    /// # Errors
    /// `Protocol` if the zone does not fit the device's geometry, or contradicts itself.
    pub fn load(&mut self, mut zone: Zone) -> Result<(), Error> {
        let invalid = |detail| Err(Error::new(ErrorKind::Protocol, detail));
        let known = self.zone(zone.start).map(|known| (known.start, known.len));
        if known != Some((zone.start, zone.len)) || zone.capacity > zone.len {
            return invalid(&"a reported zone does not fit the device's geometry");
        }
        let is_conventional = zone.kind == ZoneType::Conventional;
        if !matches!(zone.state, ZoneState::ReadOnly | ZoneState::Offline)
            && is_conventional != (zone.state == ZoneState::NoWritePointer)
        {
            return invalid(&"a reported zone's state does not fit its type");
        }
        if !zone.has_pointer() {
            zone.write_pointer = zone.writable_end();
        }
        if !(zone.start..=zone.writable_end()).contains(&zone.write_pointer) {
            return invalid(&"a reported write pointer lies outside its zone");
        }
        self.store(self.index_of(zone.start), zone);
        Ok(())
    }

    /// The zone that holds `offset`.
    pub fn zone(&self, offset: u64) -> Option<Zone> {
        self.zones(offset).next()
    }

    /// Every zone from the one that holds `offset` to the end.
    pub fn zones(&self, offset: u64) -> impl Iterator<Item = Zone> {
        let first = if offset < self.limits.capacity { self.index_of(offset) } else { self.count };
        self.slots[first..self.count].iter().map(|slot| slot.zone)
    }

    /// How many zones are open, implicitly or explicitly.
    pub fn open_count(&self) -> u32 {
        self.resources.open()
    }

    /// How many zones are open or closed.
    pub fn active_count(&self) -> u32 {
        self.resources.active()
    }

    /// The zone that opening one more would close: at the open limit, the one that has been
    /// implicitly open for longest. A device is free to choose another.
    pub fn next_to_close(&self) -> Option<Zone> {
        self.victim(1).map(|index| self.slots[index].zone)
    }

    /// What the device would answer: the offset at which an append would land, and otherwise 0.
    ///
    /// # Errors
    /// The error that the request would complete with. Its buffers are not checked.
    pub fn check(&self, command: Command) -> Result<u64, Error> {
        let Command { op, offset, len, .. } = command;
        if matches!(op, Op::ZoneReport | Op::Extents | Op::Passthrough) {
            return Ok(0);
        }
        validate::request(&self.limits, command, Segments::none())?;
        match op {
            Op::Read if len != 0 => self.check_read(offset, len)?,
            Op::Write | Op::WriteZeroes if len != 0 => self.check_write(offset, len)?,
            Op::Append => {
                let zone = self.slots[self.index_of(offset)].zone;
                self.check_granularity(&zone, len)?;
                zone.after_append(len)?;
                self.check_can_open(&zone)?;
                return Ok(zone.write_pointer);
            }
            Op::Zone(action) => {
                let zone = self.slots[self.index_of(offset)].zone;
                zone.after(action)?;
                if action == ZoneAction::Open {
                    self.check_can_open(&zone)?;
                }
            }
            Op::AllZones(ZoneAction::Open) if self.geometry.host_managed => {
                self.resources.check_can_open_all_closed(&self.geometry)?;
            }
            _ => {}
        }
        Ok(0)
    }

    /// Like [`check`](Self::check), and then changes the table as the device changes its zones.
    ///
    /// # Errors
    /// As [`check`](Self::check). The table is then unchanged.
    pub fn apply(&mut self, command: Command) -> Result<u64, Error> {
        let Command { op, offset, len, .. } = command;
        let value = self.check(command)?;
        match op {
            Op::Write | Op::WriteZeroes if len != 0 => self.write(offset, len)?,
            Op::Append => self.write(value, len)?,
            Op::Zone(action) => {
                let index = self.index_of(offset);
                if action == ZoneAction::Open {
                    self.close_zone_to_open(index)?;
                }
                self.act(index, action)?;
            }
            Op::AllZones(action) => self.act_on_all(action)?,
            _ => {}
        }
        Ok(value)
    }

    fn index_of(&self, offset: u64) -> usize {
        (offset / self.geometry.size) as usize
    }

    /// The zones that a valid range touches. It is not empty.
    fn span(&self, offset: u64, len: u64) -> RangeInclusive<usize> {
        self.index_of(offset)..=self.index_of(offset + len - 1)
    }

    fn check_read(&self, offset: u64, len: u64) -> Result<(), ErrorKind> {
        let mut touched = self.zones(offset).take(self.span(offset, len).count());
        if touched.any(|zone| zone.state == ZoneState::Offline) {
            return Err(ErrorKind::ZoneOffline);
        }
        Ok(())
    }

    /// A write may cross between zones only where neither has to be written sequentially.
    fn check_write(&self, offset: u64, len: u64) -> Result<(), Error> {
        let touched = &self.slots[self.span(offset, len)];
        let first = touched[0].zone;
        if first.kind == ZoneType::SequentialRequired {
            self.check_granularity(&first, offset)?;
            self.check_granularity(&first, len)?;
            first.after_write(offset, offset + len)?;
            return Ok(self.check_can_open(&first)?);
        }
        for ZoneSlot { zone, .. } in touched {
            if zone.kind == ZoneType::SequentialRequired {
                return Err(ErrorKind::ZoneBoundary.into());
            }
            after_part_of_write(*zone, offset, len)?;
        }
        Ok(())
    }

    fn check_granularity(&self, zone: &Zone, bytes: u64) -> Result<(), Error> {
        let unit = self.geometry.write_granularity.max(1).into();
        if zone.kind == ZoneType::SequentialRequired && !bytes.is_multiple_of(unit) {
            let detail = &"the write is not a multiple of the zone's write granularity";
            return Err(Error::new(ErrorKind::Misaligned, detail));
        }
        Ok(())
    }

    /// Checks the open and active limits. They are only advisory for a sequential-preferred zone.
    fn check_can_open(&self, zone: &Zone) -> Result<(), ErrorKind> {
        match zone.kind {
            ZoneType::SequentialRequired => {
                self.resources.check_can_open(&self.geometry, zone.state)
            }
            _ => Ok(()),
        }
    }

    /// Applies a write. Even a zone that one write fills is open meanwhile, so it counts against
    /// the open limit.
    fn write(&mut self, offset: u64, len: u64) -> Result<(), ErrorKind> {
        for index in self.span(offset, len) {
            self.close_zone_to_open(index)?;
            self.store(index, after_part_of_write(self.slots[index].zone, offset, len)?);
        }
        Ok(())
    }

    fn act(&mut self, index: usize, action: ZoneAction) -> Result<(), ErrorKind> {
        self.store(index, self.slots[index].zone.after(action)?);
        Ok(())
    }

    fn act_on_all(&mut self, action: ZoneAction) -> Result<(), ErrorKind> {
        for index in 0..self.count {
            if action.selects(self.slots[index].zone.state) {
                self.act(index, action)?;
            }
        }
        // Zones are closed to meet the open limit only after the loop. Otherwise the loop would
        // reopen a zone that had just been closed.
        while let Some(victim) = self.victim(0).filter(|_| action == ZoneAction::Open) {
            self.act(victim, ZoneAction::Close)?;
        }
        Ok(())
    }

    fn close_zone_to_open(&mut self, index: usize) -> Result<(), ErrorKind> {
        match (self.slots[index].zone.state, self.victim(1)) {
            (ZoneState::Empty | ZoneState::Closed, Some(victim)) => {
                self.act(victim, ZoneAction::Close)
            }
            _ => Ok(()),
        }
    }

    /// The zone to close so that `more` others can be open too.
    fn victim(&self, more: u32) -> Option<usize> {
        let exceeds_open_limit = self.resources.exceeds_open_limit(&self.geometry, more);
        self.oldest.filter(|_| exceeds_open_limit).map(|index| index as usize)
    }

    /// Stores a zone. Every change goes through here, which keeps the counts and the list of
    /// implicitly open zones up to date.
    fn store(&mut self, index: usize, zone: Zone) {
        let before = core::mem::replace(&mut self.slots[index].zone, zone).state;
        self.resources.transfer(before, zone.state);
        match (before == ZoneState::ImplicitlyOpen, zone.state == ZoneState::ImplicitlyOpen) {
            (false, true) => self.link(index as u32),
            (true, false) => self.unlink(index as u32),
            _ => {}
        }
    }

    /// Adds a zone as the newest. The list is circular, so the newest zone is the one before the
    /// oldest.
    fn link(&mut self, index: u32) {
        let newest = self.oldest.map_or(index, |oldest| self.slots[oldest as usize].older);
        let oldest = *self.oldest.get_or_insert(index);
        self.join(newest, index);
        self.join(index, oldest);
    }

    fn unlink(&mut self, index: u32) {
        let ZoneSlot { older, newer, .. } = self.slots[index as usize];
        self.join(older, newer);
        if self.oldest == Some(index) {
            self.oldest = (newer != index).then_some(newer);
        }
    }

    fn join(&mut self, older: u32, newer: u32) {
        self.slots[older as usize].newer = newer;
        self.slots[newer as usize].older = older;
    }
}

/// `zone` after the part of a write that falls into it.
fn after_part_of_write(zone: Zone, offset: u64, len: u64) -> Result<Zone, ErrorKind> {
    zone.after_write(offset.max(zone.start), (offset + len).min(zone.start + zone.len))
}

fn blank_zone(geometry: &ZoneLimits, start: u64, device_bytes: u64) -> Zone {
    let len = geometry.size.min(device_bytes - start);
    let zone =
        Zone { start, len, capacity: len, write_pointer: start + len, ..ZoneSlot::new().zone };
    if geometry.sequential_from != u64::MAX && start < geometry.sequential_from {
        return zone;
    }
    let kind = match geometry.host_managed {
        true => ZoneType::SequentialRequired,
        false => ZoneType::SequentialPreferred,
    };
    let capacity = len.min(geometry.max_capacity);
    Zone { capacity, write_pointer: start, kind, state: ZoneState::Empty, ..zone }
}
