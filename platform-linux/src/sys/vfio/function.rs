//! An open PCI function: configuration space, BARs, bus mastering and MSI-X.

#![allow(unsafe_code, reason = "hands out mapped BARs as MMIO registers")]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use blkring_drivers::hal::Mmio;
use rustix::event::PollFlags;
use vfio_bindings::bindings::vfio::{VFIO_PCI_MSIX_IRQ_INDEX, VFIO_PCI_REQ_IRQ_INDEX};

use super::bar::{BAR_COUNT, Bar};
use super::device::DeviceFile;
use super::release::ReleaseRequest;
use super::uio::UioDevice;
use super::{Iommu, PciAddress, System, ioctl, no_iommu};
use crate::sys::eventfd::event_fd;
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::lock;
use crate::{Context, Error, ErrorKind, Result};

/// The offset of the command register in configuration space.
const COMMAND: u16 = 0x04;
const COMMAND_MEMORY_SPACE: u16 = 1 << 1;
const COMMAND_BUS_MASTER: u16 = 1 << 2;
const COMMAND_INTX_DISABLE: u16 = 1 << 10;

/// The kernel lets a process open a function twice, but two drivers would corrupt its state.
static OPEN_FUNCTIONS: OpenTable<PciAddress> = OpenTable::new();

/// Stops a device of one kind through its registers, whatever state it is in. Fails unless the device
/// confirms that in time or is gone. Nothing else accesses the device meanwhile.
pub(crate) type StopDevice = fn(&Function) -> Result<()>;

/// The kernel driver through which a function is reached.
enum Handle {
    Vfio(DeviceFile),
    Uio(UioDevice),
}

/// A PCI function that this process drives. Dropping it disables bus mastering and closes it,
/// whereupon VFIO resets it.
pub(crate) struct Function {
    address: PciAddress,
    stop_device: StopDevice,
    bars: Mutex<[Option<Bar>; BAR_COUNT]>,
    handle: Handle,
    /// Counts this function among the users of its address space.
    _iommu: Option<Arc<Iommu>>,
    /// Dropped last, so that the function is closed before it can be opened again.
    _registration: Registration,
}

impl Function {
    /// Opens a function in the address space of its IOMMU group, or without an IOMMU, and enables its
    /// memory space and bus mastering.
    pub(crate) fn open(
        address: PciAddress,
        iommu: Option<Arc<Iommu>>,
        stop_device: StopDevice,
    ) -> Result<Self> {
        let _registration = OPEN_FUNCTIONS.claim(address).ok_or_else(|| {
            Error::new(ErrorKind::Busy, format!("{address} is open in this process already"))
        })?;
        let has_iommu = iommu.is_some();
        let handle = match &iommu {
            Some(iommu) => Handle::Vfio(iommu.open_device(address)?),
            None => match System::new().no_iommu_group_path(address) {
                Some(group) => Handle::Vfio(no_iommu::open_device(address, &group)?),
                None => Handle::Uio(UioDevice::open(address)?),
            },
        };
        let bars = Mutex::default();
        let function = Self { address, stop_device, bars, handle, _iommu: iommu, _registration };
        if !has_iommu {
            // A process that was killed may have left the device running, with rings at physical
            // addresses that have been reused since. It must not become a bus master in that state.
            function.isolate()?;
            function.stop().context(format_args!("cannot stop {address}"))?;
        }
        function.set_bus_master(true)?;
        Ok(function)
    }

    pub(super) fn address(&self) -> PciAddress {
        self.address
    }

    /// The file that has configuration space, and its offset there.
    fn config(&self) -> (&File, u64) {
        match &self.handle {
            Handle::Vfio(device) => (device.file(), device.config_offset()),
            Handle::Uio(device) => (device.config(), 0),
        }
    }

    /// Whether the kernel has taken the function away without asking, and has turned its bus
    /// mastering off. It may have a new driver, and so must not be written to.
    fn is_unbound(&self) -> bool {
        matches!(&self.handle, Handle::Uio(device) if device.is_unbound())
    }

    /// Reads configuration space, which is little-endian.
    pub(crate) fn read_config(&self, offset: u16, bytes: &mut [u8]) -> Result<()> {
        let (file, start) = self.config();
        let read = file.read_exact_at(bytes, start + u64::from(offset));
        read.map_err(|error| self.failure("read the configuration space", error))?;
        // The vendor and device ids of an SR-IOV virtual function read as all ones. VFIO fills them
        // in, but sysfs does not.
        if matches!(self.handle, Handle::Uio(_))
            && offset == 0
            && let Some(ids @ [0xff, 0xff, 0xff, 0xff]) = bytes.first_chunk_mut()
        {
            let device = System::new().device(self.address)?;
            *ids = (u32::from(device.device_id) << 16 | u32::from(device.vendor_id)).to_le_bytes();
        }
        Ok(())
    }

    /// Stops the device through its registers.
    pub(super) fn stop(&self) -> Result<()> {
        if self.is_unbound() { Ok(()) } else { (self.stop_device)(self) }
    }

    /// Stops the function's DMA until it is opened again.
    pub(super) fn isolate(&self) -> Result<()> {
        if self.is_unbound() {
            return Ok(());
        }
        self.set_bus_master(false)?;
        // Clearing Bus Master Enable stops real hardware. QEMU, however, still finishes the
        // transfers that it has begun, into pages that may have been freed by then, and only a
        // reset waits for those. The reset does nothing on a function that has no reset method.
        match &self.handle {
            Handle::Vfio(device) => device.reset(),
            Handle::Uio(device) => device.reset(),
        }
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
        let (file, start) = self.config();
        let written = file.write_all_at(&command.to_le_bytes(), start + u64::from(COMMAND));
        written.map_err(|error| self.failure("write the command register", error))?;
        // Read the register back. PCI ordering keeps the completion of this read behind the DMA
        // writes that the device has already posted, so those have landed when it returns.
        self.read_config(COMMAND, &mut bytes)
    }

    /// Returns the registers of a memory BAR, which is mapped on first use.
    ///
    /// # Safety
    /// Only the device's driver uses the registers, and it does not use them after `self`, or the
    /// [`ReleasableFunction`](super::ReleasableFunction) that holds it, is dropped. A [`StopDevice`]
    /// does not use them after it has returned.
    pub(crate) unsafe fn bar(&self, index: u8) -> Result<Mmio> {
        let mut bars = lock(&self.bars);
        let bar = match bars.get_mut(usize::from(index)) {
            Some(Some(bar)) => bar,
            Some(unmapped) => unmapped.insert(self.map_bar(index)?),
            None => return Err(self.failure("map a BAR", io::ErrorKind::NotFound.into())),
        };
        // SAFETY: the mapping stays in `self.bars`, or with the caller of `take_bars`, for as long as
        // the caller uses it. The caller guarantees that only the driver does.
        Ok(unsafe { bar.registers() })
    }

    fn map_bar(&self, index: u8) -> Result<Bar> {
        let mapped = match &self.handle {
            Handle::Vfio(device) => device.map_bar(index),
            Handle::Uio(device) => device.map_bar(index),
        };
        mapped.map_err(|error| match (&self.handle, System::new().check_bar(self.address, index)) {
            (Handle::Vfio(_), Some(problem)) => problem.into_error(),
            _ => self.failure(&format!("map BAR {index}"), error),
        })
    }

    /// Hands over the BARs that are mapped. The caller keeps them for as long as the driver exists.
    pub(super) fn take_bars(&self) -> Vec<Bar> {
        lock(&self.bars).iter_mut().filter_map(Option::take).collect()
    }

    /// Enables MSI-X with up to `wanted` vectors, none of them routed, and returns their number.
    /// That is zero if the function has no MSI-X, and with uio_pci_generic. Call it only once,
    /// because most kernels cannot add vectors later.
    pub(crate) fn enable_msix(&self, wanted: u16) -> Result<u16> {
        let Handle::Vfio(device) = &self.handle else { return Ok(0) };
        let failed = |error| self.failure("enable the interrupts", error);
        let mut count = device.msix_vectors().map_err(failed)?.min(wanted.into());
        while count > 0 {
            let unrouted = vec![-1; count as usize];
            match ioctl::set_irqs(device.file(), VFIO_PCI_MSIX_IRQ_INDEX, 0, &unrouted) {
                Ok(0) => break,
                Ok(available) => count = available.min(count - 1),
                Err(error) => return Err(failed(error)),
            }
        }
        Ok(count as u16)
    }

    /// Routes an enabled MSI-X vector to an eventfd.
    pub(crate) fn route_msix(&self, vector: u16, eventfd: BorrowedFd<'_>) -> Result<()> {
        let routed = match &self.handle {
            Handle::Vfio(device) => {
                let eventfds = [eventfd.as_raw_fd()];
                ioctl::set_irqs(device.file(), VFIO_PCI_MSIX_IRQ_INDEX, vector.into(), &eventfds)
            }
            Handle::Uio(_) => Err(io::ErrorKind::Unsupported.into()),
        };
        routed.map(drop).map_err(|error| self.failure(&format!("route interrupt {vector}"), error))
    }

    /// How to find out that the kernel wants the function back, or has taken it.
    pub(super) fn release_request(&self) -> Result<ReleaseRequest> {
        let failed = |error| self.failure("listen for the removal", error);
        match &self.handle {
            Handle::Vfio(device) => {
                let request = event_fd()?;
                ioctl::set_irqs(device.file(), VFIO_PCI_REQ_IRQ_INDEX, 0, &[request.as_raw_fd()])
                    .map_err(failed)?;
                Ok(ReleaseRequest::Event(request, PollFlags::IN))
            }
            Handle::Uio(device) => device.release_request().map_err(failed),
        }
    }

    fn failure(&self, action: &str, error: io::Error) -> Error {
        Error::from(error).context(format_args!("cannot {action} of {}", self.address))
    }
}

impl Drop for Function {
    fn drop(&mut self) {
        if !self.is_unbound() {
            // This fails only if the device is gone.
            let _ = self.set_bus_master(false);
        }
    }
}
