//! The backends, one folder for each family. The registry has a line for each of their schemes.

#[cfg(feature = "ceph")]
pub mod ceph;
pub(crate) mod file;
pub(crate) mod mem;
#[cfg(feature = "nbd")]
pub mod nbd;
#[cfg(any(feature = "nvme-pci", feature = "nvme-uring", feature = "nvme-vfio-user"))]
pub mod nvme;
#[cfg(any(feature = "nvme-pci", feature = "virtio-pci"))]
mod pci_properties;
#[cfg(any(
    feature = "nvme-pci",
    feature = "nvme-vfio-user",
    feature = "virtio-pci",
    feature = "vhost-user",
    feature = "vhost-vdpa"
))]
mod poll_backoff;
#[cfg(feature = "remote")]
pub(crate) mod remote;
#[cfg(any(feature = "virtio-pci", feature = "vhost-user", feature = "vhost-vdpa"))]
pub(crate) mod virtio;
#[cfg(feature = "volume")]
pub(crate) mod volume;

/// Opens a device of any scheme. The registry passes this to a backend that is stacked on another
/// device, because a backend may not import the registry.
#[cfg(feature = "volume")]
type OpenDevice = fn(&crate::Uri) -> crate::Result<crate::Device>;
