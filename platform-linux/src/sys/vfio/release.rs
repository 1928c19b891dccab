//! Gives a function back when the kernel asks for it, without the program's help.
//!
//! An unbind or a hot unplug signals VFIO's request interrupt, and then waits until the device's file
//! is closed and its BARs are unmapped. The program may be idle, and its queues keep pointers to their
//! doorbells. A thread therefore waits for the request, and then:
//!
//! 1. maps ordinary memory over the BARs, so that the driver no longer reaches the device;
//! 2. stops the device through new mappings of its own;
//! 3. turns bus mastering off, and closes the device.
//!
//! The data path only writes doorbells, and needs no check. Code that reads a register looks at the
//! [`State`] afterwards, and so the driver's usual status checks fail the requests.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::bar::Bar;
use super::{Function, PciAddress};
use crate::sys::deadline::{Deadline, sleep_on};
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::lock;
use crate::{Context, Error, ErrorKind, RequestError, Result};

/// The error of everything that is asked of a function after its release.
pub(crate) const RELEASED: RequestError = RequestError::new(
    ErrorKind::Gone,
    &"the device is gone: the kernel took it back for an unbind or an unplug",
);

/// How often a [`ReleaseRequest::Removal`] is checked for. It is well below the time after which a
/// driver would reset a device that does not answer, and that may have another driver by then.
const REMOVAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// How the kernel shows that it wants a function back, or has taken it.
pub(super) enum ReleaseRequest {
    /// Polling this descriptor for these events finds it ready.
    Event(OwnedFd, PollFlags),
    /// This check returns true. uio_pci_generic has no event for a function without a legacy
    /// interrupt, such as an SR-IOV virtual function.
    Removal(Box<dyn Fn() -> bool + Send>),
}

/// How often each function has been released.
static RELEASE_COUNTS: Mutex<BTreeMap<PciAddress, u64>> = Mutex::new(BTreeMap::new());

/// How often the function at `address` has been released. What was opened at a lower count is gone,
/// even if a device has appeared at that address again.
pub(crate) fn release_count(address: PciAddress) -> u64 {
    lock(&RELEASE_COUNTS).get(&address).copied().unwrap_or(0)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Open,
    /// The registers are no longer the device's, but it may still access memory.
    Releasing,
    /// The device accesses no memory of this process any more.
    Released,
}

/// A [`Function`] that stays open until this is dropped or the kernel asks for it. Its registers stay
/// valid memory until this is dropped.
pub(crate) struct ReleasableFunction {
    shared: Arc<Shared>,
    /// The thread that waits for the kernel's request, and the eventfd that ends it.
    watcher: Option<(JoinHandle<()>, Arc<OwnedFd>)>,
    /// The thread that `poll_isolate` has started, unless none could be.
    isolator: OnceLock<Option<JoinHandle<()>>>,
}

struct Shared {
    /// Locked throughout a release, and `None` afterwards.
    function: Mutex<Option<Function>>,
    is_requested: AtomicBool,
    is_released: AtomicBool,
    /// The outcome of the isolation that `poll_isolate` has started.
    is_isolated: OnceLock<bool>,
    /// What the driver knows as the BARs, after a release.
    disconnected_bars: Mutex<Vec<Bar>>,
}

impl ReleasableFunction {
    /// Starts to listen for the kernel's request. `after_release` runs once the function is closed.
    pub(crate) fn new(
        function: Function,
        after_release: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let request = function.release_request()?;
        let shared = Arc::new(Shared {
            function: Mutex::new(Some(function)),
            is_requested: AtomicBool::new(false),
            is_released: AtomicBool::new(false),
            is_isolated: OnceLock::new(),
            disconnected_bars: Mutex::default(),
        });
        let stop_event = Arc::new(event_fd()?);
        let (watched, stop) = (shared.clone(), stop_event.clone());
        let watch = move || {
            if wait_for_request(request, &stop) {
                watched.release();
                after_release();
            }
        };
        let thread = spawn(watch).context("cannot start the thread that handles an unplug")?;
        Ok(Self { shared, watcher: Some((thread, stop_event)), isolator: OnceLock::new() })
    }

    /// Calls `work` on the function, unless it has been released. A release in progress ends first.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&Function) -> Result<T>) -> Result<T> {
        work(lock(&self.shared.function).as_ref().ok_or(RELEASED)?)
    }

    /// Stops the function's DMA for good, and returns whether that succeeded.
    pub(crate) fn isolate(&self) -> bool {
        self.shared.isolate()
    }

    /// As [`isolate`](Self::isolate), but on a thread, because resetting a function takes 100 ms or
    /// more. It blocks only if no thread can be started.
    pub(crate) fn poll_isolate(&self) -> Poll<bool> {
        let isolator = self.isolator.get_or_init(|| {
            let shared = self.shared.clone();
            spawn(move || _ = shared.is_isolated.set(shared.isolate())).ok()
        });
        match isolator {
            Some(_) => self.shared.is_isolated.get().copied().map_or(Poll::Pending, Poll::Ready),
            None => Poll::Ready(self.isolate()),
        }
    }

    /// Never blocks. If it returns `Open`, the registers that were read before were the device's.
    pub(crate) fn state(&self) -> State {
        fence(Ordering::SeqCst);
        if !self.shared.is_requested.load(Ordering::SeqCst) {
            State::Open
        } else if self.shared.is_released.load(Ordering::SeqCst) {
            State::Released
        } else {
            State::Releasing
        }
    }
}

impl Drop for ReleasableFunction {
    fn drop(&mut self) {
        if let Some((thread, stop_event)) = self.watcher.take() {
            signal(stop_event);
            let _ = thread.join();
        }
        if let Some(thread) = self.isolator.take().flatten() {
            let _ = thread.join();
        }
    }
}

fn spawn(work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    with_signals_blocked(|| thread::Builder::new().name("blkring-vfio".into()).spawn(work))
}

/// Sleeps until `request` is made or `stop_event` is signalled, and returns whether it was the request.
fn wait_for_request(request: ReleaseRequest, stop_event: &OwnedFd) -> bool {
    let mut fds = vec![PollFd::new(stop_event, PollFlags::IN)];
    match &request {
        ReleaseRequest::Event(event, flags) => {
            fds.push(PollFd::new(event, *flags));
            while fds.iter().all(|fd| fd.revents().is_empty()) {
                sleep_on(&mut fds, None);
            }
        }
        ReleaseRequest::Removal(is_removed) => {
            while fds[0].revents().is_empty() && !is_removed() {
                sleep_on(&mut fds, Some(REMOVAL_CHECK_INTERVAL));
            }
        }
    }
    fds[0].revents().is_empty()
}

impl Shared {
    /// A function that has been released is isolated already.
    fn isolate(&self) -> bool {
        lock(&self.function).as_ref().is_none_or(|function| function.isolate().is_ok())
    }

    fn release(&self) {
        let mut slot = lock(&self.function);
        let Some(function) = slot.take() else { return };
        let address = function.address();
        self.is_requested.store(true, Ordering::SeqCst);
        *lock(&RELEASE_COUNTS).entry(address).or_default() += 1;

        let mut bars = lock(&self.disconnected_bars);
        *bars = function.take_bars();
        let disconnected = bars.iter().try_for_each(Bar::disconnect);
        // VFIO cannot reset the function here, because the unbind holds the device's lock.
        if let Err(error) = function.stop() {
            log::warn!("cannot stop {address} before turning its bus mastering off: {error}");
        }
        drop(function);
        self.is_released.store(true, Ordering::SeqCst);
        match disconnected {
            Ok(()) => log::warn!("{address} was released, because the kernel asked for it"),
            Err(errno) => log::warn!("{address} stays mapped until it is closed: {errno}"),
        }
    }
}

/// Waits up to `timeout` for a device that is being stopped.
pub(crate) fn wait_until(timeout: Duration, mut is_done: impl FnMut() -> bool) -> Result<()> {
    let deadline = Deadline::after(timeout);
    loop {
        // The clock is read first, so that a thread that is descheduled reports no false time-out.
        let has_expired = deadline.has_expired();
        if is_done() {
            return Ok(());
        }
        if has_expired {
            let cause = format!("timed out after {timeout:?} waiting for the device to reset");
            return Err(Error::new(ErrorKind::TimedOut, cause));
        }
        thread::sleep(Duration::from_millis(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removal_is_noticed_without_an_event() {
        static IS_REMOVED: AtomicBool = AtomicBool::new(false);
        let watch = |stop_event: Arc<OwnedFd>| {
            let request = ReleaseRequest::Removal(Box::new(|| IS_REMOVED.load(Ordering::SeqCst)));
            thread::spawn(move || wait_for_request(request, &stop_event))
        };
        let stop_events = [(); 2].map(|()| Arc::new(event_fd().unwrap()));
        let [stopped, released] = stop_events.clone().map(watch);
        thread::sleep(2 * REMOVAL_CHECK_INTERVAL);
        signal(&stop_events[0]);
        assert!(!stopped.join().unwrap() && !released.is_finished());
        IS_REMOVED.store(true, Ordering::SeqCst);
        assert!(released.join().unwrap());
    }
}
