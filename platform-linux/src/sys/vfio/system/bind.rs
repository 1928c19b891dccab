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
    /// Take only an NVMe or virtio block device whose disks look blank: those that the kernel
    /// shows have nothing in their first and last MiB.
    MustBeBlank,
    /// Take the device whatever it is and holds, as `--force` does. Binding changes no data.
    Any,
}

/// The result of [`System::bind`] or [`System::unbind`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rebound {
    /// The device as it is now.
    pub device: PciDevice,
    /// The driver that had it before; the same as now if there was nothing to do.
    pub previous_driver: Option<String>,
}

impl System {
    /// Hands a device to vfio-pci, loading that module if need be, until the next boot.
    ///
    /// # Errors
    /// If the device is in use, has no IOMMU group or is ruled out by `contents`, or if the
    /// caller is not root. The device then stays with its driver.
    pub fn bind(&self, address: PciAddress, contents: Contents) -> Result<Rebound> {
        let device = self.device(address)?;
        if device.is_bound() {
            return self.rebound(device);
        }
        self.check_bindable(&device, contents)?;
        self.load_vfio()?;
        let moved = self.probe(address, VFIO_DRIVER);
        if self.device(address)?.is_bound() {
            return self.rebound(device);
        }
        let restored = self.probe(address, "");
        moved.and(restored)?;
        let cause = "vfio-pci refused it, and `dmesg` says why";
        Err(refusal(ErrorKind::Io, "bind", &device, cause))
    }

    /// Takes a device from vfio-pci and offers it to the kernel's own drivers.
    ///
    /// # Errors
    /// If a process is using it, or the caller is not root.
    pub fn unbind(&self, address: PciAddress) -> Result<Rebound> {
        let device = self.device(address)?;
        if device.is_bound() {
            // The kernel would block this process until the other one lets go.
            if let Some(user) = device.iommu_group.and_then(|group| self.user_of_group(group)) {
                return Err(refusal(ErrorKind::Busy, "unbind", &device, &user));
            }
        }
        if device.is_bound() || device.driver.is_none() {
            self.probe(address, "")?;
        }
        self.rebound(device)
    }

    /// Says who has an IOMMU group open; the kernel allows one at a time.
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
        if self.is_starting(device) {
            return refuse(ErrorKind::Busy, "the kernel is still looking for its disks");
        }
        for disk in &device.disks {
            match self.contents_of(disk) {
                Ok(None) => {}
                Ok(Some(what)) => {
                    return refuse(ErrorKind::AlreadyExists, &format!("/dev/{disk} holds {what}"));
                }
                Err(error) => return Err(failure("check for data on", &self.node(disk), error)),
            }
        }
        Ok(())
    }

    fn is_starting(&self, device: &PciDevice) -> bool {
        let controllers = self.device_path(device.address).join("nvme");
        let states = names_in(&controllers).into_iter();
        states
            .filter_map(|name| read(&controllers.join(name).join("state")))
            .any(|state| matches!(&*state, "new" | "connecting" | "resetting"))
    }

    pub(super) fn has_vfio(&self) -> bool {
        self.path("sys/bus/pci/drivers").join(VFIO_DRIVER).exists()
    }

    fn load_vfio(&self) -> Result<()> {
        if !self.has_vfio() && self.root == Path::new("/") {
            // Whether it worked shows in sysfs.
            let _ = Command::new("modprobe").arg(VFIO_DRIVER).stderr(Stdio::null()).status();
        }
        if self.has_vfio() {
            return Ok(());
        }
        Err(super::doctor::missing_module().into_error())
    }

    /// Detaches the device and offers it to one driver, or to all if the name is empty.
    fn probe(&self, address: PciAddress, driver: &str) -> Result<()> {
        let directory = self.device_path(address);
        let name = address.to_string();
        store(&directory.join("driver_override"), driver)?;
        if directory.join("driver").exists() {
            store(&directory.join("driver/unbind"), &name)?;
        }
        store(&self.path("sys/bus/pci/drivers_probe"), &name)
    }
}

/// Sysfs takes each write as a whole value.
fn store(attribute: &Path, value: &str) -> Result<()> {
    (File::options().write(true).truncate(true).open(attribute))
        .and_then(|mut file| file.write_all(format!("{value}\n").as_bytes()))
        .map_err(|error| failure("write", attribute, error))
}

fn failure(action: &str, path: &Path, error: io::Error) -> Error {
    let error = Error::from(error).context(format_args!("cannot {action} {}", path.display()));
    match error.kind() {
        ErrorKind::PermissionDenied => error.hint("run this as root"),
        _ => error,
    }
}

fn refusal(kind: ErrorKind, verb: &str, device: &PciDevice, cause: &str) -> Error {
    Error::new(kind, format!("cannot {verb} {}: {cause}", device.address))
}
