//! An iommufd with one I/O address space (IOAS), to which VFIO's character devices attach.

#![allow(unsafe_code, reason = "maps memory for DMA, and makes an iommufd ioctl")]

use std::io;
use std::path::Path;
use std::sync::Arc;

use iommufd_bindings::iommufd::{
    IOMMUFD_CMD_IOAS_IOVA_RANGES, IOMMUFD_TYPE, iommu_ioas_iova_ranges, iommu_iova_range,
};
use iommufd_ioctls::{IommuFd, IommufdError};
use rustix::ioctl::{Opcode, opcode};
use vfio_ioctls::{VfioError, VfioIommufd};

use super::device::DeviceFile;
use super::system::missing_interrupt_remapping;
use super::{IommuInfo, Route, System, container, ioctl};
use crate::{Error, ErrorKind, Result};

const IOMMU_IOAS_IOVA_RANGES: Opcode =
    opcode::none(IOMMUFD_TYPE, IOMMUFD_CMD_IOAS_IOVA_RANGES as u8);

/// Machines have two or three.
const MAX_IOVA_RANGES: usize = 256;

/// The IOAS of one IOMMU group. The kernel requires all devices of a group to share one.
pub(crate) struct Iommufd {
    vfio: Arc<VfioIommufd>,
    group: u32,
}

impl Iommufd {
    pub(super) fn open(group: u32) -> Result<Self> {
        let iommufd = Arc::new(IommuFd::new().map_err(convert_iommufd_error)?);
        let vfio = VfioIommufd::new(iommufd, None, None).map_err(|e| convert_error(e, group))?;
        Ok(Self { vfio: Arc::new(vfio), group })
    }

    /// Opens the device whose sysfs directory is `path`, and attaches it to the IOAS.
    pub(super) fn open_device(&self, path: &Path) -> Result<DeviceFile> {
        DeviceFile::open(self.vfio.clone(), path).map_err(|error| convert_error(error, self.group))
    }

    /// Queries what the attached devices allow, which neither crate offers.
    pub(super) fn iommu_info(&self) -> io::Result<IommuInfo> {
        let mut ranges = vec![iommu_iova_range::default(); MAX_IOVA_RANGES];
        let mut request = iommu_ioas_iova_ranges {
            size: size_of::<iommu_ioas_iova_ranges>() as u32,
            ioas_id: self.vfio.ioas().id(),
            num_iovas: MAX_IOVA_RANGES as u32,
            allowed_iovas: ranges.as_mut_ptr().expose_provenance() as u64,
            ..Default::default()
        };
        // SAFETY: `request` is the ioctl's structure, and the kernel writes at most `num_iovas`
        // ranges to the array that it points to.
        unsafe { ioctl::call(self.vfio.iommufd(), IOMMU_IOAS_IOVA_RANGES, &raw mut request) }?;
        ranges.truncate(request.num_iovas as usize);
        Ok(IommuInfo {
            page_bytes: request.out_iova_alignment,
            valid_ranges: ranges.iter().map(|range| range.start..=range.last).collect(),
        })
    }

    /// # Safety
    /// As for [`Iommu::map`](super::Iommu::map).
    pub(super) unsafe fn map(&self, iova: u64, start: *mut u8, len: usize) -> Result<()> {
        // SAFETY: the caller keeps the memory valid, and unreferenced while a device accesses it.
        let mapped = unsafe { self.vfio.vfio_dma_map(iova, len, start) };
        mapped.map_err(|error| convert_error(error, self.group))
    }

    pub(super) fn unmap(&self, iova: u64, len: usize) -> Result<()> {
        self.vfio.vfio_dma_unmap(iova, len).map_err(|error| convert_error(error, self.group))
    }
}

fn from_errno(errno: i32) -> Error {
    io::Error::from_raw_os_error(errno).into()
}

fn convert_error(error: VfioError, group: u32) -> Error {
    match error {
        VfioError::NewVfioIommufd(error) | VfioError::IommufdIoctlError(error) => {
            convert_iommufd_error(error)
        }
        VfioError::InvalidVfioDev => {
            Error::new(ErrorKind::Gone, "the device's VFIO node has disappeared from sysfs")
        }
        VfioError::OpenDeviceCdev(error) => {
            Error::from(error).context("cannot open the device's node in /dev/vfio/devices")
        }
        VfioError::VfioDeviceBindIommufd(error) => {
            // Another user shows as EBUSY, EINVAL or EPERM, depending on what it has open.
            if let Some(user) = System::new().user_of_group(group) {
                return Error::new(ErrorKind::Busy, user);
            }
            let failure = from_errno(error.errno()).context("cannot bind the device to iommufd");
            match error.errno() {
                libc::EPERM => failure.hint(missing_interrupt_remapping(Route::Iommufd)),
                _ => failure,
            }
        }
        VfioError::VfioDeviceAttachIommufdPt(error) => {
            from_errno(error.errno()).context("cannot attach the device to its address space")
        }
        VfioError::InvalidDmaUnmapSize => {
            Error::new(ErrorKind::Io, "the IOMMU unmapped only a part of the range")
        }
        other => container::convert_error(other, group),
    }
}

fn convert_iommufd_error(error: IommufdError) -> Error {
    match error {
        IommufdError::OpenIommufd(error) => Error::from(error).context("cannot open /dev/iommu"),
        IommufdError::IommuIoasAlloc(error) => {
            from_errno(error.errno()).context("iommufd cannot create an address space")
        }
        IommufdError::IommuIoasMap(error) | IommufdError::IommuIoasUnmap(error) => {
            from_errno(error.errno())
        }
        other => Error::new(ErrorKind::Unsupported, other),
    }
}
