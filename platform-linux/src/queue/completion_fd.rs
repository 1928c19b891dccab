//! One descriptor for an event loop: an epoll set of the channel's wakers, a timer for time-outs,
//! and an eventfd for work that needs no device.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;

use super::TICK;
use super::sleeper::MAX_WAKERS;
use crate::Result;
use crate::backend::Waker;
use crate::sys::epoll::{EventSlot, take_ready};
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::timer::Timer;

#[derive(Debug)]
pub(super) struct CompletionFd {
    epoll: OwnedFd,
    ready_event: Arc<OwnedFd>,
    timer: Timer,
    is_timer_armed: bool,
    watched: Vec<Waker>,
}

const TIMER: u64 = 1;
const OTHER: u64 = 0;

impl CompletionFd {
    pub(super) fn new() -> Result<Self> {
        let this = Self {
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            ready_event: event_fd()?.into(),
            timer: Timer::new()?,
            is_timer_armed: false,
            watched: Vec::with_capacity(MAX_WAKERS),
        };
        this.add(&Waker::shared_counter(&this.ready_event), OTHER)?;
        this.add(&Waker::shared_counter(this.timer.fd()), TIMER)?;
        Ok(this)
    }

    fn add(&self, waker: &Waker, name: u64) -> rustix::io::Result<()> {
        let mut events = EventFlags::IN;
        events.set(EventFlags::OUT, waker.wants_writable);
        // Each write to a counter is an edge, so one `epoll_wait` clears them all without a read.
        events.set(EventFlags::ET, waker.is_counter);
        epoll::add(&self.epoll, waker.fd().ok_or(Errno::MFILE)?, EventData::new_u64(name), events)
    }

    /// Clears the descriptor's readiness. Call it before polling, so that no later event is lost.
    pub(super) fn clear(&mut self) {
        let mut events = [EventSlot::uninit(); 16];
        if let Ok(mut ready) = take_ready(&self.epoll, &mut events) {
            self.is_timer_armed &= ready.all(|name| name != TIMER);
        }
    }

    /// Watches `wakers`, and nothing else of the channel's.
    pub(super) fn watch(&mut self, wakers: &[Waker]) {
        if wakers == self.watched {
            return;
        }
        for old in self.watched.drain(..) {
            let _ = old.fd().map(|fd| epoll::delete(&self.epoll, fd));
        }
        for waker in wakers {
            // On failure the next poll tries again, and the timer ensures that there is a next
            // poll.
            if self.add(waker, OTHER).is_ok() {
                self.watched.push(waker.clone());
            }
        }
    }

    /// Makes the descriptor readable now.
    pub(super) fn set_readable(&self) {
        signal(&self.ready_event);
    }

    /// Makes the descriptor readable within one tick.
    pub(super) fn arm_timer(&mut self) {
        if !self.is_timer_armed {
            self.timer.set(TICK);
            self.is_timer_armed = true;
        }
    }
}

impl AsFd for CompletionFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
