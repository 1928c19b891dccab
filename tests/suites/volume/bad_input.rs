//! Devices and URIs that must be refused, each with an error that names the cause.

use blkring::ErrorKind::{AlreadyExists, InvalidInput, NotFound, ReadOnly, Unsupported};
use blkring::volume;

use crate::*;

#[test]
fn formatting_refuses_bad_geometry_and_existing_data() {
    let format = |disk: &Device, size_bytes, cluster| {
        volume::format_device(disk, options(size_bytes, cluster))
    };
    let disk = ram(64 * MIB);
    for cluster_bytes in [0, 2048, 3 * 4096, 8 * MIB] {
        assert_refused(format(&disk, None, cluster_bytes), InvalidInput, "cluster size");
    }
    assert_refused(format(&ram(512 * KIB), None, 4096), InvalidInput, "too small");
    assert_refused(format(&disk, Some(16 * MIB), 4 * MIB), InvalidInput, "too small");
    assert_refused(format(&disk, Some(65 * MIB), CLUSTER), InvalidInput, "device is smaller");
    assert_refused(
        format(&blkring::open("null:?size=16T").unwrap(), None, 4096),
        InvalidInput,
        "larger cluster size",
    );
    assert_refused(
        format(&blkring::open("mem:?size=4M&read-only=on").unwrap(), None, CLUSTER),
        ReadOnly,
        "read-only",
    );
    assert_refused(
        format(&blkring::open("mem:?size=8M&zone-size=1M").unwrap(), None, CLUSTER),
        Unsupported,
        "zoned",
    );

    for offset in [0, 3 * MIB, 64 * MIB - 1] {
        let disk = ram(64 * MIB);
        put(&disk, offset, 1, 1);
        assert_refused(format(&disk, None, CLUSTER), AlreadyExists, "holds data");
        assert_refused(volume::open_device(disk.clone()), InvalidInput, "not a blkring pool");
        let mut forced = options(None, CLUSTER);
        forced.force = true;
        volume::format_device(&disk, forced).unwrap();
        assert_consistent(&disk);
    }
    assert_refused(volume::open_device(ram(512)), InvalidInput, "not a blkring pool");
}

#[test]
fn a_device_can_be_opened_as_a_pool_only_once() {
    let disk = ram(4 * MIB);
    let device = new_volume(&*new_pool(&disk, CLUSTER), "v", MIB);
    assert_refused(volume::open_device(disk.clone()), ErrorKind::Busy, "another owner");
    assert_refused(volume::check_device(&disk), ErrorKind::Busy, "another owner");
    drop(device);
    assert_consistent(&disk);
}

#[test]
fn invalid_volume_uris_are_refused() {
    assert_refused(blkring::open("volume:v"), InvalidInput, "add ?pool=");
    assert_refused(blkring::open("volume:v?pol=x"), InvalidInput, "\"pool\"");
    assert_refused(blkring::open("volume:%ff?pool=x"), InvalidInput, "not UTF-8");
    assert_refused(blkring::open("volume:v?pool=/no/such/pool"), NotFound, "/no/such/pool");
    assert_refused(blkring::open("volume:v?pool=mem:?size=4M"), InvalidInput, "not a blkring pool");
}
