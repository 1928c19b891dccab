//! Opens a device in VFIO's no-IOMMU mode, which `vfio-ioctls` does not support.

use std::fs::File;
use std::path::Path;

use super::device::DeviceFile;
use super::{PciAddress, System, ioctl};
use crate::{Context, Error, ErrorKind, Result};

/// Opens the function at `address`, whose group has the node `group_path`. In this mode each function
/// has a group of its own. The group keeps its container open in the kernel.
pub(super) fn open_device(address: PciAddress, group_path: &Path) -> Result<DeviceFile> {
    let open = |path: &Path| File::options().read(true).write(true).open(path);
    let container = open(Path::new("/dev/vfio/vfio")).context("cannot open /dev/vfio/vfio")?;
    let group = open(group_path).map_err(|error| {
        if let Some(user) = System::new().user_of_node(group_path) {
            return Error::new(ErrorKind::Busy, user);
        }
        let error =
            Error::from(error).context(format_args!("cannot open {}", group_path.display()));
        match error.errno() {
            libc::EPERM => error.hint("no-IOMMU mode needs CAP_SYS_RAWIO"),
            _ => error,
        }
    })?;
    ioctl::attach_without_iommu(&group, &container).context("cannot enter VFIO's no-IOMMU mode")?;
    let device =
        ioctl::get_device_fd(&group, address).and_then(|file| DeviceFile::query(file, group));
    device.context("VFIO cannot open the device")
}
