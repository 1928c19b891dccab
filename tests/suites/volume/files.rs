//! Pools in real files, opened by path and by `volume:` URI.

use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;
use std::{fs, thread};

use blkring::ErrorKind::{AlreadyExists, Busy, Corrupt, InvalidInput, NotFound, ReadOnly};
use blkring::volume;
use tempfile::TempDir;

use crate::queues::{pool_on_one_queue, snapshots_under_load};
use crate::*;

/// A new pool in a directory of its own.
pub(crate) fn pool_file(size_bytes: u64) -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = directory.path().join("my pool");
    volume::format(&path, options(Some(size_bytes), CLUSTER)).unwrap();
    (directory, path)
}

#[test]
fn conformance_and_load() {
    for query in ["", "?direct=on"] {
        let (_directory, path) = pool_file(256 * MIB);
        let pool = volume::open(format!("{}{query}", path.display())).unwrap();
        conforms(&*pool);
        snapshots_under_load(&*pool, 10);
        drop(pool);
        assert_eq!(volume::check(&path).unwrap().damage, []);
    }
}

/// All volumes share one backing queue here, so a sleeping thread's completions may be reaped by
/// another thread.
#[test]
fn conformance_and_load_on_one_shared_queue() {
    let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    file.as_file().set_len(256 * MIB).unwrap();
    let pool = pool_on_one_queue(blkring::open(file.path()).unwrap());
    conforms(&*pool);
    snapshots_under_load(&*pool, 10);
}

#[test]
fn uris_share_the_pool_and_closing_keeps_what_was_written() {
    let (directory, path) = pool_file(64 * MIB);
    let link = directory.path().join("link");
    symlink(&path, &link).unwrap();
    let open = |name: &str, pool: &PathBuf| {
        blkring::open(format!("volume:{name}?pool={}", pool.display()))
    };
    ["a", "b c"].iter().for_each(|name| volume::open(&path).unwrap().create(name, MIB).unwrap());

    let (a, b) = (open("a", &path).unwrap(), open("b%20c", &link).unwrap());
    put(&a, 0, 512, 1);
    volume::open(&link).unwrap().create_snapshot("a", "s").unwrap();
    put(&a, 0, 512, 2);
    put(&b, 0, 512, 3);
    assert_eq!((a.driver(), a.capacity()), ("volume", MIB));
    assert_refused(volume::check(&path), Busy, "another owner");
    drop((a, b));

    for (name, byte) in [("a@s", 1), ("a", 2), ("b c", 3)] {
        assert_holds(&open(name, &path).unwrap(), 0, 512, byte);
    }
    assert_refused(open("a@t", &path), NotFound, "no such snapshot");
    let read_only =
        blkring::open(format!("volume:a?pool={}&read-only=on", path.display())).unwrap();
    assert_refused(read_only.write_at(0, &[0; 512]), ReadOnly, "read-only");
}

#[test]
fn threads_that_open_and_close_one_pool_never_find_it_busy() {
    let (_directory, path) = pool_file(4 * MIB);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..20).for_each(|_| drop(volume::open(&path).unwrap())));
        }
    });
}

#[test]
fn an_open_pool_is_shared_only_with_the_same_read_only_setting() {
    let (_directory, path) = pool_file(4 * MIB);
    let [writable, read_only] = ["", "?read-only=on"].map(|key| format!("{}{key}", path.display()));
    for (first, second) in [(&writable, &read_only), (&read_only, &writable)] {
        let _pool = volume::open(first).unwrap();
        assert_refused(volume::open(second), Busy, "another owner");
        volume::open(first).unwrap();
    }
}

#[test]
fn the_file_is_sparse_and_shrinks_again() {
    let (_directory, path) = pool_file(1 << 30);
    let on_disk = || fs::metadata(&path).unwrap().blocks() * 512;
    let pool = volume::open(&path).unwrap();
    assert!(on_disk() < MIB);
    put(&new_volume(&*pool, "v", 1 << 40), 0, 16 * MIB, 1);
    assert!(on_disk() >= 16 * MIB);
    pool.remove("v").unwrap();
    assert!(on_disk() < MIB);
}

#[test]
fn checking_and_reading_never_write() {
    let (_directory, path) = pool_file(4 * MIB);
    fs::write(&path, fixture::FORMAT_1).unwrap();
    let modified = || fs::metadata(&path).unwrap().modified().unwrap();
    let before = modified();
    assert_eq!(volume::check(&path).unwrap().info.volumes, 3);
    assert_holds(&open(&*volume::open(&path).unwrap(), "copy"), 0, 8192, 1);
    let read_only = volume::open(format!("{}?read-only=on", path.display())).unwrap();
    assert_refused(read_only.create("new", MIB), ReadOnly, "read-only");
    assert!(modified() == before && fs::read(&path).unwrap() == fixture::FORMAT_1);
}

#[test]
fn formatting_does_not_damage_existing_files() {
    let (directory, path) = pool_file(4 * MIB);
    let (other, sized) = (directory.path().join("other"), options(Some(8 * MIB), CLUSTER));
    assert_refused(volume::format(&path, sized), AlreadyExists, "holds data");
    assert_refused(volume::format(&other, options(None, CLUSTER)), NotFound, "give a size");
    assert_refused(volume::format(&other, options(Some(MIB), 1000)), InvalidInput, "cluster size");
    assert!(!other.exists());

    fs::write(&other, "a letter").unwrap();
    assert_refused(volume::format(&other, sized), AlreadyExists, "holds data");
    assert_refused(volume::open(&other), InvalidInput, "not a blkring pool");
    assert_eq!(fs::read(&other).unwrap(), b"a letter");

    let (mut forced, pool) = (sized, volume::open(&path).unwrap());
    forced.force = true;
    pool.create("v", MIB).unwrap();
    assert_refused(volume::format(&path, forced), Busy, "another owner");
    drop(pool);
    let info = volume::format(&path, forced).unwrap();
    assert_eq!((info.size_bytes, info.volumes), (8 * MIB, 0));

    fs::File::options().write(true).open(&path).unwrap().set_len(4 * MIB).unwrap();
    assert_refused(
        volume::open(&path),
        Corrupt,
        "truncated: it has 4194304 bytes, and the pool needs 8388608",
    );
}
