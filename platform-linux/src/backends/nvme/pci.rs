//! `nvme-pci:`, an NVMe controller that is bound to vfio-pci or uio_pci_generic.

#![allow(
    unsafe_code,
    reason = "maps BAR 0, and implements the unsafe traits `Bus` and `Transport`"
)]

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use blkring_drivers::hal::{Mmio, Register};
use blkring_drivers::nvme::Bus;
use blkring_drivers::nvme::spec::registers::{CAP, CC, CSTS, Capabilities, TIMEOUT_UNIT, cc, csts};

use super::userspace::{self, ControllerCache, Transport};
use crate::backend::Backend;
use crate::backends::pci_properties;
use crate::memory::Mapper;
use crate::memory::vfio::DmaFunction;
use crate::sys::vfio::{
    DeviceKind, Function, PciAddress, RELEASED, Route, State, release_count, wait_until,
    with_iommu_key,
};
use crate::{Domain, RequestError, Result, Uri, Value};

pub(crate) const KEYS: &[&str] = &with_iommu_key::<{ userspace::KEYS.len() + 1 }>(userspace::KEYS);

/// How long a controller that the kernel has asked for gets to write its cache back.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// The key has the release count, so that a controller that was unplugged is not taken for the one
/// that has its address now.
static CONTROLLERS: ControllerCache<(PciAddress, u64, Option<Route>)> = ControllerCache::new();

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let address: PciAddress = uri.path().to_string_lossy().parse()?;
    let route = Route::requested_by(uri)?;
    CONTROLLERS.open((address, release_count(address), route), uri, || Pci::open(address, route))
}

struct Pci {
    registers: Mmio,
    function: DmaFunction,
}

impl Pci {
    fn open(address: PciAddress, route: Option<Route>) -> Result<Self> {
        let function = DmaFunction::open(address, DeviceKind::Nvme, route, stop_controller)?;
        // SAFETY: the mapping is stored together with `function`, which keeps it valid, and is used
        // only through the driver's `Bus`.
        let registers = function.with(|function| unsafe { function.bar(0) })?;
        Ok(Self { registers, function })
    }
}

fn stop_controller(function: &Function) -> Result<()> {
    // SAFETY: no driver reaches the controller meanwhile, and the registers are used only here.
    shut_down_and_disable(unsafe { function.bar(0) }?)
}

/// Shuts a controller down, which makes its write cache durable, and then disables it, which ends
/// its DMA (Base 3.6.1 and 3.7.2).
fn shut_down_and_disable(registers: Mmio) -> Result<()> {
    // A controller that has left the bus reads as all ones.
    let read = |offset| registers.read(offset).ok().filter(|value| *value != u32::MAX);
    let (Some(capabilities), Some(configuration)) = (read(CAP), read(CC)) else { return Ok(()) };
    let is_stopped = |status| status & csts::RDY == 0;
    if configuration & cc::EN != 0 {
        _ = registers.write(CC, configuration & !cc::SHN | cc::SHN_NORMAL);
        _ = wait_until(SHUTDOWN_TIMEOUT, || {
            read(CSTS).is_none_or(|status| {
                status & csts::SHST == csts::SHST_COMPLETE || status & csts::CFS != 0
            })
        });
        _ = registers.write(CC, configuration & !(cc::EN | cc::SHN));
    }
    let timeout = Capabilities(capabilities.into()).ready_timeout().max(TIMEOUT_UNIT);
    wait_until(timeout, || read(CSTS).is_none_or(is_stopped))
}

// SAFETY: `function` keeps the memory of BAR 0 mapped for as long as `self` exists, and can do no DMA
// after its `isolate` has succeeded.
unsafe impl Bus for Pci {
    fn size(&self) -> usize {
        self.registers.size()
    }

    fn read(&self, offset: usize) -> Result<u32, RequestError> {
        let value = self.registers.read(offset);
        match self.function.state() {
            State::Open => value,
            // The driver keeps the requests' memory until `isolate`, which waits for the release.
            State::Releasing | State::Released => Err(RELEASED),
        }
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), RequestError> {
        self.registers.write(offset, value)
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        self.registers.map(offset)
    }

    fn isolate(&self) -> bool {
        self.function.isolate()
    }

    fn poll_isolate(&self) -> Poll<bool> {
        self.function.poll_isolate()
    }
}

// SAFETY: the domain and the mapper are those of `function`, and a PCI function can be open only
// once. VFIO refuses a device whose DMA is not coherent, and whoever asks for no IOMMU vouches for it.
unsafe impl Transport for Pci {
    fn driver(&self) -> &'static str {
        "nvme-pci"
    }

    fn pci_id(&self) -> Result<Option<(u16, u16)>> {
        let mut ids = [[0; 2]; 2];
        self.function.with(|function| function.read_config(0, ids.as_flattened_mut()))?;
        Ok(Some(ids.map(u16::from_le_bytes).into()))
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        pci_properties::of(&self.function)
    }

    fn domain(&self) -> Domain {
        self.function.domain()
    }

    fn mapper(&self) -> Arc<dyn Mapper> {
        self.function.mapper()
    }

    fn enable_vectors(&self, wanted: u16) -> Result<u16> {
        self.function.with(|function| function.enable_msix(wanted))
    }

    fn route_vector(&self, vector: u16, eventfd: BorrowedFd<'_>) -> Result<()> {
        self.function.with(|function| function.route_msix(vector, eventfd))
    }
}

#[cfg(test)]
mod tests {
    use std::ptr::NonNull;

    use super::*;
    use crate::ErrorKind;

    #[test]
    fn a_controller_that_stays_ready_does_not_count_as_stopped() {
        let mut memory = [0u32; 16];
        // SAFETY: the memory outlives the window, and is accessed only through it.
        let registers = unsafe { Mmio::new(NonNull::from(&mut memory).cast(), 64) };
        registers.write(CC, cc::EN).unwrap();
        registers.write(CSTS, csts::RDY | csts::CFS).unwrap();
        assert_eq!(shut_down_and_disable(registers).unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(registers.read(CC), Ok(0));
        registers.write(CSTS, 0).unwrap();
        shut_down_and_disable(registers).unwrap();
    }
}
