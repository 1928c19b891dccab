//! Zone reports.

use blkring::zone::{Zone, ZoneState, ZoneType};
use blkring::{ErrorKind, Request};

use super::Probe;

const RECORD: usize = Zone::RECORD_BYTES;

pub(super) fn agree_with_the_limits(probe: &mut Probe) {
    let (zones, limits) = (probe.report(), probe.limits);
    assert_eq!(zones.len() as u64, limits.count);
    assert_eq!(zones.iter().map(|zone| zone.len).sum::<u64>(), probe.device.capacity());
    for (zone, index) in zones.iter().zip(0..) {
        assert_eq!(zone.start, index * limits.size);
        assert!(!zone.state.is_active() && zone.state != ZoneState::Full, "after reset: {zone:?}");
        match zone.kind {
            ZoneType::Conventional => assert!(zone.start < limits.sequential_from, "{zone:?}"),
            _ => assert!(zone.capacity <= limits.max_capacity, "{zone:?}"),
        }
    }
    assert_eq!(probe.table().zones(0).collect::<Vec<_>>(), zones);
}

pub(super) fn page_from_any_offset(probe: &mut Probe) {
    probe.write(probe.zones[1].start, probe.unit);
    let (all, size) = (probe.report(), probe.limits.size);
    let offsets = [0, 1, size - 1, size, 2 * size + probe.unit, probe.device.capacity() - 1];
    for buffer_bytes in [RECORD, 2 * RECORD, 3 * RECORD + 8, 64 << 10] {
        for first_offset in offsets {
            let expected = &all[(first_offset / size) as usize..];
            let expected = &expected[..expected.len().min(20)];
            let (mut found, mut offset) = (Vec::new(), first_offset);
            while found.len() < expected.len() {
                let page = report(probe, offset, buffer_bytes);
                offset = page.last().expect("a report has at least one zone").start + size;
                found.extend(page);
            }
            assert_eq!(&found[..expected.len()], expected, "{buffer_bytes} B at {first_offset}");
        }
    }
}

/// A device may count all its zones instead of those that fit, and puts a header before them.
pub(super) fn stay_inside_their_buffer(probe: &mut Probe) {
    for records in 1..=3 {
        let mut buffer = probe.device.buffer(4096).expect("memory");
        buffer.fill(0xa5);
        let neighbour = buffer.split_off(records * RECORD);
        let count = probe.must(Request::zone_report(0, buffer));
        assert!((1..=records as u64).contains(&count), "{count} zones in room for {records}");
        assert!(neighbour.iter().all(|byte| *byte == 0xa5), "the report overran its buffer");
    }
    let too_small = probe.device.buffer(RECORD - 8).expect("memory");
    let result = probe.run(Request::zone_report(0, too_small)).result;
    assert_eq!(result.map_err(|error| error.kind()), Err(ErrorKind::InvalidInput));
}

pub(super) fn end_with_the_device(probe: &mut Probe) {
    let end = probe.device.capacity();
    assert_eq!(report(probe, end - 1, 4096).len(), 1);
    for offset in [end, end + probe.limits.size, u64::MAX] {
        assert_eq!(report(probe, offset, 4096), []);
    }
}

fn report(probe: &mut Probe, offset: u64, buffer_bytes: usize) -> Vec<Zone> {
    let buffer = probe.device.buffer(buffer_bytes).expect("memory");
    let completion = probe.run(Request::zone_report(offset, buffer));
    let zones: Vec<_> = completion.zones().collect();
    assert_eq!(completion.result, Ok(zones.len() as u64), "{buffer_bytes} B at {offset}");
    zones
}
