//! The volume driver's [`Host`], implemented on any open [`Device`].

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};
use std::{hint, thread};

use blkring_drivers::volume::Host;

use super::owner::{busy_error, claim_device};
use crate::backend::QueueOptions;
use crate::backends::OpenDevice;
use crate::queue::BoxedDriver;
use crate::sys::clock::now;
use crate::sys::open_table::{OpenTable, Registration};
use crate::{Buffer, Device, MAX_DEPTH, RequestError, Result, Uri};

/// The devices that this process is using as a pool, by the address of their backend.
static CLAIMED: OpenTable<usize> = OpenTable::new();

/// The device under a pool, with the claim that keeps other users away from it.
pub(super) struct BackingDevice {
    /// Dropped before `device`: once the backend is freed, another may be given its address.
    _claim: Registration,
    pub(super) device: Device,
    /// Holds the claim against other processes, if the pool was opened by its URI.
    _claimed_uri: Option<Uri>,
}

impl BackingDevice {
    /// Claims the device that `uri` names against other processes, and opens it.
    pub(super) fn open(uri: &Uri, open_device: OpenDevice) -> Result<Self> {
        let uri = claim_device(uri)?;
        Self::claim(open_device(&uri)?, Some(uri))
    }

    /// Claims an open device. Fails with `Busy` if this process already uses it as a pool.
    pub(super) fn claim(device: Device, claimed_uri: Option<Uri>) -> Result<Self> {
        let claim = CLAIMED.claim(Arc::as_ptr(device.backend()).addr()).ok_or_else(busy_error)?;
        Ok(Self { _claim: claim, device, _claimed_uri: claimed_uri })
    }
}

impl Host for BackingDevice {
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
            // Sleep longer as the wait goes on, since a late wake-up then matters less.
            _ => thread::sleep(Duration::from_micros((pauses / 4).min(1000).into())),
        }
    }
}
