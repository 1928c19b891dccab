//! Changes of state. Closing a zone that holds nothing is left out: ZNS makes it closed, and ZBC
//! and virtio make it empty.

use super::tester::ZoneTester;
use crate::Request;
use crate::conformance::verdict::{Verdict, ensure_eq};
use crate::zone::ZoneAction::{Close, Finish, Open, Reset};
use crate::zone::ZoneState::{Closed, Empty, ExplicitlyOpen, Full, ImplicitlyOpen};

pub(crate) fn of_one_zone(tester: &mut ZoneTester) -> Verdict {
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
        tester.act(Reset, zone)?;
        if first == written {
            tester.write(zone.start, unit)?;
        }
        tester.ensure_state(zone, first.0, first.1)?;
        for &(action, (state, written)) in steps {
            tester.act(action, zone)?;
            tester.ensure_state(zone, state, written)?;
        }
    }
    for neighbour in [tester.zones[0], tester.zones[2]] {
        tester.ensure_state(neighbour, Empty, 0)?;
    }
    Ok(())
}

/// One zone at a time is active, so that this fits any limit.
pub(crate) fn of_all_zones(tester: &mut ZoneTester) -> Verdict {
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
            tester.act(Reset, active)?;
            tester.act(Finish, full)?;
            tester.write(active.start, tester.unit)?;
            preparation.into_iter().try_for_each(|step| tester.act(step, active))?;
            tester.run_ok(Request::all_zones(action))?;
            let written = match state {
                Full => active.capacity,
                Empty => 0,
                _ => tester.unit,
            };
            tester.ensure_state(active, state, written)?;
            tester.ensure_state(empty, Empty, 0)?;
            match action {
                Reset => tester.ensure_state(full, Empty, 0)?,
                _ => tester.ensure_state(full, Full, full.capacity)?,
            }
        }
    }
    Ok(())
}

/// Which zone it closes is the device's choice.
pub(crate) fn close_a_zone_to_open_another(tester: &mut ZoneTester) -> Verdict {
    let (max_open, max_active) = (tester.limits.max_open, tester.limits.max_active);
    let count = if max_open == 0 || max_open == max_active {
        max_active.max(1)
    } else {
        max_open.saturating_add(1)
    };
    let zones = tester.first_zones(count as usize)?;
    for zone in &zones {
        tester.write(zone.start, tester.unit)?;
    }
    let table = tester.table()?;
    let open = if max_open == 0 { count } else { max_open };
    ensure_eq!((table.open_count(), table.active_count()), (open, count), "open and active zones");
    tester.ensure_state(zones[zones.len() - 1], ImplicitlyOpen, tester.unit)?;
    for zone in zones {
        tester.write(zone.start + tester.unit, tester.unit)?;
        tester.ensure_state(zone, ImplicitlyOpen, 2 * tester.unit)?;
    }
    Ok(())
}
