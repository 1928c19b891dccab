//! Waiting for another thread, with C's time-outs and signals.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, UNIX_EPOCH};

use blkring::backend::now;
use rustix::thread::futex::{self, Flags, Timespec};

use crate::call::{Errno, Result, given};

/// A time-out of this much or more is a time of day, as older programs pass it.
const ABSOLUTE: Duration = Duration::from_secs(1_000_000_000);
/// A sleep without a limit would be restarted after a signal, and so miss it.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

const SHUT: u32 = 0;
const AWAITED: u32 = 1;
const OPEN: u32 = 2;

/// How long from now a time-out ends.
pub(crate) fn interval(timeout: Duration) -> Duration {
    if timeout < ABSOLUTE {
        return timeout;
    }
    timeout.saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// When a time-out ends, on the monotonic clock.
pub(crate) fn deadline(timeout: Option<&libc::timespec>) -> Result<Duration> {
    let Some(timeout) = timeout else { return Ok(Duration::MAX) };
    let seconds = given(timeout.tv_sec.try_into().ok())?;
    let nanoseconds = given(timeout.tv_nsec.try_into().ok().filter(|it| *it < 1_000_000_000))?;
    Ok(now().saturating_add(interval(Duration::new(seconds, nanoseconds))))
}

/// A flag to wait for. Unlike a condition variable, it lets a signal end the wait.
#[derive(Default)]
pub(crate) struct Latch(AtomicU32);

impl Latch {
    pub(crate) fn open(&self) {
        if self.0.swap(OPEN, Release) == AWAITED {
            let _ = futex::wake(&self.0, Flags::PRIVATE, i32::MAX as u32);
        }
    }

    pub(crate) fn shut(&self) {
        let _ = self.0.compare_exchange(OPEN, SHUT, Relaxed, Relaxed);
    }

    /// Fails with `AGAIN` at the deadline, and with `INTR` after a signal handler.
    pub(crate) fn wait_interruptible(&self, deadline: Duration) -> Result<()> {
        while self.0.compare_exchange(SHUT, AWAITED, Acquire, Acquire) != Err(OPEN) {
            let left = deadline.saturating_sub(now()).min(LONGEST_SLEEP);
            if left.is_zero() {
                return Err(Errno::AGAIN);
            }
            let left = Timespec::try_from(left).unwrap_or_default();
            if futex::wait(&self.0, Flags::PRIVATE, AWAITED, Some(&left)) == Err(Errno::INTR) {
                return Err(Errno::INTR);
            }
        }
        Ok(())
    }

    /// Returns whether the latch opened before the deadline.
    pub(crate) fn wait(&self, deadline: Duration) -> bool {
        loop {
            match self.wait_interruptible(deadline) {
                Err(Errno::INTR) => {}
                outcome => return outcome.is_ok(),
            }
        }
    }
}
