//! Writes and appends that succeed.

use super::tester::{MAX_REQUEST_BYTES, ZoneTester, ensure_same_zones, pattern};
use crate::conformance::tester::contents;
use crate::conformance::verdict::{Verdict, ensure_eq, ensure_same, present, require};
use crate::zone::{ZoneAction, ZoneState};
use crate::{Context, ErrorKind, Flags, Request};

pub(crate) fn move_the_pointer(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.write(zone.start, unit)?;
    tester.run_ok(tester.write_request(zone.start + unit, 2 * unit)?.flags(Flags::FUA))?;
    tester.ensure_state(zone, ZoneState::ImplicitlyOpen, 3 * unit)?;

    tester.act(ZoneAction::Open, zone)?;
    let mut list = tester.device().buffer_list(2)?;
    for index in [3, 4] {
        present(list.push(tester.data(zone.start + index * unit, unit)?).ok(), "the list is full")?;
    }
    tester.run_ok(Request::write_vectored(zone.start + 3 * unit, list))?;
    tester.run_ok(Request::write_zeroes(zone.start + 5 * unit, 2 * unit))?;
    tester.ensure_state(zone, ZoneState::ExplicitlyOpen, 7 * unit)?;

    tester.ensure_written(zone.start, 5 * unit)?;
    tester.ensure_data(zone.start + 5 * unit, &vec![0; 2 * unit as usize])
}

/// The capacity, not the size, is what fills it.
pub(crate) fn fill_a_zone_to_its_capacity(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[2], tester.unit);
    tester.write(zone.start, zone.capacity - unit)?;
    tester.ensure_state(zone, ZoneState::ImplicitlyOpen, zone.capacity - unit)?;
    tester.write(zone.start + zone.capacity - unit, unit)?;
    tester.ensure_state(zone, ZoneState::Full, zone.capacity)?;
    ensure_eq!(tester.table()?.active_count(), 0, "active zones, after the only one has filled");
    tester.ensure_written(zone.start, zone.capacity)?;

    tester.act(ZoneAction::Reset, zone)?;
    tester.run_ok(Request::write(zone.start, tester.data(8, unit)?))?;
    tester.ensure_data(zone.start, &pattern(8, unit))
}

pub(crate) fn go_anywhere_in_a_conventional_zone(tester: &mut ZoneTester) -> Verdict {
    let (before, unit) = (tester.report()?, tester.unit);
    let mut zones = before.clone();
    zones.retain(|zone| zone.state == ZoneState::NoWritePointer && zone.len >= 2 * unit);
    require(!zones.is_empty(), "there is no conventional zone")?;
    for zone in zones.iter().take(2) {
        for offset in [zone.start + zone.len - unit, zone.start + unit, zone.start + unit] {
            tester.write(offset, unit)?;
            tester.ensure_written(offset, unit)?;
        }
        for action in [ZoneAction::Open, ZoneAction::Close, ZoneAction::Finish, ZoneAction::Reset] {
            tester.ensure_refused(Request::zone(action, zone.start), ErrorKind::ZoneTransition)?;
        }
        if tester.limits.max_append != 0 {
            let append = Request::append(zone.start, tester.data(0, unit)?);
            tester.ensure_refused(append, ErrorKind::ZoneTransition)?;
        }
        tester.run_ok(Request::all_zones(ZoneAction::Reset))?;
        tester.ensure_data(zone.start + unit, &pattern(zone.start + unit, unit))?;
    }
    ensure_same_zones(&tester.report()?, &before, "after writes to conventional zones")
}

pub(crate) fn are_read_back_across_zones(tester: &mut ZoneTester) -> Verdict {
    let pair = tester.zones.windows(2).find(|pair| pair[0].start + pair[0].len == pair[1].start);
    require(pair.is_some(), "no two sequential zones are neighbours")?;
    let (second, unit) = (pair.map_or(0, |pair| pair[1].start), tester.unit);
    tester.write(second, unit)?;
    let completion = tester.run(Request::read(second - unit, tester.data(0, 2 * unit)?))?;
    ensure_eq!(completion.result, Ok(0), "a read across two zones");
    let found = contents(completion)?;
    ensure_same(&found[unit as usize..], &pattern(second, unit), "a read across two zones")
}

/// Small, FUA and oversized writes go in together. Any that overtakes another misses the pointer.
pub(crate) fn keep_their_order_when_split(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[0], tester.unit);
    let oversized = u64::from(tester.queue.limits().max_transfer).next_multiple_of(unit) + unit;
    let large = oversized.min((zone.capacity / 3).min(MAX_REQUEST_BYTES) / unit * unit);
    let (mut requests, mut offset) = (Vec::new(), zone.start);
    let (plain, fua) = (Flags::empty(), Flags::FUA);
    for (len, flags) in [(unit, plain), (large, plain), (unit, fua), (large, fua), (unit, plain)] {
        requests.push(tester.write_request(offset, len)?.flags(flags));
        offset += len;
    }
    ensure_eq!(tester.run_together(requests)?, [Ok(0); 5], "writes that were submitted together");
    tester.ensure_state(zone, ZoneState::ImplicitlyOpen, offset - zone.start)?;
    tester.ensure_written(zone.start, offset - zone.start)
}

/// Each lands whole, where its completion says, and together they leave no gap.
pub(crate) fn append_many_at_once(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit, max) = (tester.zones[3], tester.unit, u64::from(tester.limits.max_append));
    if max == 0 {
        let append = Request::append(zone.start, tester.data(0, unit)?);
        return tester.ensure_refused(append, ErrorKind::Unsupported);
    }
    let count = (zone.capacity / unit / 3 - 1).min(100);
    let len_of = |index: u64| ((1 + index % 3) * unit).min(max);
    let append = |index: u64| {
        let flags = if index.is_multiple_of(7) { Flags::FUA } else { Flags::empty() };
        Ok(Request::append(zone.start, tester.data(index << 32, len_of(index))?).flags(flags))
    };
    let requests = (0..count).map(append).collect::<Verdict<_>>()?;
    let offsets: Result<Vec<_>, _> = tester.run_together(requests)?.into_iter().collect();
    let mut landed: Vec<_> = offsets.context("an append")?.into_iter().zip(0..).collect();
    landed.sort_unstable();
    let mut end = zone.start;
    for (offset, index) in landed {
        ensure_eq!(offset, end, "the offset of append {index}");
        tester.ensure_data(offset, &pattern(index << 32, len_of(index)))?;
        end += len_of(index);
    }
    tester.ensure_state(zone, ZoneState::ImplicitlyOpen, end - zone.start)?;

    tester.act(ZoneAction::Reset, zone)?;
    let largest = max.min(zone.capacity).min(MAX_REQUEST_BYTES / unit * unit);
    let mut list = tester.device().buffer_list(1)?;
    present(list.push(tester.data(0, largest)?).ok(), "the list is full")?;
    let offset = tester.run_ok(Request::append_vectored(zone.start, list))?;
    ensure_eq!(offset, zone.start, "the offset of a vectored append");
    tester.ensure_data(zone.start, &pattern(0, largest))
}
