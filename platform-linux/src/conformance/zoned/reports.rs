//! Zone reports.

use super::tester::{ZoneTester, ensure_same_zones};
use crate::conformance::tester::FILLER;
use crate::conformance::verdict::{Verdict, ensure, ensure_eq, present};
use crate::zone::{Zone, ZoneState, ZoneType};
use crate::{ErrorKind, Request};

const RECORD: usize = Zone::RECORD_BYTES;

pub(crate) fn agree_with_the_limits(tester: &mut ZoneTester) -> Verdict {
    let (zones, limits) = (tester.report()?, tester.limits);
    ensure_eq!(zones.len() as u64, limits.count, "the number of zones");
    let total_bytes = zones.iter().map(|zone| zone.len).fold(0, u64::saturating_add);
    ensure_eq!(total_bytes, tester.device().capacity(), "the sum of the zones' lengths");
    for (zone, index) in zones.iter().zip(0..) {
        ensure_eq!(zone.start, limits.size.saturating_mul(index), "the start of zone {index}");
        let fits = match zone.kind {
            ZoneType::Conventional => zone.start < limits.sequential_from,
            _ => zone.capacity <= limits.max_capacity,
        };
        ensure!(fits, "{zone:?} contradicts {limits:?}");
    }
    ensure_same_zones(&Vec::from_iter(tester.table()?.zones(0)), &zones, "a second report")
}

pub(crate) fn page_from_any_offset(tester: &mut ZoneTester) -> Verdict {
    let (all, size) = (tester.report()?, tester.limits.size);
    let (third, end) = (size.saturating_mul(2), tester.device().capacity());
    let offsets = [0, 1, size - 1, size, third.saturating_add(tester.unit), end.saturating_sub(1)];
    for buffer_bytes in [RECORD, 2 * RECORD, 3 * RECORD + 8, 64 << 10] {
        for first_offset in offsets.into_iter().filter(|offset| *offset < end) {
            let expected = all.iter().copied().skip((first_offset / size) as usize).take(20);
            let expected = Vec::from_iter(expected);
            let (mut found, mut offset) = (Vec::new(), first_offset);
            while found.len() < expected.len() {
                let page = report(tester, offset, buffer_bytes)?;
                offset = present(page.last(), "a report has no zone")?.start.saturating_add(size);
                found.extend(page);
            }
            let what = format_args!("reports of {buffer_bytes} bytes from {first_offset}");
            ensure_same_zones(&found[..expected.len()], &expected, what)?;
        }
    }
    Ok(())
}

/// A device may count all its zones instead of those that fit, and puts a header before them.
pub(crate) fn stay_inside_their_buffer(tester: &mut ZoneTester) -> Verdict {
    for records in 1..=3 {
        let mut buffer = tester.device().buffer(4096)?;
        buffer.fill(FILLER);
        let neighbour = buffer.split_off(records * RECORD);
        let count = tester.run_ok(Request::zone_report(0, buffer))?;
        ensure!((1..=records as u64).contains(&count), "{count} zones in room for {records}");
        ensure!(neighbour.iter().all(|byte| *byte == FILLER), "the report overran its buffer");
    }
    let too_small = tester.device().buffer(RECORD - 8)?;
    let result = tester.run(Request::zone_report(0, too_small))?.result;
    let kind = result.map_err(|error| error.kind());
    ensure_eq!(kind, Err(ErrorKind::InvalidInput), "a report with no room for a zone");
    Ok(())
}

pub(crate) fn end_with_the_device(tester: &mut ZoneTester) -> Verdict {
    let end = tester.device().capacity();
    let last = report(tester, end.saturating_sub(1), 4096)?;
    ensure_eq!(last.len(), 1, "the number of zones from the last byte");
    for offset in [end, end.saturating_add(tester.limits.size), u64::MAX] {
        ensure_eq!(report(tester, offset, 4096)?.len(), 0, "the number of zones from {offset}");
    }
    Ok(())
}

pub(crate) fn show_a_reset_and_a_write(tester: &mut ZoneTester) -> Verdict {
    for zone in tester.report()? {
        ensure!(!zone.state.is_active() && zone.state != ZoneState::Full, "a reset left {zone:?}");
    }
    tester.write(tester.zones[1].start, tester.unit)?;
    page_from_any_offset(tester)
}

fn report(tester: &mut ZoneTester, offset: u64, buffer_bytes: usize) -> Verdict<Vec<Zone>> {
    let buffer = tester.device().buffer(buffer_bytes)?;
    let completion = tester.run(Request::zone_report(offset, buffer))?;
    let zones: Vec<_> = completion.zones().collect();
    let count = zones.len() as u64;
    ensure_eq!(completion.result, Ok(count), "a report of {buffer_bytes} bytes from {offset}");
    Ok(zones)
}
