//! Names, sizes and devices that are refused, each with its cause.

use blkring::ErrorKind::{
    AlreadyExists, InvalidInput, NotFound, PermissionDenied, ReadOnly, Unsupported,
};
use blkring::volume::{self, Access};

use crate::*;

#[test]
fn names() {
    let pool = new_pool(&ram(4 * MIB), CLUSTER);
    pool.create("v", MIB).unwrap();
    pool.create_snapshot("v", "s").unwrap();
    let (long, long_in_bytes) = ("x".repeat(256), "é".repeat(128));
    let reserved = ["a/b", "a@b", "a?b", "a\0b", "a\nb", "\u{7f}", "\u{85}"]
        .map(|name| (name, "reserved character"));
    for (name, cause) in [("", "empty"), (&long, "too long"), (&long_in_bytes, "too long")]
        .into_iter()
        .chain(reserved)
    {
        assert_refused(pool.create(name, MIB), InvalidInput, cause);
        assert_refused(pool.create_snapshot("v", name), InvalidInput, cause);
        assert_refused(pool.create_clone("v", "s", name), InvalidInput, cause);
        assert_refused(pool.remove(name), InvalidInput, cause);
    }
    for name in [&long[1..], "ünï côde", "..", "-", "a:b%c&d"] {
        pool.create(name, MIB).unwrap();
        assert_eq!(pool.volume(name).unwrap().name, name);
    }
    assert_refused(pool.create("v", MIB), AlreadyExists, "\"v\": a volume of that name");
    assert_refused(pool.create_clone("v", "s", "v"), AlreadyExists, "a volume of that name");
    assert_refused(
        pool.create_snapshot("v", "s"),
        AlreadyExists,
        "\"v@s\": a snapshot of that name",
    );
    assert_refused(pool.snapshots("s"), NotFound, "\"s\": no such volume");
    assert_refused(pool.roll_back("v", "t"), NotFound, "\"v@t\": no such snapshot");
    assert_refused(pool.open("w", Some("s"), Access::ReadOnly), NotFound, "no such volume");
}

#[test]
fn sizes() {
    let pool = new_pool(&ram(4 * MIB), CLUSTER);
    pool.create("v", MIB).unwrap();
    for (size_bytes, cause) in [(0, "zero"), (1000, "multiple of 512"), (u64::MAX, "too large")] {
        assert_refused(pool.create("w", size_bytes), InvalidInput, cause);
    }
    assert_refused(pool.resize("v", MIB - 512), PermissionDenied, "cannot shrink");
    assert_refused(pool.resize("v", (1 << 60) + 512), InvalidInput, "1 EiB");
    pool.resize("v", MIB).unwrap();
    assert_eq!(pool.volumes().unwrap().len(), 1);
}

#[test]
fn snapshots_and_read_only_volumes_refuse_writes() {
    let pool = new_pool(&ram(4 * MIB), CLUSTER);
    pool.create("v", MIB).unwrap();
    pool.create_snapshot("v", "s").unwrap();
    for (snapshot, access) in [(Some("s"), Access::ReadWrite), (None, Access::ReadOnly)] {
        assert_refused(
            pool.open("v", snapshot, access).unwrap().write_at(0, &[1; 512]),
            ReadOnly,
            "read-only",
        );
    }
}

#[test]
fn formatting() {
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
        assert_sound(&disk);
    }
    assert_refused(volume::open_device(ram(512)), InvalidInput, "not a blkring pool");
}

#[test]
fn a_device_has_one_pool_open() {
    let disk = ram(4 * MIB);
    let device = new_volume(&*new_pool(&disk, CLUSTER), "v", MIB);
    assert_refused(volume::open_device(disk.clone()), ErrorKind::Busy, "another owner");
    assert_refused(volume::check_device(&disk), ErrorKind::Busy, "another owner");
    drop(device);
    assert_sound(&disk);
}

#[test]
fn uris() {
    assert_refused(blkring::open("volume:v"), InvalidInput, "add ?pool=");
    assert_refused(blkring::open("volume:v?pol=x"), InvalidInput, "\"pool\"");
    assert_refused(blkring::open("volume:%ff?pool=x"), InvalidInput, "not UTF-8");
    assert_refused(blkring::open("volume:v?pool=/no/such/pool"), NotFound, "/no/such/pool");
    assert_refused(blkring::open("volume:v?pool=mem:?size=4M"), InvalidInput, "not a blkring pool");
}
