//! virtio-blk over VFIO (`virtio-pci:`), vhost-user (`vhost-user:`) and vDPA (`vhost-vdpa:`).
//!
//! docs/virtio.md lists the keys and the properties.

mod backend;
mod channel;
mod gate;
pub(crate) mod options;
#[cfg(feature = "virtio-pci")]
pub(crate) mod pci;
#[cfg(feature = "vhost-vdpa")]
pub(crate) mod vdpa;
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
mod vhost;
#[cfg(feature = "vhost-user")]
pub(crate) mod vhost_user;

pub(crate) use backend::{Wiring, start};
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
pub(crate) use gate::Gate;
pub(crate) use options::Options;
