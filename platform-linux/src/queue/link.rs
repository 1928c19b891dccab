//! Any backend's channel as one driver type.

use crate::Limits;
use crate::backend::Channel;
use crate::driver::{Driver, Jobs};
use crate::raw::Segment;

/// A boxed channel. It is called once per batch, so the indirection costs a request nothing.
pub struct Link {
    /// The backend's queue.
    pub channel: Box<dyn Channel>,
    /// Whether the device was opened read-only.
    pub read_only: bool,
}

// SAFETY: every call goes to the channel.
unsafe impl Driver for Link {
    fn limits(&self) -> Limits {
        let mut limits = self.channel.limits();
        limits.read_only |= self.read_only;
        limits
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        self.channel.poll(jobs);
    }

    fn depth(&self) -> usize {
        self.channel.depth()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.channel.tick(jobs);
    }

    fn set_notifications(&mut self, on: bool) {
        self.channel.set_notifications(on);
    }

    fn capacity(&mut self) -> Option<u64> {
        self.channel.capacity()
    }

    fn zeroes(&self) -> Segment<'_> {
        self.channel.zeroes()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.channel.stop(jobs)
    }
}
