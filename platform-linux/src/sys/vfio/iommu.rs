//! The I/O virtual address space of one IOMMU group, through either of the kernel's interfaces.

#![allow(unsafe_code, reason = "maps memory for DMA")]

use std::ops::RangeInclusive;

use super::container::Container;
use super::device::DeviceFile;
use super::iommufd::Iommufd;
use super::{Finding, PciAddress, Route, System};
use crate::{Context, Error, ErrorKind, Result};

/// What an IOMMU can map.
pub(crate) struct IommuInfo {
    /// The smallest page size that it supports.
    pub(crate) page_bytes: u64,
    /// The IOVA ranges that may be mapped. Kernels before Linux 5.4 report none.
    pub(crate) valid_ranges: Vec<RangeInclusive<u64>>,
}

/// An address space. It can be queried, and can map memory, once a device has been opened in it.
/// Its mappings stay valid while its devices are closed and opened again.
pub(crate) enum Iommu {
    Container(Container),
    Iommufd(Iommufd),
}

impl Iommu {
    /// Opens an empty address space for the IOMMU group with this id.
    pub(crate) fn open(route: Route, group: u32) -> Result<Self> {
        match route {
            Route::Iommufd => Iommufd::open(group).map(Self::Iommufd),
            _ => Container::open(group).map(Self::Container),
        }
    }

    pub(crate) fn route(&self) -> Route {
        match self {
            Self::Container(_) => Route::Container,
            Self::Iommufd(_) => Route::Iommufd,
        }
    }

    /// Opens a device of the group.
    pub(super) fn open_device(&self, address: PciAddress) -> Result<DeviceFile> {
        let path = System::new().device_path(address);
        match self {
            Self::Container(container) => container.open_device(&path),
            Self::Iommufd(iommufd) => iommufd.open_device(&path),
        }
    }

    pub(crate) fn info(&self) -> Result<IommuInfo> {
        let info = match self {
            Self::Container(container) => container.iommu_info(),
            Self::Iommufd(iommufd) => iommufd.iommu_info(),
        };
        info.context("cannot query the IOMMU")
    }

    /// Whether the kernel has taken the group out of its container, as it does when the group's last
    /// device leaves vfio-pci. That removes every mapping, and the container is of no further use.
    /// An iommufd does not depend on its devices.
    pub(crate) fn has_lost_group(&self) -> bool {
        let has_no_iommu = |error: std::io::Error| error.raw_os_error() == Some(libc::EINVAL);
        matches!(self, Self::Container(container) if container.iommu_info().is_err_and(has_no_iommu))
    }

    /// Pins the `len` bytes at `start`, and lets the group's devices read and write them at `iova`.
    ///
    /// # Safety
    /// The memory stays valid until [`unmap`](Self::unmap) has succeeded. No Rust reference to a
    /// part of it is in use while a device has been told to access that part.
    pub(crate) unsafe fn map(&self, iova: u64, start: *mut u8, len: usize) -> Result<()> {
        // SAFETY: the preconditions are the same.
        let mapped = unsafe {
            match self {
                Self::Container(container) => container.map(iova, start, len),
                Self::Iommufd(iommufd) => iommufd.map(iova, start, len),
            }
        };
        mapped.map_err(|error| {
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
        let unmapped = match self {
            Self::Container(container) => container.unmap(iova, len),
            Self::Iommufd(iommufd) => iommufd.unmap(iova, len),
        };
        unmapped.context(format_args!("cannot unmap DMA address {iova:#x}"))
    }
}
