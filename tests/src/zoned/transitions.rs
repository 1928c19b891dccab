//! Changes of state. Closing a zone that holds nothing is left out: ZNS makes it closed, and ZBC
//! and virtio make it empty.

use blkring::Request;
use blkring::zone::ZoneAction::{Close, Finish, Open, Reset};
use blkring::zone::ZoneState::{Closed, Empty, ExplicitlyOpen, Full, ImplicitlyOpen};

use super::Probe;

pub(super) fn of_one_zone(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[1], probe.unit);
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
        probe.act(Reset, zone);
        if first == written {
            probe.write(zone.start, unit);
        }
        probe.finds(zone, first.0, first.1);
        for &(action, (state, written)) in steps {
            probe.act(action, zone);
            probe.finds(zone, state, written);
        }
    }
    for neighbour in [probe.zones[0], probe.zones[2]] {
        probe.finds(neighbour, Empty, 0);
    }
}

/// One zone at a time is active, so that this fits any limit.
pub(super) fn of_all_zones(probe: &mut Probe) {
    let [empty, full, active] = [0, 1, 3].map(|index| probe.zones[index]);
    // From implicitly open, explicitly open and closed.
    let outcomes = [
        (Open, [ImplicitlyOpen, ExplicitlyOpen, ExplicitlyOpen]),
        (Close, [Closed; 3]),
        (Finish, [Full; 3]),
        (Reset, [Empty; 3]),
    ];
    for (action, states) in outcomes {
        for (preparation, state) in [None, Some(Open), Some(Close)].into_iter().zip(states) {
            probe.act(Reset, active);
            probe.act(Finish, full);
            probe.write(active.start, probe.unit);
            preparation.into_iter().for_each(|step| probe.act(step, active));
            probe.must(Request::all_zones(action));
            let written = match state {
                Full => active.capacity,
                Empty => 0,
                _ => probe.unit,
            };
            probe.finds(active, state, written);
            probe.finds(empty, Empty, 0);
            match action {
                Reset => probe.finds(full, Empty, 0),
                _ => probe.finds(full, Full, full.capacity),
            }
        }
    }
}

/// Which zone it closes is the device's choice.
pub(super) fn close_a_zone_to_open_another(probe: &mut Probe) {
    let (max_open, max_active) = (probe.limits.max_open, probe.limits.max_active);
    let count =
        if max_open == 0 || max_open == max_active { max_active.max(1) } else { max_open + 1 };
    let zones = probe.zones[..count as usize].to_vec();
    for zone in &zones {
        probe.write(zone.start, probe.unit);
    }
    let table = probe.table();
    let open = if max_open == 0 { count } else { max_open };
    assert_eq!((table.open_count(), table.active_count()), (open, count));
    probe.finds(zones[zones.len() - 1], ImplicitlyOpen, probe.unit);
    for zone in zones {
        probe.write(zone.start + probe.unit, probe.unit);
        probe.finds(zone, ImplicitlyOpen, 2 * probe.unit);
    }
}
