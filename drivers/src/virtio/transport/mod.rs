//! How the driver reaches a device's status, features, configuration and doorbells (4).

mod adapter;
mod mmio;
mod pci;

pub use adapter::Adapter;
use blkring_core::{Error, ErrorKind};
pub use mmio::MmioTransport;
pub use pci::PciTransport;

use super::spec::block::config_fields;
use super::spec::{Features, Status};
use crate::hal::{Mmio, Register, Word};

/// Where the device finds one ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RingAddresses {
    /// The number of descriptors: a power of two.
    pub size: u16,
    /// The DMA address of the descriptors.
    pub descriptors: u64,
    /// The DMA address of the available ring, or of the driver's event suppression.
    pub driver_area: u64,
    /// The DMA address of the used ring, or of the device's event suppression.
    pub device_area: u64,
}

/// The way to one virtio block device.
///
/// The driver makes one call at a time, except that any thread may call [`notify`](Self::notify)
/// or [`acknowledge_interrupt`](Self::acknowledge_interrupt) at any time. No call may wait
/// without a deadline. An error says that the device could not be reached, or refused.
///
/// # Safety
/// The device touches only the memory that its enabled rings lead to. Once
/// [`status`](Self::status) is empty or fails with [`ErrorKind::Gone`], it touches none of it again.
#[allow(clippy::missing_errors_doc)]
pub unsafe trait Transport {
    /// What [`notify`](Self::notify) needs, worked out beforehand.
    type Doorbell: Copy;

    /// Reads the device status.
    fn status(&self) -> Result<Status, Error>;

    /// Writes the device status. The empty one starts a reset, which may end later.
    fn set_status(&self, status: Status) -> Result<(), Error>;

    /// Whether this is a legacy interface, with no `VERSION_1` and a fixed ring layout.
    fn is_legacy(&self) -> bool {
        false
    }

    /// The features that the device offers.
    fn device_features(&self) -> Result<Features, Error>;

    /// Tells the device which of them the driver accepts.
    fn set_driver_features(&self, features: Features) -> Result<(), Error>;

    /// A number that changes when the configuration does.
    fn config_generation(&self) -> u32;

    /// Whether that number shows a change before the configuration is read, which virtio does not
    /// promise (4.1.4.3.1). If not, the driver reads the capacity whenever it checks the status.
    fn announces_changes(&self) -> bool {
        false
    }

    /// Fills `bytes` from the start of the block device's configuration. Only the capacity and the
    /// fields of `features` are needed; the registers of other fields must not be read (2.5.1).
    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<(), Error>;

    /// Writes a field of one byte in the configuration.
    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error>;

    /// The most descriptors that `queue` can have, or 0 if there is no such queue.
    fn max_queue_size(&self, queue: u16) -> Result<u16, Error>;

    /// Gives the device the zeroed ring of `queue`.
    ///
    /// # Safety
    /// Until the device is reset, the ring stays mapped, has the format that the features say, and
    /// leads only to memory that the device may touch.
    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error>;

    /// The doorbell of an enabled queue.
    fn doorbell(&self, queue: u16) -> Result<Self::Doorbell, Error>;

    /// Tells the device to look at a queue. This is the only call on the data path.
    fn notify(&self, doorbell: Self::Doorbell);

    /// Lowers the device's interrupt line, where it has one. Returns whether it was raised.
    fn acknowledge_interrupt(&self) -> bool {
        false
    }
}

const NOT_A_BLOCK_DEVICE: Error =
    Error::new(ErrorKind::Unsupported, &"the device is not a virtio block device");
const GONE: Error = Error::new(ErrorKind::Gone, &"the device is gone: it reads as all ones");
const SHORT_CONFIG: Error =
    Error::new(ErrorKind::Protocol, &"the device's configuration is too short for its features");

/// Fills `bytes` by calling `read` with the offset and width of each field, as 4.1.3.1 demands.
fn read_fields(
    features: Features,
    bytes: &mut [u8],
    mut read: impl FnMut(usize, usize) -> Option<u32>,
) -> Result<(), Error> {
    for place in config_fields(features) {
        let Some(field) = bytes.get_mut(place.clone()) else { break };
        let value = read(place.start, field.len()).ok_or(SHORT_CONFIG)?;
        field.copy_from_slice(&value.to_le_bytes()[..field.len()]);
    }
    Ok(())
}

/// A window of registers, each of which may turn out to be missing.
#[derive(Clone, Copy, Debug)]
struct Registers(Mmio);

impl Registers {
    fn at<W: Word>(&self, offset: usize) -> Result<Register<W>, Error> {
        let missing = &"a register of the device is misaligned or outside its window";
        self.0.register(offset).ok_or(Error::new(ErrorKind::Protocol, missing))
    }

    fn read<W: Word>(&self, offset: usize) -> Result<W, Error> {
        Ok(self.at(offset)?.read())
    }

    fn write<W: Word>(&self, offset: usize, value: W) -> Result<(), Error> {
        self.at(offset).map(|register| register.write(value))
    }

    fn write_address(&self, offset: usize, address: u64) -> Result<(), Error> {
        self.write(offset, address as u32)?;
        self.write(offset + 4, (address >> 32) as u32)
    }

    /// Reads the two words that `select` switches between.
    fn read_features(&self, select: usize, word: usize) -> Result<Features, Error> {
        let half = |index: u32| self.write(select, index).and_then(|()| self.read::<u32>(word));
        Ok(Features::from_bits_retain(u64::from(half(0)?) | u64::from(half(1)?) << 32))
    }

    fn write_features(&self, select: usize, word: usize, features: Features) -> Result<(), Error> {
        (0..2u32).try_for_each(|index| {
            self.write(select, index)?;
            self.write(word, (features.bits() >> (32 * index)) as u32)
        })
    }

    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<(), Error> {
        read_fields(features, bytes, |offset, width| match width {
            1 => self.read::<u8>(offset).ok().map(u32::from),
            2 => self.read::<u16>(offset).ok().map(u32::from),
            _ => self.read(offset).ok(),
        })
    }
}

fn decode_status(byte: u8) -> Result<Status, Error> {
    if byte == u8::MAX { Err(GONE) } else { Ok(Status::from_bits_retain(byte)) }
}

/// The page number by which a legacy interface knows a ring.
fn legacy_page(ring: &RingAddresses) -> Result<u32, Error> {
    let out_of_reach = &"a legacy device cannot reach a ring above 16 TiB";
    u32::try_from(ring.descriptors / super::ring::LEGACY_PAGE_BYTES as u64)
        .map_err(|_| Error::new(ErrorKind::Unsupported, out_of_reach))
}
