//! A descriptor that becomes readable after a time.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use crate::{Context, Result};

#[derive(Debug)]
pub(crate) struct Timer(Arc<OwnedFd>);

impl Timer {
    pub(crate) fn new() -> Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        timerfd_create(TimerfdClockId::Monotonic, flags)
            .map(|fd| Self(fd.into()))
            .context("cannot make a timer")
    }

    /// Arms the timer to expire once after `delay`, which must not be zero.
    pub(crate) fn set(&self, delay: Duration) {
        let it_value = Timespec::try_from(delay).unwrap_or_default();
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        // It fails only on bad arguments.
        let _ = timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once);
    }

    /// The timerfd, which is readable once the timer has expired.
    pub(crate) fn fd(&self) -> &Arc<OwnedFd> {
        &self.0
    }
}
