//! Corner cases of io_uring: queues that change threads, completion fds, and registration tables
//! that fill up.

use std::thread;
use std::time::{Duration, Instant};

use blkring::{Buffer, Device, Queue, Request};
use blkring_tests::allocations;
use blkring_tests::conformance::{
    TEST_TIMEOUT, Waiting, assert_same, complete, next_completion, pattern,
};

use crate::TestFile;

const BLOCK_BYTES: usize = 4096;

/// Opens a file full of a pattern. It is flushed to disk, so that a direct read of it is still in
/// flight after `poll`.
fn open_patterned(blocks: usize, keys: &str) -> (Device, Vec<u8>) {
    let data = pattern(1, blocks * BLOCK_BYTES);
    let device = TestFile::with_contents(&data).open(keys);
    device.flush().unwrap();
    (device, data)
}

fn read(block: usize, buffer: Buffer) -> Request {
    Request::read((block * BLOCK_BYTES) as u64, buffer).user_data(block as u64)
}

fn check_next(queue: &mut Queue, waiting: Waiting, data: &[u8]) -> Option<Buffer> {
    let completion = waiting.next(queue);
    assert_eq!(completion.result, Ok(0));
    if let Some(bytes) = completion.bytes() {
        assert_same(
            bytes,
            &data[completion.user_data as usize * BLOCK_BYTES..][..BLOCK_BYTES],
            "a read",
        );
    }
    completion.into_buffer()
}

/// Submits reads of the first 32 blocks, and flushes, on a thread that then exits, and checks that
/// they all complete.
pub(crate) fn check_requests_outlive_their_thread(device: &Device, data: &[u8]) {
    let mut queue = device.queue(64).unwrap();
    for waiting in Waiting::ALL.repeat(4) {
        let start = || {
            for (block, buffer) in device.buffers(32, BLOCK_BYTES).unwrap().into_iter().enumerate()
            {
                queue.submit(read(block, buffer)).unwrap();
                queue.submit(Request::flush()).unwrap();
            }
            queue.poll();
        };
        thread::scope(|scope| scope.spawn(start).join().unwrap());
        (0..64).for_each(|_| drop(check_next(&mut queue, waiting, data)));
    }
}

#[test]
fn requests_outlive_the_thread_that_submitted_them() {
    for keys in ["direct=on", "direct=off"] {
        let (device, data) = open_patterned(32, keys);
        check_requests_outlive_their_thread(&device, &data);
    }
}

#[test]
fn requests_complete_while_the_thread_that_submitted_them_sleeps() {
    let (device, data) = open_patterned(32, "direct=on");
    let mut queue = device.queue(32).unwrap();
    for waiting in Waiting::ALL {
        for (block, buffer) in device.buffers(32, BLOCK_BYTES).unwrap().into_iter().enumerate() {
            queue.submit(read(block, buffer)).unwrap();
        }
        queue.poll();
        thread::scope(|scope| {
            scope.spawn(|| (0..32).for_each(|_| drop(check_next(&mut queue, waiting, &data))));
        });
    }
}

#[test]
fn a_completion_wakes_the_completion_fd_without_the_timer() {
    let (device, data) = open_patterned(1, "direct=on");
    let (mut queue, mut buffer) = (device.queue(1).unwrap(), device.buffer(BLOCK_BYTES).unwrap());
    let start = Instant::now();
    for _ in 0..500 {
        queue.submit(read(0, buffer)).unwrap();
        buffer = check_next(&mut queue, Waiting::CompletionFd, &data).unwrap();
        queue.submit(Request::extents(0, BLOCK_BYTES as u64, buffer)).unwrap();
        buffer = Waiting::CompletionFd.next(&mut queue).into_buffer().unwrap();
    }
    // If only the queue's periodic timer woke the fd, either kind of request would take 100 s.
    assert!(start.elapsed() < Duration::from_secs(50));
}

/// The server enables the completion fd before each sleep, and would otherwise spin.
#[test]
fn a_reaped_flush_does_not_leave_the_completion_fd_readable() {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let mut queue = TestFile::sparse(4096).open("").queue(1).unwrap();
    queue.submit(Request::flush()).unwrap();
    assert_eq!(Waiting::Poll.next(&mut queue).result, Ok(0));
    queue.completion_fd().unwrap();
    queue.poll();
    let fd = PollFd::from_borrowed_fd(queue.completion_fd().unwrap(), PollFlags::IN);
    assert_eq!(poll(&mut [fd], Some(&Timespec::default())), Ok(0));
}

#[test]
fn a_thread_may_use_more_rings_than_it_can_register() {
    let (device, data) = open_patterned(40, "direct=off");
    for _ in 0..3 {
        let mut queues: Vec<_> = (0..40).map(|_| device.queue(1).unwrap()).collect();
        for (block, queue) in queues.iter_mut().enumerate() {
            for _ in 0..2 {
                queue.submit(read(block, device.buffer(BLOCK_BYTES).unwrap())).unwrap();
                check_next(queue, Waiting::Block, &data);
            }
        }
        thread::spawn(move || drop(queues)).join().unwrap();
    }
}

#[test]
fn there_may_be_more_regions_than_can_be_registered() {
    let (device, data) = open_patterned(300, "direct=off");
    let mut early = device.queue(1).unwrap();
    let buffers: Vec<_> =
        (0..300).map(|_| device.region(BLOCK_BYTES).unwrap().take(BLOCK_BYTES).unwrap()).collect();
    let mut late = device.queue(1).unwrap();
    for (block, mut buffer) in buffers.into_iter().enumerate() {
        for queue in [&mut early, &mut late] {
            buffer.fill(0);
            queue.submit(read(block, buffer)).unwrap();
            buffer = check_next(queue, Waiting::Block, &data).unwrap();
        }
    }
}

#[test]
fn a_buffer_that_is_registered_for_another_file_works() {
    let ((device, data), (other, _)) =
        (open_patterned(1, "direct=off"), open_patterned(1, "direct=off"));
    let (mut queue, _ours) = (device.queue(1).unwrap(), device.buffer(BLOCK_BYTES).unwrap());
    queue.submit(read(0, other.buffer(BLOCK_BYTES).unwrap())).unwrap();
    check_next(&mut queue, Waiting::Block, &data);
}

#[test]
fn the_deepest_queue_can_be_filled() {
    let device = TestFile::with_contents(&[7; 64]).open("");
    let mut queue = device.queue(blkring::MAX_DEPTH).unwrap();
    for buffer in device.buffers(blkring::MAX_DEPTH, 64).unwrap() {
        queue.submit(Request::read(0, buffer)).unwrap();
    }
    for _ in 0..blkring::MAX_DEPTH {
        assert_eq!(next_completion(&mut queue).bytes(), Some(&[7; 64][..]));
    }
}

#[test]
fn a_lock_on_the_file_is_released_with_the_last_queue() {
    let test_file = TestFile::sparse(1 << 20);
    for _ in 0..20 {
        let file = std::fs::File::open(test_file.0.path()).unwrap();
        // A child process of another test may hold a copy of the previous descriptor between its
        // fork and its exec.
        let start = Instant::now();
        while file.try_lock().is_err() {
            assert!(start.elapsed() < TEST_TIMEOUT, "a ring still holds the file");
            thread::yield_now();
        }
        let device = blkring::Uri::from_fd("file", file.into()).open().unwrap();
        let mut queue = device.queue(1).unwrap();
        assert_eq!(
            complete(&mut queue, read(0, device.buffer(BLOCK_BYTES).unwrap())).result,
            Ok(0)
        );
        // Drop the queue on another thread, so that its ring stays registered with this one.
        thread::spawn(move || drop(queue)).join().unwrap();
    }
}

#[test]
fn the_data_path_does_not_allocate() {
    for keys in crate::MODES {
        let (device, _) = open_patterned(2, keys);
        let mut queue = device.queue(4).unwrap();
        let mut list = device.buffer_list(2).unwrap();
        device
            .buffers(2, BLOCK_BYTES)
            .unwrap()
            .into_iter()
            .for_each(|buffer| list.push(buffer).unwrap());
        let mut memory = Some((device.buffer(BLOCK_BYTES).unwrap(), list));
        let mut round = || {
            let (buffer, list) = memory.take().unwrap();
            let buffer = complete(&mut queue, read(0, buffer)).into_buffer().unwrap();
            let list = complete(&mut queue, Request::write_vectored(0, list)).into_buffers();
            assert_eq!(complete(&mut queue, Request::flush()).result, Ok(0));
            assert_eq!(complete(&mut queue, Request::discard(0, 4096)).result, Ok(0));
            memory = Some((buffer, list.unwrap()));
        };
        round();
        assert_eq!(allocations::during(|| (0..10).for_each(|_| round())), 0, "{keys}");
    }
}
