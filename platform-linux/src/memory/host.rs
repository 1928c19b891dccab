//! The hardware abstraction layer that the NVMe and virtio drivers run on in a Linux process.

#![allow(unsafe_code, reason = "implements the unsafe trait Hal")]

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blkring_drivers::hal::Hal;

use super::{Arena, Mapper};
use crate::sys::clock::now;
use crate::sys::sync::lock;
use crate::{Buffer, Domain, Error, RequestError};

/// Supplies DMA memory for one device, and the clock.
#[derive(Clone)]
pub(crate) struct Host {
    domain: Domain,
    /// Declared before the arena, so that the device is closed before the last of its memory is
    /// unmapped.
    _device: Option<Arc<dyn Send + Sync>>,
    arena: Arc<Arena>,
    /// The last allocation failure. The drivers' errors carry only a static message, and this one
    /// may name a remedy.
    last_failure: Arc<Mutex<Option<Error>>>,
}

impl Host {
    /// `device` is kept open for as long as the result, for a driver whose register windows do not
    /// keep it open.
    ///
    /// # Safety
    /// `mapper` makes buffers of `domain`, which the device sees coherently with the caches.
    pub(crate) unsafe fn new(
        domain: Domain,
        mapper: Arc<dyn Mapper>,
        device: Option<Arc<dyn Send + Sync>>,
    ) -> Self {
        let arena = Arc::new(Arena::new(Some(mapper)));
        Self { domain, _device: device, arena, last_failure: Arc::default() }
    }

    /// Converts an error of the driver. If a failed allocation caused it, returns that failure's
    /// full message.
    pub(crate) fn explain(&self, error: impl Into<Error>) -> Error {
        let error = error.into();
        let is_cause = |failure: &Error| RequestError::from(failure) == RequestError::from(&error);
        lock(&self.last_failure).take().filter(is_cause).unwrap_or(error)
    }
}

// SAFETY: the caller of `new` guaranteed that the buffers belong to the domain and are cache
// coherent. Whole pages are mapped, so a DMA address and its CPU address have the same offset
// within a page.
unsafe impl Hal for Host {
    fn domain(&self) -> Domain {
        self.domain
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        self.arena.take(len, alignment).map_err(|error| {
            *lock(&self.last_failure) = Some(error.clone());
            error.into()
        })
    }

    fn now(&self) -> Duration {
        now()
    }

    fn pause(&self) {
        std::thread::sleep(Duration::from_micros(20));
    }
}
