//! Queues that are full, move between threads, or are dropped with requests in flight.

use blkring::{Device, Full, Request};

use super::waiting::write_and_read_back;
use super::{TEST_TIMEOUT, Waiting, assert_holds, buffer_with, next_completion, pattern};

/// A full queue hands the request back, and each accepted one completes once.
pub(super) fn full_queue(device: &Device) {
    for depth in [1, 3, 70] {
        let mut queue = device.queue(depth).unwrap();
        let depth = queue.depth();
        let mut buffers = device.buffers(depth + 1, 4096).unwrap();
        for index in 0..depth as u64 {
            queue
                .submit(Request::read(index * 4096, buffers.pop().unwrap()).user_data(index))
                .unwrap();
        }
        let Err(Full(request)) = queue.submit(Request::read(0, buffers.pop().unwrap())) else {
            panic!("a queue of {depth} took one more");
        };
        assert_eq!(request.into_buffer().unwrap().len(), 4096);
        assert_eq!(queue.outstanding(), depth);
        let mut seen: Vec<_> = (0..depth)
            .map(|_| next_completion(&mut queue))
            .map(|done| (done.user_data, done.result))
            .collect();
        seen.sort_by_key(|(user_data, _)| *user_data);
        assert_eq!(seen, (0..depth as u64).map(|index| (index, Ok(0))).collect::<Vec<_>>());
        assert!(!queue.poll() && queue.outstanding() == 0);
    }
}

/// Queues are made and used here, then move to other threads and run side by side, and back.
pub(super) fn threads(device: &Device) {
    let mut queues: Vec<_> =
        (0..device.max_queues().min(2)).map(|_| device.queue(8).unwrap()).collect();
    queues.iter_mut().for_each(|queue| write_and_read_back(device, queue, Waiting::Block, 0, 90));
    std::thread::scope(|scope| {
        for (index, queue) in (0..).zip(&mut queues) {
            scope.spawn(move || {
                for (seed, waiting) in (index * 8..).zip(Waiting::ALL) {
                    write_and_read_back(device, queue, waiting, index << 20, seed);
                }
            });
        }
    });
    queues
        .iter_mut()
        .for_each(|queue| write_and_read_back(device, queue, Waiting::CompletionFd, 0, 91));
}

/// The device keeps working after a queue is dropped with requests staged and in flight.
pub(super) fn dropped_in_flight(device: &Device) {
    for _ in 0..3 {
        let mut queue = device.queue(8).unwrap();
        for (index, buffer) in (0..).zip(device.buffers(queue.depth(), 16 << 10).unwrap()) {
            queue.submit(Request::read(index << 14, buffer)).unwrap();
            if index == 5 {
                queue.poll();
            }
        }
    }
    write_and_read_back(device, &mut device.queue(4).unwrap(), Waiting::Block, 0, 92);
}

/// Shutting down sends what was only staged, and returns its completions.
pub(super) fn shut_down_with_requests_staged(device: &Device) {
    let (mut queue, data) = (device.queue(2).unwrap(), pattern(93, 8192));
    queue.submit(Request::write(0, buffer_with(device, &data)).user_data(7)).unwrap();
    let closed = queue.shutdown(TEST_TIMEOUT);
    let results: Vec<_> = closed.completions.iter().map(|it| (it.user_data, it.result)).collect();
    assert_eq!((results, closed.is_quiesced), (vec![(7, Ok(0))], true));
    assert_holds(device, 0, &data);
}

/// Memory is mapped and unmapped while a request is in flight.
pub(super) fn regions_mapped_during_io(device: &Device) {
    let mut queue = device.queue(2).unwrap();
    let mut previous = None;
    for _ in 0..12 {
        let buffer = device.region(8192).unwrap().take(4096).unwrap();
        queue.submit(Request::read(0, buffer)).unwrap();
        queue.poll();
        drop(previous.take());
        let completion = next_completion(&mut queue);
        assert_eq!(completion.result, Ok(0));
        previous = completion.into_buffer();
    }
}
