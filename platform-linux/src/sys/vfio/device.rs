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
//! `VfioDevice` does all of this only if [`VfioOps::as_any`] returns a container. [`OpenOnly`]
//! returns one while the device opens and never afterwards, so dropping the device only frees its
//! memory. [`DeviceFile`] closes the descriptor, and the group stays attached until the container
//! itself is dropped.
//!
//! That relies on `VfioDevice` leaving its descriptor open in this case, so Cargo.toml requires an
//! exact version of `vfio-ioctls`. Read its `Drop` before changing that version.

#![allow(unsafe_code, reason = "takes ownership of the descriptor that vfio-ioctls opened")]

use std::any::Any;
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use vfio_ioctls::{VfioContainer, VfioDevice, VfioError, VfioOps};

/// The descriptor of an open device, and its regions and interrupts as `vfio-ioctls` found them.
pub(super) struct DeviceFile {
    device: VfioDevice,
    /// Owns the descriptor that `device` uses, so it is dropped second.
    file: File,
}

impl DeviceFile {
    /// Opens the device whose sysfs directory is `path`. The first device of an IOMMU group also
    /// attaches the group to the container, and so gives the container its IOMMU.
    pub(super) fn open(container: Arc<VfioContainer>, path: &Path) -> Result<Self, VfioError> {
        let ops = Arc::new(OpenOnly { container, is_opening: AtomicBool::new(true) });
        // The last argument applies only to iommufd.
        let device = VfioDevice::new(path, ops.clone(), false)?;
        ops.is_opening.store(false, Ordering::Relaxed);
        // SAFETY: the descriptor is open, and `device` will never close it, because `ops` no
        // longer identifies itself as a container. `file` is therefore its only owner.
        let file = unsafe { File::from_raw_fd(device.as_raw_fd()) };
        Ok(Self { device, file })
    }

    pub(super) fn device(&self) -> &VfioDevice {
        &self.device
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }
}

/// Presents a container to [`VfioDevice::new`], and hides it from `VfioDevice`'s `Drop`.
struct OpenOnly {
    container: Arc<VfioContainer>,
    is_opening: AtomicBool,
}

// `VfioDevice` calls no other method of this trait.
impl VfioOps for OpenOnly {
    fn as_any(&self) -> &dyn Any {
        if self.is_opening.load(Ordering::Relaxed) { &*self.container } else { self }
    }
}
