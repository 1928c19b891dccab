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

// Each PCI backend uses only a part of what is here.
#![cfg_attr(not(all(feature = "nvme-pci", feature = "virtio-pci")), allow(unused))]

mod address;
mod container;
mod device;
mod function;
mod ioctl;
mod system;

pub use address::PciAddress;
pub(crate) use container::Container;
pub(crate) use function::Function;
pub(crate) use ioctl::IommuInfo;
pub use system::{Check, Contents, DeviceKind, Finding, PciDevice, Rebound, Severity, System};
