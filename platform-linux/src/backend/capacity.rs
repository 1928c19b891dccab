//! Lets a driver learn its size without blocking in `submit`.

use crate::driver::Jobs;

/// The progress of the query that out-of-range requests are waiting for.
///
/// The driver's `request_capacity` calls [`request`](Self::request), and its `poll` starts the
/// query and later passes on the answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CapacityQuery {
    #[default]
    Idle,
    Wanted,
    Running,
    /// A request has begun to wait since the query started, and so needs a newer answer.
    Stale,
}

impl CapacityQuery {
    /// Notes that a request is waiting. Returns true, as `Driver::request_capacity` then must.
    pub(crate) fn request(&mut self) -> bool {
        *self = if matches!(self, Self::Idle | Self::Wanted) { Self::Wanted } else { Self::Stale };
        true
    }

    /// Returns whether the caller is to start a query now.
    pub(crate) fn start(&mut self) -> bool {
        let is_wanted = *self == Self::Wanted;
        if is_wanted {
            *self = Self::Running;
        }
        is_wanted
    }

    /// Ends a query. Without an answer, the waiting requests are checked against the old size.
    pub(crate) fn finish(&mut self, jobs: &mut Jobs, capacity: Option<u64>) {
        if *self == Self::Stale {
            *self = Self::Wanted;
            return jobs.poll_again();
        }
        *self = Self::Idle;
        jobs.resolve_capacity(capacity.unwrap_or(jobs.limits().capacity));
    }
}
