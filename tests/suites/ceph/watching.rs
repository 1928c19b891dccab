//! Watch and notify.

use std::thread;
use std::time::Duration;

use blkring::ErrorKind::{Gone, NotFound};
use blkring::ceph::Reply;
use blkring_tests::conformance::{PATIENCE, pattern};

use crate::{Place, assert_refused, is_readable};

/// The answers, sorted.
fn payloads(replies: Vec<Reply>) -> Vec<Option<Vec<u8>>> {
    let mut payloads = Vec::from_iter(replies.into_iter().map(|reply| reply.payload));
    payloads.sort();
    payloads
}

#[test]
#[ignore = "needs Ceph"]
fn every_watch_answers_or_is_named() {
    let (place, sender) = (Place::namespace("answers"), Place::namespace("answers"));
    let (object, payload) = (place.object("bell"), pattern(1, 100_000));
    assert_refused(object.watch(None), NotFound, "cannot watch the object \"bell\"");
    assert_refused(object.notify(b"", PATIENCE), NotFound, "\"bell\"");
    object.write_full(b"").unwrap();
    assert_eq!(object.notify(b"", PATIENCE).unwrap(), []);

    let [mut first, mut second] = [None, Some(PATIENCE)].map(|it| object.watch(it).unwrap());
    assert!(first.receive(Duration::from_millis(1)).unwrap().is_none());
    let replies = thread::scope(|scope| {
        let sending = scope.spawn(|| sender.object("bell").notify(&payload, PATIENCE));
        let notification = first.receive(PATIENCE).unwrap().unwrap();
        assert!(notification.payload() == payload);
        assert_eq!(notification.sender(), sender.pool.cluster().client_id());
        notification.reply(b"heard").unwrap();
        assert!(is_readable(second.ready_fd().unwrap(), PATIENCE));
        drop(second.receive(Duration::ZERO).unwrap().unwrap());
        assert!(!is_readable(second.ready_fd().unwrap(), Duration::ZERO));
        sending.join().unwrap().unwrap()
    });
    assert!(replies.iter().all(|reply| reply.watcher == place.pool.cluster().client_id()));
    assert_eq!(payloads(replies), [Some(vec![]), Some(b"heard".to_vec())]);

    drop(second);
    assert_eq!(payloads(object.notify(b"late", Duration::ZERO).unwrap()), [None]);
    // A notification outlives its watch, and that the pool that it came from.
    drop(place);
    let late = first.receive(PATIENCE).unwrap().unwrap();
    drop(first);
    assert_eq!(late.payload(), b"late");
}

#[test]
#[ignore = "needs Ceph"]
fn the_tool_notifies_and_sees_the_watch() {
    let place = Place::namespace("notified");
    place.put("bell", b"");
    let mut watch = place.object("bell").watch(None).unwrap();
    let client = format!("client.{} ", place.pool.cluster().client_id());
    assert!(place.rados(&["listwatchers", "bell"]).contains(&client));
    thread::scope(|scope| {
        let tool = scope.spawn(|| place.rados(&["notify", "bell", "ring"]));
        let notification = watch.receive(PATIENCE).unwrap().unwrap();
        // The tool puts the length in front.
        assert_eq!(notification.payload(), b"\x04\0\0\0ring");
        notification.reply(b"heard").unwrap();
        assert!(tool.join().unwrap().contains("heard"));
    });
    drop(watch);
    assert_eq!(place.rados(&["listwatchers", "bell"]), "");
}

#[test]
#[ignore = "needs Ceph"]
fn removing_the_object_breaks_its_watch() {
    let place = Place::namespace("broken");
    let object = place.object("bell");
    object.write_full(b"").unwrap();
    let mut watch = object.watch(None).unwrap();
    object.remove().unwrap();
    for _ in 0..2 {
        assert_refused(watch.receive(PATIENCE), Gone, "make a new watch");
    }
}
