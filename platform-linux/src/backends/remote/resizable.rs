//! Wraps an NBD device so that its size can change, which the NBD protocol cannot report.
//!
//! The export is opened with the `unbounded` option, so NBD sees a size larger than any volume.
//! This wrapper enforces the real size, which it gets from the server by a management call. A
//! queue makes that call on another thread, and holds a request beyond the known size meanwhile.

#![allow(unsafe_code, reason = "implements `Driver` by forwarding to the NBD channel")]

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::backend::{Backend, Channel, QueueOptions, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::sys::clock::now;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::lock;
use crate::{Device, Limits, RequestError, Result, Value};

/// How long a size is cached, unless this process modifies a pool in the meantime.
const CACHE_TIME: Duration = Duration::from_millis(100);

/// Counts the modifications that this process has made to any server's pool.
static GENERATION: AtomicU64 = AtomicU64::new(0);

pub(super) fn invalidate_cached_sizes() {
    GENERATION.fetch_add(1, Relaxed);
}

struct ResizableBackend {
    inner: Arc<dyn Backend>,
    size: Arc<VolumeSize>,
}

/// It is apart from the backend, so that a query in progress does not keep the volume open.
struct VolumeSize {
    /// The size that NBD has advertised.
    max_bytes: u64,
    query_size: Box<dyn Fn() -> Result<u64> + Send + Sync>,
    size_bytes: AtomicU64,
    /// When the cached size expires, and the value of `GENERATION` when it was read.
    cache: Mutex<(Duration, u64)>,
}

/// Wraps `device`, whose size is now `size_bytes`. `query_size` gets the current size from the
/// server.
pub(super) fn wrap(
    device: &Device,
    size_bytes: u64,
    query_size: impl Fn() -> Result<u64> + Send + Sync + 'static,
) -> Result<Device> {
    let size = VolumeSize {
        max_bytes: device.capacity(),
        query_size: Box::new(query_size),
        size_bytes: size_bytes.into(),
        cache: Mutex::new((now() + CACHE_TIME, GENERATION.load(Relaxed))),
    };
    let backend = ResizableBackend { inner: device.backend().clone(), size: Arc::new(size) };
    Device::from_backend(Arc::new(backend), false)
}

impl VolumeSize {
    fn last_seen(&self) -> u64 {
        self.size_bytes.load(Relaxed)
    }

    /// Returns the size, and refreshes it if it is stale. If the query fails, the old size is kept.
    fn refresh(&self, force_query: bool) -> u64 {
        let (mut cache, generation) = (lock(&self.cache), GENERATION.load(Relaxed));
        if force_query || now() > cache.0 || generation != cache.1 {
            let size = (self.query_size)().ok().filter(|size| *size <= self.max_bytes);
            size.into_iter().for_each(|size| self.size_bytes.store(size, Relaxed));
            *cache = (now() + CACHE_TIME, generation);
        }
        self.last_seen()
    }
}

fn with_capacity(mut limits: Limits, capacity: u64) -> Limits {
    limits.capacity = capacity;
    limits
}

impl Backend for ResizableBackend {
    fn driver(&self) -> &'static str {
        self.inner.driver()
    }

    fn limits(&self) -> Limits {
        with_capacity(self.inner.limits(), self.size.refresh(false))
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(ResizableChannel {
            inner: self.inner.clone().channel(options)?,
            size: self.size.clone(),
            query: None,
            is_query_stale: false,
            query_event: Arc::new(event_fd()?),
        }))
    }

    fn max_queues(&self) -> usize {
        self.inner.max_queues()
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        self.inner.properties()
    }
}

struct ResizableChannel {
    inner: Box<dyn Channel>,
    size: Arc<VolumeSize>,
    /// Whether the query that requests are waiting for has ended. `None` if no request is waiting.
    query: Option<Arc<AtomicBool>>,
    /// Whether a request has begun to wait since the query started, and so needs a newer answer.
    is_query_stale: bool,
    /// Signalled when a query ends.
    query_event: Arc<OwnedFd>,
}

impl ResizableChannel {
    /// Leaves `query` empty if no thread can be started.
    fn start_query(&mut self) {
        let has_ended = Arc::new(AtomicBool::new(false));
        let (size, event, flag) = (self.size.clone(), self.query_event.clone(), has_ended.clone());
        let query = move || {
            size.refresh(true);
            flag.store(true, Release);
            signal(&*event);
        };
        let builder = thread::Builder::new().name("blkring-size".into());
        self.query = with_signals_blocked(|| builder.spawn(query)).ok().map(|_| has_ended);
    }

    #[cold]
    fn poll_query(&mut self, jobs: &mut Jobs) {
        if self.query.take_if(|has_ended| has_ended.load(Acquire)).is_none() {
            return;
        }
        if std::mem::take(&mut self.is_query_stale) {
            self.start_query();
        }
        if self.query.is_none() {
            jobs.resolve_capacity(self.size.last_seen());
        }
    }
}

// SAFETY: every job is passed unchanged to the NBD driver, which upholds the trait's contract. The
// methods below only change the reported capacity.
unsafe impl Driver for ResizableChannel {
    forward_driver!(inner, except limits, poll, capacity, request_capacity, tick);

    fn limits(&self) -> Limits {
        with_capacity(self.inner.limits(), self.size.last_seen())
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        if self.query.is_some() {
            self.poll_query(jobs);
        }
        self.inner.poll(jobs);
    }

    fn capacity(&mut self) -> Option<u64> {
        Some(self.size.last_seen())
    }

    fn request_capacity(&mut self) -> bool {
        match self.query {
            Some(_) => self.is_query_stale = true,
            None => self.start_query(),
        }
        self.query.is_some()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        jobs.set_capacity(self.size.last_seen());
        self.inner.tick(jobs);
    }
}

impl Channel for ResizableChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(Waker::shared_counter(&self.query_event));
        self.inner.wakers(wakers);
    }

    fn sleep(
        &mut self,
        jobs: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        if self.query.is_some() { None } else { self.inner.sleep(jobs, timeout, mask) }
    }
}
