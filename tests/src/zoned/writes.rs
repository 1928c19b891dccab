//! Writes and appends that succeed.

use blkring::zone::{ZoneAction, ZoneState};
use blkring::{ErrorKind, Flags, Request};

use super::{Probe, pattern};

pub(super) fn move_the_pointer(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[1], probe.unit);
    probe.write(zone.start, unit);
    probe.must(probe.write_request(zone.start + unit, 2 * unit).flags(Flags::FUA));
    probe.finds(zone, ZoneState::ImplicitlyOpen, 3 * unit);

    probe.act(ZoneAction::Open, zone);
    let mut list = probe.device.buffer_list(2).expect("memory");
    for index in [3, 4] {
        list.push(probe.data(zone.start + index * unit, unit)).expect("there is room");
    }
    probe.must(Request::write_vectored(zone.start + 3 * unit, list));
    probe.must(Request::write_zeroes(zone.start + 5 * unit, 2 * unit));
    probe.finds(zone, ZoneState::ExplicitlyOpen, 7 * unit);

    probe.holds(zone.start, &pattern(zone.start, 5 * unit));
    probe.holds(zone.start + 5 * unit, &vec![0; 2 * unit as usize]);
}

/// The capacity, not the size, is what fills it.
pub(super) fn fill_a_zone_to_its_capacity(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[2], probe.unit);
    probe.write(zone.start, zone.capacity - unit);
    probe.finds(zone, ZoneState::ImplicitlyOpen, zone.capacity - unit);
    probe.write(zone.start + zone.capacity - unit, unit);
    probe.finds(zone, ZoneState::Full, zone.capacity);
    assert_eq!(probe.table().active_count(), 0);
    probe.holds(zone.start, &pattern(zone.start, zone.capacity));

    probe.act(ZoneAction::Reset, zone);
    probe.must(Request::write(zone.start, probe.data(8, unit)));
    probe.holds(zone.start, &pattern(8, unit));
}

pub(super) fn go_anywhere_in_a_conventional_zone(probe: &mut Probe) {
    let (before, unit) = (probe.report(), probe.unit);
    for zone in before.iter().filter(|zone| zone.state == ZoneState::NoWritePointer).take(2) {
        for offset in [zone.start + zone.len - unit, zone.start + unit, zone.start + unit] {
            probe.write(offset, unit);
            probe.holds(offset, &pattern(offset, unit));
        }
        for action in [ZoneAction::Open, ZoneAction::Close, ZoneAction::Finish, ZoneAction::Reset] {
            probe.refuses(Request::zone(action, zone.start), ErrorKind::ZoneTransition);
        }
        if probe.limits.max_append != 0 {
            let append = Request::append(zone.start, probe.data(0, unit));
            probe.refuses(append, ErrorKind::ZoneTransition);
        }
        probe.must(Request::all_zones(ZoneAction::Reset));
        probe.holds(zone.start + unit, &pattern(zone.start + unit, unit));
    }
    assert_eq!(probe.report(), before);
}

pub(super) fn are_read_back_across_zones(probe: &mut Probe) {
    let pair = probe.zones.windows(2).find(|pair| pair[0].start + pair[0].len == pair[1].start);
    let (second, unit) = (pair.expect("two sequential zones are neighbours")[1].start, probe.unit);
    probe.write(second, unit);
    let completion = probe.run(Request::read(second - unit, probe.data(0, 2 * unit)));
    assert_eq!(completion.result, Ok(0));
    assert!(completion.bytes().expect("a buffer")[unit as usize..] == pattern(second, unit));
}

/// Small, FUA and oversized writes go in together. Any that overtakes another misses the pointer.
pub(super) fn keep_their_order_when_split(probe: &mut Probe) {
    let (zone, unit) = (probe.zones[0], probe.unit);
    let oversized = u64::from(probe.queue.limits().max_transfer).next_multiple_of(unit) + unit;
    let large = oversized.min(zone.capacity / 3 / unit * unit);
    let (mut requests, mut offset) = (Vec::new(), zone.start);
    let (plain, fua) = (Flags::empty(), Flags::FUA);
    for (len, flags) in [(unit, plain), (large, plain), (unit, fua), (large, fua), (unit, plain)] {
        requests.push(probe.write_request(offset, len).flags(flags));
        offset += len;
    }
    assert_eq!(probe.run_together(requests), [Ok(0); 5]);
    probe.finds(zone, ZoneState::ImplicitlyOpen, offset - zone.start);
    probe.holds(zone.start, &pattern(zone.start, offset - zone.start));
}

/// Each lands whole, where its completion says, and together they leave no gap.
pub(super) fn append_many_at_once(probe: &mut Probe) {
    let (zone, unit, max) = (probe.zones[3], probe.unit, u64::from(probe.limits.max_append));
    if max == 0 {
        let append = Request::append(zone.start, probe.data(0, unit));
        return probe.refuses(append, ErrorKind::Unsupported);
    }
    let count = (zone.capacity / unit / 3 - 1).min(100);
    let len_of = |index: u64| ((1 + index % 3) * unit).min(max);
    let append = |index: u64| {
        let flags = if index.is_multiple_of(7) { Flags::FUA } else { Flags::empty() };
        Request::append(zone.start, probe.data(index << 32, len_of(index))).flags(flags)
    };
    let requests = (0..count).map(append).collect();
    let results = probe.run_together(requests).into_iter();
    let mut landed: Vec<_> = results.map(|result| result.expect("an append")).zip(0..).collect();
    landed.sort_unstable();
    let mut end = zone.start;
    for (offset, index) in landed {
        assert_eq!(offset, end, "append {index}");
        probe.holds(offset, &pattern(index << 32, len_of(index)));
        end += len_of(index);
    }
    probe.finds(zone, ZoneState::ImplicitlyOpen, end - zone.start);

    probe.act(ZoneAction::Reset, zone);
    let largest = max.min(zone.capacity);
    let mut list = probe.device.buffer_list(1).expect("memory");
    list.push(probe.data(0, largest)).expect("there is room");
    assert_eq!(probe.must(Request::append_vectored(zone.start, list)), zone.start);
    probe.holds(zone.start, &pattern(0, largest));
}
