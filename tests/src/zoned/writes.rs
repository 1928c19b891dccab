//! Writes and appends that succeed.

use blkring::zone::{ZoneAction, ZoneState};
use blkring::{ErrorKind, Flags, Request};

use super::{ZoneTester, pattern};

pub(super) fn move_the_pointer(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[1], tester.unit);
    tester.write(zone.start, unit);
    tester.run_ok(tester.write_request(zone.start + unit, 2 * unit).flags(Flags::FUA));
    tester.assert_state(zone, ZoneState::ImplicitlyOpen, 3 * unit);

    tester.act(ZoneAction::Open, zone);
    let mut list = tester.device.buffer_list(2).expect("memory");
    for index in [3, 4] {
        list.push(tester.data(zone.start + index * unit, unit)).expect("there is room");
    }
    tester.run_ok(Request::write_vectored(zone.start + 3 * unit, list));
    tester.run_ok(Request::write_zeroes(zone.start + 5 * unit, 2 * unit));
    tester.assert_state(zone, ZoneState::ExplicitlyOpen, 7 * unit);

    tester.assert_data(zone.start, &pattern(zone.start, 5 * unit));
    tester.assert_data(zone.start + 5 * unit, &vec![0; 2 * unit as usize]);
}

/// The capacity, not the size, is what fills it.
pub(super) fn fill_a_zone_to_its_capacity(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[2], tester.unit);
    tester.write(zone.start, zone.capacity - unit);
    tester.assert_state(zone, ZoneState::ImplicitlyOpen, zone.capacity - unit);
    tester.write(zone.start + zone.capacity - unit, unit);
    tester.assert_state(zone, ZoneState::Full, zone.capacity);
    assert_eq!(tester.table().active_count(), 0);
    tester.assert_data(zone.start, &pattern(zone.start, zone.capacity));

    tester.act(ZoneAction::Reset, zone);
    tester.run_ok(Request::write(zone.start, tester.data(8, unit)));
    tester.assert_data(zone.start, &pattern(8, unit));
}

pub(super) fn go_anywhere_in_a_conventional_zone(tester: &mut ZoneTester) {
    let (before, unit) = (tester.report(), tester.unit);
    for zone in before.iter().filter(|zone| zone.state == ZoneState::NoWritePointer).take(2) {
        for offset in [zone.start + zone.len - unit, zone.start + unit, zone.start + unit] {
            tester.write(offset, unit);
            tester.assert_data(offset, &pattern(offset, unit));
        }
        for action in [ZoneAction::Open, ZoneAction::Close, ZoneAction::Finish, ZoneAction::Reset] {
            tester.assert_refused(Request::zone(action, zone.start), ErrorKind::ZoneTransition);
        }
        if tester.limits.max_append != 0 {
            let append = Request::append(zone.start, tester.data(0, unit));
            tester.assert_refused(append, ErrorKind::ZoneTransition);
        }
        tester.run_ok(Request::all_zones(ZoneAction::Reset));
        tester.assert_data(zone.start + unit, &pattern(zone.start + unit, unit));
    }
    assert_eq!(tester.report(), before);
}

pub(super) fn are_read_back_across_zones(tester: &mut ZoneTester) {
    let pair = tester.zones.windows(2).find(|pair| pair[0].start + pair[0].len == pair[1].start);
    let (second, unit) = (pair.expect("two sequential zones are neighbours")[1].start, tester.unit);
    tester.write(second, unit);
    let completion = tester.run(Request::read(second - unit, tester.data(0, 2 * unit)));
    assert_eq!(completion.result, Ok(0));
    assert!(completion.bytes().expect("a buffer")[unit as usize..] == pattern(second, unit));
}

/// Small, FUA and oversized writes go in together. Any that overtakes another misses the pointer.
pub(super) fn keep_their_order_when_split(tester: &mut ZoneTester) {
    let (zone, unit) = (tester.zones[0], tester.unit);
    let oversized = u64::from(tester.queue.limits().max_transfer).next_multiple_of(unit) + unit;
    let large = oversized.min(zone.capacity / 3 / unit * unit);
    let (mut requests, mut offset) = (Vec::new(), zone.start);
    let (plain, fua) = (Flags::empty(), Flags::FUA);
    for (len, flags) in [(unit, plain), (large, plain), (unit, fua), (large, fua), (unit, plain)] {
        requests.push(tester.write_request(offset, len).flags(flags));
        offset += len;
    }
    assert_eq!(tester.run_together(requests), [Ok(0); 5]);
    tester.assert_state(zone, ZoneState::ImplicitlyOpen, offset - zone.start);
    tester.assert_data(zone.start, &pattern(zone.start, offset - zone.start));
}

/// Each lands whole, where its completion says, and together they leave no gap.
pub(super) fn append_many_at_once(tester: &mut ZoneTester) {
    let (zone, unit, max) = (tester.zones[3], tester.unit, u64::from(tester.limits.max_append));
    if max == 0 {
        let append = Request::append(zone.start, tester.data(0, unit));
        return tester.assert_refused(append, ErrorKind::Unsupported);
    }
    let count = (zone.capacity / unit / 3 - 1).min(100);
    let len_of = |index: u64| ((1 + index % 3) * unit).min(max);
    let append = |index: u64| {
        let flags = if index.is_multiple_of(7) { Flags::FUA } else { Flags::empty() };
        Request::append(zone.start, tester.data(index << 32, len_of(index))).flags(flags)
    };
    let requests = (0..count).map(append).collect();
    let results = tester.run_together(requests).into_iter();
    let mut landed: Vec<_> = results.map(|result| result.expect("an append")).zip(0..).collect();
    landed.sort_unstable();
    let mut end = zone.start;
    for (offset, index) in landed {
        assert_eq!(offset, end, "append {index}");
        tester.assert_data(offset, &pattern(index << 32, len_of(index)));
        end += len_of(index);
    }
    tester.assert_state(zone, ZoneState::ImplicitlyOpen, end - zone.start);

    tester.act(ZoneAction::Reset, zone);
    let largest = max.min(zone.capacity);
    let mut list = tester.device.buffer_list(1).expect("memory");
    list.push(tester.data(0, largest)).expect("there is room");
    assert_eq!(tester.run_ok(Request::append_vectored(zone.start, list)), zone.start);
    tester.assert_data(zone.start, &pattern(0, largest));
}
