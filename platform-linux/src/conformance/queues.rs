//! Queues that are full, move between threads, or are dropped with requests in flight.

use std::panic::resume_unwind;
use std::thread;

use super::reads::{MIN_PAGES, readable_range};
use super::tester::{Tester, pattern, returned_buffer};
use super::verdict::{Stop, Verdict, ensure, ensure_eq};
use super::waiting::{Batches, Waiting};
use crate::{Full, Request};

/// A queue has the limits by which a program chooses its requests and buffers for the device.
pub(super) fn limits(tester: &Tester) -> Verdict {
    let queue = tester.queue(1)?;
    let (found, expected) = (*queue.limits(), tester.device.limits());
    ensure_eq!(found.capacity, expected.capacity, "a queue's capacity");
    ensure_eq!(found.read_only, expected.read_only, "whether a queue is read-only");
    ensure_eq!(found.request_alignment, expected.request_alignment, "a queue's request alignment");
    ensure_eq!(found.buffer_alignment, expected.buffer_alignment, "a queue's buffer alignment");
    ensure_eq!(found.domain, expected.domain, "a queue's DMA domain");
    ensure_eq!(found.zones, expected.zones, "a queue's zones");
    ensure!(tester.device.max_queues() != 0, "the device made a queue, but claims to have none");
    Ok(())
}

/// A full queue hands the request back, and each accepted one completes once.
pub(super) fn full_queue(tester: &Tester) -> Verdict {
    let (range, page) = (readable_range(tester)?, tester.page());
    for depth in [1, 3, 70] {
        let mut queue = tester.queue(depth)?;
        let depth = queue.depth() as u64;
        for (index, buffer) in (0..).zip(tester.device.buffers(depth as usize, page)?) {
            let offset = range.start + index * page as u64 % (range.end - range.start);
            queue.submit(Request::read(offset, buffer).user_data(index))?;
        }
        let Err(Full(request)) = queue.submit(Request::read(0, tester.blank(page)?)) else {
            return Err(Stop::Failed(format!("a queue of depth {depth} took one more request")));
        };
        let returned = request.into_buffer().map(|buffer| buffer.len());
        ensure_eq!(returned, Some(page), "the buffer that a full queue hands back");
        ensure_eq!(queue.outstanding() as u64, depth, "the requests outstanding");
        let mut seen = Vec::new();
        for _ in 0..depth {
            let completion = tester.next(&mut queue, Waiting::Block)?;
            ensure_eq!(completion.result, Ok(0), "a read in a full queue");
            seen.push(completion.user_data);
        }
        seen.sort_unstable();
        ensure_eq!(seen, Vec::from_iter(0..depth), "the user data of the completions");
        ensure!(!queue.poll() && queue.outstanding() == 0, "there are too many completions");
    }
    Ok(())
}

/// Queues are made and used here, then move to other threads and run side by side, and back.
pub(super) fn threads(tester: &Tester) -> Verdict {
    let batches = &Batches::new(tester)?;
    let queues = (0..tester.device.max_queues().min(Batches::PARTS)).map(|_| tester.queue(8));
    let mut queues = queues.collect::<Verdict<Vec<_>>>()?;
    queues.iter_mut().try_for_each(|queue| batches.run(queue, Waiting::Block, 0, 90))?;
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for (part, queue) in queues.iter_mut().enumerate() {
            threads.push(thread::Builder::new().spawn_scoped(scope, move || {
                (part as u64 * 8..)
                    .zip(Waiting::ALL)
                    .try_for_each(|(seed, waiting)| batches.run(queue, waiting, part, seed))
            })?);
        }
        // The runner reports a driver's panic.
        threads.into_iter().try_for_each(|it| it.join().unwrap_or_else(|it| resume_unwind(it)))
    })?;
    queues.iter_mut().try_for_each(|queue| batches.run(queue, Waiting::CompletionFd, 0, 91))
}

/// The device keeps working after a queue is dropped with requests staged and in flight.
pub(super) fn dropped_in_flight(tester: &Tester) -> Verdict {
    let (batches, start) = (Batches::new(tester)?, readable_range(tester)?.start);
    let len = 4 * tester.page();
    for _ in 0..3 {
        let mut queue = tester.queue(8)?;
        for (index, buffer) in tester.device.buffers(queue.depth(), len)?.into_iter().enumerate() {
            let skip = index * len % (MIN_PAGES * tester.page());
            queue.submit(Request::read(start + skip as u64, buffer))?;
            if index == 5 {
                queue.poll();
            }
        }
    }
    batches.run(&mut tester.queue(4)?, Waiting::Block, 0, 92)
}

/// Shutting down sends what was only staged, and returns its completions.
pub(super) fn shut_down_with_requests_staged(tester: &Tester) -> Verdict {
    let (mut queue, data) = (tester.queue(2)?, pattern(93, 2 * tester.page()));
    queue.submit(Request::write(0, tester.buffer_with(&data)?).user_data(7))?;
    let closed = queue.shutdown(tester.options.timeout);
    let results: Vec<_> = closed.completions.iter().map(|it| (it.user_data, it.result)).collect();
    ensure_eq!(results, [(7, Ok(0))], "the completions of a shutdown");
    ensure!(closed.is_quiesced, "the device could not be quiesced");
    tester.ensure_holds(0, &data)
}

/// Memory is mapped and unmapped while a request is in flight.
pub(super) fn regions_mapped_during_io(tester: &Tester) -> Verdict {
    let (start, page) = (readable_range(tester)?.start, tester.page());
    let mut queue = tester.queue(2)?;
    let mut previous = None;
    for _ in 0..12 {
        let buffer = tester.step()?.region(2 * page)?.take_aligned(page, page)?;
        queue.submit(Request::read(start, buffer))?;
        queue.poll();
        drop(previous.take());
        let completion = tester.next(&mut queue, Waiting::Block)?;
        ensure_eq!(completion.result, Ok(0), "a read into a new region");
        previous = Some(returned_buffer(completion)?);
    }
    Ok(())
}
