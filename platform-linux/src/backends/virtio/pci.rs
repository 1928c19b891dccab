//! The `virtio-pci:` scheme: a PCI device that is bound to VFIO.
#![allow(unsafe_code, reason = "maps the device's BARs and starts the driver")]

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use blkring_drivers::virtio::{Features, PciTransport, Transport};

use super::{Options, TransportResources, start};
use crate::backend::{Backend, Waker};
use crate::memory::vfio::DmaFunction;
use crate::sys::eventfd::event_fd;
use crate::sys::vfio::{DeviceKind, PciAddress};
use crate::{Error, ErrorKind, Result, Uri};

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let options = Options::parse(uri)?;
    let address: PciAddress = uri.path().to_string_lossy().parse()?;
    let function = Arc::new(DmaFunction::open(address, DeviceKind::VirtioBlk)?);
    let read_word = |offset: u8| {
        let mut bytes = [0; 4];
        function
            .read_config(offset.into(), &mut bytes)
            .map_or(u32::MAX, |()| u32::from_le_bytes(bytes))
    };
    // SAFETY: the BARs are given only to the driver, whose HAL keeps the function open and so keeps
    // them mapped.
    let transport = PciTransport::new(read_word, |index| unsafe { function.bar(index) }.ok())?;
    if !transport.device_features()?.contains(Features::ACCESS_PLATFORM) {
        let cause = "the device would bypass the IOMMU: it does not offer VIRTIO_F_ACCESS_PLATFORM";
        return Err(
            Error::new(ErrorKind::Unsupported, cause).hint("in QEMU, set iommu_platform=on")
        );
    }
    let vectors = function.enable_msix(options.config.queues + 1)?;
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
    };
    // SAFETY: VFIO functions are opened exclusively, so there is no other driver. The device offers
    // `ACCESS_PLATFORM`, so its DMA goes through the IOMMU domain that the HAL maps memory into.
    unsafe { start(transport.with_msix(vectors), function.hal(), &options, resources) }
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
            self.function.route_msix(queue + 1, Some(fd.as_fd()))?;
            slot.get_or_init(|| fd.into());
        }
        Ok(slot.get().map(Waker::shared_counter).into_iter().collect())
    }
}
