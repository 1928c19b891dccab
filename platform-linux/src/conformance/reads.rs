//! Checks that change nothing: however a range is read, it gives the same bytes.

use std::ops::Range;

use super::tester::{FILLER, Tester, contents, returned_buffer};
use super::transfers::{self, ensure_extents, shapes};
use super::verdict::{Verdict, ensure, ensure_same, present, require};
use super::waiting::Waiting;
use crate::devices::Random;
use crate::zone::{Zone, ZoneState, ZoneType};
use crate::{Context, Queue, Request};

/// The least that a device must offer for the checks to read.
pub(super) const MIN_PAGES: usize = 16;

/// A range that can be read: all whole pages of the device, or of its best early zone.
pub(super) fn readable_range(tester: &Tester) -> Verdict<Range<u64>> {
    tester.require_usual_blocks()?;
    let (limits, page) = (tester.device.limits(), tester.page() as u64);
    let (mut start, mut len) = (0, limits.capacity);
    if limits.zones.is_some() {
        let mut zones = tester.step()?.zones(0).take(64).collect::<Result<Vec<_>, _>>()?;
        zones.retain(|zone| zone.state != ZoneState::Offline);
        let data_bytes = |zone: &&Zone| match zone.kind {
            ZoneType::Conventional => zone.len,
            _ => zone.write_pointer.saturating_sub(zone.start),
        };
        let best = zones.iter().rev().max_by_key(data_bytes);
        (start, len) = best.map_or((0, 0), |zone| (zone.start, zone.capacity));
        ensure!(start.saturating_add(len) <= limits.capacity, "{best:?} passes the device's end");
    }
    let least = MIN_PAGES as u64 * page;
    require(len >= least, format_args!("the device or its zones hold less than {least} bytes"))?;
    Ok(start..start + len / page * page)
}

/// The start of the [`readable_range`], as simple reads return it.
pub(super) struct Sample {
    pub(super) start: u64,
    pub(super) bytes: Vec<u8>,
}

impl Sample {
    /// Reads about `len` bytes, but no fewer than [`MIN_PAGES`].
    pub(super) fn read(tester: &Tester, len: usize) -> Verdict<Self> {
        let (range, page) = (readable_range(tester)?, tester.page());
        let len = len.max(MIN_PAGES * page).next_multiple_of(page) as u64;
        let mut bytes = vec![0; len.min(range.end - range.start) as usize];
        let (mut queue, mut offset) = (tester.queue(1)?, range.start);
        for piece in bytes.chunks_mut(64 << 10) {
            piece.copy_from_slice(&read_into_zeros(tester, &mut queue, offset, piece.len())?);
            offset += piece.len() as u64;
        }
        Ok(Self { start: range.start, bytes })
    }
}

/// The other reads start from [`FILLER`], so a byte that the device leaves alone differs from theirs.
fn read_into_zeros(
    tester: &Tester,
    queue: &mut Queue,
    offset: u64,
    len: usize,
) -> Verdict<Vec<u8>> {
    contents(tester.succeed(queue, Request::read(offset, tester.device.buffer(len)?))?)
}

/// Reads of each size agree, and write nothing outside their buffer.
pub(super) fn sizes(tester: &Tester) -> Verdict {
    let (block, page) = (tester.block(), tester.page());
    let sizes = transfers::sizes(block);
    let sample = Sample::read(tester, sizes[5] + sizes.len() * block)?;
    let mut queue = tester.queue(1)?;
    for (round, len) in sizes.into_iter().enumerate() {
        let rest = &sample.bytes[round * block..];
        let (offset, len) = (sample.start + (round * block) as u64, len.min(rest.len()));
        // Odd rounds start one block into a page.
        let skip = if round % 2 == 1 { block } else { page };
        let mut before = tester.blank(skip + len + page)?;
        let mut buffer = before.split_off(skip);
        let after = buffer.split_off(len);
        let read = returned_buffer(tester.succeed(&mut queue, Request::read(offset, buffer))?)?;
        ensure_same(&read, &rest[..len], format_args!("a second read at {offset}"))?;
        let is_intact = before.iter().chain(after.iter()).all(|&byte| byte == FILLER);
        ensure!(is_intact, "a read of {len} bytes wrote outside its buffer");
    }
    tester.succeed(&mut queue, Request::read(sample.start, tester.blank(0)?)).map(drop)?;
    tester.succeed(&mut queue, Request::prefetch(sample.start, page as u64)).map(drop)
}

pub(super) fn vectored(tester: &Tester) -> Verdict {
    let sample = Sample::read(tester, 300 * tester.block())?;
    let mut queue = tester.queue(1)?;
    for lens in shapes(tester, sample.bytes.len()) {
        let expected = &sample.bytes[..lens.iter().sum()];
        let buffers = tester.scatter(&vec![FILLER; expected.len()], &lens)?;
        let read = tester.succeed(&mut queue, Request::read_vectored(sample.start, buffers))?;
        ensure_same(
            &contents(read)?,
            expected,
            format_args!("a read into {} buffers", lens.len()),
        )?;
    }
    Ok(())
}

/// Reads the last page and random ones, first one at a time and then many at once.
pub(super) fn across_the_device(tester: &Tester) -> Verdict {
    let (range, page) = (readable_range(tester)?, tester.page());
    let (mut queue, mut random) = (tester.queue(32)?, Random::new(tester.options.seed));
    let pages = (range.end - range.start) / page as u64;
    let indexes = std::iter::once(pages - 1).chain(std::iter::repeat_with(|| random.below(pages)));
    let mut expected = Vec::new();
    for offset in indexes.take(queue.depth()).map(|index| range.start + index * page as u64) {
        expected.push((offset, read_into_zeros(tester, &mut queue, offset, page)?));
    }
    for (index, (offset, _)) in (0..).zip(&expected) {
        queue.submit(Request::read(*offset, tester.blank(page)?).user_data(index))?;
    }
    for _ in &expected {
        let read = tester.next(&mut queue, Waiting::Block)?;
        let (offset, bytes) =
            present(expected.get(read.user_data as usize), "a completion has unknown user data")?;
        let what = format!("one of {} reads at once, at {offset}", expected.len());
        read.result.context(&what)?;
        ensure_same(&contents(read)?, bytes, what)?;
    }
    Ok(())
}

/// An extent that is reported as zeros reads as zeros.
pub(super) fn extents(tester: &Tester) -> Verdict {
    require(tester.device.limits().extents, "the device does not report extents")?;
    let sample = Sample::read(tester, 1 << 20)?;
    ensure_extents(tester, sample.start, &sample.bytes, |extent| !extent.zero)
}

pub(super) fn plain_slices(tester: &Tester) -> Verdict {
    let sample = Sample::read(tester, 0)?;
    [1..2, 511..513, 4095..8193, 777..sample.bytes.len()].into_iter().try_for_each(|range| {
        tester.ensure_holds(sample.start + range.start as u64, &sample.bytes[range])
    })
}
