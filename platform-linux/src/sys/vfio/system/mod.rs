//! The machine's PCI devices, as sysfs shows them.

mod bars;
mod bind;
mod doctor;
mod memlock;
mod no_iommu;
mod routes;
mod usage;

use std::fmt;
use std::path::{Path, PathBuf};

pub use bind::{Contents, Rebound};
pub(super) use doctor::missing_interrupt_remapping;
pub use doctor::{Check, Finding, Severity};
pub(super) use no_iommu::missing_physical_addresses;

use super::PciAddress;
use crate::sys::sysfs::{names_in, read};
use crate::{Context, Error, ErrorKind, Result};

const VFIO_DRIVER: &str = "vfio-pci";
const UIO_DRIVER: &str = "uio_pci_generic";
const IOMMU_GROUPS: &str = "sys/kernel/iommu_groups";
const PCI_DEVICES: &str = "sys/bus/pci/devices";

/// Lists, binds and diagnoses a machine's PCI devices.
#[derive(Debug, Clone)]
pub struct System {
    root: PathBuf,
}

/// A PCI function.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PciDevice {
    /// Its PCI address.
    pub address: PciAddress,
    /// Its type.
    pub kind: DeviceKind,
    /// The PCI vendor id.
    pub vendor_id: u16,
    /// The PCI device id.
    pub device_id: u16,
    /// The kernel driver that it is bound to.
    pub driver: Option<String>,
    /// Its IOMMU group; none while the IOMMU is off.
    pub iommu_group: Option<u32>,
    /// Whether it is bound for use without an IOMMU, to uio_pci_generic or to vfio-pci in no-IOMMU
    /// mode. It can then be opened only with `iommu=none` in its URI.
    pub no_iommu: bool,
    /// The NUMA node it is attached to, on a machine that has several.
    pub numa_node: Option<u32>,
    /// The kernel's block devices on it, such as `nvme0n1`.
    pub disks: Vec<String>,
}

/// The type of a PCI function, as far as this library distinguishes types.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceKind {
    /// An NVMe controller.
    Nvme,
    /// A virtio block device.
    VirtioBlk,
    /// A bridge or a PCI Express port.
    Bridge,
    /// Anything else.
    Other,
}

impl DeviceKind {
    fn of(class: u32, vendor_id: u16, device_id: u16) -> Self {
        match (class, vendor_id, device_id) {
            (0x01_08_02, ..) => Self::Nvme,
            // The transitional id and the modern one (virtio 1.2, 4.1.2).
            (_, 0x1af4, 0x1001 | 0x1042) => Self::VirtioBlk,
            (0x06_00_00..=0x06_ff_ff, ..) => Self::Bridge,
            _ => Self::Other,
        }
    }
}

impl fmt::Display for DeviceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Nvme => "nvme",
            Self::VirtioBlk => "virtio-blk",
            Self::Bridge => "bridge",
            Self::Other => "other",
        })
    }
}

impl PciDevice {
    /// Whether it is bound to vfio-pci, so that it can be opened.
    pub fn is_bound(&self) -> bool {
        self.driver.as_deref() == Some(VFIO_DRIVER)
    }

    /// The URI that opens it once it is bound, if this library has a driver for it.
    pub fn uri(&self) -> Option<String> {
        match self.kind {
            DeviceKind::Nvme => Some(format!("nvme-pci:{}", self.address)),
            DeviceKind::VirtioBlk => Some(format!("virtio-pci:{}", self.address)),
            DeviceKind::Bridge | DeviceKind::Other => None,
        }
    }
}

impl Default for System {
    fn default() -> Self {
        Self::new()
    }
}

impl System {
    /// The machine that this process runs on.
    pub fn new() -> Self {
        Self::at("/")
    }

    /// The machine whose `sys`, `proc` and `dev` are under `root`: a container's host, or a tree
    /// made for a test.
    pub fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    /// The NVMe controllers and virtio block devices, in order of address.
    ///
    /// # Errors
    /// If sysfs is not mounted.
    pub fn list(&self) -> Result<Vec<PciDevice>> {
        let buses = self.path("sys/bus");
        buses.read_dir().context(format_args!("cannot list {}", buses.display()))?;
        let mut devices = self.devices_in(&self.path(PCI_DEVICES));
        devices.retain(|device| device.uri().is_some());
        Ok(devices)
    }

    /// The function at an address, of whatever kind.
    ///
    /// # Errors
    /// `NotFound` if there is no function at that address.
    pub fn device(&self, address: PciAddress) -> Result<PciDevice> {
        self.read_device(address).ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                format!("there is no PCI device {address}; see `blkring list`"),
            )
        })
    }

    fn read_device(&self, address: PciAddress) -> Option<PciDevice> {
        let directory = self.device_path(address);
        let hex = |name| {
            let text = read(&directory.join(name))?;
            u32::from_str_radix(text.trim_start_matches("0x"), 16).ok()
        };
        let (vendor_id, device_id) = (hex("vendor")? as u16, hex("device")? as u16);
        let driver = link_name(&directory.join("driver"));
        Some(PciDevice {
            address,
            kind: DeviceKind::of(hex("class")?, vendor_id, device_id),
            vendor_id,
            device_id,
            no_iommu: driver.as_deref() == Some(UIO_DRIVER)
                || self.no_iommu_group_path(address).is_some(),
            driver,
            iommu_group: link_name(&directory.join("iommu_group"))
                .and_then(|id| self.real_group(&id)),
            numa_node: read(&directory.join("numa_node")).and_then(|node| node.parse().ok()),
            disks: self.disks_under(&directory.canonicalize().ok()?),
        })
    }

    /// Parses a group's id. Returns `None` for the fake group that no-IOMMU mode creates.
    fn real_group(&self, id: &str) -> Option<u32> {
        let name = read(&self.path(IOMMU_GROUPS).join(id).join("name"));
        id.parse().ok().filter(|_| name.as_deref() != Some("vfio-noiommu"))
    }

    fn devices_in(&self, directory: &Path) -> Vec<PciDevice> {
        let names = names_in(directory);
        let addresses = names.iter().filter_map(|name| PciAddress::from_name(name));
        let mut devices: Vec<_> = addresses.filter_map(|at| self.read_device(at)).collect();
        devices.sort_by_key(|device| device.address);
        devices
    }

    fn disks_under(&self, device: &Path) -> Vec<String> {
        let block = self.path("sys/block");
        let mut names = names_in(&block);
        names.retain(|name| block.join(name).canonicalize().is_ok_and(|at| at.starts_with(device)));
        names.iter().map(|name| visible_name(name)).collect()
    }

    /// The character device through which a process uses an IOMMU group.
    pub(super) fn group_path(&self, group: u32) -> PathBuf {
        self.path(format!("dev/vfio/{group}"))
    }

    /// The sysfs directory of a PCI function.
    pub(super) fn device_path(&self, address: PciAddress) -> PathBuf {
        self.path(PCI_DEVICES).join(address.to_string())
    }

    fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }
}

/// Maps a hidden NVMe multipath path device, such as `nvme0c1n2`, to its visible disk, `nvme0n2`.
fn visible_name(disk: &str) -> String {
    let parts = || {
        let (subsystem, rest) = disk.strip_prefix("nvme")?.split_once('c')?;
        Some(format!("nvme{subsystem}n{}", rest.split_once('n')?.1))
    };
    parts().unwrap_or_else(|| disk.to_owned())
}

fn link_name(path: &Path) -> Option<String> {
    Some(path.read_link().ok()?.file_name()?.to_str()?.to_owned())
}
