//! Zone reports.

use blkring::zone::{Zone, ZoneState, ZoneType};
use blkring::{ErrorKind, Request};

use super::ZoneTester;

const RECORD: usize = Zone::RECORD_BYTES;

pub(super) fn agree_with_the_limits(tester: &mut ZoneTester) {
    let (zones, limits) = (tester.report(), tester.limits);
    assert_eq!(zones.len() as u64, limits.count);
    assert_eq!(zones.iter().map(|zone| zone.len).sum::<u64>(), tester.device.capacity());
    for (zone, index) in zones.iter().zip(0..) {
        assert_eq!(zone.start, index * limits.size);
        assert!(!zone.state.is_active() && zone.state != ZoneState::Full, "after reset: {zone:?}");
        match zone.kind {
            ZoneType::Conventional => assert!(zone.start < limits.sequential_from, "{zone:?}"),
            _ => assert!(zone.capacity <= limits.max_capacity, "{zone:?}"),
        }
    }
    assert_eq!(tester.table().zones(0).collect::<Vec<_>>(), zones);
}

pub(super) fn page_from_any_offset(tester: &mut ZoneTester) {
    tester.write(tester.zones[1].start, tester.unit);
    let (all, size) = (tester.report(), tester.limits.size);
    let offsets = [0, 1, size - 1, size, 2 * size + tester.unit, tester.device.capacity() - 1];
    for buffer_bytes in [RECORD, 2 * RECORD, 3 * RECORD + 8, 64 << 10] {
        for first_offset in offsets {
            let expected = &all[(first_offset / size) as usize..];
            let expected = &expected[..expected.len().min(20)];
            let (mut found, mut offset) = (Vec::new(), first_offset);
            while found.len() < expected.len() {
                let page = report(tester, offset, buffer_bytes);
                offset = page.last().expect("a report has at least one zone").start + size;
                found.extend(page);
            }
            assert_eq!(&found[..expected.len()], expected, "{buffer_bytes} B at {first_offset}");
        }
    }
}

/// A device may count all its zones instead of those that fit, and puts a header before them.
pub(super) fn stay_inside_their_buffer(tester: &mut ZoneTester) {
    for records in 1..=3 {
        let mut buffer = tester.device.buffer(4096).expect("memory");
        buffer.fill(0xa5);
        let neighbour = buffer.split_off(records * RECORD);
        let count = tester.run_ok(Request::zone_report(0, buffer));
        assert!((1..=records as u64).contains(&count), "{count} zones in room for {records}");
        assert!(neighbour.iter().all(|byte| *byte == 0xa5), "the report overran its buffer");
    }
    let too_small = tester.device.buffer(RECORD - 8).expect("memory");
    let result = tester.run(Request::zone_report(0, too_small)).result;
    assert_eq!(result.map_err(|error| error.kind()), Err(ErrorKind::InvalidInput));
}

pub(super) fn end_with_the_device(tester: &mut ZoneTester) {
    let end = tester.device.capacity();
    assert_eq!(report(tester, end - 1, 4096).len(), 1);
    for offset in [end, end + tester.limits.size, u64::MAX] {
        assert_eq!(report(tester, offset, 4096), []);
    }
}

fn report(tester: &mut ZoneTester, offset: u64, buffer_bytes: usize) -> Vec<Zone> {
    let buffer = tester.device.buffer(buffer_bytes).expect("memory");
    let completion = tester.run(Request::zone_report(offset, buffer));
    let zones: Vec<_> = completion.zones().collect();
    assert_eq!(completion.result, Ok(zones.len() as u64), "{buffer_bytes} B at {offset}");
    zones
}
