//! Sleeping on a device that answers only when told to, so that a lost wake-up cannot hide behind
//! a device that is fast.

#![allow(unsafe_code, reason = "implements Driver, and raises a signal")]

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use blkring::backend::{Backend, Channel, QueueOptions, Waker, event_fd, signal};
use blkring::driver::{Driver, Jobs, Watchdog};
use blkring::{Device, ErrorKind, Limits, Queue, Request, Result};
use blkring_tests::conformance::Waiting;

pub(crate) struct ManualDevice {
    interrupt: OwnedFd,
    is_ready: AtomicBool,
    polls: AtomicU32,
    timeout: Duration,
}

impl Backend for ManualDevice {
    fn driver(&self) -> &'static str {
        "manual"
    }

    fn limits(&self) -> Limits {
        Limits::new(4096, 512)
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(ManualQueue { watchdog: Watchdog::new(self.timeout), device: self }))
    }
}

struct ManualQueue {
    device: Arc<ManualDevice>,
    watchdog: Watchdog,
}

// SAFETY: the driver never accesses a job's memory.
unsafe impl Driver for ManualQueue {
    fn limits(&self) -> Limits {
        self.device.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        self.device.polls.fetch_add(1, SeqCst);
        while jobs.start().is_some() {}
        if self.device.is_ready.swap(false, SeqCst) {
            jobs.at(0).unwrap().finish(Ok(0));
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        if self.watchdog.overdue(blkring::backend::now(), jobs).is_some() {
            jobs.fail_in_flight(ErrorKind::TimedOut.into());
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for ManualQueue {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(Waker::counter(&self.device.interrupt));
    }
}

impl ManualDevice {
    pub(crate) fn open(timeout: Duration) -> (Arc<Self>, Queue) {
        let (interrupt, is_ready, polls) = (event_fd().unwrap(), false.into(), 0.into());
        let device = Arc::new(Self { interrupt, is_ready, polls, timeout });
        (device.clone(), Device::from_backend(device, false).unwrap().queue(1).unwrap())
    }

    /// Completes the request in flight.
    pub(crate) fn complete(&self) {
        self.is_ready.store(true, SeqCst);
        signal(&self.interrupt);
    }
}

/// A queue with one request in flight.
fn stalled(timeout: Duration) -> (Arc<ManualDevice>, Queue) {
    let (device, mut queue) = ManualDevice::open(timeout);
    queue.submit(Request::flush()).unwrap();
    queue.poll();
    (device, queue)
}

#[test]
fn a_wait_sleeps_for_its_time_out_even_after_a_spurious_interrupt() {
    let (device, mut queue) = stalled(Duration::MAX);
    signal(&device.interrupt);
    let start = Instant::now();
    assert!(!queue.wait(Duration::from_millis(50)));
    assert!(start.elapsed() >= Duration::from_millis(50));
    assert!(device.polls.load(SeqCst) < 10);
}

#[test]
fn an_interrupt_makes_the_completion_fd_readable_at_once() {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let (device, mut queue) = stalled(Duration::MAX);
    queue.completion_fd().unwrap();
    for _ in 0..3 {
        assert!(!queue.poll());
        device.complete();
        let fd = queue.completion_fd().unwrap();
        assert_eq!(poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec::default())), Ok(1));
        assert!(queue.poll() && queue.pop().is_some());
        queue.submit(Request::flush()).unwrap();
    }
}

#[test]
fn a_silent_device_times_out_in_every_way_of_waiting() {
    for waiting in Waiting::ALL {
        let (_device, mut queue) = stalled(Duration::from_millis(10));
        assert_eq!(waiting.next(&mut queue).result, Err(ErrorKind::TimedOut.into()));
    }
}

#[test]
fn a_signal_that_is_already_pending_interrupts_a_wait() {
    extern "C" fn ignore(_: libc::c_int) {}
    let (_device, mut queue) = stalled(Duration::MAX);
    // SAFETY: the sets are initialised, the handler does nothing, and only this thread is signalled.
    let unblocked = unsafe {
        let (mut blocked, mut unblocked) = std::mem::zeroed();
        libc::sigaddset(&mut blocked, libc::SIGUSR1);
        libc::signal(libc::SIGUSR1, ignore as *const () as libc::sighandler_t);
        libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, &mut unblocked);
        libc::raise(libc::SIGUSR1);
        unblocked
    };
    let outcome = queue.wait_interruptible(Duration::from_secs(60), &unblocked);
    assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Interrupted));
}

#[test]
fn the_next_completion_tells_a_time_out_from_an_idle_queue() {
    let (device, mut queue) = stalled(Duration::MAX);
    let error = queue.next_completion(Duration::from_millis(10)).unwrap_err();
    assert_eq!((error.kind(), queue.outstanding()), (ErrorKind::TimedOut, 1));
    device.complete();
    assert_eq!(queue.next_completion(Duration::MAX).unwrap().unwrap().result, Ok(0));
    assert!(queue.next_completion(Duration::MAX).unwrap().is_none());
}

#[test]
fn a_waker_outlives_the_descriptor_that_it_was_made_from() {
    let waker = Waker::counter(event_fd().unwrap());
    // This would take the number that has just been closed.
    let _other = tempfile::tempfile().unwrap();
    let fd = waker.event_fd().unwrap();
    let target = std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd())).unwrap();
    assert_eq!(target, std::path::Path::new("anon_inode:[eventfd]"));
}
