//! `submit` never blocks, not even for a request beyond the size that the queue knows.

use std::sync::mpsc;
use std::thread;

use blkring::{AsyncQueue, ErrorKind, Request, Uri};
use blkring_tests::conformance::{TEST_TIMEOUT, Waiting};
use blkring_tests::virtio_model::Daemon;
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::process::Signal;

use crate::futures::spin_on;
use crate::gate::{Gate, Queues};
use crate::trace::{self, Trace, section};
use crate::{file_with, open_file};

#[test]
#[ignore = "needs strace; run tests/run"]
fn submitting_past_the_end_of_a_file_makes_no_system_call() {
    const NAMES: [&str; 3] = ["io_uring", "pread", "no disk"];
    if trace::argument().is_none() {
        let trace = Trace::of_this_test("");
        return NAMES.iter().for_each(|name| assert_eq!(trace.calls(name).total(), 0));
    }
    // A file that is on no disk has its size read by a worker thread, as one on NFS does.
    let (file, memfd) = (file_with(&[]), memfd_create("disk", MemfdFlags::CLOEXEC).unwrap());
    let in_memory = Uri::from_fd("file", memfd.try_clone().unwrap()).open().unwrap();
    let devices = [open_file(&file, ""), open_file(&file, "io-uring=off"), in_memory];
    let queues = devices.each_ref().map(|device| device.queue(2).unwrap());
    file.as_file().set_len(4096).unwrap();
    ftruncate(&memfd, 4096).unwrap();
    for (name, mut queue) in NAMES.into_iter().zip(queues) {
        let read =
            |offset| Request::read(offset, devices[0].buffer(4096).unwrap()).user_data(offset);
        let reads = [0, 4096].map(read);
        section(name, || reads.into_iter().for_each(|read| queue.submit(read).unwrap()));
        for done in [(); 2].map(|()| Waiting::Block.next(&mut queue)) {
            let expected = if done.user_data == 0 { Ok(0) } else { Err(ErrorKind::OutOfRange) };
            assert_eq!(done.result.map_err(|error| error.kind()), expected, "{name}");
        }
    }
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn submitting_past_the_end_does_not_wait_for_a_vhost_user_backend() {
    let daemon = Daemon::with_image(1 << 20, "");
    let device = blkring::open(daemon.uri("")).unwrap();
    let (mut queue, buffer) = (device.queue(1).unwrap(), device.buffer(512).unwrap());
    daemon.resize(2 << 20);
    daemon.signal(Signal::STOP);
    // If either call waited for the stopped daemon, it would give up, and refuse the request.
    queue.submit(Request::read(1 << 20, buffer)).unwrap();
    let has_completed = queue.poll();
    daemon.signal(Signal::CONT);
    assert!(!has_completed);
    assert_eq!(Waiting::Block.next(&mut queue).result, Ok(0));
}

#[test]
fn a_future_is_submitted_while_another_thread_is_stuck_in_a_poll() {
    let (gate, device) = Gate::device(Queues::One);
    let queue = AsyncQueue::new(device.queue(2).unwrap()).unwrap();
    // The driver's poll needs this lock.
    let stall = gate.state();
    let (sender, submitted) = mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                let mut flush = std::pin::pin!(queue.submit(Request::flush()));
                let idle = &mut std::task::Context::from_waker(std::task::Waker::noop());
                if flush.as_mut().poll(idle).is_pending() {
                    let another = queue.submit(Request::flush());
                    sender.send(()).unwrap();
                    assert_eq!((spin_on(flush).result, spin_on(another).result), (Ok(0), Ok(0)));
                }
            });
        }
        let outcome = submitted.recv_timeout(TEST_TIMEOUT);
        drop(stall);
        outcome.expect("both threads waited for the device");
    });
}
