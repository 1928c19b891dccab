//! Bad requests complete with their own error, give their buffer back, and touch nothing.

use super::tester::{FILLER, Tester, pattern, returned_buffer};
use super::verdict::{Verdict, ensure, ensure_eq, ensure_same, require};
use crate::devices::NullDevice;
use crate::zone::ZoneAction;
use crate::{Device, Domain, ErrorKind, Flags, MAX_DEPTH, Request};

/// Offsets and lengths that the device must refuse, each with its error.
fn bad_ranges(tester: &Tester) -> Vec<(u64, usize, ErrorKind)> {
    let (limits, block, last) = (tester.device.limits(), tester.block(), tester.last_block());
    let mut ranges = vec![
        (u64::MAX - block as u64 + 1, 2 * block, ErrorKind::Overflow),
        (1 << 63, block, ErrorKind::Overflow),
    ];
    // Near 8 EiB, a range beyond the end overflows instead.
    if !limits.can_grow && last + 3 * block as u64 <= i64::MAX as u64 {
        ranges.push((last, 3 * block, ErrorKind::OutOfRange));
        ranges.push((last + 2 * block as u64, block, ErrorKind::OutOfRange));
    }
    if limits.request_alignment > 1 {
        ranges.extend([(1, block, ErrorKind::Misaligned), (0, block + 1, ErrorKind::Misaligned)]);
    }
    ranges
}

pub(super) fn bad_reads(tester: &Tester) -> Verdict {
    tester.require_usual_blocks()?;
    let (block, queue) = (tester.block(), &mut tester.queue(2)?);
    for (offset, len, kind) in bad_ranges(tester) {
        let read = tester.refuse(queue, Request::read(offset, tester.blank(len)?), kind)?;
        ensure_same(&returned_buffer(read)?, &vec![FILLER; len], "the buffer of a refused read")?;
    }
    let fua = Request::read(0, tester.blank(block)?).flags(Flags::FUA);
    tester.refuse(queue, fua, ErrorKind::InvalidInput).map(drop)?;
    if tester.device.limits().zones.is_none() {
        let report = Request::zone_report(0, tester.blank(block)?);
        tester.refuse(queue, report, ErrorKind::Unsupported).map(drop)?;
    }
    Ok(())
}

pub(super) fn bad_writes(tester: &Tester) -> Verdict {
    let (block, last) = (tester.block(), tester.last_block());
    let (head, tail) = (pattern(60, 2 * block), pattern(61, block));
    tester.write_at(0, &head)?;
    tester.write_at(last, &tail)?;
    let mut requests = vec![
        (Request::write(0, tester.blank(block)?).flags(Flags::NO_UNMAP), ErrorKind::InvalidInput),
        (Request::append(0, tester.blank(block)?), ErrorKind::Unsupported),
        (Request::zone(ZoneAction::Reset, 0), ErrorKind::Unsupported),
        (Request::all_zones(ZoneAction::Reset), ErrorKind::Unsupported),
    ];
    for (offset, len, kind) in bad_ranges(tester) {
        requests.push((Request::write(offset, tester.blank(len)?), kind));
        requests.push((Request::write_zeroes(offset, len as u64), kind));
    }
    if tester.device.limits().buffer_alignment > 1 {
        let buffer = tester.blank(block + 1)?.split_off(1);
        requests.push((Request::write(0, buffer), ErrorKind::Misaligned));
    }
    let mut queue = tester.queue(2)?;
    for (request, kind) in requests {
        tester.refuse(&mut queue, request, kind).map(drop)?;
    }
    drop(queue);
    tester.ensure_holds(0, &head)?;
    tester.ensure_holds(last, &tail)
}

/// A device either can reach another's buffer, or refuses it.
pub(super) fn foreign_buffers(tester: &Tester) -> Verdict {
    let len = 2 * tester.page();
    let (ours, theirs) = (pattern(62, len), pattern(63, len));
    tester.write_at(0, &ours)?;
    let mut region = Device::from_driver(|| NullDevice::new(0))?.region(2 * len)?;
    let mut foreign = region.take_aligned(len, tester.page())?;
    foreign.copy_from_slice(&theirs);
    let result = tester.step()?.execute(Request::write(0, foreign))?.result;
    let (expected, data) = match tester.device.limits().domain {
        Domain::HOST => (Ok(0), theirs),
        _ => (Err(ErrorKind::ForeignBuffer), ours),
    };
    ensure_eq!(result.map_err(|error| error.kind()), expected, "a write of a foreign buffer");
    tester.ensure_holds(0, &data)
}

pub(super) fn bad_depths(tester: &Tester) -> Verdict {
    for depth in [0, MAX_DEPTH + 1] {
        let result = tester.step()?.queue(depth).map(drop).map_err(|error| error.kind());
        ensure_eq!(result, Err(ErrorKind::InvalidInput), "a queue of depth {depth}");
    }
    Ok(())
}

/// A read-only device refuses every change, and accepts a flush.
pub(super) fn changes_when_read_only(tester: &Tester) -> Verdict {
    require(tester.device.limits().read_only, "the device is writable")?;
    tester.require_usual_blocks()?;
    let block = tester.block();
    require(tester.device.capacity() >= block as u64, "the device is smaller than a block")?;
    let mut before = vec![0; block];
    tester.step()?.read_at(0, &mut before)?;
    let mut queue = tester.queue(2)?;
    // A read-only queue refuses these requests itself, so they never reach the driver.
    ensure!(queue.limits().read_only, "the device is read-only, but its queue is not");
    for request in [
        Request::write(0, tester.buffer_with(&pattern(64, block))?),
        Request::write_zeroes(0, block as u64),
        Request::discard(0, block as u64),
    ] {
        tester.refuse(&mut queue, request, ErrorKind::ReadOnly).map(drop)?;
    }
    tester.succeed(&mut queue, Request::flush()).map(drop)?;
    drop(queue);
    let result = tester.step()?.write_at(1, &before[1..2]).map_err(|error| error.kind());
    ensure_eq!(result, Err(ErrorKind::ReadOnly), "write_at");
    tester.ensure_holds(0, &before)
}
