//! A VFIO container that holds one IOMMU group, and so is one I/O virtual address space.

#![allow(unsafe_code, reason = "maps memory for DMA")]

use std::io;
use std::sync::Arc;

use vfio_ioctls::{VfioContainer, VfioError};

use super::device::DeviceFile;
use super::ioctl::{self, IommuInfo};
use super::system::missing_interrupt_remapping;
use super::{Finding, PciAddress, System};
use crate::{Context, Error, ErrorKind, Result};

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
    pub(crate) fn open(group: u32) -> Result<Self> {
        let vfio = VfioContainer::new(None).map_err(|error| convert_error(error, group))?;
        Ok(Self { vfio: Arc::new(vfio), group })
    }

    /// Opens a device of the group.
    pub(super) fn open_device(&self, address: PciAddress) -> Result<DeviceFile> {
        let path = System::new().device_path(address);
        DeviceFile::open(self.vfio.clone(), &path).map_err(|error| convert_error(error, self.group))
    }

    pub(crate) fn iommu_info(&self) -> Result<IommuInfo> {
        ioctl::iommu_info(&self.vfio).context("cannot query the IOMMU")
    }

    /// Pins the `len` bytes at `start`, and lets the group's devices read and write them at `iova`.
    ///
    /// # Safety
    /// The memory stays valid until [`unmap`](Self::unmap) has succeeded. No Rust reference to a
    /// part of it is in use while a device has been told to access that part.
    pub(crate) unsafe fn map(&self, iova: u64, start: *mut u8, len: usize) -> Result<()> {
        // SAFETY: `vfio-ioctls` forbids references to mapped memory because a device could change
        // it at any time. Ours access memory only as their commands say, and the caller guarantees
        // that it is valid and not referenced meanwhile.
        unsafe { self.vfio.vfio_dma_map(iova, len, start) }.map_err(|error| {
            let error = convert_error(error, self.group);
            let explained = match error.errno() {
                libc::ENOMEM => {
                    System::new().memlock_shortfall(len as u64).map(Finding::into_error)
                }
                libc::ENOSPC => {
                    let cause = "the IOMMU takes no more mappings; use fewer and larger regions";
                    Some(Error::new(ErrorKind::OutOfMemory, cause))
                }
                _ => None,
            };
            explained
                .unwrap_or_else(|| error.context(format_args!("cannot map {len} bytes for DMA")))
        })
    }

    /// Removes the mapping of `len` bytes at `iova`. Fails unless all of them were unmapped.
    pub(crate) fn unmap(&self, iova: u64, len: usize) -> Result<()> {
        let unmapped_bytes = ioctl::unmap_dma(&self.vfio, iova, len as u64)
            .context(format_args!("cannot unmap DMA address {iova:#x}"))?;
        if unmapped_bytes != len as u64 {
            let cause = format!("the IOMMU unmapped {unmapped_bytes} of {len} bytes");
            return Err(Error::new(ErrorKind::Io, cause));
        }
        Ok(())
    }
}

/// Converts an error of `vfio-ioctls` to one that has the kernel's errno and, where there is one,
/// a remedy. Call it directly after the failed call, while `errno` is unchanged.
fn convert_error(error: VfioError, group: u32) -> Error {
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
            in_set_up(from_errno(libc::EPERM)).hint(missing_interrupt_remapping())
        }
        VfioError::ContainerSetIOMMU(error) => in_set_up(from_errno(error.errno())),
        VfioError::GroupGetDeviceFD(error) | VfioError::VfioDeviceGetInfo(error) => {
            from_errno(error.errno()).context("VFIO cannot open the device")
        }
        VfioError::IommuDmaMap(error) => from_errno(error.errno()),
        // An unknown API version or type of device, for which there is no errno.
        other => Error::new(ErrorKind::Unsupported, other),
    }
}
