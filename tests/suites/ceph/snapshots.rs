//! Pool snapshots and self-managed snapshots.

use std::time::{Duration, SystemTime};

use blkring::ErrorKind::{AlreadyExists, InvalidInput, NotFound, ReadOnly};
use blkring::ceph::{Request, SnapshotId};
use blkring_tests::conformance::TEST_TIMEOUT;
use serde_json::{Value, json};

use crate::{Fixture, assert_refused, contents};

#[test]
#[ignore = "needs Ceph"]
fn a_pool_snapshot_is_read_and_rolled_back_to() {
    let (fixture, start) = (Fixture::pool("pool-snapshots"), SystemTime::now());
    let (object, later, long) =
        (fixture.object("data"), fixture.object("later"), "long".repeat(50));
    object.write_full(b"first").unwrap();
    let ours = fixture.pool.create_snapshot("ours").unwrap();
    assert!((start - Duration::from_secs(2)..SystemTime::now()).contains(&ours.created));
    object.write_full(b"second").unwrap();
    later.write_full(b"later").unwrap();
    assert_eq!(fixture.rados(&["--snap=ours", "get", "data", "-"]).lines().last(), Some("first"));
    fixture.rados(&["mksnap", &long]);
    let theirs = fixture.pool.snapshot(&long).unwrap();
    assert_eq!(fixture.pool.snapshots().unwrap(), [ours.clone(), theirs.clone()]);
    assert!(fixture.rados(&["lssnap"]).starts_with(&format!("{}\tours\t", ours.id.0)));

    let mut snapshot_reader = fixture.pool.try_clone().unwrap();
    snapshot_reader.set_read_snapshot(Some(ours.id));
    assert_eq!(contents(&snapshot_reader.object("data").unwrap()), b"first");
    assert_refused(snapshot_reader.object("data").unwrap().append(b"x"), ReadOnly, "\"data\"");
    let (mut queue, mut buffers) =
        (snapshot_reader.queue(2).unwrap(), snapshot_reader.buffers(2, 9).unwrap());
    queue.submit(Request::append("data", buffers.remove(0))).unwrap();
    queue.submit(Request::read("data", 0, buffers.remove(0))).unwrap();
    let mut next = || queue.wait(TEST_TIMEOUT).then(|| queue.pop().unwrap()).unwrap();
    assert_eq!(next().result.unwrap_err().kind(), ReadOnly);
    assert_eq!(next().bytes(), b"first");
    snapshot_reader.set_read_snapshot(None);
    assert_eq!(contents(&snapshot_reader.object("data").unwrap()), b"second");

    object.rollback(ours.id).unwrap();
    later.rollback(ours.id).unwrap();
    assert_eq!(fixture.get("data"), b"first");
    assert_refused(later.stat(), NotFound, "later");

    assert_refused(fixture.pool.create_snapshot("ours"), AlreadyExists, "\"ours\"");
    assert_refused(fixture.pool.allocate_snapshot(), InvalidInput, "either");
    fixture.pool.remove_snapshot("ours").unwrap();
    assert_refused(fixture.pool.remove_snapshot("ours"), NotFound, "\"ours\"");
    assert_refused(fixture.pool.snapshot("ours"), NotFound, "\"ours\"");
    assert_eq!(fixture.pool.snapshots().unwrap(), [theirs]);
}

#[test]
#[ignore = "needs Ceph"]
fn self_managed_snapshots_keep_what_is_overwritten() {
    let (mut fixture, mut ids) = (Fixture::pool("own-snapshots"), Vec::new());
    for text in ["first", "second"] {
        fixture.object("data").write_full(text.as_bytes()).unwrap();
        ids.insert(0, fixture.pool.allocate_snapshot().unwrap());
        fixture.pool.set_write_snapshots(ids[0], &ids).unwrap();
    }
    fixture.pool.try_clone().unwrap().object("data").unwrap().write_full(b"third").unwrap();
    let clones = |fixture: &Fixture| -> Vec<Value> {
        let listing = fixture.rados(&["--format=json", "listsnaps", "data"]);
        let listing: Value = serde_json::from_str(&listing).unwrap();
        listing["clones"].as_array().unwrap().iter().map(|clone| clone["id"].clone()).collect()
    };
    assert_eq!(clones(&fixture), [json!(ids[1].0), json!(ids[0].0), json!("head")]);
    for (id, text) in [(Some(ids[1]), "first"), (Some(ids[0]), "second"), (None, "third")] {
        fixture.pool.set_read_snapshot(id);
        assert_eq!(contents(&fixture.object("data")), text.as_bytes());
    }
    fixture.object("data").rollback(ids[1]).unwrap();
    assert_eq!(fixture.get("data"), b"first");
    fixture.pool.release_snapshot(ids[1]).unwrap();
    crate::eventually(|| clones(&fixture) == [json!(ids[0].0), json!("head")]);

    assert_refused(fixture.pool.create_snapshot("any"), InvalidInput, "either");
    let [newer, older, zero, huge] = [ids[0], ids[1], SnapshotId(0), SnapshotId(u64::MAX)];
    for (newest, ids) in
        [(newer, &[older, newer][..]), (older, &[newer]), (newer, &[zero]), (huge, &[])]
    {
        assert_refused(fixture.pool.set_write_snapshots(newest, ids), InvalidInput, "newest");
    }
}
