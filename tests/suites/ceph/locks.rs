//! Advisory locks.

use std::time::Duration;

use blkring::ErrorKind::{AlreadyExists, Busy, InvalidInput, NotFound};
use blkring::ceph::Lock;
use serde_json::Value;

use crate::{Fixture, assert_refused, eventually};

/// What `rados lock info` reports for the lock `lock` on the object `data`.
fn info(fixture: &Fixture) -> Value {
    serde_json::from_str(&fixture.rados(&["lock", "info", "data", "lock"])).unwrap()
}

#[test]
#[ignore = "needs Ceph"]
fn an_exclusive_lock_has_one_holder() {
    let (fixture, other_client) =
        (Fixture::namespace("exclusive"), Fixture::namespace("exclusive"));
    let (ours, theirs) = (fixture.object("data"), other_client.object("data"));
    let lock = Lock::exclusive("lock", "cookie").description("words");
    assert_refused(ours.lock_state("lock"), NotFound, "\"data\"");
    ours.lock(&lock).unwrap();
    assert_refused(ours.lock(&lock), AlreadyExists, "cannot lock");
    assert_refused(theirs.lock(&lock), Busy, "cannot lock");
    assert_refused(theirs.lock(&Lock::shared("lock", "", "")), Busy, "cannot lock");
    assert_refused(theirs.unlock(&lock), NotFound, "cannot unlock");

    let (state, info) = (theirs.lock_state("lock").unwrap(), info(&fixture));
    let ([holder], listed) = (&state.holders[..], &info["lockers"][0]) else { panic!("{state:?}") };
    assert!(state.is_exclusive && info["type"] == "exclusive" && listed["description"] == "words");
    assert_eq!(holder.client, format!("client.{}", fixture.pool.cluster().client_id()));
    assert!(listed["name"] == holder.client && listed["cookie"] == holder.cookie);
    assert!(holder.address.ends_with(listed["addr"].as_str().unwrap()));

    assert_refused(theirs.break_lock("lock", "nobody", "cookie"), InvalidInput, "cannot break");
    assert_refused(theirs.break_lock("lock", &holder.client, "other"), NotFound, "cannot break");
    theirs.break_lock("lock", &holder.client, &holder.cookie).unwrap();
    assert_refused(ours.renew_lock(&lock), NotFound, "cannot renew");
    theirs.lock(&lock).unwrap();
    theirs.unlock(&lock).unwrap();
    assert_eq!(ours.lock_state("lock").unwrap().holders, []);
}

#[test]
#[ignore = "needs Ceph"]
fn a_shared_lock_has_all_holders_with_its_tag() {
    let (fixture, long) = (Fixture::namespace("shared"), "long".repeat(100));
    let object = fixture.object("data");
    let get = ["lock", "get", "data", "lock", "--lock-type", "shared", "--lock-tag", "tag"];
    fixture.rados(&[&get[..], &["--lock-cookie", "theirs"]].concat());
    for cookie in ["", &long] {
        object.lock(&Lock::shared("lock", cookie, "tag")).unwrap();
    }
    assert_refused(object.lock(&Lock::shared("lock", "late", "other")), Busy, "cannot lock");
    assert_refused(object.lock(&Lock::exclusive("lock", "late")), Busy, "cannot lock");

    let state = object.lock_state("lock").unwrap();
    let mut cookies = Vec::from_iter(state.holders.iter().map(|holder| &*holder.cookie));
    cookies.sort();
    assert_eq!(
        (state.is_exclusive, &*state.tag, cookies),
        (false, "tag", vec!["", &long, "theirs"])
    );
    assert_eq!(info(&fixture)["lockers"].as_array().unwrap().len(), 3);
}

#[test]
#[ignore = "needs Ceph"]
fn a_lock_expires_unless_renewed() {
    let fixture = Fixture::namespace("leases");
    let (object, lease) =
        (fixture.object("data"), |time| Lock::exclusive("lock", "").expires_after(time));
    let expiry = || info(&fixture)["lockers"][0]["expiration"].as_str().unwrap().to_owned();
    object.lock(&lease(Duration::from_secs(3600))).unwrap();
    let first = expiry();
    object.renew_lock(&lease(Duration::MAX)).unwrap();
    assert!(first < expiry());
    object.renew_lock(&lease(Duration::ZERO)).unwrap();
    eventually(|| object.lock_state("lock").unwrap().holders.is_empty());
    assert_refused(object.renew_lock(&lease(Duration::MAX)), NotFound, "cannot renew");
    object.lock(&Lock::exclusive("lock", "next")).unwrap();
}
