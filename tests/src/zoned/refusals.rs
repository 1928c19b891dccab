//! Bad requests. Each gets its own error and changes nothing.

use blkring::zone::ZoneAction::{Close, Finish, Open, Reset};
use blkring::zone::{Zone, ZoneState};
use blkring::{ErrorKind, Request};

use super::{ZoneTester, pattern};

fn assert_writes_refused(
    tester: &mut ZoneTester,
    zone: Zone,
    (written, len): (u64, u64),
    kind: ErrorKind,
) {
    for request in tester.write_and_append(zone, written, len) {
        tester.assert_refused(request, kind);
    }
}

pub(super) fn off_the_pointer(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester
        .assert_refused(tester.write_request(zone.start + unit, unit), ErrorKind::OffWritePointer);
    tester.write(zone.start, 2 * unit);
    for offset in [0, unit, 3 * unit].map(|written| zone.start + written) {
        tester.assert_refused(
            Request::write(offset, tester.data(8, unit)),
            ErrorKind::OffWritePointer,
        );
        tester.assert_refused(Request::write_zeroes(offset, unit), ErrorKind::OffWritePointer);
    }
    tester.assert_data(zone.start, &pattern(zone.start, 2 * unit));
}

/// The first is long enough to be split on most devices, and no piece of it may land.
pub(super) fn past_the_capacity(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[1], tester.unit);
    assert_writes_refused(tester, zone, (0, zone.capacity + unit), ErrorKind::ZoneBoundary);
    tester.write(zone.start, zone.capacity - unit);
    assert_writes_refused(tester, zone, (zone.capacity - unit, 2 * unit), ErrorKind::ZoneBoundary);
}

pub(super) fn in_a_full_zone(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.assert_refused(Request::zone(Close, zone.start), ErrorKind::ZoneTransition);
    tester.write(zone.start, unit);
    tester.act(Finish, zone);
    for written in [0, unit] {
        assert_writes_refused(tester, zone, (written, unit), ErrorKind::ZoneFull);
    }
    for action in [Open, Close] {
        tester.assert_refused(Request::zone(action, zone.start), ErrorKind::ZoneTransition);
    }
    tester.assert_data(zone.start, &pattern(zone.start, unit));
}

pub(super) fn in_a_read_only_or_offline_zone(tester: &mut ZoneTester) {
    for zone in tester.report() {
        let read = || Request::read(zone.start, tester.data(0, tester.unit));
        let kind = match zone.state {
            ZoneState::ReadOnly => {
                tester.run_ok(read());
                ErrorKind::ZoneReadOnly
            }
            ZoneState::Offline => {
                tester.assert_refused(read(), ErrorKind::ZoneOffline);
                ErrorKind::ZoneOffline
            }
            _ => continue,
        };
        assert_writes_refused(tester, zone, (0, tester.unit), kind);
        for action in [Open, Close, Finish, Reset] {
            tester.assert_refused(Request::zone(action, zone.start), ErrorKind::ZoneTransition);
        }
    }
}

/// Where both limits are the same, the open one cannot be reached alone.
pub(super) fn over_the_open_limit(tester: &mut ZoneTester) {
    let (max, unit) = (tester.limits.max_open as usize, tester.unit);
    if max == 0 || tester.limits.max_open == tester.limits.max_active {
        return;
    }
    let (zones, extra) = (tester.zones[..max].to_vec(), tester.zones[max]);
    for zone in &zones {
        tester.write(zone.start, unit);
        tester.act(Open, *zone);
    }
    tester.assert_refused(Request::zone(Open, extra.start), ErrorKind::TooManyOpenZones);
    assert_writes_refused(tester, extra, (0, unit), ErrorKind::TooManyOpenZones);

    tester.act(Close, zones[0]);
    tester.act(Open, extra);
    assert_writes_refused(tester, zones[0], (unit, unit), ErrorKind::TooManyOpenZones);
    tester.assert_refused(Request::all_zones(Open), ErrorKind::TooManyOpenZones);
}

/// No zone is open, so it is the closed ones that count.
pub(super) fn over_the_active_limit(tester: &mut ZoneTester) {
    let (max, unit) = (tester.limits.max_active as usize, tester.unit);
    if max == 0 {
        return;
    }
    let (zones, extra) = (tester.zones[..max].to_vec(), tester.zones[max]);
    for zone in &zones {
        tester.write(zone.start, unit);
        tester.act(Close, *zone);
    }
    let table = tester.table();
    assert_eq!((table.open_count(), table.active_count()), (0, max as u32));
    tester.assert_refused(Request::zone(Open, extra.start), ErrorKind::TooManyActiveZones);
    assert_writes_refused(tester, extra, (0, unit), ErrorKind::TooManyActiveZones);

    tester.write(zones[0].start + unit, unit);
    tester.act(Finish, zones[0]);
    tester.write(extra.start, unit);
}

pub(super) fn of_a_bad_zone_offset(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.write(zone.start, unit);
    let cases = [
        (zone.start + unit, ErrorKind::Misaligned),
        (zone.start + 1, ErrorKind::Misaligned),
        (tester.device.capacity(), ErrorKind::OutOfRange),
        (u64::MAX, ErrorKind::OutOfRange),
    ];
    for (offset, kind) in cases {
        for action in [Open, Close, Finish, Reset] {
            tester.assert_refused(Request::zone(action, offset), kind);
        }
        if tester.limits.max_append != 0 {
            tester.assert_refused(Request::append(offset, tester.data(0, unit)), kind);
        }
    }
}

/// An append over the limit is refused, not split, even where a write of its size is fine.
pub(super) fn of_a_bad_append(tester: &mut ZoneTester) {
    let (start, max) = (tester.zones[1].start, u64::from(tester.limits.max_append));
    let cases = [
        (max + tester.unit, ErrorKind::TooLarge),
        (0, ErrorKind::InvalidInput),
        (tester.unit - 8, ErrorKind::Misaligned),
    ];
    for (len, kind) in cases {
        let kind = if max == 0 { ErrorKind::Unsupported } else { kind };
        tester.assert_refused(Request::append(start, tester.data(0, len)), kind);
    }
}
