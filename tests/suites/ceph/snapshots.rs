//! Both kinds of snapshot.

use std::time::{Duration, SystemTime};

use blkring::ErrorKind::{AlreadyExists, InvalidInput, NotFound, ReadOnly};
use blkring::ceph::{Request, SnapshotId};
use blkring_tests::conformance::PATIENCE;
use serde_json::{Value, json};

use crate::{Place, assert_refused, contents};

#[test]
#[ignore = "needs Ceph"]
fn a_pool_snapshot_is_read_and_rolled_back_to() {
    let (place, start) = (Place::pool("pool-snapshots"), SystemTime::now());
    let (object, later, long) = (place.object("data"), place.object("later"), "long".repeat(50));
    object.write_full(b"first").unwrap();
    let ours = place.pool.create_snapshot("ours").unwrap();
    assert!((start - Duration::from_secs(2)..SystemTime::now()).contains(&ours.created));
    object.write_full(b"second").unwrap();
    later.write_full(b"later").unwrap();
    assert_eq!(place.rados(&["--snap=ours", "get", "data", "-"]).lines().last(), Some("first"));
    place.rados(&["mksnap", &long]);
    let theirs = place.pool.snapshot(&long).unwrap();
    assert_eq!(place.pool.snapshots().unwrap(), [ours.clone(), theirs.clone()]);
    assert!(place.rados(&["lssnap"]).starts_with(&format!("{}\tours\t", ours.id.0)));

    let mut past = place.pool.try_clone().unwrap();
    past.set_read_snapshot(Some(ours.id));
    assert_eq!(contents(&past.object("data").unwrap()), b"first");
    assert_refused(past.object("data").unwrap().append(b"x"), ReadOnly, "\"data\"");
    let (mut queue, mut buffers) = (past.queue(2).unwrap(), past.buffers(2, 9).unwrap());
    queue.submit(Request::append("data", buffers.remove(0))).unwrap();
    queue.submit(Request::read("data", 0, buffers.remove(0))).unwrap();
    let mut next = || queue.wait(PATIENCE).then(|| queue.pop().unwrap()).unwrap();
    assert_eq!(next().result.unwrap_err().kind(), ReadOnly);
    assert_eq!(next().bytes(), b"first");
    past.set_read_snapshot(None);
    assert_eq!(contents(&past.object("data").unwrap()), b"second");

    object.rollback(ours.id).unwrap();
    later.rollback(ours.id).unwrap();
    assert_eq!(place.get("data"), b"first");
    assert_refused(later.stat(), NotFound, "later");

    assert_refused(place.pool.create_snapshot("ours"), AlreadyExists, "\"ours\"");
    assert_refused(place.pool.allocate_snapshot(), InvalidInput, "either");
    place.pool.remove_snapshot("ours").unwrap();
    assert_refused(place.pool.remove_snapshot("ours"), NotFound, "\"ours\"");
    assert_refused(place.pool.snapshot("ours"), NotFound, "\"ours\"");
    assert_eq!(place.pool.snapshots().unwrap(), [theirs]);
}

#[test]
#[ignore = "needs Ceph"]
fn self_managed_snapshots_keep_what_is_overwritten() {
    let (mut place, mut ids) = (Place::pool("own-snapshots"), Vec::new());
    for text in ["first", "second"] {
        place.object("data").write_full(text.as_bytes()).unwrap();
        ids.insert(0, place.pool.allocate_snapshot().unwrap());
        place.pool.set_write_snapshots(ids[0], &ids).unwrap();
    }
    place.pool.try_clone().unwrap().object("data").unwrap().write_full(b"third").unwrap();
    let clones = |place: &Place| -> Vec<Value> {
        let listing = place.rados(&["--format=json", "listsnaps", "data"]);
        let listing: Value = serde_json::from_str(&listing).unwrap();
        listing["clones"].as_array().unwrap().iter().map(|clone| clone["id"].clone()).collect()
    };
    assert_eq!(clones(&place), [json!(ids[1].0), json!(ids[0].0), json!("head")]);
    for (id, text) in [(Some(ids[1]), "first"), (Some(ids[0]), "second"), (None, "third")] {
        place.pool.set_read_snapshot(id);
        assert_eq!(contents(&place.object("data")), text.as_bytes());
    }
    place.object("data").rollback(ids[1]).unwrap();
    assert_eq!(place.get("data"), b"first");
    place.pool.release_snapshot(ids[1]).unwrap();
    crate::eventually(|| clones(&place) == [json!(ids[0].0), json!("head")]);

    assert_refused(place.pool.create_snapshot("any"), InvalidInput, "either");
    let [newer, older, zero, huge] = [ids[0], ids[1], SnapshotId(0), SnapshotId(u64::MAX)];
    for (newest, ids) in
        [(newer, &[older, newer][..]), (older, &[newer]), (newer, &[zero]), (huge, &[])]
    {
        assert_refused(place.pool.set_write_snapshots(newest, ids), InvalidInput, "newest");
    }
}
