//! What the NVMe and virtio drivers need from the machine.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blkring_drivers::hal::Hal;

use super::{Arena, Mapper};
use crate::sys::clock::now;
use crate::{Buffer, Domain, Error, RequestError};

/// Memory for one device, and the clock.
#[derive(Clone)]
pub(crate) struct Host {
    domain: Domain,
    /// First, so that a device is closed before the last of its memory is unmapped.
    _device: Option<Arc<dyn Send + Sync>>,
    arena: Arc<Arena>,
    /// The driver's errors have no room for a message, and this one may name a remedy.
    last_refusal: Arc<Mutex<Option<Error>>>,
}

impl Host {
    /// It keeps `device` open, for a driver whose registers do not.
    ///
    /// # Safety
    /// `mapper` makes buffers of `domain`, which the device sees coherently with the caches.
    pub(crate) unsafe fn new(
        domain: Domain,
        mapper: Arc<dyn Mapper>,
        device: Option<Arc<dyn Send + Sync>>,
    ) -> Self {
        let arena = Arc::new(Arena::new(Some(mapper)));
        Self { domain, _device: device, arena, last_refusal: Arc::default() }
    }

    /// An error of the driver's, with the whole story if it began in an allocation.
    pub(crate) fn explain(&self, error: impl Into<Error>) -> Error {
        let (error, refusal) = (error.into(), self.last_refusal.lock().ok());
        let is_cause = |refusal: &Error| RequestError::from(refusal) == RequestError::from(&error);
        refusal.and_then(|mut last| last.take()).filter(is_cause).unwrap_or(error)
    }
}

// SAFETY: promised to `new`; whole pages are mapped, so addresses agree within a page.
unsafe impl Hal for Host {
    fn domain(&self) -> Domain {
        self.domain
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        self.arena.take(len, alignment).map_err(|error| {
            if let Ok(mut last) = self.last_refusal.lock() {
                *last = Some(error.clone());
            }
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
