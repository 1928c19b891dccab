//! Cancellation and deadlines, in every way of waiting.

use std::time::Duration;

use blkring::{AsyncQueue, Completion, ErrorKind, QueueSet, Request};
use blkring_tests::conformance::Waiting;

use crate::futures::spin_on;
use crate::gate::{Gate, Queues};
use crate::trace::{self, Trace, section};
use crate::{runtime, set};

fn kind_of(completion: &Completion) -> Option<ErrorKind> {
    completion.result.err().map(|error| error.kind())
}

/// A late wake-up looks like a slow machine, so this reads the length of each sleep from the trace.
#[test]
#[ignore = "needs strace; run tests/run"]
fn every_way_of_waiting_wakes_for_the_deadline() {
    const TIMEOUT: Duration = Duration::from_millis(50);
    const ROUNDS: usize = 3;
    const WAYS: [&str; 9] = [
        "queue Block",
        "queue CompletionFd",
        "set Block",
        "set CompletionFd",
        "execute",
        "thread",
        "thread backlog",
        "tokio",
        "tokio backlog",
    ];
    if trace::argument().is_none() {
        let trace = Trace::of_this_test("");
        for way in WAYS {
            // A sleep until the next tick is 200 ms. There may be none if the machine is so slow
            // that each deadline passes first, and then there is no longer one either.
            let (short, long): (Vec<_>, Vec<_>) =
                trace.sleeps(way).into_iter().partition(|sleep| *sleep <= TIMEOUT);
            assert!(long.is_empty() || !short.is_empty(), "{way}: {long:?}");
        }
        return;
    }
    let (gate, device) = Gate::device(Queues::One);
    gate.close();
    let check = |way: &str, wait: &mut dyn FnMut(Request) -> Completion| {
        section(way, || {
            for _ in 0..ROUNDS {
                let done = wait(Request::flush().user_data(7).timeout(TIMEOUT));
                assert_eq!(
                    (done.user_data, kind_of(&done)),
                    (7, Some(ErrorKind::TimedOut)),
                    "{way}"
                );
            }
        });
    };
    for waiting in [Waiting::Block, Waiting::CompletionFd] {
        let mut queue = device.queue(1).unwrap();
        check(&format!("queue {waiting:?}"), &mut |request| {
            queue.submit(request).unwrap();
            waiting.next(&mut queue)
        });
        drop(queue);
        let mut queues = QueueSet::new().unwrap();
        let id = queues.add(&device, 1).unwrap();
        check(&format!("set {waiting:?}"), &mut |request| {
            queues.submit(id, request).unwrap();
            set::next(&mut queues, waiting).1
        });
    }
    check("execute", &mut |request| device.execute(request).unwrap());

    let queue = AsyncQueue::new(device.queue(1).unwrap()).unwrap();
    check("thread", &mut |request| spin_on(queue.submit(request)));
    let blocker = queue.submit(Request::flush());
    check("thread backlog", &mut |request| spin_on(queue.submit(request)));
    drop((blocker, queue));

    let runtime = runtime();
    let queue =
        runtime.block_on(async { AsyncQueue::with_tokio(device.queue(1).unwrap()) }).unwrap();
    check("tokio", &mut |request| runtime.block_on(queue.submit(request)));
    let _blocker = queue.submit(Request::flush());
    check("tokio backlog", &mut |request| runtime.block_on(queue.submit(request)));
}

#[test]
fn a_cancelled_future_returns_its_buffer() {
    let (gate, device) = Gate::device(Queues::One);
    let queue = AsyncQueue::new(device.queue(1).unwrap()).unwrap();
    let read = |user_data| {
        queue.submit(Request::read(0, device.buffer(512).unwrap()).user_data(user_data))
    };
    gate.close();
    let [in_flight, waiting, last] = [1, 2, 3].map(read);
    for (future, user_data) in [(waiting, 2), (in_flight, 1)] {
        assert!(future.cancel());
        let done = spin_on(future);
        assert_eq!((done.user_data, kind_of(&done)), (user_data, Some(ErrorKind::Aborted)));
        assert!(done.into_buffer().is_some());
    }
    gate.open();
    assert_eq!((spin_on(last).result, gate.state().arrivals), (Ok(0), 2));
}

#[test]
fn a_set_cancels_only_on_the_queue_that_is_named() {
    let ((gate, device), mut queues) = (Gate::device(Queues::Cheap), QueueSet::new().unwrap());
    gate.close();
    let ids = [(); 2].map(|()| queues.add(&device, 1).unwrap());
    ids.into_iter().for_each(|id| queues.submit(id, Request::flush().user_data(5)).unwrap());
    assert!(!queues.poll() && !queues.cancel(ids[1], 6) && queues.cancel(ids[1], 5));
    let (id, done) = set::next(&mut queues, Waiting::Block);
    assert_eq!((id, kind_of(&done)), (ids[1], Some(ErrorKind::Aborted)));
    gate.open();
    assert_eq!(set::next(&mut queues, Waiting::Block).1.result, Ok(0));
}
