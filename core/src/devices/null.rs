//! The device that does nothing.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use crate::Limits;
use crate::driver::{Driver, Jobs};

/// Completes every request at once and moves no data: a read leaves its buffer as it was.
#[derive(Clone, Copy, Debug)]
pub struct NullDevice {
    capacity: u64,
}

impl NullDevice {
    /// A device of `capacity` bytes, in blocks of 512.
    pub const fn new(capacity: u64) -> Self {
        Self { capacity }
    }
}

// SAFETY: the driver never accesses a job's memory.
unsafe impl Driver for NullDevice {
    fn limits(&self) -> Limits {
        super::volatile_limits(self.capacity, 512)
    }

    #[inline]
    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}
