//! Counters and the commands of completions, through the trait that all queues share.

use std::time::Duration;

use blkring::backend::{heap_slots, now};
use blkring::devices::NullDevice;
use blkring::{BlockQueue, Flags, Request};

use crate::scripted::buffer;

fn check(queue: &mut impl BlockQueue) {
    let requests = [
        Request::read(512, buffer(1024)),
        Request::write(4096, buffer(512)).flags(Flags::FUA),
        Request::write_zeroes(0, 8192),
        Request::flush(),
        Request::read(queue.limits().capacity, buffer(512)),
        Request::write(0, buffer(512)).timeout(Duration::ZERO),
        Request::read(0, buffer(512)),
    ];
    let commands = requests.each_ref().map(Request::command);
    for (id, request) in (0..).zip(requests) {
        queue.submit(request.user_data(id)).unwrap();
    }
    assert_eq!((queue.outstanding(), queue.depth(), queue.counters().bytes_read), (7, 8, 0));
    assert!(queue.cancel(6) && queue.poll());
    let counters = queue.counters();
    assert_eq!((counters.requests, counters.errors, counters.timeouts), (7, 3, 1));
    assert_eq!((counters.bytes_read, counters.bytes_written), (1024, 512));
    while let Some(completion) = queue.pop() {
        assert_eq!(completion.command(), commands[completion.user_data as usize]);
    }
    assert_eq!((queue.outstanding(), queue.counters()), (0, counters));
}

#[test]
fn the_same_code_runs_on_the_queues_of_the_core_and_of_linux() {
    let mut core = blkring_core::Queue::new(NullDevice::new(1 << 20), heap_slots(8)).unwrap();
    core.set_clock(&now);
    check(&mut core);
    check(&mut blkring::open("mem:").unwrap().queue(8).unwrap());
}
