//! Backs off between polls of a ring that another CPU writes, to avoid bouncing its cache lines.
//!
//! Each poll takes a cache line away from the CPU that emulates the device. With a delay that grows
//! with the number of requests in flight, the device completes several requests before it loses the
//! line.

use std::time::Duration;

use crate::driver::Jobs;
use crate::sys::clock::now;

/// With fewer in flight, the delay costs more than it saves.
const BUSY_REQUESTS: usize = 8;
const MAX_DELAY_NS: u64 = 4096;

/// The time before which a polled queue should not read its completion ring again.
#[derive(Debug)]
pub(crate) struct PollBackoff {
    ns_per_request: u64,
    is_enabled: bool,
    until: Option<Duration>,
}

impl PollBackoff {
    /// `ns_per_request` should be well below the time that the device takes for one request. It is
    /// 0 for hardware, which needs no back-off.
    pub(crate) fn new(ns_per_request: u64) -> Self {
        Self { ns_per_request, is_enabled: ns_per_request != 0, until: None }
    }

    /// Whether this poll should be skipped. A poll with something to submit never is.
    #[inline]
    pub(crate) fn holds(&self, jobs: &Jobs) -> bool {
        self.until.is_some_and(|time| !jobs.has_staged() && now() < time)
    }

    /// Starts the next delay, after a poll that left `requests` in flight.
    #[inline]
    pub(crate) fn renew(&mut self, requests: usize) {
        let ns = MAX_DELAY_NS.min(requests as u64 * self.ns_per_request);
        let is_busy = self.is_enabled && requests >= BUSY_REQUESTS;
        self.until = is_busy.then(|| now() + Duration::from_nanos(ns));
    }

    /// Disables the back-off while notifications are on, because a caller that is about to sleep
    /// must see every completion.
    pub(crate) fn set_notifications(&mut self, on: bool) {
        (self.is_enabled, self.until) = (self.ns_per_request != 0 && !on, None);
    }
}
