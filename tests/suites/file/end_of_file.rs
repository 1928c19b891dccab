//! Behaviour at the end of a file: short transfers, unaligned lengths, growing and shrinking.

use std::io::{Read, Write};

use blkring::{ErrorKind, Flags, Request};
use blkring_tests::conformance::{
    assert_holds, assert_same, buffer_with, complete, outcome, pattern,
};

use crate::{MODES, TestFile, uri};

#[test]
fn a_buffered_file_may_have_any_length() {
    for keys in ["direct=off", "io-uring=off"] {
        for len in [0, 1, 511, 4097] {
            let (test_file, data) = (TestFile::sparse(len), pattern(len, len as usize));
            let device = test_file.open(keys);
            assert_eq!(device.capacity(), len);
            device.write_at(0, &data).unwrap();
            assert_holds(&device, 0, &data);
            let beyond = Request::write(len, buffer_with(&device, b"x"));
            let error = device.execute(beyond).unwrap().result.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::OutOfRange);
            assert_eq!(test_file.contents(), data);
        }
    }
}

#[test]
fn the_last_block_of_a_direct_file_is_padded_with_zeros() {
    for keys in ["direct=on", "direct=on&io-uring=off"] {
        let mut data = pattern(1, 8192 + 100);
        let device = TestFile::with_contents(&data).open(keys);
        data.resize(data.len().next_multiple_of(device.limits().request_alignment as usize), 0);
        let buffer = buffer_with(&device, &vec![0xEE; data.len()]);
        let read = device.execute(Request::read(0, buffer)).unwrap();
        assert_eq!(read.result, Ok(0));
        assert_same(read.bytes().unwrap(), &data, keys);
    }
}

#[test]
fn a_short_read_is_filled_with_zeros_if_the_file_can_grow() {
    for keys in MODES {
        let mut data = pattern(2, 5000);
        let device = TestFile::with_contents(&data).open(&format!("{keys}&can-grow=on"));
        data.resize(3 * 4096, 0);
        let stale = || buffer_with(&device, &[0xEE; 4096]);
        let mut list = device.buffer_list(3).unwrap();
        (0..3).for_each(|_| list.push(stale()).unwrap());
        let read = device.execute(Request::read_vectored(0, list)).unwrap();
        assert_eq!(read.result, Ok(0));
        let (mut list, mut expected) = (read.into_buffers().unwrap(), data.rchunks(4096));
        while let Some(buffer) = list.pop() {
            assert_same(&buffer, expected.next().unwrap(), keys);
        }
        assert_holds(&device, 0, &data);
        let far = device.execute(Request::read(1 << 40, stale())).unwrap();
        assert_eq!((far.result, far.bytes()), (Ok(0), Some(&[0; 4096][..])));
        assert_eq!(device.capacity(), 5000);
    }
}

#[test]
fn writes_and_zeroes_grow_a_file_that_can_grow() {
    for keys in MODES {
        let test_file = TestFile::sparse(0);
        let device = test_file.open(&format!("{keys}&can-grow=on"));
        device.write_at(8192, &[7; 4096]).unwrap();
        assert_eq!(device.capacity(), 12288);
        device.write_zeroes(12288, 4096, Flags::empty()).unwrap();
        device.discard(1 << 20, 4096).unwrap();
        assert_eq!(test_file.contents(), [[0; 4096], [0; 4096], [7; 4096], [0; 4096]].concat());
    }
}

#[test]
fn a_queue_follows_the_size_of_its_file() {
    for keys in MODES {
        let test_file = TestFile::sparse(8192);
        let device = test_file.open(keys);
        let mut queue = device.queue(1).unwrap();
        let read = |offset, len| Request::read(offset, device.buffer(len).unwrap());
        test_file.file().set_len(16384).unwrap();
        assert_eq!(device.capacity(), 16384);
        assert_eq!(outcome(&mut queue, read(8192, 8192)), Ok(0));

        // The kernel completes this read successfully, with only 5000 bytes.
        test_file.file().set_len(5000).unwrap();
        let short = complete(&mut queue, read(0, 16384));
        assert_eq!(short.result.unwrap_err().kind(), ErrorKind::OutOfRange, "{keys}");
        assert_eq!(queue.limits().capacity, 5000);
    }
}

#[test]
fn zeroing_and_extents_fail_past_the_end_of_a_file_that_has_shrunk() {
    for keys in MODES {
        let test_file = TestFile::with_contents(&[7; 16384]);
        let device = test_file.open(keys);
        let requests = [
            Request::write_zeroes(0, 16384),
            Request::extents(0, 16384, device.buffer(4096).unwrap()),
        ];
        let queues = [(); 2].map(|()| device.queue(1).unwrap());
        test_file.file().set_len(4096).unwrap();
        for (request, mut queue) in requests.into_iter().zip(queues) {
            assert_eq!(outcome(&mut queue, request).unwrap_err().kind(), ErrorKind::OutOfRange);
            assert_eq!(queue.limits().capacity, 4096, "{keys}");
        }
    }
}

#[test]
fn an_unaligned_write_at_the_end_keeps_the_length() {
    for keys in MODES {
        for (offset, len) in [(0, 8292), (8291, 1), (8200, 10), (100, 8100)] {
            let (mut model, data) = (pattern(1, 8292), pattern(2, len));
            let test_file = TestFile::with_contents(&model);
            let device = test_file.open(keys);
            device.write_at(offset as u64, &data).unwrap();
            model[offset..][..len].copy_from_slice(&data);
            assert_holds(&device, 0, &model);

            let error = device.write_at(8291, b"xx").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::OutOfRange, "{keys}");
            let fd = test_file.file().try_clone().unwrap().into();
            let read_only = uri("file", keys).with_fd(fd).with("read-only", "on").open().unwrap();
            assert_eq!(read_only.write_at(8291, b"x").unwrap_err().kind(), ErrorKind::ReadOnly);
            assert_same(&test_file.contents(), &model, keys);
        }
    }
}

#[test]
fn a_cursor_grows_a_file_by_exactly_what_it_writes() {
    for keys in MODES {
        let (test_file, data) = (TestFile::sparse(0), pattern(3, 20_001));
        let device = test_file.open(&format!("{keys}&can-grow=on"));
        let (mut cursor, mut written) = (device.cursor(), 0);
        for len in [1, 510, 1, 3, 9000, 10_486] {
            cursor.write_all(&data[written..][..len]).unwrap();
            written += len;
            assert_eq!(device.capacity(), written as u64, "{keys}");
        }
        cursor.flush().unwrap();
        let mut back = Vec::new();
        device.cursor().read_to_end(&mut back).unwrap();
        assert_same(&back, &data, keys);

        device.write_at(30_001, b"far").unwrap();
        assert_same(&test_file.contents(), &[&data[..], &[0; 10_000], b"far"].concat(), keys);
    }
}
