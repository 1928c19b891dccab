//! Asynchronous I/O.

use std::time::Duration;

use blkring::ErrorKind::{InvalidInput, NotFound, TooLarge};
use blkring::ceph::{Completion, Full, Queue, Request};
use blkring::{Buffer, MAX_DEPTH};
use blkring_tests::conformance::{TEST_TIMEOUT, pattern};

use crate::{Fixture, assert_refused, is_readable};

fn buffer(fixture: &Fixture, bytes: &[u8]) -> Buffer {
    let mut buffer = fixture.pool.buffers(1, bytes.len()).unwrap().remove(0);
    buffer.copy_from_slice(bytes);
    buffer
}

fn next(queue: &mut Queue) -> Completion {
    assert!(queue.wait(TEST_TIMEOUT));
    queue.pop().unwrap()
}

/// Returns a function that runs one request at a time. If `polls` is set, it polls before it waits,
/// which makes the queue use a completion callback. Otherwise the queue needs none.
fn one_by_one(fixture: &Fixture, polls: bool) -> impl FnMut(Request) -> Completion {
    let mut queue = fixture.pool.queue(1).unwrap();
    move |request| {
        queue.submit(request).unwrap();
        if polls {
            queue.poll();
        }
        next(&mut queue)
    }
}

#[test]
#[ignore = "needs Ceph"]
fn each_request_type_works() {
    let fixture = Fixture::namespace("requests");
    for mut run in [false, true].map(|polls| one_by_one(&fixture, polls)) {
        assert_eq!(run(Request::write("data", 1, buffer(&fixture, b"bc"))).result, Ok(0));
        assert_eq!(run(Request::append("data", buffer(&fixture, b"de"))).result, Ok(0));
        assert_eq!(fixture.get("data"), b"\0bcde");
        assert_eq!(run(Request::stat("data")).stat(), Some(fixture.object("data").stat().unwrap()));

        let read = run(Request::read("data", 2, buffer(&fixture, b".....")).user_data(7));
        assert_eq!(
            (read.user_data, read.result, read.bytes(), read.stat()),
            (7, Ok(3), &b"cde"[..], None)
        );
        let mut reused = read.into_buffer().unwrap();
        assert_eq!(&*reused, b"cde..");
        reused.set_len(0);
        let mut reused = run(Request::read("data", 0, reused)).into_buffer().unwrap();
        reused.set_len(5);
        assert_eq!(&*reused, b"cde..", "an empty read has overrun its buffer");
        let beyond = run(Request::read("data", 5, reused));
        assert_eq!((beyond.result, beyond.bytes()), (Ok(0), &[][..]));

        let (large, device) = (pattern(1, 5_000_000), blkring::open("mem:").unwrap());
        assert_eq!(run(Request::write_full("data", buffer(&fixture, &large))).result, Ok(0));
        assert!(fixture.get("data") == large);
        assert!(run(Request::read("data", 0, device.buffer(6_000_000).unwrap())).bytes() == large);
        assert_eq!(run(Request::write_full("data", buffer(&fixture, b""))).result, Ok(0));
        assert_eq!(fixture.get("data"), b"");
        assert_eq!(run(Request::remove("data")).result, Ok(0));
        assert_eq!(run(Request::flush()).result, Ok(0));
        assert_eq!(fixture.rados(&["ls"]), "");
    }
}

#[test]
#[ignore = "needs Ceph"]
fn a_failed_request_returns_its_buffer() {
    let fixture = Fixture::namespace("failures");
    for mut run in [false, true].map(|polls| one_by_one(&fixture, polls)) {
        let kept = || buffer(&fixture, b"kept");
        for (request, kind, message) in [
            (Request::read("absent", 0, kept()), NotFound, ""),
            (Request::write("far", 1 << 40, kept()), TooLarge, ""),
            (Request::append("a\0b", kept()), InvalidInput, "NUL"),
            (Request::write_full("", kept()), InvalidInput, "empty"),
        ] {
            let completion = run(request);
            assert_refused(completion.result.map_err(Into::into), kind, message);
            assert_eq!(&*completion.into_buffer().unwrap(), b"kept");
        }
        let missing = run(Request::stat("absent"));
        assert_eq!((missing.result.unwrap_err().kind(), missing.stat()), (NotFound, None));
    }
    for depth in [0, MAX_DEPTH + 1] {
        assert_refused(fixture.pool.queue(depth), InvalidInput, "depth");
    }
}

#[test]
#[ignore = "needs Ceph"]
fn appends_keep_their_order_and_a_flush_follows_them() {
    let fixture = Fixture::namespace("order");
    let mut queue = fixture.pool.queue(201).unwrap();
    for number in 0..200 {
        let object = ["even", "odd"][usize::from(number % 2)];
        queue.submit(Request::append(object, buffer(&fixture, &[number]))).unwrap();
    }
    queue.submit(Request::flush().user_data(1)).unwrap();
    let Full(refused) = queue.submit(Request::stat("odd")).unwrap_err();
    assert_eq!((queue.outstanding(), queue.depth()), (201, 201));
    for expected in [0; 200].into_iter().chain([1]) {
        let completion = next(&mut queue);
        assert_eq!((completion.user_data, completion.result), (expected, Ok(0)));
    }
    assert!(!queue.wait(Duration::MAX) && queue.pop().is_none());
    queue.submit(refused).unwrap();
    assert_eq!(next(&mut queue).stat().unwrap().size, 100);
    assert_eq!(fixture.get("odd"), Vec::from_iter((1..200).step_by(2)));
}

#[test]
#[ignore = "needs Ceph"]
fn each_way_of_waiting_gets_every_completion_once() {
    let (fixture, data) = (Fixture::namespace("waiting"), pattern(2, 300 * 512));
    fixture.put("data", &data);
    let wait_methods: [fn(&mut Queue); 3] = [
        |queue| assert!(queue.wait(TEST_TIMEOUT)),
        |queue| {
            while !queue.poll() {
                std::thread::yield_now();
            }
        },
        |queue| {
            queue.poll();
            assert!(is_readable(queue.completion_fd().unwrap(), TEST_TIMEOUT) && queue.poll());
        },
    ];
    for wait in wait_methods {
        let (mut queue, mut idle) =
            (fixture.pool.queue(8).unwrap(), fixture.pool.buffers(8, 512).unwrap());
        let (mut blocks, mut seen) = (0..300, Vec::new());
        while seen.len() < 300 {
            for (buffer, block) in idle.drain(..).zip(&mut blocks) {
                queue.submit(Request::read("data", block * 512, buffer).user_data(block)).unwrap();
            }
            wait(&mut queue);
            while let Some(completion) = queue.pop() {
                assert!(completion.bytes() == &data[completion.user_data as usize * 512..][..512]);
                seen.push(completion.user_data);
                idle.extend(completion.into_buffer());
            }
        }
        seen.sort();
        assert_eq!(seen, Vec::from_iter(0..300));
        assert!(!is_readable(queue.completion_fd().unwrap(), Duration::ZERO));
    }
}

#[test]
#[ignore = "needs Ceph"]
fn a_queue_is_dropped_in_flight_as_the_last_user_of_its_cluster() {
    let (observer, data) = (Fixture::namespace("dropped"), pattern(3, 256 << 10));
    observer.object("data").write_full(&data).unwrap();
    for round in 0..10 {
        let fixture = Fixture::namespace("dropped");
        let mut queue = fixture.pool.queue(64).unwrap();
        for target in fixture.pool.buffers(16, data.len()).unwrap() {
            queue.submit(Request::read("data", 0, target)).unwrap();
            queue.submit(Request::write_full("data", buffer(&fixture, &data))).unwrap();
            queue.submit(Request::stat("data")).unwrap();
            queue.submit(Request::flush()).unwrap();
        }
        drop(fixture);
        for _ in 0..round * 5 {
            next(&mut queue).result.unwrap();
        }
        queue.poll();
        // Dropping the queue unmaps the buffers' pages, so a late transfer would crash.
        std::thread::spawn(|| drop(queue)).join().unwrap();
    }
    assert!(observer.get("data") == data);
}

#[test]
#[ignore = "needs Ceph"]
fn next_completion_and_shutdown_finish_staged_requests() {
    let fixture = Fixture::namespace("shutdown");
    let mut queue = fixture.pool.queue(8).unwrap();
    assert!(queue.next_completion(Duration::MAX).unwrap().is_none());
    for number in 0..8 {
        queue.submit(Request::append("data", buffer(&fixture, &[number]))).unwrap();
    }
    assert_eq!(queue.next_completion(TEST_TIMEOUT).unwrap().unwrap().result, Ok(0));
    queue.submit(Request::append("data", buffer(&fixture, &[8]))).unwrap();
    let shutdown = queue.shutdown(TEST_TIMEOUT);
    assert!(shutdown.is_quiesced);
    assert_eq!(Vec::from_iter(shutdown.completions.iter().map(|it| it.result)), [Ok(0); 8]);
    assert_eq!(fixture.get("data"), Vec::from_iter(0..9));
}
