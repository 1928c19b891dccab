//! Many queues in one thread.

use std::time::{Duration, Instant};

use blkring::{Completion, Device, ErrorKind, QueueId, QueueSet, Request, Uri};
use blkring_tests::allocations;
use blkring_tests::conformance::{TEST_TIMEOUT, Waiting, assert_holds, buffer_with, pattern};
use blkring_tests::nbd::Server;
use blkring_tests::virtio_model::Daemon;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::gate::{Gate, Queues};
use crate::trace::{self, Trace, section};
use crate::{count_in_proc, file_with, open_file};

#[global_allocator]
static ALLOCATOR: allocations::Counting = allocations::Counting;

fn becomes_readable(set: &mut QueueSet, timeout: Duration) -> bool {
    let (fd, timeout) = (set.completion_fd(), Timespec::try_from(timeout).unwrap());
    let wait = || poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout));
    rustix::io::retry_on_intr(wait).unwrap() != 0
}

pub(crate) fn next(set: &mut QueueSet, waiting: Waiting) -> (QueueId, Completion) {
    let start = Instant::now();
    loop {
        set.poll();
        if let Some(done) = set.pop() {
            return done;
        }
        assert!(start.elapsed() < TEST_TIMEOUT, "no completion came by {waiting:?}");
        match waiting {
            Waiting::Poll => std::thread::yield_now(),
            Waiting::Block => assert!(set.wait(TEST_TIMEOUT)),
            Waiting::CompletionFd => assert!(becomes_readable(set, TEST_TIMEOUT)),
        }
    }
}

/// Writes, flushes and reads back other data on each queue, in each way of waiting.
fn check_mix(set: &mut QueueSet, devices: &[Device], ids: &[QueueId]) {
    for (round, waiting) in (0..).zip(Waiting::ALL) {
        let data = |id: QueueId| pattern(round * 100 + id.index() as u64, 256 << 10);
        for step in 0..3 {
            for (device, &id) in devices.iter().zip(ids) {
                let request = match step {
                    0 => Request::write(4096, buffer_with(device, &data(id))),
                    1 => Request::flush(),
                    _ => Request::read(4096, device.buffer(256 << 10).unwrap()),
                };
                set.submit(id, request.user_data(id.index() as u64)).unwrap();
            }
            for _ in ids {
                let (id, done) = next(set, waiting);
                assert_eq!((done.user_data, done.result), (id.index() as u64, Ok(0)));
                assert!(
                    done.bytes().is_none_or(|bytes| bytes == data(id)),
                    "{id:?} by {waiting:?}"
                );
            }
            assert!(set.next_completion(Duration::MAX).unwrap().is_none());
        }
    }
}

fn stripe_of(files: &[tempfile::NamedTempFile]) -> Device {
    let [first, second] = [0, 1].map(|index| files[index].path().display());
    blkring::open(format!("stripe:?device={first}&device={second}&chunk=64k")).unwrap()
}

#[test]
#[ignore = "needs nbdkit and qemu-storage-daemon; run tests/run"]
fn a_set_carries_any_mix_of_backends() {
    let files = [(); 6].map(|()| file_with(&vec![0; 1 << 20]));
    let (server, daemon) = (Server::nbdkit(&["memory", "1M"]), Daemon::with_image(1 << 20, ""));
    let disk = file_with(&[]);
    disk.as_file().set_len(64 << 20).unwrap();
    blkring::volume::format_device(&open_file(&disk, ""), Default::default()).unwrap();
    let pool = blkring::volume::open_device(open_file(&disk, "")).unwrap();
    pool.create("volume", 1 << 20).unwrap();
    let devices = [
        open_file(&files[0], ""),
        open_file(&files[1], "direct=on"),
        open_file(&files[2], "io-uring=off"),
        stripe_of(&files[3..]),
        pool.open("volume", None, blkring::volume::Access::ReadWrite).unwrap(),
        blkring::open(server.uri()).unwrap(),
        blkring::open(daemon.uri("")).unwrap(),
        blkring::open("mem:?size=1M").unwrap(),
        open_file(&files[5], "direct=on"),
        blkring::open("mem:?size=1M").unwrap(),
    ];
    let mut set = QueueSet::new().unwrap();
    let mut ids: Vec<_> = devices[..8].iter().map(|it| set.add(it, 4).unwrap()).collect();
    ids.push(set.insert(devices[8].queue(4).unwrap()));
    ids.push(set.insert(devices[9].poll_queue(4).unwrap()));
    check_mix(&mut set, &devices, &ids);
}

#[test]
#[ignore = "needs strace; run tests/run"]
fn files_add_no_descriptors_and_share_their_system_calls() {
    const FILES: usize = 300;
    if trace::argument().is_none() {
        let trace = Trace::of_this_test("");
        return assert_eq!(trace.calls("reads").total(), 1);
    }
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let files: Vec<_> = (0..FILES).map(|seed| file_with(&pattern(seed as u64, 4096))).collect();
    let mut devices: Vec<_> = files.iter().map(|file| open_file(file, "")).collect();
    let halves = [(); 2].map(|()| file_with(&vec![0; 64 << 10]));
    devices.push(stripe_of(&halves));

    let (descriptors, threads) = (count_in_proc("fd"), count_in_proc("task"));
    let mut set = QueueSet::new().unwrap();
    let ids: Vec<_> = devices.iter().map(|device| set.add(device, 4).unwrap()).collect();
    let mut buffers = devices[0].buffers(FILES, 4096).unwrap();
    let mut read_all = || {
        for &id in &ids[..FILES] {
            set.submit(id, Request::read(0, buffers.pop().unwrap())).unwrap();
        }
        while let Some((id, done)) = set.next_completion(TEST_TIMEOUT).unwrap() {
            assert!(done.bytes().unwrap() == pattern(id.index() as u64, 4096));
            buffers.push(done.try_into_buffer().unwrap());
        }
    };
    read_all();
    section("reads", read_all);

    ids.iter().for_each(|&id| set.submit(id, Request::flush()).unwrap());
    ids.iter().for_each(|_| assert_eq!(next(&mut set, Waiting::Block).1.result, Ok(0)));
    assert_eq!(count_in_proc("fd"), descriptors + 5);
    assert!(count_in_proc("task") <= threads + 8);
    drop(set);
    assert_eq!(count_in_proc("fd"), descriptors);
}

#[test]
#[ignore = "needs strace and nbdkit; run tests/run"]
fn connections_that_have_nothing_to_say_cost_no_system_calls() {
    let Some(uri) = trace::argument() else {
        let server = Server::nbdkit(&["-t", "1", "--filter=delay", "null", "1M", "rdelay=600"]);
        let calls = Trace::of_this_test(&server.uri()).calls("polls");
        // Every connection is polled at each tick, so a slow machine may see some reads.
        return assert!(calls.named("epoll") == 100 && calls.total() < 1000, "{calls:?}");
    };
    let (device, mut set) = (blkring::open(uri).unwrap(), QueueSet::new().unwrap());
    for buffer in device.buffers(30, 512).unwrap() {
        let id = set.add(&device, 1).unwrap();
        set.submit(id, Request::read(0, buffer)).unwrap();
    }
    assert!(!set.poll());
    section("polls", || assert!((0..100).all(|_| !set.poll())));
    // Closing would wait for the replies.
    std::mem::forget(set);
}

#[test]
fn more_requests_than_the_ring_holds_all_complete() {
    let files = [1, 2, 3].map(|byte| file_with(&[byte; 64]));
    let mut set = QueueSet::new().unwrap();
    for device in files.each_ref().map(|file| open_file(file, "")) {
        let id = set.add(&device, 3000).unwrap();
        for buffer in device.buffers(3000, 64).unwrap() {
            set.submit(id, Request::read(0, buffer)).unwrap();
        }
        assert!(set.submit(id, Request::flush()).is_err());
    }
    for _ in 0..9000 {
        let (id, done) = set.next_completion(TEST_TIMEOUT).unwrap().unwrap();
        assert_eq!(done.bytes(), Some(&[id.index() as u8 + 1; 64][..]));
    }
    assert_eq!(set.outstanding(), 0);
}

#[test]
fn a_stalled_queue_holds_up_no_other_and_its_interrupt_wakes_the_set() {
    let ((gate, stalled), file) = (Gate::device(Queues::One), file_with(&[0; 4096]));
    let mut set = QueueSet::new().unwrap();
    let [slow, fast] = [stalled, open_file(&file, "")].map(|device| set.add(&device, 1).unwrap());
    gate.close();
    [slow, fast].into_iter().for_each(|id| set.submit(id, Request::flush()).unwrap());
    assert_eq!(next(&mut set, Waiting::Block).0, fast);
    let error = set.next_completion(Duration::from_millis(10)).unwrap_err();
    assert_eq!((error.kind(), set.get(slow).outstanding()), (ErrorKind::TimedOut, 1));
    set.completion_fd();
    assert!(!set.poll());
    gate.open();
    assert!(becomes_readable(&mut set, Duration::ZERO) && set.poll());
    assert_eq!(set.pop().unwrap().0, slow);
}

#[test]
fn removing_a_queue_returns_its_completions_and_keeps_the_others() {
    let files = [(); 2].map(|()| file_with(&[0; 4096]));
    let ((gate, stalled), mut set) = (Gate::device(Queues::One), QueueSet::new().unwrap());
    let devices = [open_file(&files[0], "direct=on"), open_file(&files[1], "direct=on"), stalled];
    gate.close();
    let ids = devices.each_ref().map(|device| {
        let id = set.add(device, 2).unwrap();
        set.submit(id, Request::write(0, buffer_with(device, &[7; 4096]))).unwrap();
        id
    });
    let mut results_of = |id, timeout| -> Vec<_> {
        let closed = set.remove(id, timeout);
        assert!(closed.is_quiesced);
        closed.completions.iter().map(|done| done.result.map_err(|error| error.kind())).collect()
    };
    assert_eq!(results_of(ids[0], TEST_TIMEOUT), [Ok(0)]);
    assert_eq!(results_of(ids[2], Duration::from_millis(1)), [Err(ErrorKind::Aborted)]);
    assert_eq!((set.outstanding(), next(&mut set, Waiting::Block).0), (1, ids[1]));
    devices[..2].iter().for_each(|device| assert_holds(device, 0, &[7; 4096]));

    let successor = set.add(&devices[0], 1).unwrap();
    assert!(successor.index() == ids[0].index() && successor != ids[0]);
    let use_old_id = std::panic::AssertUnwindSafe(|| _ = set.submit(ids[0], Request::flush()));
    assert!(std::panic::catch_unwind(use_old_id).is_err());
}

#[test]
fn a_queue_that_is_removed_in_flight_leaves_nothing_for_its_successor() {
    let (file, mut set) = (file_with(&pattern(1, 1 << 20)), QueueSet::new().unwrap());
    let device = open_file(&file, "direct=on");
    for _ in 0..20 {
        let id = set.add(&device, 16).unwrap();
        for buffer in device.buffers(8, 64 << 10).unwrap() {
            set.submit(id, Request::read(0, buffer)).unwrap();
            set.submit(id, Request::flush()).unwrap();
        }
        let closed = set.remove(id, Duration::ZERO);
        assert_eq!((closed.completions.len(), closed.is_quiesced), (16, true));
        assert!(!set.poll() && set.outstanding() == 0);
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_dead_server_fails_its_own_requests_and_does_not_keep_the_set_awake() {
    let (mut server, mut set) = (Server::nbdkit(&["memory", "1M"]), QueueSet::new().unwrap());
    let id = set.add(&blkring::open(server.uri()).unwrap(), 1).unwrap();
    set.submit(id, Request::flush()).unwrap();
    assert_eq!(next(&mut set, Waiting::CompletionFd).1.result, Ok(0));
    server.kill();
    let brief = Duration::from_millis(2);
    assert!((0..10).any(|_| !set.poll() && !becomes_readable(&mut set, brief)));
    set.submit(id, Request::flush()).unwrap();
    assert!(next(&mut set, Waiting::Block).1.result.is_err());
}

#[test]
fn the_data_path_does_not_allocate() {
    let fd = rustix::fs::memfd_create("disk", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
    rustix::fs::ftruncate(&fd, 4096).unwrap();
    let (device, mut set) = (Uri::from_fd("file", fd).open().unwrap(), QueueSet::new().unwrap());
    let (id, mut buffer) = (set.add(&device, 1).unwrap(), device.buffer(4096).ok());
    let mut round = |waiting| {
        set.submit(id, Request::read(0, buffer.take().unwrap())).unwrap();
        buffer = next(&mut set, waiting).1.into_buffer();
    };
    Waiting::ALL.into_iter().for_each(&mut round);
    assert_eq!(allocations::during(|| Waiting::ALL.into_iter().for_each(&mut round)), 0);
}
