//! Good requests move the right bytes, and no others.

use std::io::{Read, Seek, SeekFrom, Write};

use super::AREA_BYTES;
use super::tester::{FILLER, Tester, contents, pattern, returned_buffer};
use super::verdict::{Verdict, ensure, ensure_eq, ensure_same, present};
use crate::{ErrorKind, Extent, Flags, Request};

/// Sizes on both sides of one page, two pages, and the usual limits of a transfer.
pub(super) fn sizes(block: usize) -> [usize; 6] {
    [block, 4096, 8192, 8192 + block, 128 << 10, (2 << 20) + 8192 + block]
        .map(|len| len.next_multiple_of(block))
}

/// The lengths of the buffers of some vectored requests, none of which exceeds `max_bytes`.
pub(super) fn shapes(tester: &Tester, max_bytes: usize) -> Vec<Vec<usize>> {
    let (block, limits) = (tester.block(), tester.device.limits());
    let (unit, many) = (limits.buffer_alignment as usize, (max_bytes / block).min(300));
    let mut shapes =
        vec![vec![block], vec![block, 0, 3 * block, 16 * block, block], vec![block; many]];
    // With PRP lists, the pieces of one block can meet only at the end of a page.
    if unit < block && limits.max_segments >= 3 && limits.segment_boundary == 1 {
        shapes.push(vec![unit, 2 * block - unit, block - unit, unit]);
    }
    shapes.retain(|lens| lens.iter().sum::<usize>() <= max_bytes);
    shapes
}

pub(super) fn round_trips(tester: &Tester) -> Verdict {
    let (block, queue) = (tester.block(), &mut tester.queue(4)?);
    for (seed, len) in (0..).zip(sizes(block)) {
        let (offset, data) = (seed * block as u64, pattern(seed, len));
        // Odd rounds start one block into a page.
        let skip = if seed % 2 == 1 { block } else { 0 };
        let mut buffer = tester.device.buffer(skip + len)?.split_off(skip);
        buffer.copy_from_slice(&data);
        let flags = if seed % 3 == 0 { Flags::FUA } else { Flags::empty() };
        let write = Request::write(offset, buffer).flags(flags).user_data(!seed);
        let written = tester.succeed(queue, write)?;
        ensure_eq!(written.user_data, !seed, "the user data of a write");
        let mut buffer = returned_buffer(written)?;
        ensure_same(&buffer, &data, "the buffer of a write, afterwards")?;
        buffer.fill(FILLER);
        let read = contents(tester.succeed(queue, Request::read(offset, buffer))?)?;
        ensure_same(&read, &data, format_args!("a read of what was written at {offset}"))?;
    }
    tester.succeed(queue, Request::flush()).map(drop)?;
    tester.succeed(queue, Request::prefetch(0, 64 << 10)).map(drop)
}

pub(super) fn last_block(tester: &Tester) -> Verdict {
    let (offset, data) = (tester.last_block(), pattern(7, tester.block()));
    tester.write_at(offset, &data)?;
    tester.ensure_holds(offset, &data)
}

pub(super) fn vectored(tester: &Tester) -> Verdict {
    let (offset, queue) = (tester.block() as u64, &mut tester.queue(2)?);
    for (seed, mut lens) in (10..).zip(shapes(tester, (AREA_BYTES - offset) as usize)) {
        let data = pattern(seed, lens.iter().sum());
        let write = Request::write_vectored(offset, tester.scatter(&data, &lens)?);
        tester.succeed(queue, write).map(drop)?;
        lens.reverse();
        let buffers = tester.scatter(&vec![FILLER; data.len()], &lens)?;
        let read = contents(tester.succeed(queue, Request::read_vectored(offset, buffers))?)?;
        ensure_same(&read, &data, format_args!("a write and a read of {} buffers", lens.len()))?;
    }
    Ok(())
}

pub(super) fn zeroes(tester: &Tester) -> Verdict {
    let block = tester.block();
    for flags in [Flags::empty(), Flags::NO_UNMAP, Flags::FUA, Flags::NO_FALLBACK] {
        let len = (192 << 10) + block;
        let mut expected = pattern(20, len + 2 * block);
        tester.write_at(0, &expected)?;
        match tester.step()?.write_zeroes(block as u64, len as u64, flags) {
            Ok(()) => expected[block..][..len].fill(0),
            // A fast zero may be refused, and must then have changed nothing.
            Err(error) if (flags, error.kind()) == (Flags::NO_FALLBACK, ErrorKind::Unsupported) => {
            }
            Err(error) => return Err(error.into()),
        }
        tester.ensure_holds(0, &expected)?;
    }
    Ok(())
}

/// A discard leaves its neighbours alone, and is refused if the limits do not offer it.
pub(super) fn discard(tester: &Tester) -> Verdict {
    let (edge, len) = (64 << 10, 256 << 10);
    let data = pattern(30, len + 2 * edge);
    tester.write_at(0, &data)?;
    let is_offered = tester.device.limits().max_discard != 0;
    let result = tester.step()?.discard(edge as u64, len as u64);
    if is_offered {
        result?;
    } else {
        let result = result.map_err(|error| error.kind());
        ensure_eq!(result, Err(ErrorKind::Unsupported), "a discard that is not offered");
    }
    tester.ensure_holds(0, &data[..edge])?;
    tester.ensure_holds((edge + len) as u64, &data[edge + len..])
}

/// Written data is reported as allocated, and not as zeros.
pub(super) fn extents(tester: &Tester) -> Verdict {
    let mut expected = pattern(40, 512 << 10);
    tester.write_at(0, &expected)?;
    tester.step()?.write_zeroes(128 << 10, 256 << 10, Flags::empty())?;
    expected[128 << 10..384 << 10].fill(0);
    ensure_extents(tester, 0, &expected, |extent| extent.allocated && !extent.zero)
}

/// Fails unless the extents cover `bytes`, which the device holds at `offset`, and each one that
/// has a byte other than zero `may_hold_data`.
pub(super) fn ensure_extents(
    tester: &Tester,
    mut offset: u64,
    mut bytes: &[u8],
    may_hold_data: fn(Extent) -> bool,
) -> Verdict {
    for extent in tester.step()?.extents(offset, bytes.len() as u64) {
        let extent = extent?;
        let covered = present(bytes.split_off(..extent.len as usize), "an extent is too long")?;
        let has_data = covered.iter().any(|&byte| byte != 0);
        ensure!(!has_data || may_hold_data(extent), "{extent:?} at {offset} holds data");
        offset += extent.len;
        tester.step()?;
    }
    ensure!(bytes.is_empty(), "the extents end early, at {offset}");
    Ok(())
}

pub(super) fn empty_requests(tester: &Tester) -> Verdict {
    let mut queue = tester.queue(1)?;
    let (read, write) = (Request::read(0, tester.blank(0)?), Request::write(0, tester.blank(0)?));
    [read, write, Request::write_zeroes(0, 0)]
        .into_iter()
        .try_for_each(|request| tester.succeed(&mut queue, request).map(drop))
}

pub(super) fn plain_slices(tester: &Tester) -> Verdict {
    let mut expected = pattern(50, 320 << 10);
    tester.write_at(0, &expected)?;
    for (offset, len) in [(1, 1), (511, 2), (4095, 4098), (8192, 100), (777, 300 << 10)] {
        let data = pattern(offset as u64, len);
        tester.write_at(offset as u64, &data)?;
        tester.ensure_holds(offset as u64, &data)?;
        expected[offset..][..len].copy_from_slice(&data);
    }
    tester.ensure_holds(0, &expected)
}

pub(super) fn cursor(tester: &Tester) -> Verdict {
    let mut cursor = tester.step()?.cursor();
    cursor.seek(SeekFrom::Start(1000))?;
    cursor.write_all(b"one two")?;
    cursor.flush()?;
    let mut word = [0; 3];
    cursor.seek(SeekFrom::Current(-3))?;
    cursor.read_exact(&mut word)?;
    ensure_same(&word, b"two", "what the cursor wrote")?;
    cursor.seek(SeekFrom::End(-5))?;
    // The limit ends the read even if the device keeps growing.
    let count = (&mut cursor).take(6).read_to_end(&mut Vec::new())?;
    ensure_eq!(count, 5, "the bytes up to the end");
    ensure!(cursor.seek(SeekFrom::Current(i64::MIN)).is_err(), "the cursor went before the start");
    Ok(())
}
