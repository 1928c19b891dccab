//! The MMIO transport (section 4.2), modern or legacy. QEMU provides the legacy one by default.
#![allow(unsafe_code, reason = "implements `Transport`, whose contract covers the device's DMA")]

use blkring_core::{Error, ErrorKind};

use super::{
    NOT_A_BLOCK_DEVICE, Registers, RingAddresses, Transport, decode_status, legacy_pfn,
    read_config_window, register_in,
};
use crate::hal::{Mmio, Register};
use crate::virtio::ring::LEGACY_PAGE_BYTES;
use crate::virtio::spec::{BLOCK_DEVICE_ID, Features, Status};

const MAGIC: u32 = u32::from_le_bytes(*b"virt");

// Register offsets (sections 4.2.2 and 4.2.4).
const MAGIC_VALUE: usize = 0x00;
const VERSION: usize = 0x04;
const DEVICE_ID: usize = 0x08;
const DEVICE_FEATURES: usize = 0x10;
const DEVICE_FEATURES_SEL: usize = 0x14;
const DRIVER_FEATURES: usize = 0x20;
const DRIVER_FEATURES_SEL: usize = 0x24;
const GUEST_PAGE_SIZE: usize = 0x28;
const QUEUE_SEL: usize = 0x30;
const QUEUE_NUM_MAX: usize = 0x34;
const QUEUE_NUM: usize = 0x38;
const QUEUE_ALIGN: usize = 0x3c;
const QUEUE_PFN: usize = 0x40;
const QUEUE_READY: usize = 0x44;
const QUEUE_NOTIFY: usize = 0x50;
const INTERRUPT_STATUS: usize = 0x60;
const INTERRUPT_ACK: usize = 0x64;
const STATUS: usize = 0x70;
const QUEUE_DESC: usize = 0x80;
const QUEUE_DRIVER: usize = 0x90;
const QUEUE_DEVICE: usize = 0xa0;
const CONFIG_GENERATION: usize = 0xfc;
const CONFIG: usize = 0x100;

/// The interrupt status bits for a used buffer and for a configuration change. No other bit may be
/// acknowledged (section 4.2.2.2).
const INTERRUPT_CAUSES: u32 = 0b11;

/// A virtio block device in a window of memory-mapped registers.
#[derive(Debug)]
pub struct MmioTransport {
    registers: Registers,
    config: Mmio,
    is_legacy: bool,
}

impl MmioTransport {
    /// Checks that `window` holds a virtio block device. The window must include the configuration
    /// space, which makes it 0x200 bytes in QEMU. Nothing is written, so this can be used to probe.
    ///
    /// # Errors
    /// - `InvalidInput` if the window is too small for the registers.
    /// - `Protocol` if the window is misaligned.
    /// - `NotFound` if there is no device.
    /// - `Unsupported` for a device of another type or version.
    pub fn new(window: Mmio) -> Result<Self, Error> {
        let too_small = Error::new(
            ErrorKind::InvalidInput,
            &"the window is too small for the virtio registers",
        );
        let config =
            window.window(CONFIG, window.size().saturating_sub(CONFIG)).ok_or(too_small)?;
        let registers = Registers::new(window, CONFIG)?;
        let absent = Error::new(ErrorKind::NotFound, &"there is no virtio device in the window");
        // Each register is read only after the earlier ones have shown that it exists (section
        // 4.2.3.1.1).
        if registers.read::<u32>(MAGIC_VALUE) != MAGIC {
            return Err(absent);
        }
        let version: u32 = registers.read(VERSION);
        if !matches!(version, 1 | 2) {
            return Err(Error::new(ErrorKind::Unsupported, &"unknown version of virtio over MMIO"));
        }
        match registers.read::<u32>(DEVICE_ID) {
            BLOCK_DEVICE_ID => {}
            0 => return Err(absent),
            _ => return Err(NOT_A_BLOCK_DEVICE),
        }
        Ok(Self { registers, config, is_legacy: version == 1 })
    }
}

// SAFETY: section 2.4.1 requires the device to report status 0 only once its reset is complete.
// `Gone` is returned only for registers that read as all ones, which have no device behind them.
unsafe impl Transport for MmioTransport {
    type Doorbell = (Register<u32>, u32);

    fn status(&self) -> Result<Status, Error> {
        decode_status(self.registers.read::<u32>(STATUS) as u8)
    }

    fn set_status(&self, status: Status) -> Result<(), Error> {
        self.registers.write(STATUS, u32::from(status.bits()));
        Ok(())
    }

    fn is_legacy(&self) -> bool {
        self.is_legacy
    }

    fn device_features(&self) -> Result<Features, Error> {
        Ok(self.registers.read_features(DEVICE_FEATURES_SEL, DEVICE_FEATURES))
    }

    fn set_driver_features(&self, features: Features) -> Result<(), Error> {
        self.registers.write_features(DRIVER_FEATURES_SEL, DRIVER_FEATURES, features);
        Ok(())
    }

    fn config_generation(&self) -> u32 {
        if self.is_legacy { 0 } else { self.registers.read(CONFIG_GENERATION) }
    }

    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<(), Error> {
        read_config_window(&self.config, features, bytes)
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error> {
        register_in(&self.config, offset).map(|register| register.write(value))
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, Error> {
        self.registers.write(QUEUE_SEL, u32::from(queue));
        Ok(self.registers.read::<u32>(QUEUE_NUM_MAX).try_into().unwrap_or(u16::MAX))
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error> {
        let registers = &self.registers;
        registers.write(QUEUE_SEL, u32::from(queue));
        registers.write(QUEUE_NUM, u32::from(ring.size));
        if self.is_legacy {
            registers.write(GUEST_PAGE_SIZE, LEGACY_PAGE_BYTES as u32);
            registers.write(QUEUE_ALIGN, LEGACY_PAGE_BYTES as u32);
            registers.write(QUEUE_PFN, legacy_pfn(ring)?);
            return Ok(());
        }
        registers.write_address(QUEUE_DESC, ring.descriptors);
        registers.write_address(QUEUE_DRIVER, ring.driver_area);
        registers.write_address(QUEUE_DEVICE, ring.device_area);
        registers.write(QUEUE_READY, 1u32);
        Ok(())
    }

    fn doorbell(&self, queue: u16) -> Result<Self::Doorbell, Error> {
        Ok((self.registers.at(QUEUE_NOTIFY), queue.into()))
    }

    #[inline]
    fn notify(&self, (register, queue): Self::Doorbell) {
        register.write(queue);
    }

    fn acknowledge_interrupt(&self) -> bool {
        let causes = self.registers.read::<u32>(INTERRUPT_STATUS) & INTERRUPT_CAUSES;
        if causes != 0 {
            self.registers.write(INTERRUPT_ACK, causes);
        }
        causes != 0
    }
}
