//! The fast I/O loop, whose instruction count CI checks. It keeps no state per request: the
//! submission time is stored in the request's user data, and the clock is read once per batch.

use blkring::{Buffer, ErrorKind, Queue, Request, RequestError};

use super::access::{Offsets, Operation};
use super::stats::{RunConfig, Stats};

pub(super) fn run<O: Offsets>(
    queue: &mut Queue,
    buffers: &mut Vec<Buffer>,
    config: RunConfig,
    stats: &mut Stats,
    mut offsets: O,
    operation: impl Fn(&mut O) -> Operation + Copy,
) {
    let now_ns = config.now_ns();
    let first = buffers.len().min(config.count.try_into().unwrap_or(usize::MAX));
    for buffer in buffers.drain(..first) {
        submit(queue, operation(&mut offsets), buffer, now_ns);
    }
    let rest = RunConfig { count: config.count - first as u64, ..config };
    let resubmitted = if config.measures_latency {
        keep_full::<O, true>(queue, rest, stats, &offsets, operation)
    } else {
        keep_full::<O, false>(queue, rest, stats, &offsets, operation)
    };
    stats.ios += first as u64 + resubmitted;
    drain(queue, buffers, config, stats);
}

#[inline(always)]
fn submit(queue: &mut Queue, operation: Operation, buffer: Buffer, now_ns: u64) {
    // A separate call for each operation lets the compiler drop the queue's checks for the others.
    let submitted = match operation {
        Operation::Read(offset) => queue.submit(Request::read(offset, buffer).user_data(now_ns)),
        Operation::Write(offset) => queue.submit(Request::write(offset, buffer).user_data(now_ns)),
        Operation::Zone(..) => unreachable!("zones need the tracked loop"),
    };
    assert!(submitted.is_ok(), "the queue has a slot for each buffer");
}

/// Pops a completion and returns its buffer and submission time. Returns `None` if there is no
/// completion, or if it has no buffer, which also stops the run.
#[inline(always)]
fn reap(queue: &mut Queue, stats: &mut Stats) -> Option<(Buffer, u64)> {
    let completion = queue.pop()?;
    // Destructure the completion before any call that could unwind. Otherwise the compiler would
    // have to keep it in memory.
    let (result, start_ns) = (completion.result, completion.user_data);
    let Some(buffer) = completion.into_buffer() else {
        record_lost_buffer(stats, result.err());
        return None;
    };
    if let Err(error) = result {
        stats.record_error(error.kind(), move || error.into());
    }
    Some((buffer, start_ns))
}

/// Stops the run after the queue leaked a buffer because the device could not be reset.
#[cold]
#[inline(never)]
fn record_lost_buffer(stats: &mut Stats, cause: Option<RequestError>) {
    let error = cause.unwrap_or(ErrorKind::Io.into());
    stats.record_error(error.kind(), || error.into());
    stats.must_stop = true;
}

/// Submits a new request for each completion, and returns the number submitted.
#[inline(never)]
fn keep_full<O: Offsets, const LATENCY: bool>(
    queue: &mut Queue,
    config: RunConfig,
    stats: &mut Stats,
    offsets: &O,
    operation: impl Fn(&mut O) -> Operation,
) -> u64 {
    // A local copy of the generator can stay in registers.
    let mut offsets = *offsets;
    let depth = queue.outstanding() as u64;
    let mut left = config.count;
    while left != 0 && !stats.must_stop {
        config.wait(queue);
        let now_ns = config.now_ns();
        if now_ns >= config.duration_ns {
            break;
        }
        // A request that fails validation completes at once, so an unbounded batch might not end.
        let batch = left.min(depth);
        let mut budget = batch;
        // Consecutive completions with the same submission time share one histogram update.
        let (mut run_start_ns, mut budget_before_run) = (0, budget);
        while let Some((buffer, start_ns)) = reap(queue, stats) {
            if LATENCY && start_ns != run_start_ns {
                stats.record(run_start_ns, now_ns, budget_before_run - budget);
                (run_start_ns, budget_before_run) = (start_ns, budget);
            }
            submit(queue, operation(&mut offsets), buffer, if LATENCY { now_ns } else { 0 });
            budget -= 1;
            if budget == 0 {
                break;
            }
        }
        if LATENCY {
            stats.record(run_start_ns, now_ns, budget_before_run - budget);
        }
        left -= batch - budget;
    }
    config.count - left
}

fn drain(queue: &mut Queue, buffers: &mut Vec<Buffer>, config: RunConfig, stats: &mut Stats) {
    while queue.outstanding() != 0 {
        config.wait(queue);
        let now_ns = config.now_ns();
        while let Some((buffer, start_ns)) = reap(queue, stats) {
            if config.measures_latency {
                stats.record(start_ns, now_ns, 1);
            }
            buffers.push(buffer);
        }
    }
}
