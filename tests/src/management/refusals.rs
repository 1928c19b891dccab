//! Names, sizes and writes that must be refused, each with an error that names the cause.

use blkring::ErrorKind::{AlreadyExists, InvalidInput, NotFound, PermissionDenied, ReadOnly};
use blkring::volume::{Access, Pool};

use super::{MIB, assert_refused};

fn create_volume_and_snapshot(pool: &dyn Pool) {
    pool.create("v", MIB).unwrap();
    pool.create_snapshot("v", "s").unwrap();
}

pub(super) fn names(pool: &dyn Pool) {
    create_volume_and_snapshot(pool);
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
        assert_refused(pool.open("v", Some(name), Access::ReadOnly), InvalidInput, cause);
        assert_refused(pool.remove(name), InvalidInput, cause);
    }
    for name in [&long[1..], "ünï côde", "..", "-", "a:b%c&d"] {
        pool.create(name, MIB).unwrap();
        assert_eq!(pool.volume(name).unwrap().name, name);
    }
}

pub(super) fn taken_and_missing_names(pool: &dyn Pool) {
    create_volume_and_snapshot(pool);
    assert_refused(pool.create("v", MIB), AlreadyExists, "\"v\": a volume of that name");
    assert_refused(pool.create_clone("v", "s", "v"), AlreadyExists, "a volume of that name");
    let again = pool.create_snapshot("v", "s");
    assert_refused(again, AlreadyExists, "\"v@s\": a snapshot of that name");

    for outcome in [
        pool.volume("w").map(drop),
        pool.snapshots("w").map(drop),
        pool.open("w", None, Access::ReadWrite).map(drop),
        pool.resize("w", MIB),
        pool.remove("w"),
    ] {
        assert_refused(outcome, NotFound, "\"w\": no such volume");
    }
    assert_refused(pool.create_snapshot("w", "s"), NotFound, "no such volume");
    for (volume, cause) in [("w", "no such volume"), ("v", "no such snapshot")] {
        let named = format!("\"{volume}@t\": {cause}");
        assert_refused(pool.open(volume, Some("t"), Access::ReadOnly), NotFound, &named);
        assert_refused(pool.roll_back(volume, "t"), NotFound, &named);
        assert_refused(pool.remove_snapshot(volume, "t"), NotFound, &named);
        assert_refused(pool.create_clone(volume, "t", "clone"), NotFound, cause);
    }
}

pub(super) fn sizes(pool: &dyn Pool) {
    pool.create("v", MIB).unwrap();
    for (size_bytes, cause) in [(0, "zero"), (1000, "multiple of 512"), (u64::MAX, "too large")] {
        assert_refused(pool.create("w", size_bytes), InvalidInput, cause);
    }
    assert_refused(pool.resize("v", MIB - 512), PermissionDenied, "cannot shrink");
    assert_eq!(pool.resize("v", MIB - 512).map_err(|error| error.errno()), Err(libc::EPERM));
    assert_refused(pool.resize("v", (1 << 60) + 512), InvalidInput, "1 EiB");
    pool.resize("v", MIB).unwrap();
    assert_eq!(pool.volumes().unwrap().len(), 1);
}

pub(super) fn writes_to_read_only_devices(pool: &dyn Pool) {
    create_volume_and_snapshot(pool);
    for (snapshot, access) in [(Some("s"), Access::ReadWrite), (None, Access::ReadOnly)] {
        let device = pool.open("v", snapshot, access).unwrap();
        assert_refused(device.write_at(0, &[1; 512]), ReadOnly, "read-only");
    }
}
