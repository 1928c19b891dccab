//! A request can be cancelled until the server has seen its first byte.

use std::sync::mpsc;
use std::time::Duration;

use blkring::{ErrorKind, Queue, Request};
use blkring_tests::conformance::{buffer_with, next_completion, pattern};
use blkring_tests::nbd::script::Script;

use crate::reconnect::{RECONNECT, connect};
use crate::{open, read, results};

fn next_failure(queue: &mut Queue) -> (u64, ErrorKind) {
    let completion = next_completion(queue);
    (completion.user_data, completion.result.unwrap_err().kind())
}

#[test]
fn requests_behind_a_partly_sent_write_are_withdrawn_but_that_one_is_finished() {
    let (resume, is_to_resume) = mpsc::channel();
    let script = Script::run(move |listener| {
        let mut peer = connect(&listener);
        is_to_resume.recv().unwrap();
        assert!(peer.answer(0).payload == pattern(1, 16 << 20));
        assert_eq!([peer.answer(0).offset, peer.answer(0).offset], [2, 5]);
        peer.read_to_end();
    });
    let device = open(&script.uri());
    let mut queue = device.queue(8).unwrap();
    let write = |id| Request::write(id, buffer_with(&device, b"data")).user_data(id);
    queue.submit(Request::write(0, buffer_with(&device, &pattern(1, 16 << 20)))).unwrap();
    (1..5).for_each(|id| queue.submit(write(id)).unwrap());
    queue.poll();
    assert!(queue.cancel(0) && !queue.poll());
    for id in [3, 4, 1] {
        assert!(queue.cancel(id));
        assert_eq!(next_failure(&mut queue), (id, ErrorKind::Aborted));
    }
    queue.submit(write(6).timeout(Duration::from_millis(20))).unwrap();
    queue.submit(write(5)).unwrap();
    assert_eq!(next_failure(&mut queue), (6, ErrorKind::TimedOut));
    resume.send(()).unwrap();
    assert_eq!(results(&mut queue), [Ok(0); 3]);
}

#[test]
fn a_cancelled_request_is_not_sent_again_after_a_reconnect() {
    let (resume, is_to_resume) = mpsc::channel();
    let script = Script::run(move |listener| {
        let mut peer = connect(&listener);
        (0..3).for_each(|_| drop(peer.request()));
        is_to_resume.recv().unwrap();
        drop(peer);
        is_to_resume.recv().unwrap();
        let mut peer = connect(&listener);
        assert_eq!(peer.answer(0).offset, 2);
        peer.read_to_end();
    });
    let device = open(&(script.uri() + RECONNECT));
    let mut queue = device.queue(4).unwrap();
    queue.submit(read(&device, 0, 512)).unwrap();
    queue.submit(read(&device, 1, 512).user_data(1)).unwrap();
    queue.submit(Request::write(2, buffer_with(&device, b"data")).user_data(2)).unwrap();
    queue.poll();
    // One is cancelled before the connection is lost, and one while there is none.
    assert!(queue.cancel(0) && !queue.poll());
    resume.send(()).unwrap();
    assert_eq!(next_failure(&mut queue), (0, ErrorKind::Aborted));
    assert!(queue.cancel(1));
    assert_eq!(next_failure(&mut queue), (1, ErrorKind::Aborted));
    resume.send(()).unwrap();
    assert_eq!(results(&mut queue), [Ok(0)]);
}
