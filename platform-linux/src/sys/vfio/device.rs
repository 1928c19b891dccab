//! An open VFIO device that can be closed without detaching its IOMMU group.
//!
//! When a [`VfioDevice`] that belongs to a container is dropped, it closes its descriptor, looks
//! its group up in sysfs, and detaches that group from the container. Two things are wrong with
//! that here:
//!
//! - Detaching the last group removes every DMA mapping, and buffers may outlive their device.
//! - The lookup is unwrapped. It panics after a hot unplug, which the kernel completes as soon as
//!   the descriptor is closed.
//!
//! With iommufd it unwraps an ioctl that detaches the device, which closing does anyway.
//!
//! `VfioDevice` does all of this only if [`VfioOps::as_any`] returns a container or an iommufd.
//! [`OpenOnly`] returns one while the device opens and never afterwards, so dropping the device only
//! frees its memory. [`DeviceFile`] closes the descriptor, and the group stays attached until the
//! container itself is dropped.
//!
//! That relies on `VfioDevice` leaving its descriptor open in this case, so Cargo.toml requires an
//! exact version of `vfio-ioctls`. Read its `Drop` before changing that version.

#![allow(unsafe_code, reason = "takes ownership of the descriptor that vfio-ioctls opened")]

use std::any::Any;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use vfio_bindings::bindings::vfio::{
    VFIO_PCI_CONFIG_REGION_INDEX, VFIO_PCI_MSIX_IRQ_INDEX, VFIO_REGION_INFO_FLAG_MMAP,
    vfio_region_info,
};
use vfio_ioctls::{VfioDevice, VfioError, VfioOps};

use super::bar::Bar;
use super::ioctl;
use crate::sys::mmap::Mmap;

/// The sizes of the configuration space of a PCI and of a PCI Express function.
const CONFIG_SPACE_BYTES: [u64; 2] = [256, 4096];

/// The descriptor of an open device, and its regions and interrupts.
pub(super) struct DeviceFile {
    /// `None` in no-IOMMU mode, in which `vfio-ioctls` cannot open a device.
    device: Option<VfioDevice>,
    /// Owns the descriptor that `device` uses, so it is dropped second.
    file: File,
    /// The regions by index, up to configuration space.
    regions: Vec<vfio_region_info>,
    msix_vectors: Option<u32>,
    /// In no-IOMMU mode, the group. Its descriptor is how other processes find out who has the device.
    _group: Option<File>,
}

impl DeviceFile {
    /// Opens the device whose sysfs directory is `path`, in a container or an iommufd. The first
    /// device of an IOMMU group also attaches the group, and so gives a container its IOMMU.
    pub(super) fn open(address_space: Arc<dyn VfioOps>, path: &Path) -> Result<Self, VfioError> {
        let ops = Arc::new(OpenOnly { address_space, is_opening: AtomicBool::new(true) });
        // The last argument attaches the device to the address space of an iommufd.
        let device = VfioDevice::new(path, ops.clone(), true)?;
        ops.is_opening.store(false, Ordering::Relaxed);
        // SAFETY: the descriptor is open, and `device` will never close it, because `ops` no
        // longer identifies itself as an address space. `file` is therefore its only owner.
        let file = unsafe { File::from_raw_fd(device.as_raw_fd()) };
        // If `vfio-ioctls` cannot query a region, it logs that and leaves it out, which shifts the
        // later ones down. Configuration space follows the BARs, so finding it vouches for them.
        if !CONFIG_SPACE_BYTES.contains(&device.get_region_size(VFIO_PCI_CONFIG_REGION_INDEX)) {
            return Err(VfioError::VfioDeviceGetInfoPCI);
        }
        let region = |index| vfio_region_info {
            flags: device.get_region_flags(index),
            size: device.get_region_size(index),
            offset: device.get_region_offset(index),
            ..Default::default()
        };
        let regions = (0..=VFIO_PCI_CONFIG_REGION_INDEX).map(region).collect();
        let msix_vectors = device.get_irq_info(VFIO_PCI_MSIX_IRQ_INDEX).map(|irq| irq.count);
        Ok(Self { device: Some(device), file, regions, msix_vectors, _group: None })
    }

    /// Describes a device that was opened from `group` without `vfio-ioctls`.
    pub(super) fn query(file: File, group: File) -> io::Result<Self> {
        let regions = (0..=VFIO_PCI_CONFIG_REGION_INDEX).map(|i| ioctl::region_info(&file, i));
        let regions = regions.collect::<io::Result<_>>()?;
        let msix_vectors = Some(ioctl::irq_count(&file, VFIO_PCI_MSIX_IRQ_INDEX)?);
        Ok(Self { device: None, file, regions, msix_vectors, _group: Some(group) })
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// The offset of configuration space in the file. It is accessed there directly, because the
    /// region accessors of `vfio-ioctls` only log their errors.
    pub(super) fn config_offset(&self) -> u64 {
        self.regions[VFIO_PCI_CONFIG_REGION_INDEX as usize].offset
    }

    pub(super) fn map_bar(&self, index: u8) -> io::Result<Bar> {
        let region = &self.regions[usize::from(index)];
        if region.size == 0 || region.flags & VFIO_REGION_INFO_FLAG_MMAP == 0 {
            let cause = "it is not a memory BAR, or shares a page with another BAR";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let len = usize::try_from(region.size).map_err(io::Error::other)?;
        Ok(Bar::new(Mmap::shared(&self.file, region.offset, len)?, 0))
    }

    pub(super) fn msix_vectors(&self) -> io::Result<u32> {
        let unknown = || io::Error::other("VFIO did not report the size of its MSI-X table");
        self.msix_vectors.ok_or_else(unknown)
    }

    /// Resets the function, if it has a reset method.
    pub(super) fn reset(&self) {
        match &self.device {
            Some(device) => device.reset(),
            None => _ = ioctl::reset(&self.file),
        }
    }
}

/// Presents an address space to [`VfioDevice::new`], and hides it from `VfioDevice`'s `Drop`.
struct OpenOnly {
    address_space: Arc<dyn VfioOps>,
    is_opening: AtomicBool,
}

// `VfioDevice` calls no other method of this trait.
impl VfioOps for OpenOnly {
    fn as_any(&self) -> &dyn Any {
        if self.is_opening.load(Ordering::Relaxed) { self.address_space.as_any() } else { self }
    }
}
