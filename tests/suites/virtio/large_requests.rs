//! Tests that no command has more pages than QEMU can map behind an IOMMU. The model panics if one
//! does.

use blkring::backend::Arena;
use blkring::{Buffer, BufferList, ErrorKind, Request};
use blkring_drivers::virtio::Config;
use blkring_tests::virtio_model::{Geometry, ZoneGeometry, feature};

use crate::fixture::{Fixture, kind, run};

const LARGE_BYTES: usize = 8 << 20;

/// A device that sets no limit on a request, and a driver that uses as many segments as it can.
fn unlimited(geometry: Geometry) -> Fixture {
    let mut config = Config::default();
    (config.queue_size, config.max_segments) = (1024, 1022);
    let (size_max, seg_max) = (u32::MAX, u32::MAX - 2);
    Fixture::with(
        Geometry { capacity: 32 << 20, size_max, seg_max, is_null: true, ..geometry },
        config,
    )
}

/// Segments of `len` bytes, each of which starts 64 bytes before the end of a page.
fn straddling_list(fixture: &Fixture, count: usize, len: usize) -> BufferList {
    let storage = Arena::new(None).take(count * size_of::<Buffer>(), 64).unwrap();
    let mut list = BufferList::new(storage).unwrap();
    for _ in 0..count {
        let mut memory = fixture.buffer(len + 8192);
        let mut segment = memory.split_off((4032 + 4096 - memory.as_ptr().addr() % 4096) % 4096);
        segment.set_len(len);
        list.push(segment).unwrap();
    }
    list
}

#[test]
fn reads_and_writes_are_split() {
    let fixture = unlimited(Geometry::default());
    let mut queue = fixture.queue(1);
    for request in [Request::read, Request::write] {
        assert_eq!(run(&mut queue, request(0, fixture.buffer(LARGE_BYTES))).result, Ok(0));
    }
    for (count, len) in [(1000, 512), (500, 8192 + 512), (8, (1 << 20) + 512)] {
        for request in [Request::read_vectored, Request::write_vectored] {
            let list = straddling_list(&fixture, count, len);
            assert_eq!(run(&mut queue, request(0, list)).result, Ok(0));
        }
    }
}

#[test]
fn appends_and_zone_reports_are_limited() {
    let size = 16 << 20;
    let zones = ZoneGeometry {
        size,
        capacity: size,
        conventional: 0,
        max_open: 0,
        max_active: 0,
        max_append: size as u32,
    };
    let fixture = unlimited(Geometry { zone_geometry: Some(zones), ..Default::default() });
    let mut queue = fixture.queue(1);
    let max_append = queue.limits().zones.unwrap().max_append as usize;
    assert_eq!(run(&mut queue, Request::append(0, fixture.buffer(max_append))).result, Ok(0));
    let too_large = run(&mut queue, Request::append(0, fixture.buffer(LARGE_BYTES)));
    assert_eq!(kind(&too_large), Err(ErrorKind::TooLarge));
    let report = run(&mut queue, Request::zone_report(0, fixture.buffer(LARGE_BYTES)));
    assert_eq!(report.result, Ok(2));
}

#[test]
fn a_device_without_an_iommu_gets_a_large_request_whole() {
    let features = Geometry::default().features & !feature::ACCESS_PLATFORM;
    let fixture = unlimited(Geometry { features, ..Default::default() });
    let before = fixture.model.lock().observed.requests;
    assert_eq!(
        run(&mut fixture.queue(1), Request::read(0, fixture.buffer(LARGE_BYTES))).result,
        Ok(0)
    );
    assert_eq!(fixture.model.lock().observed.requests, before + 1);
}
