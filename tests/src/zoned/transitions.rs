//! Changes of state. Closing a zone that holds nothing is left out: ZNS makes it closed, and ZBC
//! and virtio make it empty.

use blkring::Request;
use blkring::zone::ZoneAction::{Close, Finish, Open, Reset};
use blkring::zone::ZoneState::{Closed, Empty, ExplicitlyOpen, Full, ImplicitlyOpen};

use super::ZoneTester;

pub(super) fn of_one_zone(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[1], tester.unit);
    let written = (ImplicitlyOpen, unit);
    let (open, closed, full) = ((ExplicitlyOpen, unit), (Closed, unit), (Full, zone.capacity));
    let empty = (Empty, 0);
    let paths: [(_, &[_]); 9] = [
        (empty, &[(Reset, empty), (Open, (ExplicitlyOpen, 0)), (Reset, empty)]),
        (empty, &[(Finish, full), (Finish, full), (Reset, empty)]),
        (written, &[(Open, open), (Open, open), (Close, closed), (Close, closed), (Open, open)]),
        (written, &[(Open, open), (Finish, full)]),
        (written, &[(Open, open), (Reset, empty)]),
        (written, &[(Close, closed), (Finish, full)]),
        (written, &[(Close, closed), (Reset, empty)]),
        (written, &[(Finish, full)]),
        (written, &[(Reset, empty)]),
    ];
    for (first, steps) in paths {
        tester.act(Reset, zone);
        if first == written {
            tester.write(zone.start, unit);
        }
        tester.assert_state(zone, first.0, first.1);
        for &(action, (state, written)) in steps {
            tester.act(action, zone);
            tester.assert_state(zone, state, written);
        }
    }
    for neighbour in [tester.zones[0], tester.zones[2]] {
        tester.assert_state(neighbour, Empty, 0);
    }
}

/// One zone at a time is active, so that this fits any limit.
pub(super) fn of_all_zones(tester: &mut ZoneTester) {
    let [empty, full, active] = [0, 1, 3].map(|index| tester.zones[index]);
    // From implicitly open, explicitly open and closed.
    let outcomes = [
        (Open, [ImplicitlyOpen, ExplicitlyOpen, ExplicitlyOpen]),
        (Close, [Closed; 3]),
        (Finish, [Full; 3]),
        (Reset, [Empty; 3]),
    ];
    for (action, states) in outcomes {
        for (preparation, state) in [None, Some(Open), Some(Close)].into_iter().zip(states) {
            tester.act(Reset, active);
            tester.act(Finish, full);
            tester.write(active.start, tester.unit);
            preparation.into_iter().for_each(|step| tester.act(step, active));
            tester.run_ok(Request::all_zones(action));
            let written = match state {
                Full => active.capacity,
                Empty => 0,
                _ => tester.unit,
            };
            tester.assert_state(active, state, written);
            tester.assert_state(empty, Empty, 0);
            match action {
                Reset => tester.assert_state(full, Empty, 0),
                _ => tester.assert_state(full, Full, full.capacity),
            }
        }
    }
}

/// Which zone it closes is the device's choice.
pub(super) fn close_a_zone_to_open_another(tester: &mut ZoneTester) {
    let (max_open, max_active) = (tester.limits.max_open, tester.limits.max_active);
    let count =
        if max_open == 0 || max_open == max_active { max_active.max(1) } else { max_open + 1 };
    let zones = tester.zones[..count as usize].to_vec();
    for zone in &zones {
        tester.write(zone.start, tester.unit);
    }
    let table = tester.table();
    let open = if max_open == 0 { count } else { max_open };
    assert_eq!((table.open_count(), table.active_count()), (open, count));
    tester.assert_state(zones[zones.len() - 1], ImplicitlyOpen, tester.unit);
    for zone in zones {
        tester.write(zone.start + tester.unit, tester.unit);
        tester.assert_state(zone, ImplicitlyOpen, 2 * tester.unit);
    }
}
