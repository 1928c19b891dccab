//! An open PCI function: configuration space, BARs, bus mastering and MSI-X.

#![allow(unsafe_code, reason = "hands out mapped BARs as MMIO registers")]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use blkring_drivers::hal::Mmio;
use vfio_bindings::bindings::vfio::{
    VFIO_PCI_CONFIG_REGION_INDEX, VFIO_PCI_MSIX_IRQ_INDEX, VFIO_REGION_INFO_FLAG_MMAP,
};

use super::device::DeviceFile;
use super::{Container, PciAddress, ioctl};
use crate::sys::mmap::Mmap;
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::lock;
use crate::{Error, ErrorKind, Result};

const BAR_COUNT: usize = 6;
/// The sizes of the configuration space of a PCI and of a PCI Express function.
const CONFIG_SPACE_BYTES: [u64; 2] = [256, 4096];
/// The offset of the command register in configuration space.
const COMMAND: u16 = 0x04;
const COMMAND_MEMORY_SPACE: u16 = 1 << 1;
const COMMAND_BUS_MASTER: u16 = 1 << 2;
const COMMAND_INTX_DISABLE: u16 = 1 << 10;

/// The kernel lets a process open a function twice, but two drivers would corrupt its state.
static OPEN_FUNCTIONS: OpenTable<PciAddress> = OpenTable::new();

/// A PCI function that this process drives. Dropping it disables bus mastering and closes it,
/// whereupon the kernel resets it.
pub(crate) struct Function {
    address: PciAddress,
    bars: Mutex<[Option<Mmap>; BAR_COUNT]>,
    vfio: DeviceFile,
    /// The offset of configuration space in the device's file. It is accessed there directly,
    /// because the region accessors of `vfio-ioctls` only log their errors.
    config_offset: u64,
    /// Dropped last, so that the function is closed before it can be opened again.
    _registration: Registration,
}

impl Function {
    /// Opens a function of the container's IOMMU group, and enables its memory space and bus
    /// mastering.
    pub(crate) fn open(container: &Container, address: PciAddress) -> Result<Self> {
        let _registration = OPEN_FUNCTIONS.claim(address).ok_or_else(|| {
            Error::new(ErrorKind::Busy, format!("{address} is open in this process already"))
        })?;
        let vfio = container.open_device(address)?;
        // If `vfio-ioctls` cannot query a region, it logs that and leaves it out, which shifts the
        // later ones down. Configuration space follows the BARs, so finding it vouches for them.
        let config_bytes = vfio.device().get_region_size(VFIO_PCI_CONFIG_REGION_INDEX);
        if !CONFIG_SPACE_BYTES.contains(&config_bytes) {
            let cause = format!("VFIO did not report all the regions of {address}");
            return Err(Error::new(ErrorKind::Io, cause));
        }
        let config_offset = vfio.device().get_region_offset(VFIO_PCI_CONFIG_REGION_INDEX);
        let function = Self { address, bars: Mutex::default(), vfio, config_offset, _registration };
        function.set_bus_master(true)?;
        Ok(function)
    }

    /// Reads configuration space, which is little-endian.
    pub(crate) fn read_config(&self, offset: u16, bytes: &mut [u8]) -> Result<()> {
        let read = self.vfio.file().read_exact_at(bytes, self.config_offset + u64::from(offset));
        read.map_err(|error| self.failure("read the configuration space", error))
    }

    /// Stops the function's DMA until it is opened again.
    pub(crate) fn isolate(&self) -> Result<()> {
        self.set_bus_master(false)?;
        // Clearing Bus Master Enable stops real hardware. QEMU, however, still finishes the
        // transfers that it has begun, into pages that may have been freed by then, and only a
        // reset waits for those. The reset does nothing on a function that has no reset method.
        self.vfio.device().reset();
        Ok(())
    }

    fn set_bus_master(&self, on: bool) -> Result<()> {
        let mut bytes = [0; 2];
        self.read_config(COMMAND, &mut bytes)?;
        // Always set Memory Space Enable, even if the device has lost it, because the kernel would
        // otherwise answer the next register access with SIGBUS. INTx is disabled because nothing
        // handles it.
        let mut command = u16::from_le_bytes(bytes) | COMMAND_MEMORY_SPACE | COMMAND_INTX_DISABLE;
        command = if on { command | COMMAND_BUS_MASTER } else { command & !COMMAND_BUS_MASTER };
        let offset = self.config_offset + u64::from(COMMAND);
        let written = self.vfio.file().write_all_at(&command.to_le_bytes(), offset);
        written.map_err(|error| self.failure("write the command register", error))?;
        // Read the register back. PCI ordering keeps the completion of this read behind the DMA
        // writes that the device has already posted, so those have landed when it returns.
        self.read_config(COMMAND, &mut bytes)
    }

    /// Returns the registers of a memory BAR, which is mapped on first use.
    ///
    /// # Safety
    /// Only the device's driver uses the registers, and it does not use them after `self` is
    /// dropped.
    pub(crate) unsafe fn bar(&self, index: u8) -> Result<Mmio> {
        let failed = |error| self.failure(&format!("map BAR {index}"), error);
        let mut bars = lock(&self.bars);
        let bar = match bars.get_mut(usize::from(index)) {
            Some(Some(bar)) => bar,
            Some(unmapped) => unmapped.insert(self.map_bar(index).map_err(failed)?),
            None => return Err(failed(io::ErrorKind::NotFound.into())),
        };
        // SAFETY: the mapping is a BAR, and stays in `self.bars` until `self` is dropped. The
        // caller guarantees that only the driver uses it, and no longer than that.
        Ok(unsafe { bar.registers() })
    }

    fn map_bar(&self, index: u8) -> io::Result<Mmap> {
        let (device, region) = (self.vfio.device(), u32::from(index));
        let size_bytes = device.get_region_size(region);
        if size_bytes == 0 || device.get_region_flags(region) & VFIO_REGION_INFO_FLAG_MMAP == 0 {
            let cause = "it is not a memory BAR, or shares a page with another BAR";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let len = usize::try_from(size_bytes).map_err(io::Error::other)?;
        Ok(Mmap::shared(self.vfio.file(), device.get_region_offset(region), len)?)
    }

    /// Enables MSI-X with up to `wanted` vectors, none of them routed, and returns their number.
    /// That is zero if the function has no MSI-X. Call it only once, because most kernels cannot
    /// add vectors later.
    pub(crate) fn enable_msix(&self, wanted: u16) -> Result<u16> {
        let failed = |error| self.failure("enable the interrupts", error);
        let Some(msix) = self.vfio.device().get_irq_info(VFIO_PCI_MSIX_IRQ_INDEX) else {
            return Err(failed(io::Error::other(
                "VFIO did not report the size of its MSI-X table",
            )));
        };
        let mut count = msix.count.min(wanted.into());
        while count > 0 {
            match ioctl::route_msix(self.vfio.device(), 0, &vec![-1; count as usize])
                .map_err(failed)?
            {
                0 => break,
                available => count = available.min(count - 1),
            }
        }
        Ok(count as u16)
    }

    /// Routes an enabled MSI-X vector to an eventfd, or removes its route.
    pub(crate) fn route_msix(&self, vector: u16, eventfd: Option<BorrowedFd<'_>>) -> Result<()> {
        let fd = eventfd.map_or(-1, |fd| fd.as_raw_fd());
        let routed = ioctl::route_msix(self.vfio.device(), vector.into(), &[fd]);
        routed.map(drop).map_err(|error| self.failure(&format!("route interrupt {vector}"), error))
    }

    fn failure(&self, action: &str, error: io::Error) -> Error {
        Error::from(error).context(format_args!("cannot {action} of {}", self.address))
    }
}

impl Drop for Function {
    fn drop(&mut self) {
        // This fails only if the device is gone.
        let _ = self.set_bus_master(false);
    }
}
