//! An open PCI function: configuration space, BARs, bus mastering and MSI-X.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use blkring_drivers::hal::Mmio;
use vfio_bindings::bindings::vfio::{VFIO_PCI_CONFIG_REGION_INDEX, VFIO_REGION_INFO_FLAG_MMAP};

use super::container::{Container, SharedContainer};
use super::{DeviceKind, PciAddress, System, ioctl};
use crate::memory::Mapper;
use crate::sys::mmap::Mmap;
use crate::sys::sync::lock;
use crate::{Context, Domain, Error, ErrorKind, Result};

const BAR_COUNT: usize = 6;
const COMMAND: u16 = 0x04;
const COMMAND_MEMORY_SPACE: u16 = 1 << 1;
const COMMAND_BUS_MASTER: u16 = 1 << 2;
const COMMAND_INTX_DISABLE: u16 = 1 << 10;

/// The kernel lets one process open a function twice; two drivers would then corrupt its state.
static OPEN: Mutex<BTreeSet<PciAddress>> = Mutex::new(BTreeSet::new());

/// A PCI function that this process drives. Dropping it stops its DMA, and the kernel resets it.
pub(crate) struct Function {
    bars: Mutex<[Option<Mmap>; BAR_COUNT]>,
    file: File,
    config_offset: u64,
    container: SharedContainer,
    /// Last, so that the function is closed before it can be claimed again.
    claim: Claim,
}

struct Claim(PciAddress);

impl Claim {
    fn new(address: PciAddress) -> Result<Self> {
        if lock(&OPEN).insert(address) {
            return Ok(Self(address));
        }
        Err(Error::new(ErrorKind::Busy, format!("{address} is open in this process already")))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&OPEN).remove(&self.0);
    }
}

impl Function {
    /// Opens a function of the given kind, with its registers and bus mastering on.
    pub(crate) fn open(address: PciAddress, kind: DeviceKind) -> Result<Self> {
        let container = Container::of_group(usable_group(address, kind)?)?;
        let claim = Claim::new(address)?;
        let file = container.open_device(address).context("VFIO refuses the device")?;
        let config = ioctl::region_info(&file, VFIO_PCI_CONFIG_REGION_INDEX)
            .context("VFIO does not describe the device")?;
        let bars = Mutex::default();
        let function = Self { bars, file, config_offset: config.offset, container, claim };
        function.set_bus_master(true)?;
        Ok(function)
    }

    /// The domain of the memory that the function can reach.
    pub(crate) fn domain(&self) -> Domain {
        self.container.domain()
    }

    /// Maps memory for the function. It keeps the IOMMU group open, but not the function.
    pub(crate) fn mapper(&self) -> Arc<dyn Mapper> {
        self.container.clone()
    }

    /// A HAL that holds the function, and so keeps its registers mapped.
    #[cfg(feature = "virtio-pci")]
    pub(crate) fn hal(self: &Arc<Self>) -> crate::memory::Host {
        // SAFETY: both are the container's, and VFIO refuses a device whose DMA is not coherent.
        unsafe { crate::memory::Host::new(self.domain(), self.mapper(), Some(self.clone())) }
    }

    /// Reads configuration space, which is little-endian.
    pub(crate) fn read_config(&self, offset: u16, bytes: &mut [u8]) -> Result<()> {
        let read = self.file.read_exact_at(bytes, self.config_offset + u64::from(offset));
        read.map_err(|error| self.failure("read the configuration space", error))
    }

    /// Cuts the function off from memory, until it is opened again.
    pub(crate) fn isolate(&self) -> Result<()> {
        self.set_bus_master(false)?;
        // That stops hardware. QEMU still finishes the transfers that it has begun, into pages
        // that may be freed by then, and only a reset waits for those. Not every function has one.
        let _ = ioctl::reset(&self.file);
        Ok(())
    }

    fn set_bus_master(&self, on: bool) -> Result<()> {
        let mut bytes = [0; 2];
        self.read_config(COMMAND, &mut bytes)?;
        // Memory space stays on even if the device has lost the bit, or the kernel would answer
        // the next register access with SIGBUS. Nothing serves the interrupt pin.
        let mut command = u16::from_le_bytes(bytes) | COMMAND_MEMORY_SPACE | COMMAND_INTX_DISABLE;
        command = if on { command | COMMAND_BUS_MASTER } else { command & !COMMAND_BUS_MASTER };
        let offset = self.config_offset + u64::from(COMMAND);
        let written = self.file.write_all_at(&command.to_le_bytes(), offset);
        written.map_err(|error| self.failure("write the command register", error))?;
        // The reply to a read cannot overtake the writes that the device has posted.
        self.read_config(COMMAND, &mut bytes)
    }

    /// The registers of a memory BAR, which is mapped on first use.
    ///
    /// # Safety
    /// The window goes only to the device's driver, which does not use it after `self` is dropped.
    pub(crate) unsafe fn bar(&self, index: u8) -> Result<Mmio> {
        let failed = |error| self.failure(&format!("map BAR {index}"), error);
        let mut bars = lock(&self.bars);
        let bar = match bars.get_mut(usize::from(index)) {
            Some(Some(bar)) => bar,
            Some(unmapped) => unmapped.insert(self.map_bar(index).map_err(failed)?),
            None => return Err(failed(io::ErrorKind::NotFound.into())),
        };
        // SAFETY: the caller's promise.
        Ok(unsafe { bar.registers() })
    }

    fn map_bar(&self, index: u8) -> io::Result<Mmap> {
        let info = ioctl::region_info(&self.file, index.into())?;
        if info.size == 0 || info.flags & VFIO_REGION_INFO_FLAG_MMAP == 0 {
            let cause = "it is not a memory BAR, or shares its page with another";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let len = usize::try_from(info.size).map_err(io::Error::other)?;
        Ok(Mmap::shared(&self.file, info.offset, len)?)
    }

    /// Turns MSI-X on with up to `wanted` vectors, all unrouted, and returns their number: zero
    /// if the function has no MSI-X. Call it once, since most kernels cannot add vectors later.
    pub(crate) fn enable_msix(&self, wanted: u16) -> Result<u16> {
        let failed = |error| self.failure("enable the interrupts", error);
        let mut count = ioctl::msix_table_size(&self.file).map_err(failed)?.min(wanted.into());
        while count > 0 {
            match ioctl::route_msix(&self.file, 0, &vec![-1; count as usize]).map_err(failed)? {
                0 => break,
                available => count = available.min(count - 1),
            }
        }
        Ok(count as u16)
    }

    /// Makes an enabled MSI-X vector signal an eventfd, or nothing.
    pub(crate) fn route_msix(&self, vector: u16, eventfd: Option<BorrowedFd<'_>>) -> Result<()> {
        let fd = eventfd.map_or(-1, |fd| fd.as_raw_fd());
        let routed = ioctl::route_msix(&self.file, vector.into(), &[fd]);
        routed.map(drop).map_err(|error| self.failure(&format!("route interrupt {vector}"), error))
    }

    fn failure(&self, action: &str, error: io::Error) -> Error {
        Error::from(error).context(format_args!("cannot {action} of {}", self.claim.0))
    }
}

impl Drop for Function {
    fn drop(&mut self) {
        // This fails only if the device is gone.
        let _ = self.set_bus_master(false);
    }
}

/// The function's IOMMU group, or the reason why opening it would fail.
fn usable_group(address: PciAddress, kind: DeviceKind) -> Result<u32> {
    let system = System::new();
    let device = system.device(address)?;
    if device.kind != kind {
        let hint = device.uri().map_or("see `blkring list`".into(), |uri| format!("use {uri}"));
        let cause = format!("{address} is no {kind} device; {hint}");
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    system.usable_group(&device)
}
