//! Transports: how the driver reaches a device's status, features, configuration space and
//! doorbells (section 4).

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

/// The size and DMA addresses of one virtqueue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RingAddresses {
    /// The number of descriptors: a power of two.
    pub size: u16,
    /// The DMA address of the descriptors.
    pub descriptors: u64,
    /// The DMA address of the available ring, or of a packed ring's driver event suppression
    /// structure.
    pub driver_area: u64,
    /// The DMA address of the used ring, or of a packed ring's device event suppression structure.
    pub device_area: u64,
}

/// Access to one virtio block device. Section numbers refer to the virtio 1.2 specification.
///
/// The driver makes one call at a time, except that any thread may call [`notify`](Self::notify) or
/// [`acknowledge_interrupt`](Self::acknowledge_interrupt) at any time. No call may wait without a
/// deadline. An error means that the device could not be reached, or refused the operation.
///
/// # Safety
/// The device must access only its enabled virtqueues and the buffers that they describe. Once
/// [`status`](Self::status) is empty or fails with [`ErrorKind::Gone`], the device must never
/// access any of that memory again.
#[allow(clippy::missing_errors_doc)]
#[allow(unsafe_code, reason = "the driver frees DMA memory on the strength of `status`")]
pub unsafe trait Transport {
    /// What [`notify`](Self::notify) needs for one queue, computed in advance to keep it fast.
    type Doorbell: Copy;

    /// Reads the device status.
    fn status(&self) -> Result<Status, Error>;

    /// Writes the device status. An empty status starts a reset, which may complete later.
    fn set_status(&self, status: Status) -> Result<(), Error>;

    /// Whether this is a legacy interface, with no `VERSION_1` and a fixed ring layout.
    fn is_legacy(&self) -> bool {
        false
    }

    /// The features that the device offers.
    fn device_features(&self) -> Result<Features, Error>;

    /// Tells the device which features the driver accepts.
    fn set_driver_features(&self, features: Features) -> Result<(), Error>;

    /// The configuration generation: a number that changes whenever the configuration space does.
    fn config_generation(&self) -> u32;

    /// Whether the generation changes as soon as the configuration does. Virtio allows a device to
    /// delay that until the changed field is read (section 4.1.4.3.1). If this is false, the driver
    /// reads the capacity whenever it checks the status.
    fn announces_changes(&self) -> bool {
        false
    }

    /// Fills `bytes` from the start of the configuration space. Only the capacity and the fields
    /// that depend on `features` are needed. The registers of other fields must not be read
    /// (section 2.5.1).
    fn read_config(&self, features: Features, bytes: &mut [u8]) -> Result<(), Error>;

    /// Writes a one-byte field of the configuration space.
    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error>;

    /// The maximum size of virtqueue `queue`, or 0 if it does not exist.
    fn max_queue_size(&self, queue: u16) -> Result<u16, Error>;

    /// Sets up and enables virtqueue `queue` on the zeroed memory at `ring`.
    ///
    /// # Safety
    /// Until the device is reset, the ring must stay mapped, must have the negotiated format, and
    /// must describe only memory that the device is allowed to access.
    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error>;

    /// The doorbell of an enabled queue.
    fn doorbell(&self, queue: u16) -> Result<Self::Doorbell, Error>;

    /// Sends an available buffer notification (a kick). This is the only call on the data path.
    fn notify(&self, doorbell: Self::Doorbell);

    /// Acknowledges and deasserts the device's interrupt line, if it has one. Returns whether it
    /// was asserted.
    fn acknowledge_interrupt(&self) -> bool {
        false
    }
}

const NOT_A_BLOCK_DEVICE: Error =
    Error::new(ErrorKind::Unsupported, &"the device is not a virtio block device");
const GONE: Error = Error::new(ErrorKind::Gone, &"the device is gone: it reads as all ones");
const BAD_REGISTER: Error = Error::new(
    ErrorKind::Protocol,
    &"a register of the device is misaligned or outside its window",
);
const SHORT_CONFIG: Error =
    Error::new(ErrorKind::Protocol, &"the device's configuration is too short for its features");

/// Fills `bytes` by calling `read` with the offset and width of each field. Section 4.1.3.1
/// requires each field to be accessed at its natural width.
fn read_fields(
    features: Features,
    bytes: &mut [u8],
    mut read: impl FnMut(usize, usize) -> Option<u32>,
) -> Result<(), Error> {
    for range in config_fields(features) {
        let Some(field) = bytes.get_mut(range.clone()) else { break };
        let value = read(range.start, field.len()).ok_or(SHORT_CONFIG)?;
        field.copy_from_slice(&value.to_le_bytes()[..field.len()]);
    }
    Ok(())
}

/// The register at `offset` of a window whose size the device chose.
fn register_in<W: Word>(window: &Mmio, offset: usize) -> Result<Register<W>, Error> {
    window.register(offset).ok_or(BAD_REGISTER)
}

fn read_config_window(window: &Mmio, features: Features, bytes: &mut [u8]) -> Result<(), Error> {
    read_fields(features, bytes, |offset, width| match width {
        1 => Some(window.register::<u8>(offset)?.read().into()),
        2 => Some(window.register::<u16>(offset)?.read().into()),
        _ => Some(window.register(offset)?.read()),
    })
}

/// A block of registers whose layout the specification fixes. Its size and alignment are checked
/// once, so that no access has to handle an error.
#[derive(Clone, Copy, Debug)]
struct Registers(Mmio);

impl Registers {
    /// `len` is a multiple of 4, and covers every offset that will be used.
    fn new(window: Mmio, len: usize) -> Result<Self, Error> {
        register_in::<u32>(&window, len - 4).map(|_| Self(window))
    }

    fn at<W: Word>(&self, offset: usize) -> Register<W> {
        self.0.register(offset).expect("the block was checked when it was made")
    }

    fn read<W: Word>(&self, offset: usize) -> W {
        self.at(offset).read()
    }

    fn write<W: Word>(&self, offset: usize, value: W) {
        self.at(offset).write(value);
    }

    fn write_address(&self, offset: usize, address: u64) {
        self.write(offset, address as u32);
        self.write(offset + 4, (address >> 32) as u32);
    }

    /// Reads 64 feature bits through the 32-bit register `word`, choosing each half with `select`.
    fn read_features(&self, select: usize, word: usize) -> Features {
        let half = |index: u32| {
            self.write(select, index);
            u64::from(self.read::<u32>(word))
        };
        Features::from_bits_retain(half(0) | half(1) << 32)
    }

    fn write_features(&self, select: usize, word: usize, features: Features) {
        for index in 0..2u32 {
            self.write(select, index);
            self.write(word, (features.bits() >> (32 * index)) as u32);
        }
    }
}

fn decode_status(byte: u8) -> Result<Status, Error> {
    if byte == u8::MAX { Err(GONE) } else { Ok(Status::from_bits_retain(byte)) }
}

/// The page frame number that identifies a virtqueue on a legacy interface.
fn legacy_pfn(ring: &RingAddresses) -> Result<u32, Error> {
    let out_of_reach = &"a legacy device cannot reach a ring above 16 TiB";
    u32::try_from(ring.descriptors / super::ring::LEGACY_PAGE_BYTES as u64)
        .map_err(|_| Error::new(ErrorKind::Unsupported, out_of_reach))
}
