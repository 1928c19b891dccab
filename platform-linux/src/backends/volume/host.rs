//! Any Linux device as the one beneath a pool.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};
use std::{hint, thread};

use blkring_drivers::volume::Host;

use super::owner::{Ownership, Place, busy};
use crate::backend::QueueOptions;
use crate::backends::OpenDevice;
use crate::queue::BoxedDriver;
use crate::sys::clock::now;
use crate::sys::sync::lock;
use crate::{Buffer, Device, MAX_DEPTH, RequestError, Result, Uri};

/// The addresses of the backends that a [`Beneath`] has.
static CLAIMED: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

/// A device, and the sole right to the pool on it.
pub(super) struct Beneath {
    pub(super) device: Device,
    _ownership: Option<Ownership>,
}

impl Beneath {
    pub(super) fn open(uri: &Uri, open_device: OpenDevice) -> Result<Self> {
        let ownership = Place::of(uri)?.take(uri)?;
        Self::claim(open_device(&ownership.uri)?, Some(ownership))
    }

    pub(super) fn claim(device: Device, ownership: Option<Ownership>) -> Result<Self> {
        if !lock(&CLAIMED).insert(address(&device)) {
            return Err(busy());
        }
        Ok(Self { device, _ownership: ownership })
    }
}

impl Drop for Beneath {
    fn drop(&mut self) {
        lock(&CLAIMED).remove(&address(&self.device));
    }
}

fn address(device: &Device) -> usize {
    Arc::as_ptr(device.backend()).addr()
}

impl Host for Beneath {
    type Driver = BoxedDriver;

    fn open_queue(
        &self,
        depth: usize,
    ) -> Result<blkring_core::Queue<'static, BoxedDriver>, RequestError> {
        Ok(self.device.core_queue(QueueOptions { depth: depth.min(MAX_DEPTH), polled: false })?)
    }

    fn alloc(&self, len: usize) -> Result<Buffer, RequestError> {
        Ok(self.device.buffer(len)?)
    }

    fn now(&self) -> Duration {
        now()
    }

    fn date(&self) -> Duration {
        UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn pause(&self, pauses: u32) {
        match pauses {
            0..32 => hint::spin_loop(),
            32..64 => thread::yield_now(),
            // The longer the wait has been, the less a late wake-up matters.
            _ => thread::sleep(Duration::from_micros((pauses / 4).min(1000).into())),
        }
    }
}
