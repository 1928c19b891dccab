//! `nvme-pci:`, an NVMe controller that is bound to vfio-pci.

#![allow(
    unsafe_code,
    reason = "maps BAR 0, and implements the unsafe traits `Bus` and `Transport`"
)]

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use blkring_drivers::hal::{Mmio, Register};
use blkring_drivers::nvme::Bus;

use super::userspace::{ControllerCache, Transport};
use crate::backend::Backend;
use crate::memory::Mapper;
use crate::memory::vfio::DmaFunction;
use crate::sys::vfio::{DeviceKind, PciAddress};
use crate::{Domain, RequestError, Result, Uri};

static CONTROLLERS: ControllerCache<PciAddress> = ControllerCache::new();

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let address: PciAddress = uri.path().to_string_lossy().parse()?;
    CONTROLLERS.open(address, uri, || Pci::open(address))
}

struct Pci {
    registers: Mmio,
    function: DmaFunction,
}

impl Pci {
    fn open(address: PciAddress) -> Result<Self> {
        let function = DmaFunction::open(address, DeviceKind::Nvme)?;
        // SAFETY: the mapping is stored together with `function`, which keeps it valid, and is used
        // only through the driver's `Bus`.
        let registers = unsafe { function.bar(0) }?;
        Ok(Self { registers, function })
    }
}

// SAFETY: `function` keeps BAR 0 mapped for as long as `self` exists, and can do no DMA after its
// `isolate` has succeeded.
unsafe impl Bus for Pci {
    fn size(&self) -> usize {
        self.registers.size()
    }

    fn read(&self, offset: usize) -> Result<u32, RequestError> {
        self.registers.read(offset)
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), RequestError> {
        self.registers.write(offset, value)
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        self.registers.map(offset)
    }

    fn isolate(&self) -> bool {
        self.function.isolate().is_ok()
    }
}

// SAFETY: the domain and the mapper are those of `function`, VFIO refuses a device whose DMA is not
// coherent, and a PCI function can be open only once.
unsafe impl Transport for Pci {
    fn driver(&self) -> &'static str {
        "nvme-pci"
    }

    fn pci_id(&self) -> Result<Option<(u16, u16)>> {
        let mut ids = [[0; 2]; 2];
        self.function.read_config(0, ids.as_flattened_mut())?;
        Ok(Some(ids.map(u16::from_le_bytes).into()))
    }

    fn domain(&self) -> Domain {
        self.function.domain()
    }

    fn mapper(&self) -> Arc<dyn Mapper> {
        self.function.mapper()
    }

    fn enable_vectors(&self, wanted: u16) -> Result<u16> {
        self.function.enable_msix(wanted)
    }

    fn route_vector(&self, vector: u16, eventfd: BorrowedFd<'_>) -> Result<()> {
        self.function.route_msix(vector, Some(eventfd))
    }
}
