//! Zoned devices (section 5.2.6 of virtio 1.3): decoding zone reports, and emulating actions on all
//! zones.

use blkring_core::zone::{Zone, ZoneAction, ZoneState, ZoneType};
use blkring_core::{Command, Error, ErrorKind, Limits, Op};

use super::commands::{ReportRecord, SCAN_RECORDS, read_record};
use super::memory::SharedArray;
use super::spec::block::{SECTOR_SHIFT, ZoneDescriptor, request_type};

/// Whether the driver negotiates zones. If not, the tests of this constant let the compiler leave out
/// all the code for them.
pub(super) const HAS_ZONES: bool = cfg!(feature = "virtio-zones");

const BAD_REPORT: Error =
    Error::new(ErrorKind::Protocol, &"the device returned an invalid zone report");

pub(super) fn action_request_type(action: ZoneAction) -> u32 {
    match action {
        ZoneAction::Open => request_type::ZONE_OPEN,
        ZoneAction::Close => request_type::ZONE_CLOSE,
        ZoneAction::Finish => request_type::ZONE_FINISH,
        ZoneAction::Reset => request_type::ZONE_RESET,
    }
}

/// The zone geometry against which the device's responses are validated.
pub(super) struct ZoneGeometry {
    /// The zone size in bytes, or 0 on a device without zones.
    size: u64,
    max_open: u32,
    pub capacity: u64,
}

impl ZoneGeometry {
    pub(super) fn new(limits: &Limits) -> Self {
        let (size, max_open) = limits.zones.map_or((0, 0), |zones| (zones.size, zones.max_open));
        Self { size, max_open, capacity: limits.capacity }
    }

    pub(super) fn start_of(&self, offset: u64) -> u64 {
        offset - offset.checked_rem(self.size).unwrap_or(0)
    }

    /// Converts the `sector` that the device reported for `append` to a byte offset. Returns `None`
    /// unless all the data then lies inside the zone.
    #[inline]
    pub(super) fn append_offset(&self, append: Command, sector: u64) -> Option<u64> {
        let offset = sector << SECTOR_SHIFT;
        let zone_len = self.size.min(self.capacity.saturating_sub(append.offset));
        (offset.wrapping_sub(append.offset).saturating_add(append.len) <= zone_len)
            .then_some(offset)
    }

    /// Decodes a zone descriptor. Returns `None` if it is invalid, or is not for the zone at
    /// `start`.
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
        let is_valid = len != 0
            && bytes(descriptor.z_start.get())? == start
            && (start..=start + capacity).contains(&write_pointer);
        let mut zone = Zone::new(start, len, kind, state);
        (zone.capacity, zone.write_pointer) = (capacity, write_pointer);
        is_valid.then_some(zone)
    }

    /// Limits the `count` of zones that the device reported to the zones that exist from offset
    /// `from` on, and to `max_records`. A report of no zones is an error.
    fn checked_count(&self, from: u64, count: u64, max_records: usize) -> Result<usize, Error> {
        let remaining = self.capacity.saturating_sub(from).div_ceil(self.size.max(1));
        match count.min(remaining).min(max_records as u64) {
            0 => Err(BAD_REPORT),
            count => Ok(count as usize),
        }
    }

    /// Converts the descriptors of a report to [`Zone`] records, in place. Returns their number.
    pub(super) fn convert_report(
        &self,
        from: u64,
        count: u64,
        records: &mut [[u8; Zone::RECORD_BYTES]],
    ) -> Result<u64, Error> {
        let count = self.checked_count(from, count, records.len())?;
        for (record, index) in records[..count].iter_mut().zip(0..) {
            *record = self.decode(from + index * self.size, *record).ok_or(BAD_REPORT)?.to_record();
        }
        Ok(count as u64)
    }

    /// Decodes the report in `scan_buffer`, which starts at offset `from`. It yields at least one
    /// zone.
    pub(super) fn scanned_zones(
        &self,
        from: u64,
        scan_buffer: &SharedArray<ReportRecord>,
    ) -> Result<impl Iterator<Item = Result<Zone, Error>>, Error> {
        let count = self.checked_count(from, scan_buffer.at(0usize)[0].get(), SCAN_RECORDS - 1)?;
        Ok((0..count).map(move |index| {
            let record = read_record(scan_buffer.at(index + 1));
            self.decode(from + index as u64 * self.size, record).ok_or(BAD_REPORT)
        }))
    }

    /// Decodes the `report` of the one zone that holds `offset`.
    pub(super) fn reported_zone(&self, offset: u64, report: &[ReportRecord; 2]) -> Option<Zone> {
        let zone = self.decode(self.start_of(offset), read_record(&report[1]));
        zone.filter(|_| report[0][0].get() != 0)
    }

    /// The error for an `append` that the device completed at a `sector` that does not fit its zone.
    pub(super) fn misplaced_append(&self, append: Command, sector: u64) -> Error {
        // QEMU writes at its own copy of the write pointer, which is the zone's end once the zone is
        // full, and does not check that the data fits.
        let has_overrun = (sector << SECTOR_SHIFT).wrapping_sub(append.offset) <= self.size;
        let detail = if has_overrun {
            &"the append did not fit its zone, but the device wrote it anyway, into the next zone"
        } else {
            &"the device reported an append position outside the zone"
        };
        Error::new(ErrorKind::Protocol, detail)
    }
}

/// The next command of an [`AllZonesAction`].
pub(super) enum Step {
    Report { from: u64 },
    Act { zone_start: u64 },
}

/// Opens, closes or finishes all zones one by one, because the only action on all zones that virtio
/// has is reset.
pub(super) struct AllZonesAction {
    /// The ID of the job that requested the action.
    pub id: u16,
    action: ZoneAction,
    /// During the first pass of "open all", the number of zones that would end up open. Counting
    /// first lets the request fail without changing any zone if it would exceed the open zone
    /// limit.
    open_count: Option<u32>,
    /// The offset of the first zone in the latest report.
    report_start: u64,
    /// A bit for each zone of that report that is still to be acted on.
    pending: u64,
    /// The offset of the first zone that has not been reported yet.
    next_start: u64,
    zone_size: u64,
}

const _: () = assert!(SCAN_RECORDS <= u64::BITS as usize);

impl AllZonesAction {
    pub(super) fn new(id: u16, action: ZoneAction, zones: &ZoneGeometry) -> Self {
        let open_count = (action == ZoneAction::Open && zones.max_open != 0).then_some(0);
        Self {
            id,
            action,
            open_count,
            report_start: 0,
            pending: 0,
            next_start: 0,
            zone_size: zones.size,
        }
    }

    pub(super) fn step(&self) -> Step {
        if self.pending == 0 {
            return Step::Report { from: self.next_start };
        }
        let index = u64::from(self.pending.trailing_zeros());
        Step::Act { zone_start: self.report_start + index * self.zone_size }
    }

    /// The command for one zone that the current step sends, unless the step is a report.
    pub(super) fn zone_command(&self) -> Option<Command> {
        let Step::Act { zone_start } = self.step() else { return None };
        Some(Command::new(Op::Zone(self.action), zone_start, 0))
    }

    /// Records that the current step has succeeded. Returns whether there is another.
    pub(super) fn advance(
        &mut self,
        zones: &ZoneGeometry,
        scan_buffer: &SharedArray<ReportRecord>,
    ) -> Result<bool, Error> {
        match self.step() {
            Step::Report { .. } => self.read_report(zones, scan_buffer)?,
            Step::Act { .. } => self.pending &= self.pending - 1,
        }
        if self.pending != 0 || self.next_start < zones.capacity {
            return Ok(true);
        }
        match self.open_count.take() {
            Some(open) if open > zones.max_open => Err(ErrorKind::TooManyOpenZones.into()),
            Some(_) => {
                self.next_start = 0;
                Ok(true)
            }
            None => Ok(false),
        }
    }

    fn read_report(
        &mut self,
        zones: &ZoneGeometry,
        scan_buffer: &SharedArray<ReportRecord>,
    ) -> Result<(), Error> {
        self.report_start = self.next_start;
        for (index, zone) in zones.scanned_zones(self.report_start, scan_buffer)?.enumerate() {
            let state = zone?.state;
            let is_selected = self.action.selects(state);
            match &mut self.open_count {
                // Other implicitly open zones do not count, because the device closes them as
                // needed.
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
