//! The completion fd: an eventfd that the program reads, and may switch to blocking mode.
//!
//! If the kernel or the device can signal an eventfd, the program is given that eventfd, so a
//! completion costs nothing extra. A helper thread also signals it every [`TICK`] while requests
//! are in flight, so that the program calls `blkioq_do_io`, which detects time-outs and dead
//! devices.
//!
//! Other backends only have [`blkring::Queue::completion_fd`], which can be polled but not read.
//! For those, the helper thread waits on it and relays each event to an eventfd.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use blkring::Queue;
use blkring_capi_common::{event_fd, signal, spawn};
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, poll};

const TICK: Duration = Duration::from_millis(200);
const READABLE_ONESHOT: EventFlags = EventFlags::IN.union(EventFlags::ONESHOT);
/// The user data of every epoll entry. The thread does not need to know which one is ready.
const EPOLL_DATA: EventData = EventData::new_u64(0);

/// The state that a queue shares with its helper thread.
struct Shared {
    fd: OwnedFd,
    /// Signalled to end the thread.
    stop: OwnedFd,
    /// The epoll set whose events the thread relays, or `None` if the device signals `fd` itself.
    relay_epoll: Option<OwnedFd>,
    is_stopped: AtomicBool,
    /// Whether the program is waiting for a request in flight, and so needs periodic wake-ups.
    has_in_flight: AtomicBool,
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
            if self.has_in_flight.load(Ordering::Relaxed) {
                signal(&self.fd);
            }
        }
    }

    fn relay(&self, relay_epoll: &OwnedFd) {
        let mut events = [Event { flags: EventFlags::IN, data: EPOLL_DATA }];
        while !self.is_stopped.load(Ordering::Acquire) {
            let _ = epoll::wait(relay_epoll, &mut events[..], None);
            signal(&self.fd);
        }
    }
}

/// A queue's completion eventfd and its helper thread.
pub(super) struct CompletionNotifier {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    is_enabled: bool,
}

impl CompletionNotifier {
    /// Creates the eventfd and starts the thread. Notifications start out disabled.
    pub(super) fn new(queue: &mut Queue) -> io::Result<Self> {
        let stop = event_fd()?;
        let (fd, relay_epoll) = match queue.event_fd() {
            Some(fd) => (fd, None),
            None => (event_fd()?, Some(create_relay_epoll(queue, &stop)?)),
        };
        let (is_stopped, has_in_flight) = (false.into(), false.into());
        let shared = Arc::new(Shared { fd, stop, relay_epoll, is_stopped, has_in_flight });
        let thread_shared = shared.clone();
        let work = move || match &thread_shared.relay_epoll {
            Some(relay_epoll) => thread_shared.relay(relay_epoll),
            None => thread_shared.tick(),
        };
        Ok(Self { shared, thread: Some(spawn("blkio-events", work)?), is_enabled: false })
    }

    pub(super) fn fd(&self) -> c_int {
        self.shared.fd.as_raw_fd()
    }

    pub(super) fn enable(&mut self, queue: &mut Queue, on: bool) {
        if on == self.is_enabled {
            return;
        }
        self.is_enabled = on;
        if self.shared.relay_epoll.is_some() {
            queue.enable_completion_fd(on);
        } else if on {
            self.rearm(queue);
        } else {
            queue.set_notifications(false);
            self.shared.has_in_flight.store(false, Ordering::Relaxed);
        }
    }

    /// Re-enables the device's notifications if the program wants them, and then polls for
    /// completions that arrived while they were off.
    pub(super) fn rearm(&mut self, queue: &mut Queue) {
        if self.shared.relay_epoll.is_none() && self.is_enabled {
            queue.set_notifications(true);
            queue.poll();
        }
    }

    /// Ensures that the eventfd becomes readable when the queue next needs a `blkioq_do_io` call.
    /// `is_ready` says that completions are already waiting outside `queue`.
    #[inline(never)]
    pub(super) fn schedule_wakeup(&mut self, queue: &mut Queue, is_ready: bool) {
        if !self.is_enabled {
            return;
        }
        let has_in_flight = queue.outstanding() != 0;
        self.shared.has_in_flight.store(has_in_flight, Ordering::Relaxed);
        match (&self.shared.relay_epoll, &self.thread) {
            _ if !has_in_flight => {}
            (Some(relay_epoll), _) => {
                let _ = queue
                    .completion_fd()
                    .map(|fd| epoll::modify(relay_epoll, fd, EPOLL_DATA, READABLE_ONESHOT));
            }
            (None, thread) => {
                queue.tick();
                thread.iter().for_each(|thread| thread.thread().unpark());
            }
        }
        if is_ready || queue.has_completions() || (has_in_flight && queue.is_runnable()) {
            signal(&self.shared.fd);
        }
    }
}

/// Creates an epoll set of `stop` and the blkring queue's completion fd. The latter is registered
/// as one-shot, and [`CompletionNotifier::schedule_wakeup`] re-arms it.
fn create_relay_epoll(queue: &mut Queue, stop: &OwnedFd) -> io::Result<OwnedFd> {
    let set = epoll::create(CreateFlags::CLOEXEC)?;
    epoll::add(&set, stop, EPOLL_DATA, EventFlags::IN)?;
    epoll::add(&set, queue.completion_fd()?, EPOLL_DATA, READABLE_ONESHOT)?;
    Ok(set)
}

impl Drop for CompletionNotifier {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Release);
        signal(&self.shared.stop);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
        // The device may reuse this eventfd for its next queue, so restore non-blocking mode.
        let _ = rustix::io::ioctl_fionbio(&self.shared.fd, true);
    }
}
