//! NVMe-specific interfaces: passthrough commands on every NVMe backend, and the `Controller` of
//! the backends that use the userspace driver, `nvme-pci:` and `nvme-vfio-user:`.

#[cfg(feature = "nvme-pci")]
pub(crate) mod pci;
mod quirks;
#[cfg(feature = "nvme-uring")]
pub(crate) mod uring;
#[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
mod userspace;
#[cfg(feature = "nvme-vfio-user")]
pub(crate) mod vfio_user;

pub use blkring_drivers::nvme::{passthrough, spec};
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
