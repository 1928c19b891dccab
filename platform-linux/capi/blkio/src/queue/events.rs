//! The completion fd: an eventfd that the program reads, and may make blocking.
//!
//! Where the kernel or the device can signal an eventfd, the program gets that very one, and an
//! event costs nothing extra. A thread then only signals it once a tick, so that the
//! program calls in and a time-out or a dead device is noticed. Other backends have
//! [`blkring::Queue::completion_fd`], which cannot be read; there the thread relays each event.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use blkring::Queue;
use blkring::backend::{Context, event_fd, signal, with_signals_blocked};
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, poll};

const TICK: Duration = Duration::from_millis(200);
const ONCE: EventFlags = EventFlags::IN.union(EventFlags::ONESHOT);
const NAME: EventData = EventData::new_u64(0);

struct Shared {
    fd: OwnedFd,
    /// Signalled to end the thread.
    stop: OwnedFd,
    /// What the thread relays, unless the device signals `fd` itself.
    watch: Option<OwnedFd>,
    is_stopped: AtomicBool,
    /// Whether the program waits for a request in flight.
    is_awaited: AtomicBool,
}

impl Shared {
    fn tick(&self) {
        let tick = TICK.try_into().unwrap_or_default();
        loop {
            thread::park();
            let _ = poll(&mut [PollFd::new(&self.stop, PollFlags::IN)], Some(&tick));
            if self.is_stopped.load(Ordering::Acquire) {
                return;
            }
            if self.is_awaited.load(Ordering::Relaxed) {
                signal(&self.fd);
            }
        }
    }

    fn relay(&self, watch: &OwnedFd) {
        let mut events = [Event { flags: EventFlags::IN, data: NAME }];
        while !self.is_stopped.load(Ordering::Acquire) {
            let _ = epoll::wait(watch, &mut events[..], None);
            signal(&self.fd);
        }
    }
}

pub(super) struct Events {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    is_enabled: bool,
}

impl Events {
    /// Events that are not yet enabled.
    pub(super) fn new(queue: &mut Queue) -> blkring::Result<Self> {
        let stop = event_fd()?;
        let (fd, watch) = match queue.core().driver().channel.event_fd() {
            Some(fd) => (fd, None),
            None => (event_fd()?, Some(watch(queue, &stop)?)),
        };
        let (is_stopped, is_awaited) = (false.into(), false.into());
        let shared = Arc::new(Shared { fd, stop, watch, is_stopped, is_awaited });
        let theirs = shared.clone();
        let work = move || match &theirs.watch {
            Some(watch) => theirs.relay(watch),
            None => theirs.tick(),
        };
        let builder = thread::Builder::new().name("blkio-events".into());
        let thread =
            with_signals_blocked(|| builder.spawn(work)).context("cannot start a thread")?;
        Ok(Self { shared, thread: Some(thread), is_enabled: false })
    }

    pub(super) fn fd(&self) -> c_int {
        self.shared.fd.as_raw_fd()
    }

    pub(super) fn enable(&mut self, queue: &mut Queue, on: bool) {
        if on == self.is_enabled {
            return;
        }
        self.is_enabled = on;
        if self.shared.watch.is_some() {
            queue.enable_completion_fd(on);
        } else if on {
            self.rearm(queue);
        } else {
            queue.core().set_notifications(false);
            self.shared.is_awaited.store(false, Ordering::Relaxed);
        }
    }

    /// Turns the device's notifications on if they should be, and collects what they have missed.
    pub(super) fn rearm(&mut self, queue: &mut Queue) {
        if self.shared.watch.is_none() && self.is_enabled {
            queue.core().set_notifications(true);
            queue.poll();
        }
    }

    /// Sees to it that the descriptor becomes readable when the queue next needs a call.
    /// `is_ready` says that completions wait outside the queue.
    #[inline(never)]
    pub(super) fn announce(&mut self, queue: &mut Queue, is_ready: bool) {
        if !self.is_enabled {
            return;
        }
        let is_awaited = queue.outstanding() != 0;
        self.shared.is_awaited.store(is_awaited, Ordering::Relaxed);
        match (&self.shared.watch, &self.thread) {
            _ if !is_awaited => {}
            (Some(watch), _) => {
                let _ = queue.completion_fd().map(|fd| epoll::modify(watch, fd, NAME, ONCE));
            }
            (None, thread) => {
                queue.core().tick();
                thread.iter().for_each(|thread| thread.thread().unpark());
            }
        }
        let core = queue.core();
        if is_ready || core.has_completions() || (is_awaited && core.is_runnable()) {
            signal(&self.shared.fd);
        }
    }
}

/// An epoll set of `stop` and the queue's own completion fd, which reports once and is then
/// armed again by [`Events::announce`].
fn watch(queue: &mut Queue, stop: &OwnedFd) -> blkring::Result<OwnedFd> {
    let set = epoll::create(CreateFlags::CLOEXEC)?;
    epoll::add(&set, stop, NAME, EventFlags::IN)?;
    epoll::add(&set, queue.completion_fd()?, NAME, ONCE)?;
    Ok(set)
}

impl Drop for Events {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Release);
        signal(&self.shared.stop);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
        // A device may give the same eventfd to its next queue.
        let _ = rustix::io::ioctl_fionbio(&self.shared.fd, true);
    }
}
