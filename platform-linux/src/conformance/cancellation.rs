//! Cancellation and deadlines. Both are best effort, so a request in flight may also succeed.

use std::time::Duration;

use super::reads::Sample;
use super::tester::{FILLER, Tester, pattern, returned_buffer};
use super::verdict::{Verdict, ensure, ensure_eq, ensure_same, present};
use super::waiting::Waiting;
use crate::{Completion, ErrorKind, Queue, Request};

/// A time-out that passes before a request is sent, while it is in flight, or after it is done,
/// depending on the device.
const SHORT_TIMEOUT: Duration = Duration::from_micros(100);

/// A request that has not been sent ends at once, and those around it are not affected.
pub(super) fn before_sending(tester: &Tester) -> Verdict {
    let (sample, page) = (Sample::read(tester, 0)?, tester.page());
    let read = |id| Verdict::Ok(Request::read(sample.start, tester.blank(page)?).user_data(id));
    let mut queue = tester.queue(2)?;
    for waiting in Waiting::ALL {
        queue.submit(read(1)?)?;
        ensure!(queue.cancel(1) && !queue.cancel(1), "a staged request was not cancelled once");
        let cancelled = present(queue.pop(), "a staged request did not end when it was cancelled")?;
        queue.submit(read(2)?.timeout(Duration::ZERO))?;
        let expired = tester.next(&mut queue, waiting)?;
        for (completion, kind) in [(cancelled, ErrorKind::Aborted), (expired, ErrorKind::TimedOut)]
        {
            let result = completion.result.map_err(|error| error.kind());
            ensure_eq!(result, Err(kind), "a request that was not sent");
            ensure_same(&returned_buffer(completion)?, &vec![FILLER; page], "its buffer")?;
        }
        queue.submit(read(3)?.timeout(tester.options.timeout))?;
        let completion = tester.next(&mut queue, waiting)?;
        ensure_eq!(completion.result, Ok(0), "a read with a distant deadline");
        ensure_same(&returned_buffer(completion)?, &sample.bytes[..page], "its data")?;
    }
    let counters = queue.counters();
    let found = (counters.requests, counters.errors, counters.timeouts, counters.bytes_read);
    ensure_eq!(found, (9, 6, 3, 3 * page as u64), "the requests, errors, time-outs and bytes read");
    Ok(())
}

/// Fills the queue from `request`. Of every three requests, the first is cancelled after a poll, the
/// second has a short time-out, and the third must succeed. Returns the completions in that order.
fn run_and_cancel(
    tester: &Tester,
    queue: &mut Queue,
    waiting: Waiting,
    request: impl Fn(usize) -> Verdict<Request>,
) -> Verdict<Vec<Completion>> {
    let count = queue.depth();
    let requests = (0..count).map(request).collect::<Verdict<Vec<_>>>()?;
    for (id, request) in (0..).zip(requests) {
        let timeout = if id % 3 == 1 { SHORT_TIMEOUT } else { Duration::MAX };
        queue.submit(request.user_data(id).timeout(timeout))?;
    }
    queue.poll();
    (0..count as u64).step_by(3).for_each(|id| _ = queue.cancel(id));
    let completions = (0..count).map(|_| tester.next(queue, waiting));
    let mut completions = completions.collect::<Verdict<Vec<_>>>()?;
    ensure!(!queue.poll() && queue.outstanding() == 0, "there are too many completions");
    completions.sort_unstable_by_key(|completion| completion.user_data);
    for (id, completion) in (0..).zip(&completions) {
        ensure_eq!(completion.user_data, id, "the user data of a completion");
        let allowed = [Some(ErrorKind::Aborted), Some(ErrorKind::TimedOut), None][id as usize % 3];
        if let Err(error) = completion.result {
            ensure!(Some(error.kind()) == allowed, "request {id} failed: {error}");
        }
    }
    Ok(completions)
}

/// A read that succeeds has its data, and no read writes to its buffer after it has completed.
pub(super) fn reads_in_flight(tester: &Tester) -> Verdict {
    let (sample, page) = (Sample::read(tester, 256 << 10)?, tester.page());
    let len_of = |index: usize| if index % 4 == 3 { sample.bytes.len() } else { page };
    let mut queue = tester.queue(12)?;
    for waiting in Waiting::ALL {
        let read = |index| Ok(Request::read(sample.start, tester.blank(len_of(index))?));
        let mut buffers = Vec::new();
        for completion in run_and_cancel(tester, &mut queue, waiting, read)? {
            let has_succeeded = completion.result.is_ok();
            let mut buffer = returned_buffer(completion)?;
            if has_succeeded {
                ensure_same(&buffer, &sample.bytes[..buffer.len()], "the data of a read")?;
            }
            buffer.fill(FILLER);
            buffers.push(buffer);
        }
        _ = tester.succeed(&mut queue, Request::read(sample.start, tester.blank(len_of(3))?))?;
        for buffer in buffers {
            ensure_same(&buffer, &vec![FILLER; buffer.len()], "the buffer of a completed read")?;
        }
    }
    Ok(())
}

/// A write that succeeds is stored, and one that was cancelled does not land on a later write.
pub(super) fn writes_in_flight(tester: &Tester) -> Verdict {
    const LEN: usize = 64 << 10;
    for (seed, waiting) in (200..).zip(Waiting::ALL) {
        let mut queue = tester.queue(12)?;
        let mut expected = pattern(seed, queue.depth() * LEN);
        let write = |index: usize| {
            let buffer = tester.buffer_with(&expected[index * LEN..][..LEN])?;
            Ok(Request::write((index * LEN) as u64, buffer))
        };
        for completion in run_and_cancel(tester, &mut queue, waiting, write)? {
            if completion.result.is_err() {
                let (offset, data) = (completion.command().offset, pattern(seed + 10, LEN));
                let mut buffer = returned_buffer(completion)?;
                buffer.copy_from_slice(&data);
                _ = tester.succeed(&mut queue, Request::write(offset, buffer))?;
                expected[offset as usize..][..LEN].copy_from_slice(&data);
            }
        }
        drop(queue);
        tester.ensure_holds(0, &expected)?;
    }
    Ok(())
}
