//! The settings of one queue's run, and the statistics that it collects.

use std::time::Duration;

use blkring::{Error, ErrorKind, Queue, Result};
use hdrhistogram::Histogram;
use rustix::time::{ClockId, clock_gettime};

const MAX_LATENCY_NS: u64 = 3_600_000_000_000;

#[inline(always)]
pub(super) fn clock_ns(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// When a run ends, how it waits for completions, and whether it measures latency.
#[derive(Clone, Copy)]
pub(super) struct RunConfig {
    /// The start of the run, on the monotonic clock.
    pub(super) start_ns: u64,
    /// The most requests to submit.
    pub(super) count: u64,
    /// `u64::MAX` if there is no time limit.
    pub(super) duration_ns: u64,
    pub(super) busy_polls: bool,
    pub(super) measures_latency: bool,
}

impl RunConfig {
    /// For filling and verifying, which are not measured and end when no request is left.
    pub(super) fn unlimited() -> Self {
        Self {
            start_ns: 0,
            count: u64::MAX,
            duration_ns: u64::MAX,
            busy_polls: false,
            measures_latency: false,
        }
    }

    /// The time since the start. With no time limit and no latency to measure, it is always 0.
    #[inline(always)]
    pub(super) fn now_ns(&self) -> u64 {
        if self.measures_latency {
            clock_ns(ClockId::Monotonic) - self.start_ns
        } else if self.duration_ns != u64::MAX {
            // Millisecond resolution is enough for the time limit, and the coarse clock is several
            // times cheaper to read.
            clock_ns(ClockId::MonotonicCoarse).saturating_sub(self.start_ns)
        } else {
            0
        }
    }

    /// Waits for a completion. The device's request time-out bounds the wait.
    #[inline(always)]
    pub(super) fn wait(&self, queue: &mut Queue) {
        if self.busy_polls {
            while !queue.poll() {
                std::hint::spin_loop();
            }
        } else {
            while !queue.wait(Duration::MAX) {}
        }
    }
}

pub(super) struct Stats {
    /// Reads and writes that have completed, including those that failed.
    pub(super) ios: u64,
    pub(super) errors: u64,
    /// Set by a fatal error, such as a time-out or a removed device. No more requests are
    /// submitted.
    pub(super) must_stop: bool,
    pub(super) latency_ns: Histogram<u64>,
    first_error: Option<Error>,
}

impl Stats {
    pub(super) fn new() -> Self {
        let latency_ns = Histogram::new_with_max(MAX_LATENCY_NS, 3).expect("the bounds are valid");
        Self { ios: 0, errors: 0, must_stop: false, latency_ns, first_error: None }
    }

    /// Records that `count` requests took from `start_ns` to `end_ns`.
    pub(super) fn record(&mut self, start_ns: u64, end_ns: u64, count: u64) {
        if count != 0 {
            self.latency_ns.saturating_record_n(end_ns - start_ns, count);
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn record_error(&mut self, kind: ErrorKind, error: impl FnOnce() -> Error) {
        self.errors += 1;
        self.must_stop |= matches!(kind, ErrorKind::Gone | ErrorKind::TimedOut);
        self.first_error.get_or_insert_with(error);
    }

    pub(super) fn add(&mut self, other: Self) {
        self.ios += other.ios;
        self.latency_ns.add(&other.latency_ns).expect("the bounds are the same");
        self.add_errors(other);
    }

    pub(super) fn add_errors(&mut self, other: Self) {
        self.errors += other.errors;
        self.first_error = self.first_error.take().or(other.first_error);
    }

    pub(super) fn result(&self) -> Result<()> {
        match (self.first_error.clone(), self.errors) {
            (None, _) => Ok(()),
            (Some(error), 1) => Err(error.context("1 request failed")),
            (Some(error), count) => Err(error.context(format!("{count} requests failed, first"))),
        }
    }
}
