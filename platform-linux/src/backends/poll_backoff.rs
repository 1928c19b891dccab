//! Leaves a device that is another CPU in peace between two looks at its ring.
//!
//! Each look takes a cache line that the device is writing. Left alone for a time that grows with
//! its work, it finishes several requests before it loses the line.

use std::time::Duration;

use crate::driver::Jobs;
use crate::sys::clock::now;

/// With fewer in flight, the delay costs more than it saves.
const BUSY_REQUESTS: usize = 8;
const LONGEST_NS: u64 = 4096;

/// When a polled queue may next look at its ring.
#[derive(Debug)]
pub(crate) struct PollBackoff {
    ns_per_request: u64,
    is_wanted: bool,
    until: Option<Duration>,
}

impl PollBackoff {
    /// The best `ns_per_request` is well below the device's own time for one. Hardware takes 0.
    pub(crate) fn new(ns_per_request: u64) -> Self {
        Self { ns_per_request, is_wanted: ns_per_request != 0, until: None }
    }

    /// Whether this poll should not look. One with something to send always does.
    #[inline]
    pub(crate) fn holds(&self, jobs: &Jobs) -> bool {
        self.until.is_some_and(|time| !jobs.has_staged() && now() < time)
    }

    /// Follows a look that left the device with so many `requests`.
    #[inline]
    pub(crate) fn renew(&mut self, requests: usize) {
        let ns = LONGEST_NS.min(requests as u64 * self.ns_per_request);
        let is_busy = self.is_wanted && requests >= BUSY_REQUESTS;
        self.until = is_busy.then(|| now() + Duration::from_nanos(ns));
    }

    /// A caller that is about to sleep must see all that is there.
    pub(crate) fn set_notifications(&mut self, on: bool) {
        (self.is_wanted, self.until) = (self.ns_per_request != 0 && !on, None);
    }
}
