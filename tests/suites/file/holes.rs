//! Discard and write zeroes punch holes, and extents requests report them.

use std::os::unix::fs::{FileExt, MetadataExt};

use blkring::{Extent, Flags, Request};
use blkring_tests::conformance::{assert_same, pattern};

use crate::{MODES, TestFile};

const MIB: u64 = 1 << 20;

/// The allocated size, rounded to the nearest MiB because it includes file system metadata.
fn allocated_mib(test_file: &TestFile) -> u64 {
    test_file.file().sync_all().unwrap();
    (test_file.file().metadata().unwrap().blocks() * 512 + MIB / 2) / MIB
}

#[test]
fn space_is_freed_unless_no_unmap_is_set() {
    for keys in MODES {
        let mut data = pattern(1, 4 * MIB as usize);
        let test_file = TestFile::with_contents(&data);
        let device = test_file.open(keys);
        device.write_zeroes(0, MIB, Flags::NO_UNMAP | Flags::FUA).unwrap();
        assert_eq!(allocated_mib(&test_file), 4);
        device.write_zeroes(MIB, MIB, Flags::NO_FALLBACK).unwrap();
        assert_eq!(allocated_mib(&test_file), 3);
        device.discard(2 * MIB, MIB).unwrap();
        assert_eq!(allocated_mib(&test_file), 2);
        data[..3 * MIB as usize].fill(0);
        assert_same(&test_file.contents(), &data, keys);
    }
}

#[test]
fn extents_follow_the_holes() {
    let (data, hole) = (Extent::data, Extent::hole);
    for keys in MODES {
        let test_file = TestFile::sparse(16 * MIB);
        for offset in [2 * MIB, 8 * MIB] {
            test_file.file().write_all_at(&pattern(2, 2 * MIB as usize), offset).unwrap();
        }
        let device = test_file.open(keys);
        let found =
            |offset, len| device.extents(offset, len).map(Result::unwrap).collect::<Vec<_>>();
        let all = [hole(2 * MIB), data(2 * MIB), hole(4 * MIB), data(2 * MIB), hole(6 * MIB)];
        assert_eq!(found(0, 16 * MIB), all);
        assert_eq!(found(3 * MIB, 2 * MIB), [data(MIB), hole(MIB)]);
        let two_records = device.buffer(2 * Extent::RECORD_BYTES).unwrap();
        let page = device.execute(Request::extents(0, 16 * MIB, two_records)).unwrap();
        assert_eq!(page.extents().collect::<Vec<_>>(), all[..2]);
    }
}

#[test]
fn extents_show_a_hole_that_another_program_has_just_punched() {
    use rustix::fs::{FallocateFlags, fallocate};
    let test_file = TestFile::with_contents(&pattern(3, 4 * MIB as usize));
    let device = test_file.open("");
    let found = |offset| device.extents(offset, MIB).map(Result::unwrap).collect::<Vec<_>>();
    assert_eq!(found(0), [Extent::data(MIB)]);
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(test_file.file(), mode, 3 * MIB / 2, MIB).unwrap();
    assert_eq!(found(MIB), [Extent::data(MIB / 2), Extent::hole(MIB / 2)]);
}
