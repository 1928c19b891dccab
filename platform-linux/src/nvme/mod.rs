//! What only NVMe has: raw commands on every NVMe backend, and the `Controller` of the two that
//! this process drives itself, `nvme-pci:` and `nvme-vfio-user:`.

#[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
mod driven;

pub use blkring_drivers::nvme::{passthrough, spec};
#[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
pub use driven::*;
