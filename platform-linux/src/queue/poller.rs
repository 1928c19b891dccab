//! One descriptor to wait on: an epoll set of channels' wakers, a timer for time-outs and deadlines,
//! and an eventfd for work that needs no device.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;

use super::sleeper::MAX_WAKERS;
use crate::Result;
use crate::backend::Waker;
use crate::sys::epoll::{EventSlot, take_ready};
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::timer::Timer;

/// The token of events that belong to no queue.
pub(super) const NO_QUEUE: u64 = u64::MAX;

#[derive(Debug)]
pub(super) struct Poller {
    pub(super) epoll: Arc<OwnedFd>,
    pub(super) ready_event: Arc<OwnedFd>,
    timer: Timer,
    /// When the timer expires. Once that has passed, the timer is not armed.
    timer_expiry: Duration,
}

/// When a waker that is not a counter, such as a socket, makes an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trigger {
    /// For as long as it is ready.
    Level,
    /// Each time that more arrives.
    Edge,
}

/// The wakers of one queue that are in a poller's epoll set.
#[derive(Debug)]
pub(super) struct WatchList {
    token: u64,
    trigger: Trigger,
    /// Each waker, with a duplicate of its descriptor if the original was in the set already.
    entries: Vec<(Waker, Option<OwnedFd>)>,
}

impl WatchList {
    /// An empty list whose events carry `token`.
    pub(super) fn new(token: u64, trigger: Trigger) -> Self {
        Self { token, trigger, entries: Vec::with_capacity(MAX_WAKERS) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

impl Poller {
    pub(super) fn new() -> Result<Self> {
        let this = Self {
            epoll: epoll::create(CreateFlags::CLOEXEC)?.into(),
            ready_event: event_fd()?.into(),
            timer: Timer::new()?,
            timer_expiry: Duration::ZERO,
        };
        for counter in [&this.ready_event, this.timer.fd()] {
            let events = EventFlags::IN | EventFlags::ET;
            epoll::add(&this.epoll, counter, EventData::new_u64(NO_QUEUE), events)?;
        }
        Ok(this)
    }

    fn add(&self, list: &mut WatchList, waker: &Waker) -> Result<()> {
        let mut events = EventFlags::IN;
        events.set(EventFlags::OUT, waker.wants_writable);
        // Each write to a counter is an edge, so one `epoll_wait` clears them all without a read.
        events.set(EventFlags::ET, waker.is_counter || list.trigger == Trigger::Edge);
        let add = |fd: BorrowedFd<'_>| {
            epoll::add(&self.epoll, fd, EventData::new_u64(list.token), events)
        };
        let (fd, mut duplicate) = (waker.fd().ok_or(Errno::MFILE)?, None);
        match add(fd) {
            // Two queues share an interrupt, and each needs its own event.
            Err(Errno::EXIST) => add(OwnedFd::as_fd(duplicate.insert(fd.try_clone_to_owned()?)))?,
            outcome => outcome?,
        }
        list.entries.push((waker.clone(), duplicate));
        Ok(())
    }

    fn retain(&self, list: &mut WatchList, is_wanted: impl Fn(&Waker) -> bool) {
        for (waker, duplicate) in list.entries.extract_if(.., |(waker, _)| !is_wanted(waker)) {
            if let Some(fd) = duplicate.as_ref().map(AsFd::as_fd).or(waker.fd()) {
                let _ = epoll::delete(&self.epoll, fd);
            }
        }
    }

    /// Makes `list` hold `wakers` and nothing else. It costs no system call if they are unchanged.
    pub(super) fn watch(&self, list: &mut WatchList, wakers: &[Waker]) {
        self.retain(list, |waker| wakers.contains(waker));
        for waker in wakers {
            if list.entries.iter().all(|(watched, _)| watched != waker) {
                // On failure the next poll tries again, and the timer ensures that there is a next
                // poll.
                let _ = self.add(list, waker);
            }
        }
    }

    /// Keeps only the counters of an idle queue. A dead peer's socket stays readable, and must not
    /// keep the caller awake.
    pub(super) fn watch_only_counters(&self, list: &mut WatchList) {
        self.retain(list, |waker| waker.is_counter);
    }

    /// Clears the descriptor's readiness. Call it before polling, so that no later event is lost.
    pub(super) fn clear(&self) {
        let _ = take_ready(&self.epoll, &mut [EventSlot::uninit(); 16]);
    }

    /// Makes the descriptor readable now.
    pub(super) fn set_readable(&self) {
        signal(&self.ready_event);
    }

    /// Makes the descriptor readable at `time` or earlier. The timer is set only if it would not
    /// expire by then, so a steady flow of requests seldom costs a system call.
    pub(super) fn wake_by(&mut self, now: Duration, time: Duration) {
        if self.timer_expiry <= now || time < self.timer_expiry {
            self.timer.set(time.saturating_sub(now).max(Duration::from_nanos(1)));
            self.timer_expiry = time;
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
