//! Moving a device between its kernel driver and vfio-pci or uio_pci_generic.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::no_iommu::ENABLE_NO_IOMMU_MODE;
use super::{DeviceKind, IOMMU_GROUPS, PciDevice, System, UIO_DRIVER, VFIO_DRIVER, names_in, read};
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
        let obstacle = device.iommu_group.is_none().then(|| {
            let finding = self.missing_iommu();
            format!("{finding}; --no-iommu does without one, and without its protection")
        });
        self.check_bindable(&device, obstacle, contents)?;
        self.load(VFIO_DRIVER)?;
        self.bind_to(VFIO_DRIVER, device)
    }

    /// Binds a device for use with `iommu=none` until the next boot. **Nothing then keeps the device,
    /// or any program that can open it, from reading and overwriting all of the machine's memory.**
    ///
    /// If the kernel has VFIO's no-IOMMU mode, this turns it on and binds the device to vfio-pci.
    /// Otherwise it binds the device to uio_pci_generic, which offers no MSI-X.
    ///
    /// # Errors
    /// As [`bind`](Self::bind), except that the device must not be behind an IOMMU that translates
    /// its addresses.
    pub fn bind_without_iommu(&self, address: PciAddress, contents: Contents) -> Result<Rebound> {
        let device = self.device(address)?;
        let obstacle = self.check_untranslated(&device).map(|finding| finding.summary);
        if device.no_iommu && obstacle.is_none() {
            return self.rebound(device);
        }
        self.check_bindable(&device, obstacle, contents)?;
        // vfio-pci always uses the IOMMU of a device that has one, even if that passes through now.
        let switch = self.path(ENABLE_NO_IOMMU_MODE);
        if device.iommu_group.is_none() && self.load(VFIO_DRIVER).is_ok() && switch.exists() {
            write_attribute(&switch, "Y")?;
            return self.bind_to(VFIO_DRIVER, device);
        }
        self.load(UIO_DRIVER)?;
        self.bind_to(UIO_DRIVER, device)
    }

    fn bind_to(&self, driver: &str, device: PciDevice) -> Result<Rebound> {
        let probed = self.rebind(device.address, driver);
        if self.device(device.address)?.driver.as_deref() == Some(driver) {
            return self.rebound(device);
        }
        let restored = self.rebind(device.address, "");
        probed.and(restored)?;
        let cause = format!("{driver} refused it, and `dmesg` says why");
        Err(refusal(ErrorKind::Io, "bind", &device, &cause))
    }

    /// Unbinds a device from vfio-pci or uio_pci_generic, and lets the kernel probe its own drivers
    /// for it.
    ///
    /// # Errors
    /// If there is no such device, a process has it or its IOMMU group open, or the caller is not
    /// root.
    pub fn unbind(&self, address: PciAddress) -> Result<Rebound> {
        let device = self.device(address)?;
        let is_ours = device.is_bound() || device.no_iommu;
        // The unbind would fail the other process's requests, or wait until it closes the device.
        if is_ours && let Some(user) = self.process_using(&device) {
            return Err(refusal(ErrorKind::Busy, "unbind", &device, &user));
        }
        if device.no_iommu {
            // A process that was killed may have left the device running, and the kernel's drivers
            // turn bus mastering on before they reset it.
            self.reset(address);
        }
        if is_ours || device.driver.is_none() {
            self.rebind(address, "")?;
        }
        self.rebound(device)
    }

    /// Resets a function through sysfs, if it has a reset method.
    pub(in crate::sys::vfio) fn reset(&self, address: PciAddress) {
        let _ = write_attribute(&self.device_path(address).join("reset"), "1");
    }

    /// Describes the process that drives a device, or another of its IOMMU group, if one does.
    pub(super) fn process_using(&self, device: &PciDevice) -> Option<String> {
        if device.no_iommu {
            return self.user_without_iommu(device.address);
        }
        self.user_of_group(device.iommu_group?)
    }

    /// Describes the process that has an IOMMU group open, as a whole or through iommufd, if one does.
    /// The kernel allows only one at a time.
    pub(in crate::sys::vfio) fn user_of_group(&self, group: u32) -> Option<String> {
        let members = names_in(&self.path(format!("{IOMMU_GROUPS}/{group}/devices")));
        let mut nodes = members
            .iter()
            .filter_map(|name| self.character_device_path(PciAddress::from_name(name)?));
        let user = nodes.find_map(|node| self.opener_of(&node));
        user.or_else(|| self.user_of_node(&self.group_path(group)))
    }

    /// Describes the process that has the node of a group open, if one does.
    pub(in crate::sys::vfio) fn user_of_node(&self, path: &Path) -> Option<String> {
        self.opener_of(path).or_else(|| {
            (File::open(path).err()?.kind() == io::ErrorKind::ResourceBusy)
                .then(|| format!("{} is open in another process", path.display()))
        })
    }

    fn rebound(&self, before: PciDevice) -> Result<Rebound> {
        Ok(Rebound { device: self.device(before.address)?, previous_driver: before.driver })
    }

    /// `obstacle` is why the machine's IOMMU, or the lack of one, rules the new driver out.
    fn check_bindable(
        &self,
        device: &PciDevice,
        obstacle: Option<String>,
        contents: Contents,
    ) -> Result<()> {
        let refuse = |kind, cause: &str| Err(refusal(kind, "bind", device, cause));
        if device.kind == DeviceKind::Bridge {
            return refuse(ErrorKind::InvalidInput, "it is a bridge");
        }
        let is_ours = device.is_bound() || device.no_iommu;
        if let Some(user) = if is_ours { self.process_using(device) } else { self.user_of(device) }
        {
            return refuse(ErrorKind::Busy, &user);
        }
        if let Some(obstacle) = obstacle {
            return refuse(ErrorKind::Unsupported, &obstacle);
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

    pub(super) fn is_loaded(&self, driver: &str) -> bool {
        self.path("sys/bus/pci/drivers").join(driver).exists()
    }

    fn load(&self, driver: &str) -> Result<()> {
        if !self.is_loaded(driver) && self.root == Path::new("/") {
            // The exit status does not matter, because sysfs is checked below.
            let _ = Command::new("modprobe").arg(driver).stderr(Stdio::null()).status();
        }
        if self.is_loaded(driver) {
            return Ok(());
        }
        Err(super::doctor::missing_module(driver).into_error())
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
