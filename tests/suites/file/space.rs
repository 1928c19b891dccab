//! Holes: made by discard and write zeroes, and found by extents.

use std::os::unix::fs::{FileExt, MetadataExt};

use blkring::{Extent, Flags, Request};
use blkring_tests::conformance::{assert_same, pattern};

use crate::{MODES, Scratch};

const MIB: u64 = 1 << 20;

/// Rounded, since the file system's own records count too.
fn allocated_mib(scratch: &Scratch) -> u64 {
    scratch.file().sync_all().unwrap();
    (scratch.file().metadata().unwrap().blocks() * 512 + MIB / 2) / MIB
}

#[test]
fn space_is_freed_unless_that_is_forbidden() {
    for keys in MODES {
        let mut data = pattern(1, 4 * MIB as usize);
        let scratch = Scratch::holding(&data);
        let device = scratch.open(keys);
        device.write_zeroes(0, MIB, Flags::NO_UNMAP | Flags::FUA).unwrap();
        assert_eq!(allocated_mib(&scratch), 4);
        device.write_zeroes(MIB, MIB, Flags::NO_FALLBACK).unwrap();
        assert_eq!(allocated_mib(&scratch), 3);
        device.discard(2 * MIB, MIB).unwrap();
        assert_eq!(allocated_mib(&scratch), 2);
        data[..3 * MIB as usize].fill(0);
        assert_same(&scratch.contents(), &data, keys);
    }
}

#[test]
fn extents_follow_the_holes() {
    let (data, hole) = (Extent::data, Extent::hole);
    for keys in MODES {
        let scratch = Scratch::sparse(16 * MIB);
        for offset in [2 * MIB, 8 * MIB] {
            scratch.file().write_all_at(&pattern(2, 2 * MIB as usize), offset).unwrap();
        }
        let device = scratch.open(keys);
        let found =
            |offset, len| device.extents(offset, len).map(Result::unwrap).collect::<Vec<_>>();
        let all = [hole(2 * MIB), data(2 * MIB), hole(4 * MIB), data(2 * MIB), hole(6 * MIB)];
        assert_eq!(found(0, 16 * MIB), all);
        assert_eq!(found(3 * MIB, 2 * MIB), [data(MIB), hole(MIB)]);
        let room_for_two = device.buffer(2 * Extent::RECORD_BYTES).unwrap();
        let page = device.execute(Request::extents(0, 16 * MIB, room_for_two)).unwrap();
        assert_eq!(page.extents().collect::<Vec<_>>(), all[..2]);
    }
}
