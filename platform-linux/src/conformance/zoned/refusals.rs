//! Bad requests. Each gets its own error and changes nothing.

use super::tester::{MAX_REQUEST_BYTES, ZoneTester};
use crate::conformance::verdict::{Verdict, ensure_eq, require};
use crate::zone::ZoneAction::{Close, Finish, Open, Reset};
use crate::zone::{Zone, ZoneState};
use crate::{ErrorKind, Request};

/// Tries to add `len` bytes to a zone that holds `written`, with an append and with a write.
fn ensure_writes_refused(
    tester: &mut ZoneTester,
    zone: Zone,
    (written, len): (u64, u64),
    kind: ErrorKind,
) -> Verdict {
    let offset = zone.start + written;
    if len <= tester.limits.max_append.into() {
        tester.ensure_refused(Request::append(zone.start, tester.data(offset, len)?), kind)?;
    }
    tester.ensure_refused(tester.write_request(offset, len)?, kind)
}

pub(crate) fn off_the_pointer(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.ensure_refused(
        tester.write_request(zone.start + unit, unit)?,
        ErrorKind::OffWritePointer,
    )?;
    tester.write(zone.start, 2 * unit)?;
    for offset in [0, unit, 3 * unit].map(|written| zone.start + written) {
        tester.ensure_refused(
            Request::write(offset, tester.data(8, unit)?),
            ErrorKind::OffWritePointer,
        )?;
        tester.ensure_refused(Request::write_zeroes(offset, unit), ErrorKind::OffWritePointer)?;
    }
    tester.ensure_written(zone.start, 2 * unit)
}

/// The first is long enough to be split on most devices, and no piece of it may land.
pub(crate) fn past_the_capacity(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[1], tester.unit);
    let written = zone.capacity.saturating_sub(MAX_REQUEST_BYTES) / unit * unit;
    let left = zone.capacity - written;
    tester.write(zone.start, written)?;
    ensure_writes_refused(tester, zone, (written, left + unit), ErrorKind::ZoneBoundary)?;
    tester.write(zone.start + written, left - unit)?;
    ensure_writes_refused(tester, zone, (zone.capacity - unit, 2 * unit), ErrorKind::ZoneBoundary)
}

pub(crate) fn in_a_full_zone(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.ensure_refused(Request::zone(Close, zone.start), ErrorKind::ZoneTransition)?;
    tester.write(zone.start, unit)?;
    tester.act(Finish, zone)?;
    for written in [0, unit] {
        ensure_writes_refused(tester, zone, (written, unit), ErrorKind::ZoneFull)?;
    }
    for action in [Open, Close] {
        tester.ensure_refused(Request::zone(action, zone.start), ErrorKind::ZoneTransition)?;
    }
    tester.ensure_written(zone.start, unit)
}

pub(crate) fn in_a_read_only_or_offline_zone(tester: &mut ZoneTester) -> Verdict {
    let mut zones = tester.report()?;
    zones.retain(|zone| matches!(zone.state, ZoneState::ReadOnly | ZoneState::Offline));
    require(!zones.is_empty(), "no zone is read-only or offline")?;
    // Each refusal costs two full reports, and a worn drive may have many such zones.
    for zone in zones.into_iter().take(16) {
        let read = Request::read(zone.start, tester.data(0, tester.unit)?);
        let kind = if zone.state == ZoneState::ReadOnly {
            tester.run_ok(read)?;
            ErrorKind::ZoneReadOnly
        } else {
            tester.ensure_refused(read, ErrorKind::ZoneOffline)?;
            ErrorKind::ZoneOffline
        };
        ensure_writes_refused(tester, zone, (0, tester.unit), kind)?;
        for action in [Open, Close, Finish, Reset] {
            tester.ensure_refused(Request::zone(action, zone.start), ErrorKind::ZoneTransition)?;
        }
    }
    Ok(())
}

pub(crate) fn over_the_open_limit(tester: &mut ZoneTester) -> Verdict {
    let (max, unit) = (tester.limits.max_open as usize, tester.unit);
    require(max != 0, "any number of zones may be open")?;
    require(max != tester.limits.max_active as usize, "the active limit is reached first")?;
    let zones = tester.first_zones(max + 1)?;
    let extra = zones[max];
    for zone in &zones[..max] {
        tester.write(zone.start, unit)?;
        tester.act(Open, *zone)?;
    }
    tester.ensure_refused(Request::zone(Open, extra.start), ErrorKind::TooManyOpenZones)?;
    ensure_writes_refused(tester, extra, (0, unit), ErrorKind::TooManyOpenZones)?;

    tester.act(Close, zones[0])?;
    tester.act(Open, extra)?;
    ensure_writes_refused(tester, zones[0], (unit, unit), ErrorKind::TooManyOpenZones)?;
    tester.ensure_refused(Request::all_zones(Open), ErrorKind::TooManyOpenZones)
}

/// No zone is open, so it is the closed ones that count.
pub(crate) fn over_the_active_limit(tester: &mut ZoneTester) -> Verdict {
    let (max, unit) = (tester.limits.max_active as usize, tester.unit);
    require(max != 0, "any number of zones may be active")?;
    let zones = tester.first_zones(max + 1)?;
    let extra = zones[max];
    for zone in &zones[..max] {
        tester.write(zone.start, unit)?;
        tester.act(Close, *zone)?;
    }
    let table = tester.table()?;
    ensure_eq!(
        (table.open_count(), table.active_count()),
        (0, max as u32),
        "open and active zones"
    );
    tester.ensure_refused(Request::zone(Open, extra.start), ErrorKind::TooManyActiveZones)?;
    ensure_writes_refused(tester, extra, (0, unit), ErrorKind::TooManyActiveZones)?;

    tester.write(zones[0].start + unit, unit)?;
    tester.act(Finish, zones[0])?;
    tester.write(extra.start, unit)
}

pub(crate) fn of_a_bad_zone_offset(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.write(zone.start, unit)?;
    let cases = [
        (zone.start + unit, ErrorKind::Misaligned),
        (zone.start + 1, ErrorKind::Misaligned),
        (tester.device().capacity(), ErrorKind::OutOfRange),
        (u64::MAX, ErrorKind::OutOfRange),
    ];
    for (offset, kind) in cases {
        for action in [Open, Close, Finish, Reset] {
            tester.ensure_refused(Request::zone(action, offset), kind)?;
        }
        if tester.limits.max_append != 0 {
            tester.ensure_refused(Request::append(offset, tester.data(0, unit)?), kind)?;
        }
    }
    Ok(())
}

/// An append over the limit is refused, not split, even where a write of its size is fine.
pub(crate) fn of_a_bad_append(tester: &mut ZoneTester) -> Verdict {
    let (start, max) = (tester.zones[1].start, u64::from(tester.limits.max_append));
    let cases = [
        (max + tester.unit, ErrorKind::TooLarge),
        (0, ErrorKind::InvalidInput),
        (tester.unit - 8, ErrorKind::Misaligned),
    ];
    for (len, kind) in cases {
        let kind = if max == 0 { ErrorKind::Unsupported } else { kind };
        tester
            .ensure_refused(Request::append(start, tester.device().buffer(len as usize)?), kind)?;
    }
    Ok(())
}
