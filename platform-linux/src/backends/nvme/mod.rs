//! NVMe-specific interfaces: typed requests, admin commands and passthrough on every NVMe backend,
//! and the `Controller` of the backends that use the userspace driver, `nvme-pci:` and `nvme-vfio-user:`.

mod admin;
#[cfg(feature = "nvme-pci")]
pub(crate) mod pci;
mod quirks;
#[cfg(feature = "nvme-uring")]
pub(crate) mod uring;
#[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
mod userspace;
#[cfg(feature = "nvme-vfio-user")]
pub(crate) mod vfio_user;

pub use admin::{Admin, namespace};
pub use blkring_drivers::nvme::{
    BlockFormat, Checks, CommandLimits, Feature, FeatureSelect, FormatOptions, Guard, LogPage,
    Namespace, Protection, ProtectionType, SecureErase, passthrough, request, spec,
};
#[cfg(feature = "nvme-vfio-user")]
pub(crate) use userspace::KEYS;
#[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
#[doc(hidden)]
pub use userspace::{Transport, open};
#[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
pub use {
    blkring_drivers::nvme::Event,
    userspace::{Controller, EventMonitor, PendingAdmin},
};
