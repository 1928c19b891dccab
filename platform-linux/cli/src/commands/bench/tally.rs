//! What one queue counts, and the limits it runs within.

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

/// When a run ends, and how it waits and measures.
#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// On the monotonic clock.
    pub(super) start_ns: u64,
    pub(super) count: u64,
    /// `u64::MAX` if only the count matters.
    pub(super) duration_ns: u64,
    pub(super) spins: bool,
    pub(super) measures_latency: bool,
}

impl Pace {
    /// For work that is not measured, and ends when its plan does.
    pub(super) fn unlimited() -> Self {
        Self {
            start_ns: 0,
            count: u64::MAX,
            duration_ns: u64::MAX,
            spins: false,
            measures_latency: false,
        }
    }

    /// The time since the start, or 0 if nothing depends on it.
    #[inline(always)]
    pub(super) fn now_ns(&self) -> u64 {
        if self.measures_latency {
            clock_ns(ClockId::Monotonic) - self.start_ns
        } else if self.duration_ns != u64::MAX {
            // Milliseconds are enough to end a run, and this clock is several times cheaper.
            clock_ns(ClockId::MonotonicCoarse).saturating_sub(self.start_ns)
        } else {
            0
        }
    }

    /// Returns when there is a completion. The device's own time-out bounds the wait.
    #[inline(always)]
    pub(super) fn wait(&self, queue: &mut Queue) {
        if self.spins {
            while !queue.poll() {
                std::hint::spin_loop();
            }
        } else {
            while !queue.wait(Duration::MAX) {}
        }
    }
}

pub(super) struct Tally {
    /// Reads and writes that have completed, well or not.
    pub(super) ios: u64,
    pub(super) errors: u64,
    /// Whether going on would only mean waiting for one time-out after another.
    pub(super) is_hopeless: bool,
    pub(super) latency_ns: Histogram<u64>,
    first_error: Option<Error>,
}

impl Tally {
    pub(super) fn new() -> Self {
        let latency_ns = Histogram::new_with_max(MAX_LATENCY_NS, 3).expect("the bounds are valid");
        Self { ios: 0, errors: 0, is_hopeless: false, latency_ns, first_error: None }
    }

    /// Notes that `count` requests took from `start_ns` to `end_ns`.
    pub(super) fn record(&mut self, start_ns: u64, end_ns: u64, count: u64) {
        if count != 0 {
            self.latency_ns.saturating_record_n(end_ns - start_ns, count);
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn fail(&mut self, kind: ErrorKind, error: impl FnOnce() -> Error) {
        self.errors += 1;
        self.is_hopeless |= matches!(kind, ErrorKind::Gone | ErrorKind::TimedOut);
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

    pub(super) fn verdict(&self) -> Result<()> {
        match (self.first_error.clone(), self.errors) {
            (None, _) => Ok(()),
            (Some(error), 1) => Err(error.context("1 request failed")),
            (Some(error), count) => Err(error.context(format!("{count} requests failed, first"))),
        }
    }
}
