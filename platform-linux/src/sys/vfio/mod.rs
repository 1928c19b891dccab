//! VFIO, through which a process drives a PCI device behind an IOMMU.
//!
//! `nvme-pci:` and `virtio-pci:` URIs need the device bound to the kernel's vfio-pci driver.
//! [`System`] finds devices, binds them, and explains why opening one would fail:
//!
//! ```no_run
//! use blkring::vfio::{Contents, System};
//!
//! let system = System::new();
//! for device in system.list()? {
//!     println!("{} {} {:?}", device.address, device.kind, device.driver);
//! }
//! system.bind("01:00.0".parse()?, Contents::MustBeBlank)?;
//! let device = blkring::open("nvme-pci:01:00.0")?;
//! # Ok::<(), blkring::Error>(())
//! ```
//!
//! A machine without an IOMMU needs [`System::bind_without_iommu`] and `iommu=none` in the URI.

// Each PCI backend uses only a part of what is here.
#![cfg_attr(not(all(feature = "nvme-pci", feature = "virtio-pci")), allow(unused))]

mod address;
mod bar;
mod container;
mod device;
mod function;
mod ioctl;
mod iommu;
#[cfg_attr(
    not(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64")),
    path = "iommufd_disabled.rs"
)]
mod iommufd;
mod no_iommu;
mod pagemap;
mod release;
mod route;
mod system;
mod uio;

pub use address::PciAddress;
pub(crate) use function::{Function, StopDevice};
pub(crate) use iommu::{Iommu, IommuInfo};
pub(crate) use pagemap::HugePages;
pub(crate) use release::{RELEASED, ReleasableFunction, State, release_count, wait_until};
pub(crate) use route::{Route, with_iommu_key};
pub use system::{Check, Contents, DeviceKind, Finding, PciDevice, Rebound, Severity, System};
