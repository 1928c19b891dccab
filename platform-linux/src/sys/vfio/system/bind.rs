//! Moving a device between its kernel driver and vfio-pci.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::{DeviceKind, PciDevice, System, VFIO_DRIVER, names_in, read};
use crate::sys::vfio::PciAddress;
use crate::{Error, ErrorKind, Result};

/// What [`System::bind`] does about data on the device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Contents {
    /// Bind only an NVMe or virtio block device whose disks look blank: the first and last MiB of
    /// each of the kernel's block devices on it are all zeros or all ones.
    MustBeBlank,
    /// Bind the device whatever its type and contents, as `--force` does. Binding changes no data.
    Any,
}

/// The result of [`System::bind`] or [`System::unbind`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rebound {
    /// The device as it is now.
    pub device: PciDevice,
    /// The driver that it was bound to before. It is the current one if nothing had to change.
    pub previous_driver: Option<String>,
}

impl System {
    /// Binds a device to vfio-pci until the next boot, and loads that module if necessary.
    ///
    /// # Errors
    /// If there is no such device; if it is in use, is a bridge, has no IOMMU group or is ruled out
    /// by `contents`; if vfio-pci cannot be loaded or its probe fails; or if the caller is not
    /// root. The device then stays with its driver.
    pub fn bind(&self, address: PciAddress, contents: Contents) -> Result<Rebound> {
        let device = self.device(address)?;
        if device.is_bound() {
            return self.rebound(device);
        }
        self.check_bindable(&device, contents)?;
        self.load_vfio_pci()?;
        let probed = self.rebind(address, VFIO_DRIVER);
        if self.device(address)?.is_bound() {
            return self.rebound(device);
        }
        let restored = self.rebind(address, "");
        probed.and(restored)?;
        let cause = "vfio-pci refused it, and `dmesg` says why";
        Err(refusal(ErrorKind::Io, "bind", &device, cause))
    }

    /// Unbinds a device from vfio-pci, and lets the kernel probe its own drivers for it.
    ///
    /// # Errors
    /// If there is no such device, a process has its IOMMU group open, or the caller is not root.
    pub fn unbind(&self, address: PciAddress) -> Result<Rebound> {
        let device = self.device(address)?;
        if device.is_bound() {
            // The kernel would block the unbind until the other process closes the device.
            if let Some(user) = device.iommu_group.and_then(|group| self.user_of_group(group)) {
                return Err(refusal(ErrorKind::Busy, "unbind", &device, &user));
            }
        }
        if device.is_bound() || device.driver.is_none() {
            self.rebind(address, "")?;
        }
        self.rebound(device)
    }

    /// Describes the process that has an IOMMU group open, if one does. The kernel allows only one
    /// at a time.
    pub(in crate::sys::vfio) fn user_of_group(&self, group: u32) -> Option<String> {
        let path = self.group_path(group);
        self.opener_of(&path).or_else(|| {
            (File::open(&path).err()?.kind() == io::ErrorKind::ResourceBusy)
                .then(|| format!("{} is open in another process", path.display()))
        })
    }

    fn rebound(&self, before: PciDevice) -> Result<Rebound> {
        Ok(Rebound { device: self.device(before.address)?, previous_driver: before.driver })
    }

    fn check_bindable(&self, device: &PciDevice, contents: Contents) -> Result<()> {
        let refuse = |kind, cause: &str| Err(refusal(kind, "bind", device, cause));
        if device.kind == DeviceKind::Bridge {
            return refuse(ErrorKind::InvalidInput, "it is a bridge");
        }
        if let Some(user) = self.user_of(device) {
            return refuse(ErrorKind::Busy, &user);
        }
        if device.iommu_group.is_none() {
            return refuse(ErrorKind::Unsupported, &self.missing_iommu().to_string());
        }
        match contents {
            Contents::MustBeBlank => self.check_blank(device),
            Contents::Any => Ok(()),
        }
    }

    fn check_blank(&self, device: &PciDevice) -> Result<()> {
        let refuse = |kind, cause: &str| {
            Err(refusal(kind, "bind", device, &format!("{cause}; --force takes it anyway")))
        };
        if device.uri().is_none() {
            return refuse(ErrorKind::InvalidInput, "it is neither NVMe nor virtio-blk");
        }
        if self.is_initialising(device) {
            return refuse(ErrorKind::Busy, "the kernel is still looking for its disks");
        }
        for disk in &device.disks {
            match self.contents_of(disk) {
                Ok(None) => {}
                Ok(Some(what)) => {
                    return refuse(ErrorKind::AlreadyExists, &format!("/dev/{disk} holds {what}"));
                }
                Err(error) => return Err(path_error("check for data on", &self.node(disk), error)),
            }
        }
        Ok(())
    }

    /// Whether the kernel's NVMe driver is initialising or resetting the controller, so that its
    /// disks may not all be visible.
    fn is_initialising(&self, device: &PciDevice) -> bool {
        let controllers = self.device_path(device.address).join("nvme");
        let states = names_in(&controllers).into_iter();
        states
            .filter_map(|name| read(&controllers.join(name).join("state")))
            .any(|state| matches!(&*state, "new" | "connecting" | "resetting"))
    }

    pub(super) fn is_vfio_pci_loaded(&self) -> bool {
        self.path("sys/bus/pci/drivers").join(VFIO_DRIVER).exists()
    }

    fn load_vfio_pci(&self) -> Result<()> {
        if !self.is_vfio_pci_loaded() && self.root == Path::new("/") {
            // The exit status does not matter, because sysfs is checked below.
            let _ = Command::new("modprobe").arg(VFIO_DRIVER).stderr(Stdio::null()).status();
        }
        if self.is_vfio_pci_loaded() {
            return Ok(());
        }
        Err(super::doctor::missing_module().into_error())
    }

    /// Unbinds the device from its driver, and probes `driver` for it. If `driver` is empty, the
    /// kernel chooses one as usual.
    fn rebind(&self, address: PciAddress, driver: &str) -> Result<()> {
        let directory = self.device_path(address);
        let name = address.to_string();
        write_attribute(&directory.join("driver_override"), driver)?;
        if directory.join("driver").exists() {
            write_attribute(&directory.join("driver/unbind"), &name)?;
        }
        write_attribute(&self.path("sys/bus/pci/drivers_probe"), &name)
    }
}

/// Writes a sysfs attribute. It uses a single `write`, because sysfs treats each as a whole value.
fn write_attribute(attribute: &Path, value: &str) -> Result<()> {
    (File::options().write(true).truncate(true).open(attribute))
        .and_then(|mut file| file.write_all(format!("{value}\n").as_bytes()))
        .map_err(|error| path_error("write", attribute, error))
}

fn path_error(action: &str, path: &Path, error: io::Error) -> Error {
    let error = Error::from(error).context(format_args!("cannot {action} {}", path.display()));
    match error.kind() {
        ErrorKind::PermissionDenied => error.hint("run this as root"),
        _ => error,
    }
}

fn refusal(kind: ErrorKind, verb: &str, device: &PciDevice, cause: &str) -> Error {
    Error::new(kind, format!("cannot {verb} {}: {cause}", device.address))
}
