//! Watch and notify.

use std::thread;
use std::time::Duration;

use blkring::ErrorKind::{Gone, NotFound};
use blkring::ceph::Reply;
use blkring_tests::conformance::{TEST_TIMEOUT, pattern};

use crate::{Fixture, assert_refused, is_readable};

/// The payloads of the replies, sorted.
fn payloads(replies: Vec<Reply>) -> Vec<Option<Vec<u8>>> {
    let mut payloads = Vec::from_iter(replies.into_iter().map(|reply| reply.payload));
    payloads.sort();
    payloads
}

#[test]
#[ignore = "needs Ceph"]
fn notify_reports_each_watchers_reply_or_timeout() {
    let (fixture, sender) = (Fixture::namespace("answers"), Fixture::namespace("answers"));
    let (object, payload) = (fixture.object("watched"), pattern(1, 100_000));
    assert_refused(object.watch(None), NotFound, "cannot watch the object \"watched\"");
    assert_refused(object.notify(b"", TEST_TIMEOUT), NotFound, "\"watched\"");
    object.write_full(b"").unwrap();
    assert_eq!(object.notify(b"", TEST_TIMEOUT).unwrap(), []);

    let [mut first, mut second] = [None, Some(TEST_TIMEOUT)].map(|it| object.watch(it).unwrap());
    assert!(first.receive(Duration::from_millis(1)).unwrap().is_none());
    let replies = thread::scope(|scope| {
        let sending = scope.spawn(|| sender.object("watched").notify(&payload, TEST_TIMEOUT));
        let notification = first.receive(TEST_TIMEOUT).unwrap().unwrap();
        assert!(notification.payload() == payload);
        assert_eq!(notification.sender(), sender.pool.cluster().client_id());
        notification.reply(b"reply").unwrap();
        assert!(is_readable(second.ready_fd().unwrap(), TEST_TIMEOUT));
        drop(second.receive(Duration::ZERO).unwrap().unwrap());
        assert!(!is_readable(second.ready_fd().unwrap(), Duration::ZERO));
        sending.join().unwrap().unwrap()
    });
    assert!(replies.iter().all(|reply| reply.watcher == fixture.pool.cluster().client_id()));
    assert_eq!(payloads(replies), [Some(vec![]), Some(b"reply".to_vec())]);

    drop(second);
    assert_eq!(payloads(object.notify(b"late", Duration::ZERO).unwrap()), [None]);
    // A notification may outlive its watch, and a watch may outlive its pool handle.
    drop(fixture);
    let late = first.receive(TEST_TIMEOUT).unwrap().unwrap();
    drop(first);
    assert_eq!(late.payload(), b"late");
}

#[test]
#[ignore = "needs Ceph"]
fn the_rados_tool_notifies_and_sees_the_watch() {
    let fixture = Fixture::namespace("notified");
    fixture.put("watched", b"");
    let mut watch = fixture.object("watched").watch(None).unwrap();
    let client = format!("client.{} ", fixture.pool.cluster().client_id());
    assert!(fixture.rados(&["listwatchers", "watched"]).contains(&client));
    thread::scope(|scope| {
        let tool = scope.spawn(|| fixture.rados(&["notify", "watched", "ping"]));
        let notification = watch.receive(TEST_TIMEOUT).unwrap().unwrap();
        // `rados notify` prefixes the payload with its length.
        assert_eq!(notification.payload(), b"\x04\0\0\0ping");
        notification.reply(b"reply").unwrap();
        assert!(tool.join().unwrap().contains("reply"));
    });
    drop(watch);
    assert_eq!(fixture.rados(&["listwatchers", "watched"]), "");
}

#[test]
#[ignore = "needs Ceph"]
fn removing_the_object_breaks_its_watch() {
    let fixture = Fixture::namespace("broken");
    let object = fixture.object("watched");
    object.write_full(b"").unwrap();
    let mut watch = object.watch(None).unwrap();
    object.remove().unwrap();
    for _ in 0..2 {
        assert_refused(watch.receive(TEST_TIMEOUT), Gone, "make a new watch");
    }
}
