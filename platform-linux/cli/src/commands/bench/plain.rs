//! The loop that is counted in instructions. It keeps nothing per request: the time of submission
//! travels as the user data, and the clock is read once per batch.

use blkring::{Buffer, ErrorKind, Queue, Request, RequestError};

use super::plan::{Offsets, Step};
use super::tally::{Pace, Tally};

pub(super) fn run<O: Offsets>(
    queue: &mut Queue,
    buffers: &mut Vec<Buffer>,
    pace: Pace,
    tally: &mut Tally,
    mut offsets: O,
    step: impl Fn(&mut O) -> Step + Copy,
) {
    let now_ns = pace.now_ns();
    let first = buffers.len().min(pace.count.try_into().unwrap_or(usize::MAX));
    for buffer in buffers.drain(..first) {
        submit(queue, step(&mut offsets), buffer, now_ns);
    }
    let rest = Pace { count: pace.count - first as u64, ..pace };
    let resubmitted = if pace.measures_latency {
        keep_full::<O, true>(queue, rest, tally, &offsets, step)
    } else {
        keep_full::<O, false>(queue, rest, tally, &offsets, step)
    };
    tally.ios += first as u64 + resubmitted;
    drain(queue, buffers, pace, tally);
}

#[inline(always)]
fn submit(queue: &mut Queue, step: Step, buffer: Buffer, now_ns: u64) {
    // A call for each kind, so that the queue's checks for the other kinds fold away.
    let submitted = match step {
        Step::Read(offset) => queue.submit(Request::read(offset, buffer).user_data(now_ns)),
        Step::Write(offset) => queue.submit(Request::write(offset, buffer).user_data(now_ns)),
        Step::Zone(..) => unreachable!("zones need the tracked loop"),
    };
    assert!(submitted.is_ok(), "the queue has a slot for each buffer");
}

/// The next completion's buffer, and the time at which it was submitted. One that has lost its
/// buffer gives `None` too, and ends the run.
#[inline(always)]
fn take(queue: &mut Queue, tally: &mut Tally) -> Option<(Buffer, u64)> {
    let completion = queue.pop()?;
    // Taken apart before any call that could unwind, which would force it into memory.
    let (result, start_ns) = (completion.result, completion.user_data);
    let Some(buffer) = completion.into_buffer() else {
        give_up(tally, result.err());
        return None;
    };
    if let Err(error) = result {
        tally.fail(error.kind(), move || error.into());
    }
    Some((buffer, start_ns))
}

/// A device that cannot be reset has kept a buffer.
#[cold]
#[inline(never)]
fn give_up(tally: &mut Tally, cause: Option<RequestError>) {
    let error = cause.unwrap_or(ErrorKind::Io.into());
    tally.fail(error.kind(), || error.into());
    tally.is_hopeless = true;
}

/// Answers each completion with a new request, and returns how many there were.
#[inline(never)]
fn keep_full<O: Offsets, const LATENCY: bool>(
    queue: &mut Queue,
    pace: Pace,
    tally: &mut Tally,
    offsets: &O,
    step: impl Fn(&mut O) -> Step,
) -> u64 {
    // A copy of its own can stay in registers.
    let mut offsets = *offsets;
    let depth = queue.outstanding() as u64;
    let mut left = pace.count;
    while left != 0 && !tally.is_hopeless {
        pace.wait(queue);
        let now_ns = pace.now_ns();
        if now_ns >= pace.duration_ns {
            break;
        }
        // A request that is refused completes at once, so a batch needs a bound.
        let batch = left.min(depth);
        let mut unused = batch;
        // Requests that were submitted together and complete together are recorded together.
        let (mut run_start_ns, mut unused_before_run) = (0, unused);
        while let Some((buffer, start_ns)) = take(queue, tally) {
            if LATENCY && start_ns != run_start_ns {
                tally.record(run_start_ns, now_ns, unused_before_run - unused);
                (run_start_ns, unused_before_run) = (start_ns, unused);
            }
            submit(queue, step(&mut offsets), buffer, if LATENCY { now_ns } else { 0 });
            unused -= 1;
            if unused == 0 {
                break;
            }
        }
        if LATENCY {
            tally.record(run_start_ns, now_ns, unused_before_run - unused);
        }
        left -= batch - unused;
    }
    pace.count - left
}

fn drain(queue: &mut Queue, buffers: &mut Vec<Buffer>, pace: Pace, tally: &mut Tally) {
    while queue.outstanding() != 0 {
        pace.wait(queue);
        let now_ns = pace.now_ns();
        while let Some((buffer, start_ns)) = take(queue, tally) {
            if pace.measures_latency {
                tally.record(start_ns, now_ns, 1);
            }
            buffers.push(buffer);
        }
    }
}
