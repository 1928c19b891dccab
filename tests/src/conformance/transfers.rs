//! Good requests move the right bytes, and no others.

use std::io::{Read, Seek, SeekFrom, Write};

use blkring::{BufferList, Device, ErrorKind, Flags, Request};

use super::{assert_holds, assert_same, block_bytes, buffer_with, complete, outcome, pattern};

/// Sizes on both sides of one page, two pages, and the usual limits of a transfer.
pub(super) fn round_trips(device: &Device) {
    let block = block_bytes(device);
    let mut queue = device.queue(4).unwrap();
    let sizes = [block, 4096, 8192, 8192 + block, 128 << 10, (2 << 20) + 8192 + block];
    for (seed, len) in (0..).zip(sizes) {
        let (len, offset) = (len.next_multiple_of(block), seed * block as u64);
        let data = pattern(seed, len);
        // Odd rounds start one block into a page.
        let skip = if seed % 2 == 1 { block } else { 0 };
        let mut buffer = device.buffer(skip + len).unwrap().split_off(skip);
        buffer.copy_from_slice(&data);
        let flags = if seed % 3 == 0 { Flags::FUA } else { Flags::empty() };
        let written =
            complete(&mut queue, Request::write(offset, buffer).flags(flags).user_data(!seed));
        assert_eq!((written.user_data, written.result), (!seed, Ok(0)), "write of {len}");
        let mut buffer = written.into_buffer().unwrap();
        assert_same(&buffer, &data, "a written buffer");
        buffer.fill(0xEE);
        let read = complete(&mut queue, Request::read(offset, buffer));
        assert_eq!(read.result, Ok(0), "read of {len}");
        assert_same(read.bytes().unwrap(), &data, format_args!("read of {len}"));
    }
    assert_eq!(outcome(&mut queue, Request::flush()), Ok(0));
    assert_eq!(outcome(&mut queue, Request::prefetch(0, 64 << 10)), Ok(0));
}

pub(super) fn last_block(device: &Device) {
    let block = block_bytes(device);
    let offset = (device.capacity() / block as u64 - 1) * block as u64;
    device.write_at(offset, &pattern(7, block)).unwrap();
    assert_holds(device, offset, &pattern(7, block));
}

/// Buffers of `lens` that hold `bytes`, with a gap after each so that none adjoins the next.
pub(super) fn scatter(device: &Device, mut bytes: &[u8], lens: &[usize]) -> BufferList {
    let gap = device.limits().buffer_alignment as usize;
    let mut list = device.buffer_list(lens.len()).unwrap();
    let mut memory = device.buffer(bytes.len() + gap * lens.len()).unwrap();
    for &len in lens {
        let rest = memory.split_off(len + gap);
        memory.set_len(len);
        memory.copy_from_slice(bytes.split_off(..len).unwrap());
        list.push(std::mem::replace(&mut memory, rest)).unwrap();
    }
    list
}

pub(super) fn gather(list: &BufferList) -> Vec<u8> {
    list.iter().map(|buffer| &buffer[..]).collect::<Vec<_>>().concat()
}

pub(super) fn vectored(device: &Device) {
    let (block, unit) = (block_bytes(device), device.limits().buffer_alignment as usize);
    let mut shapes =
        vec![vec![block], vec![block, 0, 3 * block, 16 * block, block], vec![block; 300]];
    // With PRP lists, the pieces of one block can meet only at the end of a page.
    if unit < block && device.limits().max_segments >= 3 && device.limits().segment_boundary == 1 {
        shapes.push(vec![unit, 2 * block - unit, block - unit, unit]);
    }
    let mut queue = device.queue(2).unwrap();
    for (seed, mut lens) in (10..).zip(shapes) {
        let data = pattern(seed, lens.iter().sum());
        let write = Request::write_vectored(block as u64, scatter(device, &data, &lens));
        assert_eq!(outcome(&mut queue, write), Ok(0), "write of {lens:?}");
        lens.reverse();
        let read =
            Request::read_vectored(block as u64, scatter(device, &vec![0xEE; data.len()], &lens));
        let read = complete(&mut queue, read);
        assert_eq!(read.result, Ok(0), "read of {lens:?}");
        assert_same(
            &gather(&read.into_buffers().unwrap()),
            &data,
            format_args!("read of {} buffers", lens.len()),
        );
    }
}

pub(super) fn zeroes(device: &Device) {
    let block = block_bytes(device);
    for flags in [Flags::empty(), Flags::NO_UNMAP, Flags::FUA, Flags::NO_FALLBACK] {
        let len = (192 << 10) + block;
        let mut expected = pattern(20, len + 2 * block);
        device.write_at(0, &expected).unwrap();
        match device.write_zeroes(block as u64, len as u64, flags) {
            Ok(()) => expected[block..][..len].fill(0),
            // A fast zero may be refused, and must then have changed nothing.
            Err(error) => assert_eq!(
                (flags, error.kind()),
                (Flags::NO_FALLBACK, ErrorKind::Unsupported),
                "{error}"
            ),
        }
        assert_holds(device, 0, &expected);
    }
}

pub(super) fn discard(device: &Device) {
    let (edge, len) = (64 << 10, 256 << 10);
    let data = pattern(30, len + 2 * edge);
    device.write_at(0, &data).unwrap();
    let expected =
        if device.limits().max_discard == 0 { Err(ErrorKind::Unsupported) } else { Ok(()) };
    assert_eq!(device.discard(edge as u64, len as u64).map_err(|error| error.kind()), expected);
    assert_holds(device, 0, &data[..edge]);
    assert_holds(device, (edge + len) as u64, &data[edge + len..]);
}

/// The extents cover the range, and each that is reported as zero holds only zeros.
pub(super) fn extents(device: &Device) {
    let mut expected = pattern(40, 512 << 10);
    device.write_at(0, &expected).unwrap();
    device.write_zeroes(128 << 10, 256 << 10, Flags::empty()).unwrap();
    expected[128 << 10..384 << 10].fill(0);
    let mut rest = &expected[..];
    for extent in device.extents(0, expected.len() as u64) {
        let extent = extent.unwrap();
        let bytes = rest.split_off(..extent.len as usize).unwrap();
        let has_data = bytes.iter().any(|&byte| byte != 0);
        assert!(!has_data || (extent.allocated && !extent.zero), "{extent:?} holds data");
    }
    assert!(rest.is_empty());
}

pub(super) fn empty_requests(device: &Device) {
    let mut queue = device.queue(1).unwrap();
    let empty = || buffer_with(device, &[]);
    for request in
        [Request::read(0, empty()), Request::write(0, empty()), Request::write_zeroes(0, 0)]
    {
        assert_eq!(outcome(&mut queue, request), Ok(0));
    }
}

pub(super) fn plain_slices(device: &Device) {
    let mut expected = pattern(50, 320 << 10);
    device.write_at(0, &expected).unwrap();
    for (offset, len) in [(1, 1), (511, 2), (4095, 4098), (8192, 100), (777, 300 << 10)] {
        let data = pattern(offset as u64, len);
        device.write_at(offset as u64, &data).unwrap();
        assert_holds(device, offset as u64, &data);
        expected[offset..][..len].copy_from_slice(&data);
    }
    assert_holds(device, 0, &expected);
}

pub(super) fn cursor(device: &Device) {
    let mut cursor = device.cursor();
    cursor.seek(SeekFrom::Start(1000)).unwrap();
    cursor.write_all(b"one two").unwrap();
    cursor.flush().unwrap();
    let mut word = [0; 3];
    cursor.seek(SeekFrom::Current(-3)).unwrap();
    cursor.read_exact(&mut word).unwrap();
    assert_eq!(&word, b"two");
    cursor.seek(SeekFrom::End(-5)).unwrap();
    assert_eq!(cursor.read_to_end(&mut Vec::new()).unwrap(), 5);
    assert!(cursor.seek(SeekFrom::Current(i64::MIN)).is_err());
}
