//! A futex-based latch for waiting on another thread, and the conversion of C time-outs.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, UNIX_EPOCH};

use rustix::thread::futex::{self, Flags, Timespec};
use rustix::time::{ClockId, clock_gettime};

use crate::ffi::{Errno, Result, required};

/// A time-out of this much or more is an absolute time since the Unix epoch, as older programs pass
/// it.
const MIN_ABSOLUTE_TIMEOUT: Duration = Duration::from_secs(1_000_000_000);
/// Every futex wait gets a time-out, because the kernel restarts one without it after a signal
/// handler with `SA_RESTART`, and the signal would go unnoticed.
const MAX_SLEEP: Duration = Duration::from_secs(3600);

const UNSET: u32 = 0;
const UNSET_WITH_WAITERS: u32 = 1;
const SET: u32 = 2;

/// The time on the monotonic clock, on which deadlines are based.
pub(crate) fn now() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

/// Converts a time-out that may be absolute to the time that remains.
pub(crate) fn relative_timeout(timeout: Duration) -> Duration {
    if timeout < MIN_ABSOLUTE_TIMEOUT {
        return timeout;
    }
    timeout.saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// Converts a C time-out to a deadline on the monotonic clock. NULL means no deadline.
pub(crate) fn deadline(timeout: Option<&libc::timespec>) -> Result<Duration> {
    let Some(timeout) = timeout else { return Ok(Duration::MAX) };
    let seconds = required(timeout.tv_sec.try_into().ok())?;
    let nanoseconds = required(timeout.tv_nsec.try_into().ok().filter(|it| *it < 1_000_000_000))?;
    Ok(now().saturating_add(relative_timeout(Duration::new(seconds, nanoseconds))))
}

/// A flag to wait for. Unlike a condition variable, it lets a signal end the wait.
#[derive(Default)]
pub(crate) struct Latch(AtomicU32);

impl Latch {
    pub(crate) fn set(&self) {
        if self.0.swap(SET, Release) == UNSET_WITH_WAITERS {
            let _ = futex::wake(&self.0, Flags::PRIVATE, i32::MAX as u32);
        }
    }

    pub(crate) fn reset(&self) {
        let _ = self.0.compare_exchange(SET, UNSET, Relaxed, Relaxed);
    }

    /// Waits until the latch is set. Fails with `EAGAIN` at the deadline, and with `EINTR` after a
    /// signal handler has run.
    pub(crate) fn wait_interruptible(&self, deadline: Duration) -> Result<()> {
        while self.0.compare_exchange(UNSET, UNSET_WITH_WAITERS, Acquire, Acquire) != Err(SET) {
            let left = deadline.saturating_sub(now()).min(MAX_SLEEP);
            if left.is_zero() {
                return Err(Errno::AGAIN);
            }
            let left = Timespec::try_from(left).unwrap_or_default();
            if futex::wait(&self.0, Flags::PRIVATE, UNSET_WITH_WAITERS, Some(&left))
                == Err(Errno::INTR)
            {
                return Err(Errno::INTR);
            }
        }
        Ok(())
    }

    /// Waits, ignoring signals, and returns whether the latch was set before the deadline.
    pub(crate) fn wait(&self, deadline: Duration) -> bool {
        loop {
            match self.wait_interruptible(deadline) {
                Err(Errno::INTR) => {}
                outcome => return outcome.is_ok(),
            }
        }
    }
}
