//! virtio-blk over VFIO (`virtio-pci:`), vhost-user (`vhost-user:`) and vDPA (`vhost-vdpa:`).
//!
//! The driver itself is `blkring_drivers::virtio`. Each scheme here supplies it with a transport,
//! DMA memory and interrupts.
//!
//! docs/virtio.md lists the URI keys and the device properties.

mod backend;
mod channel;
pub(crate) mod options;
#[cfg(feature = "virtio-pci")]
pub(crate) mod pci;
mod quiesce;
#[cfg(feature = "virtio-pci")]
mod releasable;
mod size_query;
#[cfg(feature = "vhost-vdpa")]
pub(crate) mod vdpa;
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
mod vhost;
#[cfg(feature = "vhost-user")]
pub(crate) mod vhost_user;

use backend::{TransportResources, start};
use options::Options;
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
use quiesce::QuiesceBarrier;
