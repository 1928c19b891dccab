//! Blocking calls on slices.

use blkring_core::devices::Random;
use blkring_core::{Disk, ErrorKind, Request};
use blkring_tests::conformance::{assert_same, pattern};
use blkring_tests::virtio_model::{Fault, Geometry, ZoneGeometry};

use crate::fixture::{Fixture, kind};

#[test]
fn any_range_can_be_written_and_read() {
    for block in [512, 4096] {
        let fixture = Fixture::new(block);
        // This bounce buffer is not a multiple of either block size.
        let mut disk = Disk::new(fixture.queue(1), fixture.buffer(9000)).unwrap();
        let (mut expected, mut random) = (vec![0; 1 << 20], Random::new(1));
        for round in 0..200 {
            let len = random.below(if round % 2 == 0 { 600 } else { 30_000 }) as usize;
            let offset = random.below((expected.len() - len) as u64) as usize;
            let offset = if round == 199 { expected.len() - len } else { offset };
            expected[offset..][..len].copy_from_slice(&pattern(round, len));
            disk.write_at(offset as u64, &expected[offset..][..len]).unwrap();
            let start = offset.saturating_sub(700);
            let mut bytes = vec![0xee; len];
            disk.read_at(start as u64, &mut bytes).unwrap();
            assert_same(&bytes, &expected[start..][..len], "what was read");
        }
        assert_same(&fixture.stored(0, 1 << 20), &expected, "the disk");
    }
}

#[test]
fn only_partial_blocks_are_read_before_a_write() {
    let fixture = Fixture::new(512);
    let mut disk = fixture.disk();
    fixture.model.lock().disk.log.clear();
    disk.write_at(500, &[1; 12 + 8192 + 512 + 3]).unwrap();
    disk.flush().unwrap();
    let (read, write, flush) = ((0, 0), (1, 0), (4, 0));
    assert_eq!(fixture.model.lock().disk.log, [read, write, write, write, read, write, flush]);
}

#[test]
fn a_bad_range_changes_nothing() {
    let (size, capacity) = (256 << 10, 128 << 10);
    let zones =
        ZoneGeometry { size, capacity, conventional: 0, max_open: 0, max_active: 0, max_append: 0 };
    let geometry =
        Geometry { capacity: 1 << 20, zone_geometry: Some(zones), ..Geometry::default() };
    let fixture = Fixture::with(geometry);
    let mut disk = fixture.disk();
    fixture.model.lock().disk.log.clear();
    assert_eq!(kind(disk.write_at(0, &[1; (128 << 10) + 512])), Some(ErrorKind::ZoneBoundary));
    assert_eq!(kind(disk.write_at((1 << 20) - 9000, &[1; 9001])), Some(ErrorKind::OutOfRange));
    assert_eq!(kind(disk.read_at(1 << 20, &mut [0])), Some(ErrorKind::OutOfRange));
    assert_eq!(kind(disk.read_at(u64::MAX, &mut [0])), Some(ErrorKind::Overflow));
    assert_eq!(disk.read_at(1 << 20, &mut []), Ok(()));
    assert_eq!(fixture.model.lock().disk.log, []);
}

#[test]
fn a_disk_needs_an_idle_queue_and_room_for_a_block() {
    let fixture = Fixture::new(4096);
    let too_small = Disk::new(fixture.queue(1), fixture.buffer(4095));
    assert_eq!(kind(too_small), Some(ErrorKind::InvalidInput));
    let mut queue = fixture.queue(2);
    queue.submit(Request::flush()).unwrap();
    assert_eq!(kind(Disk::new(queue, fixture.buffer(4096))), Some(ErrorKind::Busy));
}

#[test]
fn a_device_error_fails_one_call() {
    let fixture = Fixture::new(512);
    let mut disk = fixture.disk();
    // The read of the partial block fails, so the block must not be written.
    fixture.model.lock().faults.push_back(Fault::Status(1));
    assert_eq!(kind(disk.write_at(1, b"lost")), Some(ErrorKind::Io));
    disk.write_at(5, b"kept").unwrap();
    assert_eq!(fixture.stored(0, 9), b"\0\0\0\0\0kept");
    let (queue, bounce) = disk.into_parts();
    assert_eq!((queue.outstanding(), bounce.unwrap().len()), (0, 8192));
}
