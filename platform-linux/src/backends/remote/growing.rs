//! An NBD device whose size can change, which NBD itself cannot say.
//!
//! The export claims to be endless. This layer gives it the size that the server last told.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::backend::{Backend, Channel, QueueOptions, Waker, forward_driver};
use crate::driver::{Driver, Jobs};
use crate::sys::clock::now;
use crate::sys::sync::lock;
use crate::{Device, Limits, RequestError, Result, Value};

/// How long an answer is good for, unless this process has changed a pool since.
const MAX_AGE: Duration = Duration::from_millis(100);

static CHANGES: AtomicU64 = AtomicU64::new(0);

pub(super) fn note_change() {
    CHANGES.fetch_add(1, Relaxed);
}

struct Growing {
    inner: Arc<dyn Backend>,
    ask: Box<dyn Fn() -> Result<u64> + Send + Sync>,
    size_bytes: AtomicU64,
    /// Until when, and after how many changes, the size counts as fresh.
    fresh: Mutex<(Duration, u64)>,
}

/// `ask` gets the present size from the server.
pub(super) fn wrap(
    device: &Device,
    size_bytes: u64,
    ask: impl Fn() -> Result<u64> + Send + Sync + 'static,
) -> Result<Device> {
    let backend = Growing {
        inner: device.backend().clone(),
        ask: Box::new(ask),
        size_bytes: size_bytes.into(),
        fresh: Mutex::new((now() + MAX_AGE, CHANGES.load(Relaxed))),
    };
    Device::from_backend(Arc::new(backend), false)
}

impl Growing {
    /// A server that does not answer leaves the size as it was.
    fn size_bytes(&self, must_ask: bool) -> u64 {
        let (mut fresh, changes) = (lock(&self.fresh), CHANGES.load(Relaxed));
        if must_ask || now() > fresh.0 || changes != fresh.1 {
            let answer = (self.ask)().ok().filter(|size| *size <= self.inner.limits().capacity);
            answer.into_iter().for_each(|size| self.size_bytes.store(size, Relaxed));
            *fresh = (now() + MAX_AGE, changes);
        }
        self.size_bytes.load(Relaxed)
    }
}

fn with_capacity(mut limits: Limits, capacity: u64) -> Limits {
    limits.capacity = capacity;
    limits
}

impl Backend for Growing {
    fn driver(&self) -> &'static str {
        self.inner.driver()
    }

    fn limits(&self) -> Limits {
        with_capacity(self.inner.limits(), self.size_bytes(false))
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(GrowingChannel { inner: self.inner.clone().channel(options)?, backend: self }))
    }

    fn max_queues(&self) -> usize {
        self.inner.max_queues()
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        self.inner.properties()
    }
}

struct GrowingChannel {
    inner: Box<dyn Channel>,
    backend: Arc<Growing>,
}

// SAFETY: every job goes to the NBD driver.
unsafe impl Driver for GrowingChannel {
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

impl Channel for GrowingChannel {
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
