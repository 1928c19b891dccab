//! Object data, extended attributes, listing and class methods.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use blkring::ErrorKind::{
    AlreadyExists, InvalidInput, NotFound, OutOfRange, Overflow, TooLarge, Unsupported,
};
use blkring::ceph::{Listing, Lock, Request, Target};
use blkring_tests::conformance::{TEST_TIMEOUT, pattern};

use crate::{Fixture, assert_refused, contents};

#[test]
#[ignore = "needs Ceph"]
fn the_rados_tool_sees_each_change() {
    let (fixture, start) = (Fixture::namespace("changes"), SystemTime::now());
    let object = fixture.object("data");
    object.write(2, b"cd").unwrap();
    object.append(b"efg").unwrap();
    assert_eq!(fixture.get("data"), b"\0\0cdefg");
    object.truncate(3).unwrap();
    object.truncate(5).unwrap();
    assert_eq!(fixture.get("data"), b"\0\0c\0\0");
    let before = fixture.pool.last_version();
    object.write_full(b"xy").unwrap();
    assert_eq!(fixture.get("data"), b"xy");

    let (after, stat) = (fixture.pool.last_version(), object.stat().unwrap());
    assert!(before < after);
    assert_eq!((stat.size, stat.version), (2, after));
    assert!((start - Duration::from_secs(2)..SystemTime::now()).contains(&stat.modified));

    object.remove().unwrap();
    assert_eq!(fixture.rados(&["ls"]), "");
    assert_refused(object.remove(), NotFound, "cannot remove the object \"data\"");
    assert_refused(object.stat(), NotFound, "\"data\"");
    assert_refused(object.read(0, &mut [0]), NotFound, "\"data\"");
    assert_refused(object.read(0, &mut []), NotFound, "\"data\"");
    assert_refused(object.write(1 << 40, b"x"), TooLarge, "\"data\"");
    assert_refused(object.write(u64::MAX, b"xy"), TooLarge, "\"data\"");
    assert_refused(object.write_full(&vec![0; 1 << 31]), TooLarge, "2 GiB");
}

#[test]
#[ignore = "needs Ceph"]
fn a_read_stops_at_the_end() {
    let (fixture, data) = (Fixture::namespace("reads"), pattern(1, 5_000_000));
    fixture.put("data", &data);
    let object = fixture.object("data");
    assert!(contents(&object) == data);
    let mut buffer = [7; 10];
    assert_eq!(object.read(4_999_996, &mut buffer).unwrap(), 4);
    assert_eq!(buffer[..], [&data[4_999_996..], &[7; 6]].concat());
    for offset in [5_000_000, u64::MAX] {
        assert_eq!(object.read(offset, &mut buffer).unwrap(), 0);
    }
    assert_eq!(object.read(0, &mut []).unwrap(), 0);
    object.write_full(b"").unwrap();
    assert_eq!(object.read(0, &mut buffer).unwrap(), 0);
}

#[test]
#[ignore = "needs Ceph"]
fn a_range_is_copied_even_onto_itself() {
    let (fixture, mut data) = (Fixture::namespace("copies"), pattern(2, 9_000_000));
    let (source, copy) = (fixture.object("source"), fixture.object("copy"));
    source.write_full(&data).unwrap();
    copy.copy_from(3, &source, 10, 8_900_000).unwrap();
    assert!(fixture.get("copy") == [&[0; 3], &data[10..8_900_010]].concat());
    for (to, from) in [(1000, 0), (0, 77)] {
        source.copy_from(to as u64, &source, from as u64, 8_900_000).unwrap();
        data.copy_within(from..from + 8_900_000, to);
        assert!(contents(&source) == data);
    }
    let version = copy.stat().unwrap().version;
    assert_refused(copy.copy_from(0, &source, 1, 9_000_000), OutOfRange, "\"source\"");
    assert_refused(copy.copy_from(u64::MAX, &source, 0, 2), Overflow, "overflows");
    assert_eq!(copy.stat().unwrap().version, version);
}

#[test]
#[ignore = "needs Ceph"]
fn xattrs_interoperate_with_the_rados_tool() {
    let (fixture, long) = (Fixture::namespace("attributes"), "long".repeat(5000));
    let object = fixture.object("data");
    assert_refused(object.xattr("ours"), NotFound, "\"data\"");
    assert_refused(object.xattrs(), NotFound, "\"data\"");
    object.set_xattr("ours", b"a\0b").unwrap();
    object.set_xattr("empty", b"").unwrap();
    assert_eq!(fixture.rados(&["getxattr", "data", "ours"]), "a\0b");
    fixture.rados(&["setxattr", "data", "theirs", &long]);

    let all = [("empty", ""), ("ours", "a\0b"), ("theirs", &long)];
    for (name, value) in all {
        assert_eq!(object.xattr(name).unwrap().unwrap(), value.as_bytes());
    }
    let all = all.map(|(name, value)| (name.into(), value.into()));
    assert_eq!(object.xattrs().unwrap(), BTreeMap::from(all));
    for _ in 0..2 {
        object.remove_xattr("ours").unwrap();
    }
    assert_eq!(object.xattr("ours").unwrap(), None);
    assert_eq!(fixture.rados(&["listxattr", "data"]), "empty\ntheirs\n");
}

#[test]
#[ignore = "needs Ceph"]
fn a_listing_has_every_object_of_its_namespace() {
    let fixture = Fixture::pool("listed");
    assert_eq!(fixture.pool.objects().unwrap().count(), 0);
    // More objects than librados fetches in one page.
    let mut queue = fixture.pool.queue(1100).unwrap();
    for (buffer, number) in fixture.pool.buffers(1100, 1).unwrap().into_iter().zip(0..) {
        queue.submit(Request::write_full(format!("{number}"), buffer)).unwrap();
    }
    while queue.wait(TEST_TIMEOUT) {
        queue.pop().unwrap().result.unwrap();
    }
    let mut other_namespace = fixture.pool.try_clone().unwrap();
    other_namespace.set_namespace("aside").unwrap();
    other_namespace.set_locator("key").unwrap();
    other_namespace.try_clone().unwrap().object("keyed").unwrap().write_full(b"found").unwrap();
    let get = ["--namespace=aside", "--object-locator", "key", "get", "keyed", "-"];
    assert_eq!(fixture.rados(&get), "found");
    other_namespace.set_locator("").unwrap();
    assert_refused(other_namespace.object("keyed").unwrap().stat(), NotFound, "keyed");

    let lines = |listing: Listing| -> BTreeSet<String> {
        let fields = listing.map(Result::unwrap).map(|it| [it.namespace, it.name, it.locator]);
        fields.map(|it| it.join("\t".as_ref()).to_str().unwrap().trim().to_owned()).collect()
    };
    let theirs = |words| fixture.rados(words).lines().map(|line| line.trim().to_owned()).collect();
    assert_eq!(lines(fixture.pool.objects().unwrap()), theirs(&["ls", "-"]));
    assert_eq!(lines(fixture.pool.all_objects().unwrap()), theirs(&["ls", "--all"]));
    assert_eq!(fixture.pool.all_objects().unwrap().count(), 1101);
    assert_eq!(lines(other_namespace.objects().unwrap()), ["aside\tkeyed\tkey".into()].into());
}

#[test]
#[ignore = "needs Ceph"]
fn a_name_need_not_be_utf_8() {
    let (fixture, name) = (Fixture::namespace("bytes"), OsStr::from_bytes(b"caf\xE9 /"));
    fixture.put(name, b"found");
    let listed = fixture.pool.objects().unwrap().next().unwrap().unwrap();
    assert_eq!(listed.name, name);
    assert_eq!(contents(&fixture.pool.object(listed.name).unwrap()), b"found");
}

#[test]
#[ignore = "needs Ceph"]
fn a_class_method_reads_or_writes() {
    let fixture = Fixture::namespace("classes");
    let object = fixture.object("data");
    object.call("hello", "record_hello", b"you").unwrap();
    assert_eq!(fixture.get("data"), b"Hello, you!");
    assert_refused(object.call("hello", "record_hello", b""), AlreadyExists, "hello.record_hello");
    let long = pattern(3, 1000);
    object.write_full(&long).unwrap();
    let output = object.call("hello", "replay", b"").unwrap();
    assert!(output.data == long && output.code == 0);
    assert_refused(object.call("hello", "absent", b""), Unsupported, "hello.absent");
    assert_refused(object.call("absent", "replay", b""), Unsupported, "absent.replay");
    assert_refused(object.call(&"x".repeat(256), "replay", b""), InvalidInput, "255");
}

#[test]
#[ignore = "needs Ceph"]
fn a_nul_is_refused_in_any_name() {
    const NAME: &str = "a\0b";
    let fixture = Fixture::namespace("nul");
    let (cluster, object) = (fixture.pool.cluster(), fixture.object("data"));
    let mut pool = fixture.pool.try_clone().unwrap();
    let results = [
        cluster.pool(NAME).map(drop),
        cluster.create_pool(NAME, None),
        cluster.remove_pool(NAME),
        cluster.command(Target::Monitors, NAME, b"").map(drop),
        cluster.command(Target::Monitor(NAME), "{}", b"").map(drop),
        cluster.command(Target::PlacementGroup(NAME), "{}", b"").map(drop),
        pool.set_namespace(NAME),
        pool.set_locator(NAME),
        pool.object(NAME).map(drop),
        pool.create_snapshot(NAME).map(drop),
        pool.snapshot(NAME).map(drop),
        pool.remove_snapshot(NAME),
        object.xattr(NAME).map(drop),
        object.set_xattr(NAME, b""),
        object.remove_xattr(NAME),
        object.call(NAME, "replay", b"").map(drop),
        object.call("hello", NAME, b"").map(drop),
        object.lock(&Lock::exclusive(NAME, "")),
        object.lock(&Lock::shared("lock", "", NAME)),
        object.lock(&Lock::exclusive("lock", "").description(NAME)),
        object.unlock(&Lock::exclusive("lock", NAME)),
        object.break_lock("lock", NAME, ""),
        object.lock_state(NAME).map(drop),
    ];
    for result in results {
        assert_refused(result, InvalidInput, r#""a\0b" contains a NUL"#);
    }
    assert_refused(pool.object(""), InvalidInput, "empty");
    assert_eq!(pool.objects().unwrap().count(), 0);
}
