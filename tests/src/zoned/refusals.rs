//! Bad requests. Each gets its own error and changes nothing.

use blkring::zone::ZoneAction::{Close, Finish, Open, Reset};
use blkring::zone::{Zone, ZoneState};
use blkring::{ErrorKind, Request};

use super::{Probe, pattern};

fn refuses_additions(probe: &mut Probe, zone: Zone, (written, len): (u64, u64), kind: ErrorKind) {
    for request in probe.additions(zone, written, len) {
        probe.refuses(request, kind);
    }
}

pub(super) fn off_the_pointer(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[1], probe.unit);
    probe.refuses(probe.write_request(zone.start + unit, unit), ErrorKind::OffWritePointer);
    probe.write(zone.start, 2 * unit);
    for offset in [0, unit, 3 * unit].map(|written| zone.start + written) {
        probe.refuses(Request::write(offset, probe.data(8, unit)), ErrorKind::OffWritePointer);
        probe.refuses(Request::write_zeroes(offset, unit), ErrorKind::OffWritePointer);
    }
    probe.holds(zone.start, &pattern(zone.start, 2 * unit));
}

/// The first is long enough to be split on most devices, and no piece of it may land.
pub(super) fn past_the_capacity(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[1], probe.unit);
    refuses_additions(probe, zone, (0, zone.capacity + unit), ErrorKind::ZoneBoundary);
    probe.write(zone.start, zone.capacity - unit);
    refuses_additions(probe, zone, (zone.capacity - unit, 2 * unit), ErrorKind::ZoneBoundary);
}

pub(super) fn in_a_full_zone(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[1], probe.unit);
    probe.refuses(Request::zone(Close, zone.start), ErrorKind::ZoneTransition);
    probe.write(zone.start, unit);
    probe.act(Finish, zone);
    for written in [0, unit] {
        refuses_additions(probe, zone, (written, unit), ErrorKind::ZoneFull);
    }
    for action in [Open, Close] {
        probe.refuses(Request::zone(action, zone.start), ErrorKind::ZoneTransition);
    }
    probe.holds(zone.start, &pattern(zone.start, unit));
}

pub(super) fn in_a_worn_zone(probe: &mut Probe) {
    for zone in probe.report() {
        let read = || Request::read(zone.start, probe.data(0, probe.unit));
        let kind = match zone.state {
            ZoneState::ReadOnly => {
                probe.must(read());
                ErrorKind::ZoneReadOnly
            }
            ZoneState::Offline => {
                probe.refuses(read(), ErrorKind::ZoneOffline);
                ErrorKind::ZoneOffline
            }
            _ => continue,
        };
        refuses_additions(probe, zone, (0, probe.unit), kind);
        for action in [Open, Close, Finish, Reset] {
            probe.refuses(Request::zone(action, zone.start), ErrorKind::ZoneTransition);
        }
    }
}

/// Where both limits are the same, the open one cannot be reached alone.
pub(super) fn over_the_open_limit(probe: &mut Probe) {
    let (max, unit) = (probe.limits.max_open as usize, probe.unit);
    if max == 0 || probe.limits.max_open == probe.limits.max_active {
        return;
    }
    let (zones, extra) = (probe.zones[..max].to_vec(), probe.zones[max]);
    for zone in &zones {
        probe.write(zone.start, unit);
        probe.act(Open, *zone);
    }
    probe.refuses(Request::zone(Open, extra.start), ErrorKind::TooManyOpenZones);
    refuses_additions(probe, extra, (0, unit), ErrorKind::TooManyOpenZones);

    probe.act(Close, zones[0]);
    probe.act(Open, extra);
    refuses_additions(probe, zones[0], (unit, unit), ErrorKind::TooManyOpenZones);
    probe.refuses(Request::all_zones(Open), ErrorKind::TooManyOpenZones);
}

/// No zone is open, so it is the closed ones that count.
pub(super) fn over_the_active_limit(probe: &mut Probe) {
    let (max, unit) = (probe.limits.max_active as usize, probe.unit);
    if max == 0 {
        return;
    }
    let (zones, extra) = (probe.zones[..max].to_vec(), probe.zones[max]);
    for zone in &zones {
        probe.write(zone.start, unit);
        probe.act(Close, *zone);
    }
    let table = probe.table();
    assert_eq!((table.open_count(), table.active_count()), (0, max as u32));
    probe.refuses(Request::zone(Open, extra.start), ErrorKind::TooManyActiveZones);
    refuses_additions(probe, extra, (0, unit), ErrorKind::TooManyActiveZones);

    probe.write(zones[0].start + unit, unit);
    probe.act(Finish, zones[0]);
    probe.write(extra.start, unit);
}

pub(super) fn of_a_bad_zone_offset(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[1], probe.unit);
    probe.write(zone.start, unit);
    let cases = [
        (zone.start + unit, ErrorKind::Misaligned),
        (zone.start + 1, ErrorKind::Misaligned),
        (probe.device.capacity(), ErrorKind::OutOfRange),
        (u64::MAX, ErrorKind::OutOfRange),
    ];
    for (offset, kind) in cases {
        for action in [Open, Close, Finish, Reset] {
            probe.refuses(Request::zone(action, offset), kind);
        }
        if probe.limits.max_append != 0 {
            probe.refuses(Request::append(offset, probe.data(0, unit)), kind);
        }
    }
}

/// An append over the limit is refused, not split, even where a write of its size is fine.
pub(super) fn of_a_bad_append(probe: &mut Probe) {
    let (start, max) = (probe.zones[1].start, u64::from(probe.limits.max_append));
    let cases = [
        (max + probe.unit, ErrorKind::TooLarge),
        (0, ErrorKind::InvalidInput),
        (probe.unit - 8, ErrorKind::Misaligned),
    ];
    for (len, kind) in cases {
        let kind = if max == 0 { ErrorKind::Unsupported } else { kind };
        probe.refuses(Request::append(start, probe.data(0, len)), kind);
    }
}
