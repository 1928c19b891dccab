//! Takes the place of `iommufd` on the architectures where `vfio-ioctls` lacks it.

use std::io;
use std::path::Path;

use super::IommuInfo;
use super::device::DeviceFile;
use crate::{Error, ErrorKind, Result};

pub(crate) enum Iommufd {}

impl Iommufd {
    pub(super) fn open(_: u32) -> Result<Self> {
        let cause = "iommufd is supported only on x86-64, AArch64 and RISC-V";
        Err(Error::new(ErrorKind::Unsupported, cause))
    }

    pub(super) fn open_device(&self, _: &Path) -> Result<DeviceFile> {
        match *self {}
    }

    pub(super) fn iommu_info(&self) -> io::Result<IommuInfo> {
        match *self {}
    }

    pub(super) fn map(&self, _: u64, _: *mut u8, _: usize) -> Result<()> {
        match *self {}
    }

    pub(super) fn unmap(&self, _: u64, _: usize) -> Result<()> {
        match *self {}
    }
}
