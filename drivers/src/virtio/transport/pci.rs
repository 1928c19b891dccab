//! The modern PCI transport (section 4.1).
#![allow(unsafe_code, reason = "implements `Transport`, whose contract covers the device's DMA")]

use blkring_core::{Error, ErrorKind};

use super::{
    GONE, NOT_A_BLOCK_DEVICE, Registers, RingAddresses, Transport, decode_status,
    read_config_window, register_in,
};
use crate::hal::{Mmio, Register};
use crate::virtio::spec::{Features, Status};

/// The vendor ID and device ID, as they appear in the first word of PCI configuration space.
const MODERN_ID: u32 = 0x1042_1af4;
const TRANSITIONAL_ID: u32 = 0x1001_1af4;

const STATUS_HAS_CAPABILITIES: u32 = 1 << 20;
const FIRST_CAPABILITY: u8 = 0x34;
const VENDOR_CAPABILITY: u8 = 9;
/// The number of capabilities that fit in PCI configuration space. This bounds the walk of a list
/// that loops.
const MAX_CAPABILITIES: usize = 48;

/// Values of `cfg_type` in `virtio_pci_cap`.
const COMMON_CFG: u8 = 1;
const NOTIFY_CFG: u8 = 2;
const ISR_CFG: u8 = 3;
const DEVICE_CFG: u8 = 4;

// Field offsets in `virtio_pci_common_cfg` (section 4.1.4.3).
const DEVICE_FEATURE_SELECT: usize = 0;
const DEVICE_FEATURE: usize = 4;
const DRIVER_FEATURE_SELECT: usize = 8;
const DRIVER_FEATURE: usize = 12;
const CONFIG_MSIX_VECTOR: usize = 16;
const NUM_QUEUES: usize = 18;
const DEVICE_STATUS: usize = 20;
const CONFIG_GENERATION: usize = 21;
const QUEUE_SELECT: usize = 22;
const QUEUE_SIZE: usize = 24;
const QUEUE_MSIX_VECTOR: usize = 26;
const QUEUE_ENABLE: usize = 28;
const QUEUE_NOTIFY_OFF: usize = 30;
const QUEUE_DESC: usize = 32;
const QUEUE_DRIVER: usize = 40;
const QUEUE_DEVICE: usize = 48;
const COMMON_CFG_BYTES: usize = 56;

/// A virtio block device on PCI.
#[derive(Debug)]
pub struct PciTransport {
    common: Registers,
    notify: Mmio,
    notify_multiplier: u32,
    isr: Mmio,
    config: Mmio,
    vectors: u16,
}

impl PciTransport {
    /// Finds the device's registers. The caller must have enabled memory decoding and bus
    /// mastering.
    ///
    /// `read_word` reads 32 bits of the function's configuration space at a byte offset, and
    /// `map_bar` gives the whole of a memory BAR by its index.
    ///
    /// # Errors
    /// - `Unsupported` if the function is not a virtio block device, or is a legacy-only one.
    /// - `Protocol` if a register block is missing, too short or misaligned, or lies outside its BAR.
    /// - `Gone` if the configuration space reads as all ones.
    pub fn new(
        mut read_word: impl FnMut(u8) -> u32,
        mut map_bar: impl FnMut(u8) -> Option<Mmio>,
    ) -> Result<Self, Error> {
        match read_word(0) {
            MODERN_ID | TRANSITIONAL_ID => {}
            u32::MAX => return Err(GONE),
            _ => return Err(NOT_A_BLOCK_DEVICE),
        }
        if capabilities(&mut read_word, COMMON_CFG).next().is_none() {
            let legacy =
                &"the device is legacy-only; virtio 1.0 is needed (in QEMU, disable-modern=off)";
            return Err(Error::new(ErrorKind::Unsupported, legacy));
        }
        // Use the first capability of each type that can be mapped (section 4.1.4.1).
        let mut find = |cfg_type| {
            let missing = &"one of the device's register blocks is missing or outside its BAR";
            capabilities(&mut read_word, cfg_type)
                .find_map(|[bar, offset, len, extra]| {
                    let window = map_bar(bar as u8)?.window(offset as usize, len as usize)?;
                    Some((window, extra))
                })
                .ok_or(Error::new(ErrorKind::Protocol, missing))
        };
        let (notify, notify_multiplier) = find(NOTIFY_CFG)?;
        let (common, isr, config) = (find(COMMON_CFG)?.0, find(ISR_CFG)?.0, find(DEVICE_CFG)?.0);
        let common = Registers::new(common, COMMON_CFG_BYTES)?;
        Ok(Self { common, notify, notify_multiplier, isr, config, vectors: 0 })
    }

    /// Uses MSI-X, which the caller has enabled with `vectors` vectors. Vector 0 signals
    /// configuration changes, and vector `n + 1` signals queue `n`, so the device gets at most
    /// `vectors - 1` queues. With fewer than two vectors, MSI-X is not used.
    #[must_use]
    pub fn with_msix(self, vectors: u16) -> Self {
        Self { vectors: if vectors < 2 { 0 } else { vectors }, ..self }
    }

    fn set_vector(&self, register: usize, vector: u16) -> Result<(), Error> {
        if self.vectors == 0 {
            return Ok(());
        }
        self.common.write(register, vector);
        if self.common.read::<u16>(register) != vector {
            return Err(Error::new(ErrorKind::Io, &"the device refused an MSI-X vector"));
        }
        Ok(())
    }
}

/// Yields the BAR, offset and length of each virtio capability of type `cfg_type`. The fourth word
/// is `notify_off_multiplier` for a notification capability, and otherwise 0.
fn capabilities(
    read_word: &mut impl FnMut(u8) -> u32,
    cfg_type: u8,
) -> impl Iterator<Item = [u32; 4]> {
    let has_list = read_word(4) & STATUS_HAS_CAPABILITIES != 0;
    let mut next = if has_list { read_word(FIRST_CAPABILITY) as u8 } else { 0 };
    let needed_bytes = if cfg_type == NOTIFY_CFG { 20 } else { 16 };
    let step = move |_| {
        let at = Some(next & !3).filter(|at| *at >= 0x40)?;
        let [id, cap_next, len, found_type] = read_word(at).to_le_bytes();
        next = cap_next;
        let fits = len >= needed_bytes && at.checked_add(needed_bytes - 1).is_some();
        let mut word = |offset| if offset < needed_bytes { read_word(at + offset) } else { 0 };
        let wanted = id == VENDOR_CAPABILITY && found_type == cfg_type && fits;
        Some(wanted.then(|| [word(4) & 0xff, word(8), word(12), word(16)]))
    };
    (0..MAX_CAPABILITIES).map_while(step).flatten().filter(|[bar, ..]| *bar < 6)
}

// SAFETY: section 4.1.4.3.1 requires the device to report status 0 only once its reset is complete.
// `Gone` is returned only for a function that reads as all ones, which has left the bus.
unsafe impl Transport for PciTransport {
    type Doorbell = (Register<u16>, u16);

    fn status(&self) -> Result<Status, Error> {
        decode_status(self.common.read(DEVICE_STATUS))
    }

    fn set_status(&self, status: Status) -> Result<(), Error> {
        if status.contains(Status::DRIVER_OK) {
            self.set_vector(CONFIG_MSIX_VECTOR, 0)?;
        }
        self.common.write(DEVICE_STATUS, status.bits());
        Ok(())
    }

    fn device_features(&self) -> Result<Features, Error> {
        Ok(self.common.read_features(DEVICE_FEATURE_SELECT, DEVICE_FEATURE))
    }

    fn set_driver_features(&self, features: Features) -> Result<(), Error> {
        self.common.write_features(DRIVER_FEATURE_SELECT, DRIVER_FEATURE, features);
        Ok(())
    }

    fn config_generation(&self) -> u32 {
        self.common.read::<u8>(CONFIG_GENERATION).into()
    }

    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<(), Error> {
        read_config_window(&self.config, features, bytes)
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error> {
        register_in(&self.config, offset).map(|register| register.write(value))
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, Error> {
        let has_vector = self.vectors == 0 || queue < self.vectors - 1;
        if !has_vector || queue >= self.common.read(NUM_QUEUES) {
            return Ok(0);
        }
        self.common.write(QUEUE_SELECT, queue);
        Ok(self.common.read(QUEUE_SIZE))
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error> {
        self.common.write(QUEUE_SELECT, queue);
        self.common.write(QUEUE_SIZE, ring.size);
        self.set_vector(QUEUE_MSIX_VECTOR, queue.saturating_add(1))?;
        self.common.write_address(QUEUE_DESC, ring.descriptors);
        self.common.write_address(QUEUE_DRIVER, ring.driver_area);
        self.common.write_address(QUEUE_DEVICE, ring.device_area);
        self.common.write(QUEUE_ENABLE, 1u16);
        Ok(())
    }

    fn doorbell(&self, queue: u16) -> Result<Self::Doorbell, Error> {
        self.common.write(QUEUE_SELECT, queue);
        let notify_off = usize::from(self.common.read::<u16>(QUEUE_NOTIFY_OFF));
        Ok((
            register_in(&self.notify, notify_off.saturating_mul(self.notify_multiplier as usize))?,
            queue,
        ))
    }

    #[inline]
    fn notify(&self, (register, queue): Self::Doorbell) {
        register.write(queue);
    }

    fn acknowledge_interrupt(&self) -> bool {
        self.isr.register::<u8>(0).is_some_and(|causes| causes.read() != 0)
    }
}
