//! A VFIO container that holds one IOMMU group, and so is one I/O virtual address space.

#![allow(unsafe_code, reason = "maps memory for DMA")]

use std::io;
use std::path::Path;
use std::sync::Arc;

use vfio_ioctls::{VfioContainer, VfioError};

use super::device::DeviceFile;
use super::system::missing_interrupt_remapping;
use super::{IommuInfo, Route, System, ioctl};
use crate::{Error, ErrorKind, Result};

/// The container of one IOMMU group.
///
/// The group is attached when its first device is opened, and only then does the container have an
/// IOMMU that can be queried or can map memory. The group stays attached, and the mappings stay
/// valid, until the container and all of its devices have been dropped.
pub(crate) struct Container {
    vfio: Arc<VfioContainer>,
    group: u32,
}

impl Container {
    /// Opens an empty container for the IOMMU group with this id.
    pub(super) fn open(group: u32) -> Result<Self> {
        let vfio = VfioContainer::new(None).map_err(|error| convert_error(error, group))?;
        Ok(Self { vfio: Arc::new(vfio), group })
    }

    /// Opens the device whose sysfs directory is `path`.
    pub(super) fn open_device(&self, path: &Path) -> Result<DeviceFile> {
        DeviceFile::open(self.vfio.clone(), path).map_err(|error| convert_error(error, self.group))
    }

    pub(super) fn iommu_info(&self) -> io::Result<IommuInfo> {
        ioctl::iommu_info(&self.vfio)
    }

    /// # Safety
    /// As for [`Iommu::map`](super::Iommu::map).
    pub(super) unsafe fn map(&self, iova: u64, start: *mut u8, len: usize) -> Result<()> {
        // SAFETY: `vfio-ioctls` forbids references to mapped memory because a device could change
        // it at any time. Ours access memory only as their commands say, and the caller guarantees
        // that it is valid and not referenced meanwhile.
        let mapped = unsafe { self.vfio.vfio_dma_map(iova, len, start) };
        mapped.map_err(|error| convert_error(error, self.group))
    }

    pub(super) fn unmap(&self, iova: u64, len: usize) -> Result<()> {
        let unmapped_bytes = ioctl::unmap_dma(&self.vfio, iova, len as u64)?;
        if unmapped_bytes != len as u64 {
            let cause = format!("the IOMMU unmapped {unmapped_bytes} of {len} bytes");
            return Err(Error::new(ErrorKind::Io, cause));
        }
        Ok(())
    }
}

/// Converts an error of `vfio-ioctls` to one that has the kernel's errno and, where there is one,
/// a remedy. Call it directly after the failed call, while `errno` is unchanged.
pub(super) fn convert_error(error: VfioError, group: u32) -> Error {
    let last_os_error = io::Error::last_os_error();
    let from_errno = |errno| Error::from(io::Error::from_raw_os_error(errno));
    let in_set_up = |error: Error| error.context(format_args!("cannot set up IOMMU group {group}"));
    match error {
        VfioError::OpenContainer(error) => Error::from(error).context("cannot open /dev/vfio/vfio"),
        VfioError::VfioExtension => {
            Error::new(ErrorKind::Unsupported, "VFIO has no type 1 IOMMU interface")
                .hint("run `sudo modprobe vfio_iommu_type1`")
        }
        VfioError::InvalidPath => {
            Error::new(ErrorKind::Gone, "the device's IOMMU group has disappeared from sysfs")
        }
        VfioError::OpenGroup(error, _) => match System::new().user_of_group(group) {
            Some(user) => Error::new(ErrorKind::Busy, user),
            None => Error::from(error).context(format_args!("cannot open /dev/vfio/{group}")),
        },
        VfioError::GroupViable => {
            Error::new(ErrorKind::Busy, format!("IOMMU group {group} is not viable"))
                .hint("bind its other devices to vfio-pci too")
        }
        // These two discard the errno of their ioctl. On the way out, `vfio-ioctls` only closes the
        // group and frees memory, which leaves the thread's `errno` as it is.
        VfioError::GetGroupStatus | VfioError::GroupSetContainer => in_set_up(last_os_error.into()),
        VfioError::ContainerSetIOMMU(error) if error.errno() == libc::EPERM => {
            in_set_up(from_errno(libc::EPERM)).hint(missing_interrupt_remapping(Route::Container))
        }
        VfioError::ContainerSetIOMMU(error) => in_set_up(from_errno(error.errno())),
        VfioError::GroupGetDeviceFD(error) | VfioError::VfioDeviceGetInfo(error) => {
            from_errno(error.errno()).context("VFIO cannot open the device")
        }
        VfioError::VfioDeviceGetInfoPCI => {
            Error::new(ErrorKind::Io, "VFIO did not report all the regions of the device")
        }
        VfioError::IommuDmaMap(error) => from_errno(error.errno()),
        // An unknown API version or type of device, for which there is no errno.
        other => Error::new(ErrorKind::Unsupported, other),
    }
}
