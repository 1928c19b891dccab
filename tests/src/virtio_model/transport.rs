//! Implements blkring's `Transport` and the virtio-drivers crate's `Transport` for the model.
#![allow(unsafe_code, reason = "implements `Transport`, whose contract covers the device's DMA")]

use blkring_core::{Error, ErrorKind};
use blkring_drivers::virtio::{Features, RingAddresses, Status, Transport};
use virtio_drivers::transport::{self as foreign, DeviceStatus, DeviceType, InterruptStatus};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ring::Ring;
use super::{Model, feature};

impl Model {
    fn generation(&self) -> u32 {
        let mut state = self.lock();
        state.generation += u32::from(state.has_unstable_generation);
        state.generation
    }

    fn queue_limit(&self, queue: u16) -> u16 {
        let geometry = self.lock().disk.geometry;
        if queue < geometry.queues { geometry.max_queue_size } else { 0 }
    }

    fn enable(&self, queue: u16, size: u16, [descriptors, driver_area, device_area]: [u64; 3]) {
        self.lock()
            .enable(queue, Ring { size, descriptors, driver_area, device_area, ..Ring::default() });
    }

    fn set_writeback(&self, offset: usize, value: u8) {
        assert_eq!(offset, 32, "only the writeback field is writable");
        self.lock().disk.writeback = value;
    }
}

// SAFETY: the model drops its rings and requests when a reset completes. A test that simulates
// removal, by setting the status to all ones, does not let the model process queues afterwards.
unsafe impl Transport for Model {
    type Doorbell = u16;

    fn status(&self) -> Result<Status, Error> {
        match self.lock().read_status() {
            u8::MAX => Err(ErrorKind::Gone.into()),
            status => Ok(Status::from_bits_retain(status)),
        }
    }

    fn set_status(&self, status: Status) -> Result<(), Error> {
        self.lock().write_status(status.bits());
        Ok(())
    }

    fn device_features(&self) -> Result<Features, Error> {
        Ok(Features::from_bits_retain(self.lock().disk.geometry.features))
    }

    fn set_driver_features(&self, features: Features) -> Result<(), Error> {
        self.lock().set_driver_features(features.bits());
        Ok(())
    }

    fn config_generation(&self) -> u32 {
        self.generation()
    }

    fn read_config(&self, _: Features, bytes: &mut [u8]) -> Result<(), Error> {
        bytes.copy_from_slice(&self.lock().disk.config()[..bytes.len()]);
        Ok(())
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error> {
        self.set_writeback(offset, value);
        Ok(())
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, Error> {
        Ok(self.queue_limit(queue))
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error> {
        self.enable(queue, ring.size, [ring.descriptors, ring.driver_area, ring.device_area]);
        Ok(())
    }

    fn doorbell(&self, queue: u16) -> Result<u16, Error> {
        Ok(queue)
    }

    #[inline]
    fn notify(&self, queue: u16) {
        self.kick(queue);
    }
}

/// Without `VERSION_1` among its features, it is a legacy transport.
impl foreign::Transport for Model {
    fn device_type(&self) -> DeviceType {
        DeviceType::Block
    }

    fn read_device_features(&mut self) -> u64 {
        self.lock().disk.geometry.features
    }

    fn write_driver_features(&mut self, features: u64) {
        self.lock().set_driver_features(features);
    }

    fn max_queue_size(&mut self, queue: u16) -> u32 {
        self.queue_limit(queue).into()
    }

    #[inline]
    fn notify(&mut self, queue: u16) {
        self.kick(queue);
    }

    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::from_bits_truncate(self.lock().read_status().into())
    }

    fn set_status(&mut self, status: DeviceStatus) {
        self.lock().write_status(status.bits() as u8);
    }

    fn set_guest_page_size(&mut self, _: u32) {}

    fn requires_legacy_layout(&self) -> bool {
        self.lock().disk.geometry.features & feature::VERSION_1 == 0
    }

    fn queue_set(&mut self, queue: u16, size: u32, descriptors: u64, driver: u64, device: u64) {
        self.enable(queue, size as u16, [descriptors, driver, device]);
    }

    fn queue_unset(&mut self, queue: u16) {
        self.lock().rings[usize::from(queue)] = None;
    }

    fn queue_used(&mut self, queue: u16) -> bool {
        self.lock().rings[usize::from(queue)].is_some()
    }

    fn ack_interrupt(&mut self) -> InterruptStatus {
        InterruptStatus::empty()
    }

    fn read_config_generation(&self) -> u32 {
        self.generation()
    }

    fn read_config_space<T: FromBytes + IntoBytes>(
        &self,
        offset: usize,
    ) -> virtio_drivers::Result<T> {
        self.lock().check_field(offset);
        let config = self.lock().disk.config();
        let field = config.get(offset..).and_then(|rest| T::read_from_prefix(rest).ok());
        field.map(|(value, _)| value).ok_or(virtio_drivers::Error::ConfigSpaceTooSmall)
    }

    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        offset: usize,
        value: T,
    ) -> virtio_drivers::Result<()> {
        self.set_writeback(offset, value.as_bytes()[0]);
        Ok(())
    }
}
