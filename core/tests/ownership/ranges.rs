//! A request on a range touches only that range, and only neighbours can be joined.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use blkring_core::{Domain, Request};

use crate::{abandon, buffer, execute, ram_disk, watched};

#[test]
fn a_range_is_transferred_and_the_whole_buffer_comes_back() {
    let (disk, mut whole) = (ram_disk(), buffer(2048));
    whole.chunks_mut(512).zip(1..).for_each(|(block, value)| block.fill(value));
    whole.set_len(1600);
    let addresses = whole.as_ptr_range();
    let written = execute(disk.clone(), Request::write_range(0, whole, 512..1536));
    assert_eq!(written.bytes().unwrap().as_ptr_range(), addresses);
    let read = Request::read_range(512, written.try_into_buffer().unwrap(), 512..1024);
    let whole = execute(disk.clone(), read).try_into_buffer().unwrap();
    assert_eq!((whole.as_ptr_range(), whole.capacity()), (addresses, 2048));
    assert_eq!(whole[..], [&[1; 512][..], &[3; 1024], &[4; 64]].concat());
    let stored = execute(disk, Request::read(0, buffer(1536)));
    assert_eq!(stored.bytes().unwrap(), [[2; 512], [3; 512], [0; 512]].concat());
}

#[test]
fn every_range_returns_and_frees_its_buffer_whatever_the_result() {
    for (len, range) in [(0, 0..0), (1, 0..1), (8, 7..8), (8, 8..8), (8, 3..3), (1024, 0..1024)] {
        let (whole, watch) = watched(len, Domain::HOST);
        let addresses = whole.as_ptr_range();
        let request = Request::read_range(0, whole, range.clone());
        assert_eq!(request.command().len, range.len() as u64);
        let whole = execute(ram_disk(), request).into_buffer().unwrap();
        let whole = Request::write_range(0, whole, range.clone()).into_buffer().unwrap();
        assert_eq!((whole.as_ptr_range(), whole.capacity()), (addresses, len));
        drop(Request::append_range(0, whole, range));
        assert_eq!(watch.strong_count(), 0);
    }
}

#[test]
fn a_range_beyond_the_length_panics_and_frees_the_buffer() {
    for range in [0..513, 513..513, Range { start: 2, end: 1 }, 0..usize::MAX] {
        for is_shared in [false, true] {
            let (mut whole, watch) = watched(1024, Domain::HOST);
            whole.set_len(512);
            let request = || match is_shared {
                true => Request::write_shared_range(0, whole.into_shared(), range.clone()),
                false => Request::read_range(0, whole, range.clone()),
            };
            assert!(catch_unwind(AssertUnwindSafe(request)).is_err());
            assert_eq!(watch.strong_count(), 0);
        }
    }
}

#[test]
fn a_range_that_a_device_keeps_is_never_freed() {
    let (whole, watch) = watched(1024, Domain::HOST);
    let expected = whole[512..].as_ptr();
    assert_eq!(abandon(Request::read_range(0, whole, 512..1024)).cast_const(), expected);
    assert_eq!(watch.strong_count(), 1);
}

#[test]
fn only_the_next_part_can_be_joined() {
    let (mut first, watch) = watched(1536, Domain::HOST);
    let mut second = first.split_off(512);
    let mut third = second.split_off(512);
    // Joining these would take in the second part, which may be in flight.
    third = first.unsplit(third).unwrap_err();
    first = second.unsplit(first).unwrap_err();
    first.unsplit(buffer(512)).unwrap_err();

    third.set_len(1);
    second.unsplit(third).unwrap();
    first.set_len(0);
    first.unsplit(second).unwrap();
    assert_eq!((first.len(), first.capacity()), (1025, 1536));
    first.set_len(1536);
    first.fill(1);
    drop(first);
    assert_eq!(watch.strong_count(), 0);
}
