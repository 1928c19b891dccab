//! Detects time-outs without reading a clock on the hot path.

use core::time::Duration;

use super::slot::{IDLE, UNSEEN};
use super::{Job, Jobs, Tag};

/// Finds jobs that have been in flight too long. A driver asks it from [`tick`](super::Driver::tick).
///
/// It records the time at which it first sees a job, and scans the slots only four times per
/// time-out period. A job is therefore never reported early, and in a queue that is polled, at most
/// half a time-out late.
#[derive(Clone, Copy, Debug)]
pub struct Watchdog {
    timeout_ns: u64,
    next_scan_ns: u64,
}

#[inline]
pub(crate) fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Watchdog {
    /// A watchdog that allows each command `timeout`.
    pub fn new(timeout: Duration) -> Self {
        Self { timeout_ns: nanoseconds(timeout), next_scan_ns: 0 }
    }

    /// The job that has been in flight longest, if it is overdue at `now` by any monotonic clock.
    pub fn overdue(&mut self, now: Duration, jobs: &Jobs) -> Option<Tag> {
        let now_ns = nanoseconds(now).clamp(UNSEEN + 1, IDLE - 1);
        if now_ns < self.next_scan_ns {
            return None;
        }
        self.next_scan_ns = now_ns.saturating_add(self.timeout_ns / 4);
        let mut oldest = None;
        let mut longest_ns = self.timeout_ns;
        for slot in jobs.slots().filter(|slot| slot.is_in_flight()) {
            if slot.seen_at_ns.get() == UNSEEN {
                slot.seen_at_ns.set(now_ns);
            }
            let waited_ns = now_ns.saturating_sub(slot.seen_at_ns.get());
            if waited_ns >= longest_ns {
                (oldest, longest_ns) = (Some(slot.tag.get()), waited_ns);
            }
        }
        oldest
    }

    /// Whether `job` had been in flight too long at `now`, as far as [`overdue`](Self::overdue) has
    /// seen it.
    #[doc(hidden)]
    pub fn is_overdue(&self, now: Duration, job: &Job<'_>) -> bool {
        let seen_at_ns = job.slot.seen_at_ns.get();
        seen_at_ns != UNSEEN && nanoseconds(now).saturating_sub(seen_at_ns) >= self.timeout_ns
    }
}
