//! Wraps an NBD device so that its size can change, which the NBD protocol cannot report.
//!
//! The export is opened with the `unbounded` option, so NBD sees a size larger than any volume.
//! This wrapper enforces the real size, which it gets from the server by a management call.

#![allow(unsafe_code, reason = "implements `Driver` by forwarding to the NBD channel")]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::backend::{Backend, Channel, QueueOptions, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::sys::clock::now;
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
    let backend = ResizableBackend {
        inner: device.backend().clone(),
        query_size: Box::new(query_size),
        size_bytes: size_bytes.into(),
        cache: Mutex::new((now() + CACHE_TIME, GENERATION.load(Relaxed))),
    };
    Device::from_backend(Arc::new(backend), false)
}

impl ResizableBackend {
    /// Returns the size, and refreshes it if it is stale. If the query fails, the old size is kept.
    fn size_bytes(&self, force_query: bool) -> u64 {
        let (mut cache, generation) = (lock(&self.cache), GENERATION.load(Relaxed));
        if force_query || now() > cache.0 || generation != cache.1 {
            let size =
                (self.query_size)().ok().filter(|size| *size <= self.inner.limits().capacity);
            size.into_iter().for_each(|size| self.size_bytes.store(size, Relaxed));
            *cache = (now() + CACHE_TIME, generation);
        }
        self.size_bytes.load(Relaxed)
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
        with_capacity(self.inner.limits(), self.size_bytes(false))
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(ResizableChannel {
            inner: self.inner.clone().channel(options)?,
            backend: self,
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
    backend: Arc<ResizableBackend>,
}

// SAFETY: every job is passed unchanged to the NBD driver, which upholds the trait's contract. The
// methods below only change the reported capacity.
unsafe impl Driver for ResizableChannel {
    forward_driver!(inner, except limits, capacity, tick);

    fn limits(&self) -> Limits {
        with_capacity(self.inner.limits(), self.backend.size_bytes.load(Relaxed))
    }

    fn capacity(&mut self) -> Option<u64> {
        Some(self.backend.size_bytes(true))
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        jobs.set_capacity(self.backend.size_bytes.load(Relaxed));
        self.inner.tick(jobs);
    }
}

impl Channel for ResizableChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        self.inner.wakers(wakers);
    }

    fn sleep(
        &mut self,
        jobs: &mut Jobs,
        timeout: Duration,
        mask: Option<&libc::sigset_t>,
    ) -> Option<Result<(), RequestError>> {
        self.inner.sleep(jobs, timeout, mask)
    }
}
