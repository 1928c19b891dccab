//! The PCI transport of a device that the kernel may take back at any time.
#![allow(unsafe_code, reason = "implements `Transport`, whose contract covers the device's DMA")]

use std::sync::Arc;

use blkring_drivers::virtio::{Features, PciTransport, RingAddresses, Status, Transport};

use crate::RequestError;
use crate::memory::vfio::DmaFunction;
use crate::sys::vfio::{RELEASED, State};

type Result<T> = std::result::Result<T, RequestError>;

pub(super) struct ReleasableTransport {
    pub(super) inner: PciTransport,
    pub(super) function: Arc<DmaFunction>,
}

impl ReleasableTransport {
    /// Passes on the result of a register access, if the registers were still the device's.
    fn unless_released<T>(&self, result: Result<T>) -> Result<T> {
        if self.function.state() == State::Open { result } else { Err(RELEASED) }
    }
}

// SAFETY: the status is `inner`'s while the registers are the device's. After that it is neither empty
// nor `Gone` until the device has been stopped and closed.
unsafe impl Transport for ReleasableTransport {
    type Doorbell = <PciTransport as Transport>::Doorbell;

    fn status(&self) -> Result<Status> {
        let status = self.inner.status();
        match self.function.state() {
            State::Open => status,
            State::Releasing => Ok(Status::DRIVER_OK),
            State::Released => Err(RELEASED),
        }
    }

    fn set_status(&self, status: Status) -> Result<()> {
        self.unless_released(self.inner.set_status(status))
    }

    fn device_features(&self) -> Result<Features> {
        self.unless_released(self.inner.device_features())
    }

    fn set_driver_features(&self, features: Features) -> Result<()> {
        self.unless_released(self.inner.set_driver_features(features))
    }

    fn config_generation(&self) -> u32 {
        self.inner.config_generation()
    }

    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<()> {
        self.unless_released(self.inner.read_config(features, bytes))
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<()> {
        self.unless_released(self.inner.write_config(offset, value))
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16> {
        self.unless_released(self.inner.max_queue_size(queue))
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<()> {
        // SAFETY: the preconditions are the same.
        self.unless_released(unsafe { self.inner.enable_queue(queue, ring) })
    }

    fn doorbell(&self, queue: u16) -> Result<Self::Doorbell> {
        self.unless_released(self.inner.doorbell(queue))
    }

    #[inline]
    fn notify(&self, doorbell: Self::Doorbell) {
        self.inner.notify(doorbell);
    }
}
