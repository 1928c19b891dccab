//! Lets a kernel use this driver over a transport from the virtio-drivers crate.
#![allow(unsafe_code, reason = "implements `Transport`, whose contract covers the device's DMA")]

use blkring_core::Error;
use spin::mutex::SpinMutex;
use virtio_drivers::transport::{self as foreign, DeviceStatus, DeviceType};

use super::{
    NOT_A_BLOCK_DEVICE, RingAddresses, SHORT_CONFIG, Transport, decode_status, legacy_pfn,
    read_fields,
};
use crate::virtio::ring::LEGACY_PAGE_BYTES;
use crate::virtio::spec::{Features, Status};

/// Any [`virtio_drivers::transport::Transport`] as a [`Transport`].
///
/// That trait's `notify` takes `&mut self`, so all queues share a spin lock around the transport.
/// An interrupt handler must not take that lock. [`PciTransport`](super::PciTransport) and
/// [`MmioTransport`](super::MmioTransport) need no lock.
#[derive(Debug)]
pub struct Adapter<T>(SpinMutex<T>);

impl<T: foreign::Transport> Adapter<T> {
    /// Takes over `transport`.
    ///
    /// # Errors
    /// `Unsupported` if the device is not a block device.
    ///
    /// # Safety
    /// `transport` must pass each call to the same virtio device, and must report that device's
    /// real status. The transports in virtio-drivers do.
    pub unsafe fn new(transport: T) -> Result<Self, Error> {
        match transport.device_type() {
            DeviceType::Block => Ok(Self(SpinMutex::new(transport))),
            _ => Err(NOT_A_BLOCK_DEVICE),
        }
    }
}

// SAFETY: the caller of `new` guarantees that the status is that of a real virtio device, which
// reports status 0 only once its reset is complete (section 2.4.1).
unsafe impl<T: foreign::Transport> Transport for Adapter<T> {
    type Doorbell = u16;

    fn status(&self) -> Result<Status, Error> {
        // The PCI transport of virtio-drivers drops unknown status bits, so a removed device, which
        // reads as all ones, shows up as all the known bits.
        let status = self.0.lock().get_status();
        decode_status(if status.is_all() { u8::MAX } else { status.bits() as u8 })
    }

    fn set_status(&self, status: Status) -> Result<(), Error> {
        self.0.lock().set_status(DeviceStatus::from_bits_retain(status.bits().into()));
        Ok(())
    }

    fn is_legacy(&self) -> bool {
        self.0.lock().requires_legacy_layout()
    }

    fn device_features(&self) -> Result<Features, Error> {
        Ok(Features::from_bits_retain(self.0.lock().read_device_features()))
    }

    fn set_driver_features(&self, features: Features) -> Result<(), Error> {
        self.0.lock().write_driver_features(features.bits());
        Ok(())
    }

    fn config_generation(&self) -> u32 {
        if self.is_legacy() { 0 } else { self.0.lock().read_config_generation() }
    }

    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<(), Error> {
        let transport = self.0.lock();
        read_fields(features, bytes, |offset, width| match width {
            1 => transport.read_config_space::<u8>(offset).ok().map(u32::from),
            2 => transport.read_config_space(offset).ok().map(|word| u16::from_le(word).into()),
            _ => transport.read_config_space(offset).ok().map(u32::from_le),
        })
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error> {
        self.0.lock().write_config_space(offset, value).map_err(|_| SHORT_CONFIG)
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, Error> {
        Ok(self.0.lock().max_queue_size(queue).try_into().unwrap_or(u16::MAX))
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error> {
        let mut transport = self.0.lock();
        if transport.requires_legacy_layout() {
            legacy_pfn(ring)?;
            transport.set_guest_page_size(LEGACY_PAGE_BYTES as u32);
        }
        let RingAddresses { size, descriptors, driver_area, device_area } = *ring;
        transport.queue_set(queue, size.into(), descriptors, driver_area, device_area);
        Ok(())
    }

    fn doorbell(&self, queue: u16) -> Result<u16, Error> {
        Ok(queue)
    }

    #[inline]
    fn notify(&self, queue: u16) {
        self.0.lock().notify(queue);
    }

    fn acknowledge_interrupt(&self) -> bool {
        !self.0.lock().ack_interrupt().is_empty()
    }
}
