//! The `virtio-pci:` scheme: a PCI device that is bound to vfio-pci or uio_pci_generic.
#![allow(unsafe_code, reason = "maps the device's BARs and starts the driver")]

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use blkring_drivers::virtio::{Features, PciTransport, Status, Transport};

use super::releasable::ReleasableTransport;
use super::{Options, TransportResources, options, start};
use crate::backend::{Backend, Waker};
use crate::backends::pci_properties;
use crate::memory::vfio::DmaFunction;
use crate::sys::eventfd::event_fd;
use crate::sys::vfio::{DeviceKind, Function, PciAddress, Route, wait_until, with_iommu_key};
use crate::{Error, ErrorKind, Result, Uri};

pub(crate) const KEYS: &[&str] = &with_iommu_key::<{ options::KEYS.len() + 1 }>(options::KEYS);

/// How long a device that the kernel has asked for gets to finish its requests and reset.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let (options, route) = (Options::parse(uri)?, Route::requested_by(uri)?);
    let address: PciAddress = uri.path().to_string_lossy().parse()?;
    let function = Arc::new(DmaFunction::open(address, DeviceKind::VirtioBlk, route, stop_device)?);
    // SAFETY: the transport is given only to the driver, and is stored together with the function,
    // which keeps the BARs mapped.
    let transport = function.with(|function| unsafe { find_registers(function) })?;
    if function.route() != Route::NoIommu
        && !transport.device_features()?.contains(Features::ACCESS_PLATFORM)
    {
        let cause = "the device would bypass the IOMMU: it does not offer VIRTIO_F_ACCESS_PLATFORM";
        return Err(
            Error::new(ErrorKind::Unsupported, cause).hint("in QEMU, set iommu_platform=on")
        );
    }
    let vectors = function.with(|function| function.enable_msix(options.config.queues + 1))?;
    let interrupts = Interrupts {
        function: function.clone(),
        queues: (1..vectors).map(|_| OnceLock::new()).collect(),
    };
    let resources = TransportResources {
        driver: "virtio-blk-vfio-pci",
        mapper: function.mapper(),
        wakers: Box::new(move |queue| interrupts.wakers(queue)),
        barrier: None,
        backoff_ns_per_request: 0,
        properties: pci_properties::of(&function),
    };
    let hal = function.hal();
    let transport = ReleasableTransport { inner: transport.with_msix(vectors), function };
    // SAFETY: functions are opened exclusively, so there is no other driver. Behind an IOMMU, the
    // device offers `ACCESS_PLATFORM`, so its DMA goes through the domain that the HAL maps memory
    // into. Without one, the HAL gives physical addresses, which suit either kind of device.
    unsafe { start(transport, hal, &options, resources) }
}

/// # Safety
/// As for [`Function::bar`].
unsafe fn find_registers(function: &Function) -> Result<PciTransport> {
    let read_word = |offset: u8| {
        let mut bytes = [0; 4];
        function
            .read_config(offset.into(), &mut bytes)
            .map_or(u32::MAX, |()| u32::from_le_bytes(bytes))
    };
    let mut map_failure = None;
    let map_bar = |index| {
        // SAFETY: the preconditions are the same.
        unsafe { function.bar(index) }.map_err(|error| map_failure = Some(error)).ok()
    };
    PciTransport::new(read_word, map_bar).map_err(|error| map_failure.unwrap_or(error.into()))
}

/// Resets a device, which ends its DMA.
fn stop_device(function: &Function) -> Result<()> {
    // SAFETY: no driver reaches the device meanwhile, and the transport is used only here.
    let transport = unsafe { find_registers(function) }?;
    _ = transport.set_status(Status::empty());
    wait_until(STOP_TIMEOUT, || !transport.status().is_ok_and(|status| !status.is_empty()))
}

/// The MSI-X eventfd of each queue, created when the first queue that can sleep uses it. Vector 0,
/// for configuration changes, is not routed, because every queue rereads the configuration when it
/// checks for time-outs.
struct Interrupts {
    function: Arc<DmaFunction>,
    queues: Box<[OnceLock<Arc<OwnedFd>>]>,
}

impl Interrupts {
    fn wakers(&self, queue: u16) -> Result<Vec<Waker>> {
        let Some(slot) = self.queues.get(usize::from(queue)) else { return Ok(Vec::new()) };
        if slot.get().is_none() {
            let fd = event_fd()?;
            self.function.with(|function| function.route_msix(queue + 1, fd.as_fd()))?;
            slot.get_or_init(|| fd.into());
        }
        Ok(slot.get().map(Waker::shared_counter).into_iter().collect())
    }
}
