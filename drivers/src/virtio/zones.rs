//! Zoned devices (5.2.6 of virtio 1.3): reports, causes of failure, and requests for all zones.

use blkring_core::zone::{Zone, ZoneAction, ZoneState, ZoneType};
use blkring_core::{Command, Error, ErrorKind, Limits, Op, Status};

use super::commands::{PAGE_RECORDS, Record, read_record};
use super::memory::Array;
use super::spec::block::{SECTOR_SHIFT, ZoneDescriptor, request_type, status};

const BAD_REPORT: Error =
    Error::new(ErrorKind::Protocol, &"the device's zone report is impossible");

pub(super) fn action_kind(action: ZoneAction) -> u32 {
    match action {
        ZoneAction::Open => request_type::ZONE_OPEN,
        ZoneAction::Close => request_type::ZONE_CLOSE,
        ZoneAction::Finish => request_type::ZONE_FINISH,
        ZoneAction::Reset => request_type::ZONE_RESET,
    }
}

/// The geometry against which a device's answers are checked.
pub(super) struct Zones {
    /// 0 on a device without zones.
    size: u64,
    max_open: u32,
    pub capacity: u64,
}

impl Zones {
    pub(super) fn new(limits: &Limits) -> Self {
        let (size, max_open) = limits.zones.map_or((0, 0), |zones| (zones.size, zones.max_open));
        Self { size, max_open, capacity: limits.capacity }
    }

    pub(super) fn exist(&self) -> bool {
        self.size != 0
    }

    pub(super) fn start_of(&self, offset: u64) -> u64 {
        offset - offset.checked_rem(self.size).unwrap_or(0)
    }

    /// The offset of `sector`, if `append` lies wholly in its zone there.
    #[inline]
    pub(super) fn append_offset(&self, append: Command, sector: u64) -> Option<u64> {
        let offset = sector << SECTOR_SHIFT;
        let zone_len = self.size.min(self.capacity.saturating_sub(append.offset));
        (offset.wrapping_sub(append.offset).saturating_add(append.len) <= zone_len)
            .then_some(offset)
    }

    /// The zone that `record` describes, which must be the one at `start`.
    fn decode(&self, start: u64, record: [u8; Zone::RECORD_BYTES]) -> Option<Zone> {
        let descriptor: ZoneDescriptor = zerocopy::transmute!(record);
        let bytes = |sectors: u64| sectors.checked_mul(1 << SECTOR_SHIFT);
        let (kind, state) =
            (ZoneType::from_code(descriptor.z_type)?, ZoneState::from_code(descriptor.z_state)?);
        let len = self.size.min(self.capacity.checked_sub(start)?);
        let capacity = bytes(descriptor.z_cap.get())?.min(len);
        let write_pointer = match state {
            ZoneState::NoWritePointer
            | ZoneState::ReadOnly
            | ZoneState::Full
            | ZoneState::Offline => start + capacity,
            _ => bytes(descriptor.z_wp.get())?,
        };
        let is_sound = len != 0
            && bytes(descriptor.z_start.get())? == start
            && (start..=start + capacity).contains(&write_pointer);
        let mut zone = Zone::new(start, len, kind, state);
        (zone.capacity, zone.write_pointer) = (capacity, write_pointer);
        is_sound.then_some(zone)
    }

    /// How many of the `count` zones that the device claims from `from` on can be in `room` records.
    fn bounded(&self, from: u64, count: u64, room: usize) -> Result<usize, Error> {
        let left = self.capacity.saturating_sub(from).div_ceil(self.size.max(1));
        match count.min(left).min(room as u64) {
            0 => Err(BAD_REPORT),
            count => Ok(count as usize),
        }
    }

    /// Rewrites the descriptors of a report as zone records. Returns their number.
    pub(super) fn convert_report(
        &self,
        from: u64,
        count: u64,
        records: &mut [[u8; Zone::RECORD_BYTES]],
    ) -> Result<u64, Error> {
        let count = self.bounded(from, count, records.len())?;
        for (record, index) in records[..count].iter_mut().zip(0..) {
            *record = self.decode(from + index * self.size, *record).ok_or(BAD_REPORT)?.to_record();
        }
        Ok(count as u64)
    }

    /// The zones of a report from `from` on that the driver asked for itself. There is at least one.
    pub(super) fn in_page(
        &self,
        from: u64,
        page: &Array<Record>,
    ) -> Result<impl Iterator<Item = Result<Zone, Error>>, Error> {
        let count = self.bounded(from, page.at(0usize)[0].get(), PAGE_RECORDS - 1)?;
        Ok((0..count).map(move |index| {
            let record = read_record(page.at(index + 1));
            self.decode(from + index as u64 * self.size, record).ok_or(BAD_REPORT)
        }))
    }

    /// Why the device called `command` invalid, by a `report` of its zone made just after.
    pub(super) fn diagnose(&self, command: Command, report: &[Record; 2]) -> Error {
        let zone = self.decode(self.start_of(command.offset), read_record(&report[1]));
        let writes = matches!(command.op, Op::Write | Op::Append);
        let kind = match zone.filter(|_| report[0][0].get() != 0) {
            Some(Zone { state: ZoneState::Offline, .. }) => ErrorKind::ZoneOffline,
            Some(Zone { state: ZoneState::ReadOnly, .. }) => ErrorKind::ZoneReadOnly,
            Some(Zone { state: ZoneState::Full, .. }) if writes => ErrorKind::ZoneFull,
            Some(zone) if command.op == Op::Append && zone.kind != ZoneType::SequentialRequired => {
                ErrorKind::ZoneTransition
            }
            Some(_) => ErrorKind::ZoneBoundary,
            None => ErrorKind::ZoneTransition,
        };
        Error::from(kind).with_status(Status::Virtio(status::ZONE_INVALID_CMD))
    }
}

/// The next command of a [`Sweep`].
pub(super) enum Step {
    Report { from: u64 },
    Act { zone_start: u64 },
}

/// Opens, closes or finishes all zones one by one, since virtio has only "reset all".
pub(super) struct Sweep {
    /// The job that it serves.
    pub id: u16,
    action: ZoneAction,
    /// The zones that would be open, while a first pass counts them so that a refusal changes nothing.
    census: Option<u32>,
    /// The first zone of the latest report.
    page_start: u64,
    /// A bit for each zone of that report that is still to be acted on.
    pending: u64,
    /// The first zone not yet reported.
    next_start: u64,
    zone_size: u64,
}

const _: () = assert!(PAGE_RECORDS <= u64::BITS as usize);

impl Sweep {
    pub(super) fn new(id: u16, action: ZoneAction, zones: &Zones) -> Self {
        let census = (action == ZoneAction::Open && zones.max_open != 0).then_some(0);
        Self { id, action, census, page_start: 0, pending: 0, next_start: 0, zone_size: zones.size }
    }

    pub(super) fn step(&self) -> Step {
        if self.pending == 0 {
            return Step::Report { from: self.next_start };
        }
        let index = u64::from(self.pending.trailing_zeros());
        Step::Act { zone_start: self.page_start + index * self.zone_size }
    }

    /// Notes that the step has succeeded. Returns whether there is another.
    pub(super) fn advance(&mut self, zones: &Zones, page: &Array<Record>) -> Result<bool, Error> {
        match self.step() {
            Step::Report { .. } => self.read_page(zones, page)?,
            Step::Act { .. } => self.pending &= self.pending - 1,
        }
        if self.pending != 0 || self.next_start < zones.capacity {
            return Ok(true);
        }
        match self.census.take() {
            Some(open) if open > zones.max_open => Err(ErrorKind::TooManyOpenZones.into()),
            Some(_) => {
                self.next_start = 0;
                Ok(true)
            }
            None => Ok(false),
        }
    }

    fn read_page(&mut self, zones: &Zones, page: &Array<Record>) -> Result<(), Error> {
        self.page_start = self.next_start;
        for (index, zone) in zones.in_page(self.page_start, page)?.enumerate() {
            let state = zone?.state;
            let is_selected = self.action.selects(state);
            match &mut self.census {
                // The device closes implicitly open zones to make room.
                Some(open) => {
                    *open = open
                        .saturating_add((is_selected || state == ZoneState::ExplicitlyOpen).into());
                }
                None => self.pending |= u64::from(is_selected) << index,
            }
            self.next_start += self.zone_size;
        }
        Ok(())
    }
}
